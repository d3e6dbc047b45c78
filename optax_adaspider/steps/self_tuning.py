"""The step rule of `auto_spider`. `docs/auto_spider.md` derives it.

Each SPIDER step gives a secant pair on one batch for free: s = x_t − x_{t−1}, y = v_t − v_{t−1}.
The pairs set a diagonal metric, the step size and the momentum. Every constant is a pure
number, so multiplying the loss by a constant leaves the iterates unchanged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider import _trees as trees
from optax_adaspider._trees import Tree
from optax_adaspider.steps.rollback import RollbackState, init_rollback, judge_epoch
from optax_adaspider.steps.rule import AnchoredRule, StepContext, probe_length

# Refresh early once the bound on the estimate's error is this multiple of its size.
MAX_DRIFT = 2.0
_PROBE_LENGTH = 1e-4
# Until they span an epoch, the averages of curvature lean on at least the newest 1/6 of the pairs.
_MAX_RECENCY = 6
_DAMPING = 2.0
_MAX_MOMENTUM = 0.99
# The metric remembers this many epochs, plus a few steps for when epochs are very short.
_METRIC_EPOCHS, _METRIC_STEPS = 2, 8
# Keeps the metric near the identity while s and y are aligned, when it has nothing to correct.
_METRIC_SHRINKAGE = 16.0


class AutoSpiderState(NamedTuple):
    """The averages over the secant pairs, and the last step.

    Attributes:
        change_profile: Y, each coordinate's share of ‖y‖². The metric is P = 1/√Y.
        previous_update: the momentum. It is not read off the params, because transformations
            chained after this one would then feed back into it.
        pairs: how many pairs were averaged; it saturates.
        squared_smoothness: L², the average of ‖y‖²/‖s‖² in the metric.
        curvature: C, the average of s·y/‖s‖² in the metric.
        step_size: η; zero until the first non-zero gradient.
        rollback: the last good point.
    """

    change_profile: optax.Updates
    previous_update: optax.Updates
    pairs: jax.Array
    squared_smoothness: jax.Array
    curvature: jax.Array
    step_size: jax.Array
    rollback: RollbackState


def _absorb_pair(
    state: AutoSpiderState,
    s: Tree,
    y: Tree,
    is_secant: jax.Array,
    period: jax.Array,
    trust: jax.Array,
) -> tuple[AutoSpiderState, jax.Array]:
    """The state with one more pair in its averages, and whether the pair counted."""
    metric = jax.tree.map(jax.lax.rsqrt, state.change_profile)
    s_in_metric = trees.inner(s, jax.tree.map(jnp.divide, s, metric))
    y_in_metric = trees.inner(y, jax.tree.map(jnp.multiply, y, metric))
    product, y_squared = trees.inner(s, y), trees.squared_norm(y)

    # A step lost to rounding counts as y = 0, so that the step size can grow out of the stall.
    counts = is_secant & ((s_in_metric > 0) | (state.squared_smoothness > 0))
    pairs = jnp.where(counts, optax.safe_increment(state.pairs), state.pairs)
    recency = jnp.minimum(trust, _MAX_RECENCY)
    early_weight = recency / (pairs.astype(period.dtype) + recency - 1)
    weight = jnp.where(counts, jnp.maximum(early_weight, 1 / (period + 1)), 0)

    def averaged(average: jax.Array, numerator: jax.Array) -> jax.Array:
        sample = jnp.where(counts, trees.safe_divide(numerator, s_in_metric), 0)
        return average + weight * (sample - average)

    size = sum(leaf.size for leaf in jax.tree.leaves(y))
    y_norm = trees.safe_sqrt(y_squared)
    cosine = trees.safe_divide(product, y_norm * trees.safe_sqrt(trees.squared_norm(s)))
    rate = jnp.where(counts & (y_squared > 0), 1 / (_METRIC_EPOCHS * period + _METRIC_STEPS), 0)
    unit_y = trees.scale(trees.safe_divide(1.0, y_norm), y)

    def profiled(profile: jax.Array, unit: jax.Array) -> jax.Array:
        share = float(size) * (jnp.conj(unit) * unit).real + _METRIC_SHRINKAGE * cosine**2
        updated = (profile + rate * (share - profile)).astype(profile.dtype)
        return jnp.maximum(updated, jnp.finfo(profile.dtype).eps ** 2)

    return state._replace(
        change_profile=jax.tree.map(profiled, state.change_profile, unit_y),
        pairs=pairs,
        squared_smoothness=averaged(state.squared_smoothness, y_in_metric),
        curvature=averaged(state.curvature, product),
    ), counts


def _forget_if_undone(state: AutoSpiderState) -> AutoSpiderState:
    """A blow-up must not stay in the averages, where it would keep the step small."""
    went_back = state.rollback.went_back
    return state._replace(
        pairs=jnp.where(went_back, 0, state.pairs),
        squared_smoothness=jnp.where(went_back, 0, state.squared_smoothness),
        curvature=jnp.where(went_back, 0, state.curvature),
        step_size=jnp.where(went_back, state.rollback.good_step_size, state.step_size),
    )


def auto_spider_rule(refresh_every: Any, batch_size: Any) -> AnchoredRule:
    def init(params: Tree) -> AutoSpiderState:
        profile = jax.tree.map(lambda zeros: jnp.ones_like(zeros.real), trees.wide_zeros(params))
        momentum = trees.cast_like(trees.wide_zeros(params), params)
        smoothness, curvature, step_size = (
            jnp.zeros((), trees.real_dtype(params)) for _ in range(3)
        )
        pairs, rollback = jnp.zeros((), jnp.int32), init_rollback(params)
        return AutoSpiderState(profile, momentum, pairs, smoothness, curvature, step_size, rollback)

    def step(
        context: StepContext, state: AutoSpiderState
    ) -> tuple[Tree, AutoSpiderState, jax.Array]:
        period = trees.as_real(refresh_every, state.step_size.dtype)
        estimate_norm = trees.safe_sqrt(trees.squared_norm(context.estimate))
        s = trees.subtract(context.params, context.anchor_point)
        y = trees.subtract(context.estimate, context.anchor_gradient)
        has_started = state.step_size > 0
        rollback = judge_epoch(state.rollback, context, estimate_norm, state.step_size)
        # At a refresh y also holds the old estimate's error, unless that one was exact too.
        is_exact_pair = (period == 1) & ~state.rollback.went_back & ~rollback.went_back
        is_secant = has_started & (~context.is_refresh | is_exact_pair) & (estimate_norm > 0)
        # Small batches miss rare, sharp samples, so their pairs may change the step only slowly.
        trust = 1 + jnp.sqrt(trees.as_real(batch_size, period.dtype))
        state, counted = _absorb_pair(state, s, y, is_secant, period, trust)

        # Lemma 1: over m steps of 1/(√m·L), the estimate's error stays about its own size.
        grown = state.step_size * trust
        smoothness = trees.safe_sqrt(state.squared_smoothness)
        affordable = trees.safe_divide(rollback.caution, jnp.sqrt(period) * smoothness, grown)
        step_size = jax.lax.cond(
            has_started,
            lambda: jnp.where(counted, jnp.minimum(affordable, grown), state.step_size),
            lambda: trees.safe_divide(probe_length(context.params, _PROBE_LENGTH), estimate_norm),
        )
        # Near-critical damping for the curvature along the path; none for the probe.
        momentum = jnp.clip(1 - _DAMPING * step_size * jnp.abs(state.curvature), 0, _MAX_MOMENTUM)
        momentum = jnp.where(state.pairs > 0, momentum, 0)

        # v + β·y estimates the gradient one momentum step ahead, as Nesterov's method wants.
        ahead = trees.add(
            context.estimate, trees.scale(jnp.where(context.is_refresh, 0, momentum), y)
        )
        descent = jax.tree.map(lambda g, p: g * jax.lax.rsqrt(p), ahead, state.change_profile)
        update = trees.add(
            trees.scale(momentum, state.previous_update),
            trees.scale(-step_size * (1 - momentum), descent),
        )
        remembered = trees.copy_like(update, state.previous_update)
        state = state._replace(previous_update=remembered, step_size=step_size, rollback=rollback)
        way_back = trees.subtract(rollback.good_params, context.params)
        update = trees.select(rollback.went_back, way_back, update)
        return update, _forget_if_undone(state), rollback.went_back

    return AnchoredRule(init, step)
