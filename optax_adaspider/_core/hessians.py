"""Hessian-vector products, by the most exact kind of differentiation that a loss allows."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.programs import operation_names

Operator: TypeAlias = Callable[[jax.Array], jax.Array]

_COLUMNS_AT_ONCE = 32
# Scaling by this changes how a derivative is rounded, which exposes rounding errors.
OTHER_SCALE = 0.7


def on_columns(operator: Operator, columns: jax.Array) -> jax.Array:
    if columns.shape[1] <= _COLUMNS_AT_ONCE:
        return jax.vmap(operator, 1, 1)(columns)
    return jax.lax.map(operator, columns.T, batch_size=_COLUMNS_AT_ONCE).T


def first_that_traces(*candidates: Callable[[], Any]) -> Any:
    """The result of the first candidate that JAX can compile. The last one's error is raised."""
    for candidate in candidates[:-1]:
        compiled = jax.jit(candidate)
        try:
            # Forward mode through a `custom_vjp` traces, and fails only when it is lowered.
            if "custom_lin" not in operation_names(compiled.trace().jaxpr.jaxpr):
                return compiled()
        except (TypeError, ValueError, NotImplementedError, RuntimeError, AssertionError):
            continue
    return candidates[-1]()


def _forward(gradient: Operator, point: jax.Array, columns: jax.Array) -> jax.Array:
    return on_columns(lambda column: jax.jvp(gradient, (point,), (column,))[1], columns)


def _reverse(gradient: Operator, point: jax.Array, columns: jax.Array) -> jax.Array:
    pullback = jax.vjp(gradient, point)[1]
    return on_columns(lambda column: pullback(column)[0], columns)


def _by_differences(gradient: Operator, point: jax.Array, columns: jax.Array) -> jax.Array:
    """Central differences of the gradient, with steps relative to the size of the point."""
    units = jnp.max(jnp.abs(columns), axis=1)

    def along(column: jax.Array) -> jax.Array:
        own, scaled_point = (jnp.abs(trees.safe_divide(x, units)) for x in (column, point))
        extent = trees.safe_divide(jnp.sum(own * scaled_point), jnp.sum(own**2))
        step = jnp.finfo(point.dtype).eps ** (1 / 3) * jnp.where(extent > 0, extent, 1)
        ends = jax.lax.map(gradient, jnp.stack([point + step * column, point - step * column]))
        return (ends[0] - ends[1]) / (2 * step)

    return jax.lax.map(along, columns.T).T


def hessian_times(gradient: Operator, point: jax.Array, columns: jax.Array) -> jax.Array:
    """H·columns, where H is the derivative of `gradient` at `point`."""
    ways = _forward, _reverse, _by_differences
    with precise_matmuls():
        return first_that_traces(
            *(functools.partial(way, gradient, point, columns) for way in ways)
        )


def gradient_and_product(
    gradient: Operator, point: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The gradient and H·vector, from one trace of the loss if forward mode works."""
    with precise_matmuls():
        both: tuple[jax.Array, jax.Array] = first_that_traces(
            lambda: jax.jvp(gradient, (point,), (vector,)),
            lambda: (gradient(point), hessian_times(gradient, point, vector[:, None])[:, 0]),
        )
    return both
