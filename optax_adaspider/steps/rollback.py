"""A safeguard that checks each epoch against the exact gradient, and undoes a bad one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider import _trees as trees
from optax_adaspider._trees import Tree
from optax_adaspider.steps.rule import StepContext

# For a quadratic, anything above 1 means that the loss rose.
_MAX_UPHILL_SLOPE = 10.0
_BACK_OFF, _RECOVERY = 0.5, 2**0.25


class RollbackState(NamedTuple):
    """The last accepted refresh.

    Attributes:
        good_params: the point.
        good_gradient_norm: the exact gradient's norm there.
        good_step_size: the step size on arriving there.
        caution: a factor on the step size, which falls at each rollback and returns to 1.
        went_back: the last step was a rollback.
    """

    good_params: optax.Params
    good_gradient_norm: jax.Array
    good_step_size: jax.Array
    caution: jax.Array
    went_back: jax.Array


def init_rollback(params: Tree) -> RollbackState:
    dtype = trees.real_dtype(params)
    norm, step_size, caution = (jnp.full((), value, dtype) for value in (0, 0, 1))
    point = trees.copy_like(params, params)
    return RollbackState(point, norm, step_size, caution, jnp.zeros((), bool))


def judge_epoch(
    state: RollbackState, context: StepContext, estimate_norm: jax.Array, step_size: jax.Array
) -> RollbackState:
    """At a refresh, accepts the epoch or sets `went_back`.

    A large gradient alone is no fault: it also grows on the way down from a saddle.
    """

    def ends_steeply_uphill() -> jax.Array:
        path = trees.subtract(context.params, state.good_params)
        allowed = _MAX_UPHILL_SLOPE * state.good_gradient_norm
        length = trees.safe_sqrt(trees.squared_norm(path))
        return (step_size > 0) & (trees.inner(context.estimate, path) > allowed * length)

    is_rejected = jax.lax.cond(context.is_refresh, ends_steeply_uphill, lambda: jnp.array(False))
    recovered = jnp.minimum(_RECOVERY * state.caution, 1)
    accepted = (trees.cast_like(context.params, state.good_params), estimate_norm, step_size)
    good_params, norm, step_size, caution = trees.select(
        context.is_refresh & ~is_rejected, (*accepted, recovered), tuple(state[:4])
    )
    back_off = jnp.where(is_rejected, _BACK_OFF, 1)
    return RollbackState(good_params, norm, back_off * step_size, back_off * caution, is_rejected)
