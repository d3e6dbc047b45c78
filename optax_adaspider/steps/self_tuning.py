"""The step rule of `auto_spider` and `preconditioned_spider`. `docs/auto_spider.md` derives it.

Each SPIDER step gives a secant pair on one batch for free: s = x_t − x_{t−1}, y = v_t − v_{t−1}.
The pairs set a metric, and in it the step size and the momentum. Every constant is a pure
number, so multiplying the loss by a constant leaves the iterates unchanged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties import Penalty
from optax_adaspider.steps.metrics.diagonal import DiagonalMetric
from optax_adaspider.steps.metrics.interface import Lesson, Metric, Move, Pair
from optax_adaspider.steps.metrics.scatter import ScatterMetric
from optax_adaspider.steps.proximal import update_to
from optax_adaspider.steps.rollback import RollbackState, Verdict, init_rollback, judge_epoch
from optax_adaspider.steps.rule import AnchoredRule, StepContext, probe_length

# Refresh early once the bound on the estimate's error is this multiple of its size.
MAX_DRIFT = 2.0
_MAX_MOMENTUM = 0.99
_PROBE_LENGTH = 1e-4
_MAX_RECENCY = 6
_TF32_EPSILON = 2.0**-10
_REACH_UNDER_ROUNDING = 4.0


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


class SelfTuningState(NamedTuple):
    """As `AutoSpiderState`, with the state of any metric first."""

    metric: Any
    previous_update: optax.Updates
    pairs: jax.Array
    squared_smoothness: jax.Array
    curvature: jax.Array
    step_size: jax.Array
    rollback: RollbackState


class Pace(NamedTuple):
    """The rule's constants, which depend on how closely its metric follows the Hessian.

    Attributes:
        growth: the most that the step size may grow in one step.
        recency: until they span an epoch, the averages lean on the newest 1/recency of the pairs.
        damping: β = 1 − damping·η·|C|.
        stretch: the factor by which L may be overruled to keep a step size that has served.
        reach: the most Newton steps along the path that an epoch may add up to, or None.
    """

    growth: jax.Array
    recency: jax.Array
    damping: float
    stretch: float = 1.0
    reach: float | None = None


def _average_in(
    state: SelfTuningState, pair: Pair, counts: jax.Array, period: jax.Array, pace: Pace
) -> SelfTuningState:
    pairs = jnp.where(counts, optax.safe_increment(state.pairs), state.pairs)
    early_weight = pace.recency / (pairs.astype(period.dtype) + pace.recency - 1)
    weight = jnp.where(counts, jnp.maximum(early_weight, 1 / (period + 1)), 0)

    def averaged(average: jax.Array, numerator: jax.Array) -> jax.Array:
        sample = jnp.where(counts, trees.safe_divide(numerator, pair.s_in_metric), 0)
        return average + weight * (sample - average)

    return state._replace(
        pairs=pairs,
        squared_smoothness=averaged(state.squared_smoothness, pair.y_in_metric),
        curvature=averaged(state.curvature, pair.product),
    )


def _may_be_rounding(s: Tree, params: Tree) -> jax.Array | bool:
    """Whether s is so short that the loss, computing in 16 bits or TF32, may see it as noise."""
    epsilon = trees.coarsest_epsilon(params)
    if epsilon < jnp.finfo(jnp.float32).eps:
        return False
    scale = max(_TF32_EPSILON, 4 * epsilon)
    return trees.squared_norm(s) < scale**2 * trees.squared_norm(params)


def _affordable_step(
    state: SelfTuningState, period: jax.Array, pace: Pace, may_be_rounding: jax.Array | bool
) -> jax.Array:
    """Lemma 1: over m steps of 1/(√m·L), the estimate's error stays about its own size."""
    cost = jnp.sqrt(period) * trees.safe_sqrt(state.squared_smoothness)
    cost_of_reach = period * jnp.abs(state.curvature)
    # Rounding and kinks inflate ‖y‖/‖s‖ the more, the shorter the step, but not s·y. So only C may
    # take such a step below one that has already served for an epoch.
    proven = trees.safe_divide(1.0, state.rollback.good_step_size, cost)
    held = jnp.minimum(cost, jnp.maximum(proven, cost_of_reach / _REACH_UNDER_ROUNDING))
    cost = jnp.where(may_be_rounding, held, jnp.maximum(held, cost / pace.stretch))
    if pace.reach is not None:
        cost = jnp.maximum(cost, cost_of_reach / pace.reach)
    grown = state.step_size * pace.growth
    return jnp.minimum(trees.safe_divide(state.rollback.caution, cost, grown), grown)


