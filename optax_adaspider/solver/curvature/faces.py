"""The directions in which a penalty leaves the params free, and what it adds along them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.hessians import first_that_traces
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.trees import Tree, product
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import flat_pieces, short_step

# An eigenvalue of a proximal map's Jacobian counts as 0 or 1 within this many rounding errors.
_ROUNDINGS = 64
_FAR = 1e9


class NoDerivativeError(ValueError):
    """A user's proximal map cannot be differentiated, as when it calls back to Python."""


class Face(NamedTuple):
    """The smooth problem that the penalty leaves near a point.

    Attributes:
        directions: orthonormal columns that span the free directions; the other columns are zero.
        curvature: the penalty's own along each of them.
        slope: the gradient of loss and penalty together, in the params' coordinates.
        unsettled: the step that remains to reach the face, which is zero for an L1 term or bounds.
    """

    directions: Any
    curvature: Any
    slope: Any
    unsettled: Any


@filtered_jit
def subgradient_at(
    penalty: Penalty, like: Tree, point: Any, gradient: Any, step_size: Any = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The penalty's value, the least subgradient of loss and penalty, and the entries not held."""
    params = from_vector(point, like)
    if (pieces := flat_pieces(penalty, like)) is not None:
        slope, is_held = pieces.least_subgradient(point, gradient), pieces.is_held(point, gradient)
        return penalty.value(params), slope, ~is_held
    slope = to_vector(penalty.mapping(params, from_vector(gradient, like), step_size), point.dtype)
    return penalty.value(params), slope, (slope != 0) | (gradient == 0)


@filtered_jit
def is_open_at(penalty: Penalty, like: Tree, point: Any, direction: Any) -> jax.Array:
    """The entries that the penalty would let run off, each to the side that `direction` gives."""
    far = point + jnp.where(direction < 0, -_FAR, _FAR) * (1 + abs(point))
    moved = penalty.prox(from_vector(far, like), jnp.asarray(_FAR**2, point.dtype))
    return to_vector(moved, point.dtype) == far


@filtered_jit
def mapping_times(
    penalty: Penalty, like: Tree, point: Any, gradient: Any, of_point: Any, of_gradient: Any
) -> jax.Array:
    """The derivative of the gradient mapping, along these columns for each of its arguments."""

    def mapping(*vectors: jax.Array) -> jax.Array:
        return to_vector(penalty.mapping(*(from_vector(x, like) for x in vectors)), point.dtype)

    derivative = jax.linearize(mapping, point, gradient)[1]
    return jax.vmap(derivative, 1, 1)(of_point, of_gradient)


@filtered_jit
def face_at(penalty: Penalty, like: Tree, point: Any, gradient: Any, curvature: Any) -> Face:
    """The face of the penalty on which `point` lies.

    `curvature` is a typical curvature of the loss. Its inverse is the proximal map's step size.
    """
    zeros = jnp.zeros_like(point)
    if (pieces := flat_pieces(penalty, like)) is not None:
        is_free = ~pieces.is_held(point, gradient)
        slope = pieces.least_subgradient(point, gradient)
        return Face(jnp.diag(is_free.astype(point.dtype)), zeros, slope, zeros)

    # The proximal map's Jacobian is 0 across the face, and 1/(1 + step·curvature) along it.
    step = trees.safe_divide(1.0, curvature, short_step(point, gradient))

    def prox(x: jax.Array) -> jax.Array:
        return to_vector(penalty.prox(from_vector(x, like), step), point.dtype)

    def refuse() -> None:
        raise NoDerivativeError("the penalty's proximal map has no derivative")

    jacobian = first_that_traces(lambda: jax.jacfwd(prox)(point - step * gradient), refuse)
    shares, vectors = jnp.linalg.eigh(jacobian)
    rounding = _ROUNDINGS * jnp.finfo(point.dtype).eps
    is_free = shares > rounding
    shares = jnp.where(is_free & (shares < 1 - rounding), shares, 1)
    mapping = penalty.mapping(from_vector(point, like), from_vector(gradient, like), step)
    along = product(to_vector(mapping, point.dtype), vectors)
    return Face(
        directions=vectors * is_free[None],
        curvature=(1 / shares - 1) / step,
        slope=product(vectors, is_free * along / shares),
        unsettled=step * product(vectors, ~is_free * along),
    )
