"""The step size and the momentum, from the secant pairs as a metric measures them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import Observation, Reading, Sizes
from optax_adaspider.steps.rule import probe_length


class PaceState(NamedTuple):
    """Each is in the current metric.

    Attributes:
        step_size: η; zero until the first non-zero gradient.
        good_step_size: η at the last accepted refresh.
        averaged: how many pairs are behind L and C.
        smoothness: L, the root mean square of ‖y‖/‖s‖.
        curvature: C, the mean of s·y/‖s‖².
        drift: Σ y·P·y since the last refresh.
        size_at_refresh: v·P·v there.
    """

    step_size: jax.Array
    good_step_size: jax.Array
    averaged: jax.Array
    smoothness: jax.Array
    curvature: jax.Array
    drift: jax.Array
    size_at_refresh: jax.Array


def init(dtype: jnp.dtype) -> PaceState:
    return PaceState(*(jnp.zeros((), dtype) for _ in PaceState._fields))


def after_pair(
    state: PaceState,
    reading: Reading,
    seen: Observation,
    sizes: Sizes,
    pace: constants.Pace,
    epsilon: float,
) -> PaceState:
    """A step lost to rounding counts as y = 0, so that the step size grows out of the stall."""
    pairs = state.averaged + 1
    weight = jnp.maximum(
        constants.RECENCY / (pairs + constants.RECENCY - 1), 1 / (sizes.period + 1)
    )
    ratio = trees.safe_divide(*map(trees.safe_sqrt, (reading.y_in_metric, reading.s_in_metric)))
    # L² may overflow where L does not.
    unit = jax.lax.stop_gradient(jnp.maximum(state.smoothness, ratio))
    old, new = (trees.safe_divide(each, unit) ** 2 for each in (state.smoothness, ratio))
    smoothness = unit * trees.safe_sqrt((1 - weight) * old + weight * new)
    curvature = (1 - weight) * state.curvature
    curvature += weight * trees.safe_divide(seen.product, reading.s_in_metric)

    # Lemma 1: over m steps of 1/(√m·L), the estimate's error stays about its own size.
    cost = jnp.sqrt(sizes.period) * smoothness / pace.speed
    if epsilon >= jnp.finfo(jnp.float32).eps:
        # Rounding inflates ‖y‖/‖s‖ the more, the shorter the step, but not s·y. So only C may take
        # a short step below one that has already served.
        shortest = max(pace.rounded, constants.ROUNDINGS * epsilon) ** 2 * trees.squared_norm(
            seen.point
        )
        proven = jnp.minimum(cost, trees.safe_divide(1.0, state.good_step_size, cost))
        cost = jnp.where(trees.squared_norm(seen.s) < shortest, proven, cost)
    cost = jnp.maximum(cost, sizes.period * jnp.abs(curvature) / constants.REACH)
    grown = state.step_size * (constants.GROWTH + jnp.sqrt(sizes.batch_size) / sizes.period)
    return state._replace(
        step_size=jnp.minimum(trees.safe_divide(1.0, cost, grown), grown),
        averaged=pairs,
        smoothness=smoothness,
        curvature=curvature,
        drift=state.drift + reading.y_in_metric,
    )


def started(state: PaceState, seen: Observation, size: jax.Array, epsilon: float) -> PaceState:
    """The first step is a probe."""

    def probe() -> jax.Array:
        length = probe_length(seen.point, max(constants.PROBE_LENGTH, 2 * epsilon))
        return length * trees.safe_divide(trees.norm(seen.mapping), size)

    return state._replace(step_size=only_if(state.step_size == 0, probe, state.step_size))


def in_new_metric(state: PaceState, old_size: jax.Array, new_size: jax.Array) -> PaceState:
    """Keeps the gain that a step promises, and lets new pairs soon outweigh the old metric's."""
    factor = trees.safe_divide(old_size, new_size)
    factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, 1)
    return PaceState(
        factor * state.step_size,
        factor * state.good_step_size,
        jnp.minimum(state.averaged, constants.PAIRS_KEPT),
        *(each / factor for each in state[3:]),
    )


def at_new_epoch(state: PaceState, size: jax.Array) -> PaceState:
    return state._replace(good_step_size=state.step_size, drift=0 * size, size_at_refresh=size)


def after_rejection(state: PaceState) -> PaceState:
    """A blow-up must not stay in the averages, where it would keep the step small."""
    good = state.good_step_size
    return init(good.dtype)._replace(step_size=good / 2, good_step_size=good)


def within_allowance(
    state: PaceState, allowance: jax.Array, size: jax.Array, sizes: Sizes
) -> PaceState:
    """m steps promise to gain m·η·v·P·v."""
    is_over = (allowance > 0) & (sizes.period * state.step_size * size > allowance)
    allowed = trees.safe_divide(allowance / sizes.period, size)
    return state._replace(step_size=jnp.where(is_over, allowed, state.step_size))


def momentum(state: PaceState, damping: float, learned: jax.Array) -> jax.Array:
    """Near-critical damping. Nesterov's schedule keeps it from carrying the blind first steps."""
    most = jnp.minimum(jnp.maximum(learned - 1, 0) / (learned + 2), constants.MAX_MOMENTUM)
    damped = 1 - damping * state.step_size * jnp.abs(state.curvature)
    return jnp.where(state.averaged > 0, jnp.clip(damped, 0, most), 0)


def has_drifted(state: PaceState, max_drift: float, size: jax.Array) -> jax.Array:
    """An estimate that blows up must not raise its own limit."""
    return state.drift > max_drift * jnp.minimum(size, state.size_at_refresh)
