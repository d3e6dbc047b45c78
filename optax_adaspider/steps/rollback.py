"""A safeguard that checks each epoch against the exact gradient, and undoes a bad one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.steps.rule import StepContext

# For a quadratic, anything above 1 means that the loss rose.
_MAX_UPHILL_SLOPE = 10.0
_BACK_OFF, _RECOVERY = 0.5, 2**0.25
_BACK_OFF_FROM_BLOW_UP = 1e-3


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


class Verdict(NamedTuple):
    """`has_blown_up`: the step was wrong by orders of magnitude, and so are the latest pairs."""

    is_rejected: jax.Array
    has_blown_up: jax.Array


def init_rollback(params: Tree) -> RollbackState:
    dtype = trees.real_dtype(params)
    norm, step_size, caution = (jnp.full((), value, dtype) for value in (0, 0, 1))
    point = trees.copy_like(params, params)
    return RollbackState(point, norm, step_size, caution, jnp.zeros((), bool))


def ends_steeply_uphill(state: RollbackState, context: StepContext) -> jax.Array:
    """A large gradient alone is no fault: it also grows on the way down from a saddle."""

    def at_refresh() -> jax.Array:
        path = trees.subtract(context.params, state.good_params)
        allowed = _MAX_UPHILL_SLOPE * state.good_gradient_norm
        length = trees.safe_sqrt(trees.squared_norm(path))
        return trees.inner(context.mapping, path) > allowed * length

    return jax.lax.cond(context.is_refresh, at_refresh, lambda: jnp.array(False))


def judge_epoch(
    state: RollbackState,
    context: StepContext,
    estimate_norm: jax.Array,
    step_size: jax.Array,
    verdict: Verdict | None = None,
    was_probe: jax.Array | bool = False,
) -> RollbackState:
    """Sets `went_back`, or at a refresh accepts the epoch. A failed probe adds no caution."""
    if verdict is None:
        verdict = Verdict((step_size > 0) & ends_steeply_uphill(state, context), jnp.array(False))
    is_rejected, has_blown_up = verdict
    recovered = jnp.minimum(_RECOVERY * state.caution, 1)
    accepted = (trees.cast_like(context.params, state.good_params), estimate_norm, step_size)
    good_params, norm, good_step_size, caution = trees.select(
        context.is_refresh & ~is_rejected, (*accepted, recovered), tuple(state[:4])
    )
    back_off = jnp.where(is_rejected, _BACK_OFF, 1)
    step_size = jnp.where(
        has_blown_up, _BACK_OFF_FROM_BLOW_UP * step_size, back_off * good_step_size
    )
    caution = jnp.where(has_blown_up & was_probe, caution, back_off * caution)
    return RollbackState(good_params, norm, step_size, caution, is_rejected)
