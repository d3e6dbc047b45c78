"""The linear solve of implicit differentiation. What it cannot solve comes out as NaN."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg, gmres

from optax_adaspider._core import trees
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.trees import Tree

Operator = Callable[[jax.Array], jax.Array]

_MAX_DENSE_SIZE, _COLUMNS_AT_ONCE = 1024, 32
_MAX_PRODUCTS, _RESTART = 2000, 40


def _if_solved(solution: jax.Array, residual: jax.Array, target: jax.Array) -> jax.Array:
    allowed = jnp.finfo(target.dtype).eps ** (1 / 3) * trees.norm(target)
    return jnp.where(trees.norm(residual) <= allowed, solution, jnp.nan)


def _directly(operator: Operator, target: jax.Array) -> jax.Array:
    """Scaled to a unit diagonal, so that raw columns cost no precision."""
    identity = jnp.eye(len(target), dtype=target.dtype)
    matrix = jax.lax.map(operator, identity, batch_size=_COLUMNS_AT_ONCE).T
    unit = jax.lax.rsqrt(jnp.where(jnp.diag(matrix) == 0, 1, jnp.abs(jnp.diag(matrix))))
    matrix, target = unit[:, None] * matrix * unit[None], unit * target
    # Least squares, because a flat direction does no harm unless the derivative depends on it.
    solution = jnp.linalg.lstsq(matrix, target)[0]
    residual = jnp.matmul(matrix, solution, precision="highest") - target
    return unit * _if_solved(solution, residual, target)


def _iteratively(is_symmetric: bool, operator: Operator, target: jax.Array) -> jax.Array:
    tol = float(jnp.finfo(target.dtype).eps) ** 0.75
    if is_symmetric:
        solution, _ = cg(operator, target, tol=tol, maxiter=_MAX_PRODUCTS)
    else:
        limits = {"restart": _RESTART, "maxiter": _MAX_PRODUCTS // _RESTART}
        solution, _ = gmres(operator, target, tol=tol, solve_method="incremental", **limits)
    return _if_solved(solution, operator(solution) - target, target)


def solve_linear(function: Callable[[Tree], Tree], target: Tree, is_symmetric: bool) -> Tree:
    """The x with `function(x) == target`. Each product reads all the data once."""
    vector = to_vector(target, trees.real_dtype(target))

    def operator(x: jax.Array) -> jax.Array:
        return to_vector(function(from_vector(x, target)), vector.dtype)

    is_small = len(vector) <= _MAX_DENSE_SIZE
    solver = _directly if is_small else functools.partial(_iteratively, is_symmetric)
    return from_vector(jax.lax.custom_linear_solve(operator, vector, solver, solver), target)
