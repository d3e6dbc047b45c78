"""Turns leaves into plain real arrays for linear algebra, and back."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from optax_adaspider._core.trees import Tree


def _resharded(array: jax.Array, like: jax.Array, spec: PartitionSpec | None) -> jax.Array:
    """Only an explicit mesh needs telling; on others XLA decides."""
    sharding = jax.typeof(like).sharding
    if AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    spec = sharding.spec if spec is None else spec
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, spec))


def real_shape(leaf: jax.Array) -> tuple[int, ...]:
    return (*jnp.shape(leaf), 2) if jnp.iscomplexobj(leaf) else jnp.shape(leaf)


def real_size(tree: Tree) -> int:
    return sum(int(np.prod(real_shape(leaf))) for leaf in jax.tree.leaves(tree))


def to_real(leaf: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """A replicated array, in which a complex leaf's two parts are a last axis."""
    leaf = _resharded(leaf, leaf, PartitionSpec())
    return (jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf).astype(dtype)


def from_real(array: jax.Array, like: jax.Array) -> jax.Array:
    array = array.reshape(real_shape(like))
    if jnp.iscomplexobj(like):
        array = jax.lax.complex(array[..., 0], array[..., 1])
    return _resharded(array.astype(like.dtype), like, None)


def to_vector(tree: Tree, dtype: jnp.dtype) -> jax.Array:
    return jnp.concatenate([to_real(leaf, dtype).ravel() for leaf in jax.tree.leaves(tree)])


def from_vector(vector: jax.Array, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(vector, np.cumsum([real_size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(from_real, parts, leaves))