def _in_new_metric(state: SelfTuningState, lesson: Lesson) -> SelfTuningState:
    """Converts what was measured in the old metric, and lets new pairs soon outweigh it."""
    factor, rollback = lesson.step_factor, state.rollback
    return state._replace(
        pairs=jnp.where(lesson.was_rebuilt, jnp.minimum(state.pairs, 2), state.pairs),
        squared_smoothness=state.squared_smoothness / factor / factor,
        curvature=state.curvature / factor,
        step_size=state.step_size * factor,
        rollback=rollback._replace(good_step_size=rollback.good_step_size * factor),
    )


def _forget_if_undone(state: SelfTuningState) -> SelfTuningState:
    """A blow-up must not stay in the averages, where it would keep the step small."""
    went_back = state.rollback.went_back
    return state._replace(
        pairs=jnp.where(went_back, 0, state.pairs),
        squared_smoothness=jnp.where(went_back, 0, state.squared_smoothness),
        curvature=jnp.where(went_back, 0, state.curvature),
        step_size=jnp.where(went_back, state.rollback.good_step_size, state.step_size),
    )


def _init(metric: Metric, params: Tree) -> SelfTuningState:
    momentum = trees.cast_like(trees.wide_zeros(params), params)
    smoothness, curvature, step_size = (jnp.zeros((), trees.real_dtype(params)) for _ in range(3))
    pairs, rollback = jnp.zeros((), jnp.int32), init_rollback(params)
    return SelfTuningState(
        metric.init(params), momentum, pairs, smoothness, curvature, step_size, rollback
    )


def _step(
    metric: Metric, period: jax.Array, pace: Pace, context: StepContext, state: SelfTuningState
) -> tuple[Tree, SelfTuningState, jax.Array]:
    """An infeasible start is only projected: the jump would be no probe, and could be undone."""
    if metric.penalty is None:
        return _move(metric, period, pace, context, state)
    inside = metric.penalty.project(context.params)
    rounding = 8 * trees.coarsest_epsilon(context.params) * trees.norm(context.params)
    is_first = (state.step_size == 0) & (trees.squared_norm(state.previous_update) == 0)
    is_outside = is_first & (trees.norm(trees.subtract(inside, context.params)) > rounding)
    context = context._replace(mapping=trees.zero_unless(~is_outside, context.mapping))
    target, state, refresh_next = _move(metric, period, pace, context, state)
    update = update_to(
        trees.select(is_outside, trees.widen(inside), target), context.params, metric.penalty
    )
    state = state._replace(previous_update=trees.copy_like(update, state.previous_update))
    return update, state, refresh_next | is_outside


