"""Arithmetic on parameter trees that is safe for 16-bit and complex leaves."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

Tree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array

_FLOAT32 = jnp.dtype("float32")


def nodes_of(kind: type, tree: Tree) -> list[Any]:
    """The outermost nodes of this type."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def children_of(node: Tree) -> dict[str, tuple[str, Tree]]:
    """For each child's bare name, its key as Python writes it, and the child. A leaf has none."""
    if node is None or jax.tree_util.all_leaves([node]):
        return {}
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    name_of = jax.tree_util.keystr
    return {name_of(path, simple=True): (name_of(path), child) for path, child in pairs}


def wide_dtype(leaf: Any) -> jnp.dtype:
    """The leaf's dtype, or float32 where that is wider."""
    dtype = jnp.result_type(leaf)
    return dtype if jnp.finfo(dtype).bits >= 32 else _FLOAT32


def widen(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, wide_dtype(leaf)), tree)


def wide_zeros(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, dtype=wide_dtype(leaf)), tree)


def real_dtype(tree: Tree) -> jnp.dtype:
    """The dtype of norms and step sizes: the widest real type in the tree, at least float32."""
    dtypes = [jnp.finfo(wide_dtype(leaf)).dtype for leaf in jax.tree.leaves(tree)]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=_FLOAT32)


def coarsest_epsilon(tree: Tree) -> float:
    return max(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in jax.tree.leaves(tree))


def as_real(value: Any, dtype: jnp.dtype) -> jax.Array:
    """A hyperparameter as a real array; `inject_hyperparams` gives it the params' dtype."""
    return jnp.asarray(value.real if jnp.iscomplexobj(value) else value, dtype)


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, jnp.result_type(other)), tree, like)


def copy_like(tree: Tree, like: Tree) -> Tree:
    """Strongly typed copies, so that a state never aliases a buffer that may be donated."""
    return jax.tree.map(jnp.copy, cast_like(tree, like))


def subtract(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, widen(left), widen(right))


def add(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.add, widen(left), widen(right))


def scale(factor: Scalar, tree: Tree) -> Tree:
    """`factor * tree`, computed and returned in at least float32."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, widen(tree))


def blend(old: Tree, new: Tree, rate: Scalar) -> Tree:
    return add(scale(1 - rate, old), scale(rate, new))


def scale_in_dtype(factor: Scalar, tree: Tree) -> Tree:
    return cast_like(scale(factor, tree), tree)


def zero_unless(condition: jax.Array, tree: Tree) -> Tree:
    """Unlike a product with 0, this also clears a NaN."""
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, 0), tree)


def inner(left: Tree, right: Tree) -> jax.Array:
    """The real inner product, in at least float32."""
    dtype = real_dtype(left)
    products = jax.tree.map(
        lambda a, b: jnp.sum((jnp.conj(a) * b).real).astype(dtype), widen(left), widen(right)
    )
    return sum(jax.tree.leaves(products), jnp.zeros((), dtype))


def squared_norm(tree: Tree) -> jax.Array:
    return inner(tree, tree)


def norm(tree: Tree) -> jax.Array:
    """Dividing by the largest entry keeps the squares from overflowing or vanishing."""
    dtype = real_dtype(tree)
    entries = [jnp.max(jnp.abs(x), initial=0).astype(dtype) for x in jax.tree.leaves(tree)]
    largest = jnp.maximum(jnp.max(jnp.array(entries)), jnp.finfo(dtype).tiny)
    return largest * jnp.sqrt(squared_norm(scale(1 / largest, tree)))


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """A matrix product at full precision, because TF32 would lose a metric's small scales."""
    return jnp.matmul(left, right, precision="highest")


def safe_sqrt(value: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero, not NaN."""
    is_zero = value == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, value)))


def safe_divide(numerator: Any, denominator: jax.Array, otherwise: Any = 0.0) -> jax.Array:
    is_zero = denominator == 0
    return jnp.where(is_zero, otherwise, numerator / jnp.where(is_zero, 1, denominator))


def compensated_add(
    total: jax.Array, compensation: jax.Array, term: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One step of Kahan summation: a plain float32 sum stalls after 2**24 equal terms."""
    corrected = term.astype(total.dtype) - compensation
    new_total = total + corrected
    return new_total, jnp.where(jnp.isfinite(new_total), (new_total - total) - corrected, 0)
