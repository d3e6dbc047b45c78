"""The self-tuning rule's step size and momentum, from secant pairs measured in its metric."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import Iterate, Norms, SecantPair, Sizes
from optax_adaspider.steps.rule import probe_length


class StepControlState(NamedTuple):
    """All norms are in the current metric.

    Attributes:
        step_size: η. It is zero until the first non-zero gradient.
        accepted_step_size: η at the last accepted refresh.
        num_averaged: the number of pairs in the averages L and C.
        smoothness: L, the root mean square of ‖y‖/‖s‖.
        curvature: C, the mean of sᵀy/‖s‖².
        drift: Σ yᵀPy since the last refresh, which bounds the estimate's squared error.
        decrement_at_refresh: vᵀPv at that refresh.
    """

    step_size: jax.Array
    accepted_step_size: jax.Array
    num_averaged: jax.Array
    smoothness: jax.Array
    curvature: jax.Array
    drift: jax.Array
    decrement_at_refresh: jax.Array


def init(dtype: jnp.dtype) -> StepControlState:
    return StepControlState(*(jnp.zeros((), dtype) for _ in StepControlState._fields))


def after_pair(
    state: StepControlState,
    now: Iterate,
    pair: SecantPair,
    norms: Norms,
    sizes: Sizes,
    of_metric: constants.MetricConstants,
    epsilon: float,
    is_first_epoch: jax.Array,
) -> StepControlState:
    """Updates L and C, and sets η from them.

    A step that was lost to rounding counts as y = 0, so that η grows until the params move.
    """
    count, recency = state.num_averaged + 1, constants.RECENCY
    weight = jnp.maximum(recency / (count + recency - 1), 1 / (sizes.period + 1))
    ratio = trees.safe_divide(trees.safe_sqrt(norms.of_y), trees.safe_sqrt(norms.of_s))
    # L² may overflow where L does not.
    unit = jax.lax.stop_gradient(jnp.maximum(state.smoothness, ratio))
    old, new = (trees.safe_divide(each, unit) ** 2 for each in (state.smoothness, ratio))
    smoothness = unit * trees.safe_sqrt((1 - weight) * old + weight * new)
    curvature = (1 - weight) * state.curvature
    curvature += weight * trees.safe_divide(pair.s_dot_y, norms.of_s)

    # By the paper's Lemma 1, m steps of size 1/(√m·L) keep the estimate's error near its own size.
    inverse_step = jnp.sqrt(sizes.period) * smoothness / of_metric.step_scale
    if epsilon >= jnp.finfo(jnp.float32).eps:
        # Rounding inflates ‖y‖/‖s‖ for a very short step, but not sᵀy. So L alone may not lower the
        # size of such a step below the last accepted one.
        threshold = max(of_metric.short_step, constants.ROUNDINGS * epsilon)
        is_short = trees.squared_norm(pair.s) < threshold**2 * trees.squared_norm(now.point)
        accepted = trees.safe_divide(1.0, state.accepted_step_size, inverse_step)
        inverse_step = jnp.where(is_short, jnp.minimum(inverse_step, accepted), inverse_step)
    inverse_step = jnp.maximum(
        inverse_step, sizes.period * jnp.abs(curvature) / constants.MAX_NEWTON_STEPS_PER_EPOCH
    )
    largest = state.step_size * (constants.STEP_GROWTH + jnp.sqrt(sizes.batch_size) / sizes.period)
    ceiling = constants.EPOCH_GROWTH * state.accepted_step_size
    largest = jnp.where(is_first_epoch | (ceiling == 0), largest, jnp.minimum(largest, ceiling))
    return state._replace(
        step_size=jnp.minimum(trees.safe_divide(1.0, inverse_step, largest), largest),
        num_averaged=count,
        smoothness=smoothness,
        curvature=curvature,
        drift=state.drift + norms.of_y,
    )


def in_new_metric(
    state: StepControlState, old_decrement: jax.Array, new_decrement: jax.Array
) -> StepControlState:
    """Rescales so that a step predicts the same reduction. New pairs soon outweigh the old."""
    factor = trees.safe_divide(old_decrement, new_decrement)
    factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, 1)
    return StepControlState(
        step_size=factor * state.step_size,
        accepted_step_size=factor * state.accepted_step_size,
        num_averaged=jnp.minimum(state.num_averaged, constants.PAIRS_AFTER_REFACTORISING),
        smoothness=state.smoothness / factor,
        curvature=state.curvature / factor,
        drift=state.drift / factor,
        decrement_at_refresh=state.decrement_at_refresh / factor,
    )


def with_first_step(
    state: StepControlState, now: Iterate, decrement: jax.Array, epsilon: float
) -> StepControlState:
    """While η is zero no scale is known, so the step is a short probe."""
    length = probe_length(now.point, max(constants.PROBE_LENGTH, 2 * epsilon))
    is_first, slope = state.step_size == 0, trees.safe_sqrt(trees.squared_norm(now.mapping))
    probe = length * trees.safe_divide(slope, jnp.where(is_first, decrement, 0))
    return state._replace(step_size=jnp.where(is_first, probe, state.step_size))


def after_acceptance(state: StepControlState, decrement: jax.Array) -> StepControlState:
    return state._replace(
        accepted_step_size=state.step_size, drift=0 * decrement, decrement_at_refresh=decrement
    )


def after_rejection(state: StepControlState, step_fraction: jax.Array) -> StepControlState:
    """η shrinks as the path does. The averages start anew, or a divergence would linger in them."""
    shorter = state.accepted_step_size * jnp.clip(step_fraction, constants.MIN_STEP_FRACTION, 0.5)
    return init(shorter.dtype)._replace(step_size=shorter, accepted_step_size=shorter)


def momentum(state: StepControlState, damping: float, num_pairs: jax.Array) -> jax.Array:
    """About critical damping. Nesterov's schedule limits it while the metric has few pairs."""
    limit = jnp.minimum(jnp.maximum(num_pairs - 1, 0) / (num_pairs + 2), constants.MAX_MOMENTUM)
    damped = 1 - damping * state.step_size * jnp.abs(state.curvature)
    return jnp.where(state.num_averaged > 0, jnp.clip(damped, 0, limit), 0)


def has_drifted(state: StepControlState, max_drift: float, decrement: jax.Array) -> jax.Array:
    """The smaller decrement counts, so that a diverging estimate cannot raise its own limit."""
    return state.drift > max_drift * jnp.minimum(decrement, state.decrement_at_refresh)