def _move(
    metric: Metric, period: jax.Array, pace: Pace, context: StepContext, state: SelfTuningState
) -> tuple[Tree, SelfTuningState, jax.Array]:
    """The update, or with a penalty the point to which it must lead."""
    estimate_norm = trees.safe_sqrt(trees.squared_norm(context.mapping))
    has_started, had_gone_back = state.step_size > 0, state.rollback.went_back
    metric_state, pair = metric.measure(
        state.metric, context, state.previous_update, state.rollback
    )
    verdict = metric.judge(metric_state, context, pair, state.rollback)
    verdict = Verdict(*(has_started & each for each in verdict))
    path = trees.subtract(context.params, state.rollback.good_params)
    rollback = judge_epoch(
        state.rollback, context, estimate_norm, state.step_size, verdict, state.pairs == 0
    )

    # At a refresh y also holds the old estimate's error, unless that one was exact too.
    is_exact_pair = (period == 1) & ~had_gone_back
    is_secant = has_started & (~context.is_refresh | is_exact_pair) & ~rollback.went_back
    # A step lost to rounding counts as y = 0, so that the step size can grow out of the stall.
    has_length = (pair.s_in_metric > 0) | (state.squared_smoothness > 0)
    counts = is_secant & (estimate_norm > 0) & has_length
    state = _average_in(state._replace(rollback=rollback), pair, counts, period, pace)
    affordable = _affordable_step(state, period, pace, _may_be_rounding(pair.s, context.params))
    probe = trees.safe_divide(probe_length(context.params, _PROBE_LENGTH), estimate_norm)
    step_size = jnp.where(has_started, jnp.where(counts, affordable, state.step_size), probe)
    epoch_path = trees.zero_unless(has_started & ~had_gone_back, path)
    metric_state, lesson = metric.learn(metric_state, context, pair, counts, verdict, epoch_path)
    state = _in_new_metric(state._replace(step_size=step_size), lesson)

    # Near-critical damping for the curvature along the path; none for the probe.
    momentum = 1 - pace.damping * state.step_size * jnp.abs(state.curvature)
    momentum = jnp.clip(momentum, 0, jnp.minimum(lesson.max_momentum, _MAX_MOMENTUM))
    momentum = jnp.where(state.pairs > 0, momentum, 0)
    move = Move(
        momentum=jnp.where(lesson.restarts, 0, momentum),
        gain=state.step_size * (1 - momentum),
        # At a refresh y is no secant, and after a rebuild P·y is out of date.
        lead=jnp.where(context.is_refresh | lesson.was_rebuilt, 0, momentum),
    )
    refresh_next = rollback.went_back | lesson.has_drifted
    if metric.penalty is not None:
        metric_state, target = metric.proximal_point(
            metric_state, context, pair, move, state.previous_update
        )
        target = trees.select(rollback.went_back, trees.widen(rollback.good_params), target)
        return target, _forget_if_undone(state._replace(metric=metric_state)), refresh_next
    metric_state, descent = metric.precondition(metric_state, context, pair, move)
    update = move.after(state.previous_update, descent)
    update = trees.select(rollback.went_back, trees.scale(-1, path), update)
    remembered = trees.copy_like(update, state.previous_update)
    state = state._replace(metric=metric_state, previous_update=remembered)
    return update, _forget_if_undone(state), refresh_next


def auto_spider_rule(
    refresh_every: Any, batch_size: Any, penalty: Penalty | None = None
) -> AnchoredRule:
    metric = DiagonalMetric(refresh_every, penalty)

    def step(context: StepContext, state: AutoSpiderState) -> tuple[Tree, Any, jax.Array]:
        period, size = (
            trees.as_real(x, state.step_size.dtype) for x in (refresh_every, batch_size)
        )
        # Small batches miss rare, sharp samples, so their pairs may change the step only slowly.
        trust = 1 + jnp.sqrt(size)
        pace = Pace(trust, jnp.minimum(trust, _MAX_RECENCY), damping=2.0)
        update, new, refresh_next = _step(metric, period, pace, context, SelfTuningState(*state))
        return update, AutoSpiderState(*new), refresh_next

    return AnchoredRule(
        lambda params: AutoSpiderState(*_init(metric, params)), step, is_lighter_in_mid_epoch=True
    )


def preconditioned_spider_rule(metric: ScatterMetric) -> AnchoredRule:
    def step(context: StepContext, state: SelfTuningState) -> tuple[Tree, Any, jax.Array]:
        _, size, period = metric.sizes(state.step_size.dtype)
        # A slow start gives the metric time to form, unless an epoch has few steps.
        growth = 1.5 + jnp.sqrt(size) / period
        recency = jnp.full_like(size, _MAX_RECENCY)
        stretch = 1.0 if metric.is_near_hessian(context.params) else 1.3
        pace = Pace(growth, recency, damping=3.0, stretch=stretch, reach=7.0)
        return _step(metric, period, pace, context, state)

    return AnchoredRule(lambda params: _init(metric, params), step)
