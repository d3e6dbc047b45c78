"""The linear solve of implicit differentiation. An inaccurate solution is returned as NaN."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg, gmres

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.hessians import Operator, on_columns
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.trees import Tree, product

# Up to the first size, the matrix is always formed. Up to the second, it is formed if the iterative
# solve fails.
_MAX_DENSE_SIZE, _MAX_FALLBACK_SIZE = 1024, 4096
_MAX_PRODUCTS, _RESTART, _MAX_WHITENED_PRODUCTS = 1000, 40, 80
# A singular value is not reliable below this many rounding errors of the largest.
_FLOOR_ROUNDINGS = 16
# Each round about halves the orders of magnitude by which the units are wrong.
_BALANCING_ROUNDS, _PROBES = 24, 4


class _Whitening(NamedTuple):
    """`left`·A·`right` is the identity, as far as A's rounding allows."""

    left: jax.Array
    right: jax.Array


def _whitening_of(matrix: jax.Array, is_symmetric: bool) -> _Whitening:
    """Whitens by an SVD. The matrix is first scaled to a unit diagonal, to keep its precision."""
    unit = jax.lax.rsqrt(jnp.where(jnp.diag(matrix) == 0, 1, jnp.abs(jnp.diag(matrix))))
    scaled = unit[:, None] * matrix * unit[None]
    outputs, values, inputs = jnp.linalg.svd(scaled, hermitian=is_symmetric)
    floor = _FLOOR_ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.maximum(values[0], 1)
    gains = jax.lax.rsqrt(jnp.maximum(values, floor))[:, None] * unit[None]
    return _Whitening(gains * outputs.T, (gains * inputs).T)


def _balancing_units(operator: Operator, like: jax.Array) -> jax.Array:
    """A diagonal D such that the rows of D·A·D have equal norms, from products with A alone."""

    def balanced(unit: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        probes = unit[None] * jax.random.normal(key, (_PROBES, len(like)), like.dtype)
        norms = jnp.mean(jnp.abs(unit[None] * jax.vmap(operator)(probes)), axis=0)
        unit *= jnp.sqrt(trees.safe_divide(1.0, norms, 1.0))
        return unit, unit

    keys = jax.random.split(jax.random.key(0), _BALANCING_ROUNDS)
    units = jax.lax.scan(balanced, jnp.ones_like(like), keys)[1]
    # The last rounds differ only by their probes' noise.
    return jnp.exp(jnp.mean(jnp.log(units[_BALANCING_ROUNDS // 2 :]), axis=0))


def _krylov(
    is_symmetric: bool, most: int, operator: Operator, target: jax.Array, allowed: jax.Array
) -> jax.Array:
    if is_symmetric:
        return cg(operator, target, tol=0, atol=allowed, maxiter=most)[0]
    limits = {"restart": _RESTART, "maxiter": most // _RESTART}
    return gmres(operator, target, tol=0, atol=allowed, solve_method="incremental", **limits)[0]


def _checked_solution(
    solver: Callable[..., jax.Array], operator: Operator, target: jax.Array, noise: float
) -> jax.Array:
    """Solves with one step of iterative refinement, and returns NaN if the error is too large.

    The squared relative error is measured in the operator's own norm, so it does not depend on
    units. `noise` is the fraction of the target that may be rounding error.
    """
    size = trees.norm(target)
    target = trees.safe_divide(target, size)
    solution = solver(operator, target, noise)
    residual = target - operator(solution)
    correction = solver(operator, residual, jnp.maximum(noise, trees.norm(residual) / 100))
    is_corrected = (
        trees.norm(residual - operator(correction)) <= trees.norm(residual) / 10 + 2 * noise
    )
    allowed = float(jnp.finfo(target.dtype).eps) ** (2 / 3) * jnp.abs(trees.inner(solution, target))
    is_close = jnp.abs(trees.inner(correction, residual)) <= allowed
    return jnp.where(is_corrected & is_close, size * (solution + correction), jnp.nan)


def _directly(is_symmetric: bool, operator: Operator, target: jax.Array) -> jax.Array:
    """Forms the matrix and uses it as a preconditioner for GMRES.

    Solving with the matrix itself would lose twice as many digits.
    """
    matrix = on_columns(operator, jnp.eye(len(target), dtype=target.dtype))
    left, right = _whitening_of(matrix, is_symmetric)
    solver = functools.partial(_krylov, False, _MAX_WHITENED_PRODUCTS)
    # A flat direction does no harm unless the derivative depends on it. Its rounding is now √ε.
    noise = float(jnp.finfo(target.dtype).eps) ** 0.5
    whitened = _checked_solution(
        solver, lambda x: product(left, operator(product(right, x))), product(left, target), noise
    )
    return product(right, whitened)


def _iteratively(is_symmetric: bool, operator: Operator, target: jax.Array) -> jax.Array:
    unit = _balancing_units(operator, target)
    solver = functools.partial(_krylov, is_symmetric, _MAX_PRODUCTS)
    noise = 8 * float(jnp.finfo(target.dtype).eps)
    return unit * _checked_solution(
        solver, lambda x: unit * operator(unit * x), unit * target, noise
    )


def _solved(is_symmetric: bool, operator: Operator, target: jax.Array) -> jax.Array:
    arguments = is_symmetric, operator, target
    if len(target) <= _MAX_DENSE_SIZE:
        return _directly(*arguments)
    solution = _iteratively(*arguments)
    if len(target) > _MAX_FALLBACK_SIZE:
        return solution
    return only_if(jnp.isnan(solution[0]), lambda: _directly(*arguments), solution)


def solve_linear(function: Callable[[Tree], Tree], target: Tree, is_symmetric: bool) -> Tree:
    """The x with `function(x) == target`. Each product reads all the data once."""
    vector = to_vector(target, trees.real_dtype(target))

    def operator(x: jax.Array) -> jax.Array:
        return to_vector(function(from_vector(x, target)), vector.dtype)

    solver = functools.partial(_solved, is_symmetric)
    return from_vector(jax.lax.custom_linear_solve(operator, vector, solver, solver), target)


@jax.custom_jvp
def at_rest(tree: Tree) -> Tree:
    """Acts as `stop_gradient` in a first derivative, but as the identity in higher ones."""
    return tree


at_rest.defjvp(
    lambda primals, _: (
        *primals,
        jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), *primals),
    ),
    symbolic_zeros=True,
)
