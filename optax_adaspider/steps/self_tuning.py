"""The step rule of `auto_spider` and `preconditioned_spider`, which differ only in their metric.

A SPIDER step evaluates one batch at two points, so it gives a secant pair at no extra cost. The
rule learns its metric, step size and momentum from these pairs. The numbered parts of a step are
those of the pseudocode in docs/self_tuning.md.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._compat.layouts import CURRENT_LAYOUT
from optax_adaspider._core import boxes, trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.packing import Packed
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced, is_under_jit
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.leafwise import as_it_stands
from optax_adaspider.penalties.packed import ROUNDINGS
from optax_adaspider.steps import constants, full_batch, plain_gradients, safeguard, step_size
from optax_adaspider.steps.full_batch import FullBatchState
from optax_adaspider.steps.metrics import projected
from optax_adaspider.steps.metrics.choice import Settings, Setup, set_up
from optax_adaspider.steps.metrics.interface import (
    Coefficients,
    Epoch,
    Iterate,
    Metric,
    Norms,
    SecantPair,
)
from optax_adaspider.steps.proximal import update_to
from optax_adaspider.steps.rule import AnchoredRule, StepContext


class TuningState(NamedTuple):
    """The state of the self-tuning rule.

    Attributes:
        metric: the metric's own state, which includes the last update.
        step_control: the step size, and the averages that set it.
        safeguard: the last accepted point.
        num_pairs: the secant pairs that the metric has accumulated.
        step_in_epoch: the steps taken since the last accepted refresh.
        full_batch: what the L-BFGS steps need, or None if the method takes none.
        older_checkpoints_need_upgrade_state: the number of this layout. Flax and Orbax list the
            fields that a checkpoint lacks, so this name puts the cure into their errors.
    """

    metric: Any
    step_control: step_size.StepControlState
    safeguard: safeguard.AcceptanceState
    num_pairs: jax.Array
    step_in_epoch: jax.Array
    full_batch: FullBatchState | None = None
    older_checkpoints_need_upgrade_state: Any = None


class StepResult(NamedTuple):
    """`is_plain_gradient` is true if the step showed that its input is not variance-reduced."""

    update: Tree
    state: TuningState
    refreshes_next: jax.Array
    is_plain_gradient: jax.Array


class Lesson(NamedTuple):
    """What parts 1 to 6 of a step have found. `state` does not yet hold the step's update."""

    state: TuningState
    metric: Metric
    now: Iterate
    pair: SecantPair
    norms: Norms
    epoch: Epoch
    outcome: safeguard.Outcome
    decrement: jax.Array
    is_new_metric: jax.Array
    is_first: jax.Array


def step(settings: Settings, context: StepContext, state: TuningState) -> StepResult:
    setup = set_up(settings, context.params)
    return move(setup, context, learn(setup, context, state), settings.penalty)


def learn(setup: Setup, context: StepContext, state: TuningState, is_own: Any = True) -> Lesson:
    """Without `is_own`, another rule took the last step, and the metric stays as it is."""
    metric, packing, sizes, penalty = setup
    control, metric_state, epsilon = state.step_control, state.metric, packing.epsilon
    old_guard, constraint = safeguard.without_constraint(state.safeguard)
    where, is_own = optax.tree.where, jnp.asarray(is_own)

    # 1. Form the secant pair, and measure it in the metric.
    now, pair = _iterate_and_pair(setup, context, state.step_in_epoch)
    allowed_rise: jax.Array | float = 0.0
    if penalty is None and context.may_be_projected:
        was_euclidean, went_back = constraint == projected.COUPLED, old_guard.num_backtracks > 0
        metric, metric_state = projected.under_projection(
            metric, metric_state, constraint, now, pair, went_back, is_own, epsilon
        )
        constraint, allowed_rise = metric.seen.constraint, metric.seen.loss_rounding
        now = now._replace(mapping=metric.on_free_entries(now.estimate))
        # A step size that was measured in one norm means nothing in the other.
        control = trees.zero_unless(was_euclidean == (constraint == projected.COUPLED), control)
    metric_state, norms = metric.measure(metric_state, now, pair)

    # 2. At a refresh, or if the estimate has diverged, accept or reject the epoch.
    is_bounded = norms.decrement <= constants.DIVERGENCE * control.decrement_at_refresh
    is_bounded |= constraint != projected.NO_CONSTRAINT  # Freeing an entry raises it too.
    has_diverged = ~((now.is_refresh | is_bounded) & jnp.isfinite(norms.decrement))
    loss = _exact_loss(context, packing.dtype)
    guard, outcome = safeguard.acceptance_test(
        old_guard, now, pair, has_diverged, loss, penalty, epsilon, allowed_rise
    )

    # 3. Set the step size from the pair. At a refresh, y also holds the last estimate's error, so
    # it is a true secant only if that estimate was exact too.
    are_both_exact = (sizes.period == 1) & old_guard.is_active & (old_guard.num_backtracks == 0)
    are_both_exact &= is_own
    is_secant = (~now.is_refresh | are_both_exact) & ~outcome.is_rejected & (control.step_size > 0)
    is_first_epoch = state.num_pairs <= now.step_in_epoch.astype(state.num_pairs.dtype)
    arguments = now, pair, norms, sizes, metric.constants, epsilon, is_first_epoch
    updated = step_size.after_pair(control, *arguments)
    control = where(is_secant & (norms.decrement > 0), updated, control)

    # 4. Add the pair to the metric's statistics. A diverged pair is left out, except just after a
    # rollback: if even that short step diverges, the metric is at fault, and the pair shows where.
    is_retry = ~now.is_refresh & (now.step_in_epoch == 1) & old_guard.follows_rollback
    is_retry &= (state.num_pairs > 0) & jnp.isfinite(norms.of_y)
    # If y is only the estimate's last digit, z = y/√|sᵀy| may have any size.
    rounding = constants.ROUNDINGS * jnp.finfo(packing.dtype).eps * jnp.abs(pair.slope)
    is_usable = (is_secant | is_retry) & (jnp.abs(pair.s_dot_y) > rounding)
    num_pairs = state.num_pairs + is_usable.astype(state.num_pairs.dtype)
    metric_state = metric.accumulate(
        metric_state, now, pair, norms, is_usable, num_pairs, guard.accepted_gradient
    )

    # 5. Refactorise the metric at an accepted refresh, and sooner while it has few pairs.
    decrement, is_new_metric, epoch = norms.decrement, jnp.array(False), _epoch(old_guard, guard)
    if metric.is_factorised:
        is_new_metric = outcome.is_accepted | (is_usable & _is_early_refactoring(now, num_pairs))
        is_new_metric &= is_own
        metric_state, decrement = only_if(
            is_new_metric,
            lambda: metric.refactorise(metric_state, now, epoch, num_pairs),
            (metric_state, decrement),
        )
        rescaled = step_size.in_new_metric(control, norms.decrement, decrement)
        control = where(is_new_metric, rescaled, control)

    # 6. Shrink the step size after a rejection.
    control = step_size.with_first_step(control, now, decrement, epsilon)
    control = where(outcome.is_accepted, step_size.after_acceptance(control, decrement), control)
    shrinks = outcome.is_rejected & (is_own | ~guard.is_active)
    control = where(shrinks, step_size.after_rejection(control, outcome.step_fraction), control)

    guard = safeguard.with_constraint(guard, constraint)
    state = state._replace(
        metric=metric_state, step_control=control, safeguard=guard, num_pairs=num_pairs
    )
    is_first = outcome.is_accepted & (num_pairs == 0) & ~old_guard.is_active
    return Lesson(
        state, metric, now, pair, norms, epoch, outcome, decrement, is_new_metric, is_first
    )


def move(
    setup: Setup,
    context: StepContext,
    lesson: Lesson,
    given_penalty: Penalty | None,
    is_own: Any = True,
    replaced: Callable[[Any, Packed], Packed] = lambda metric_state, proposal: proposal,
) -> StepResult:
    """Without `is_own`, the step is the one that `replaced` gives, and it ends the epoch."""
    _, packing, _, penalty = setup
    state, metric, now, pair, norms, _, outcome, decrement, is_new_metric, is_first = lesson
    control, guard, num_pairs = state.step_control, state.safeguard, state.num_pairs
    where, is_replaced = optax.tree.where, ~jnp.asarray(is_own)

    # 7. Take the preconditioned step with Nesterov momentum. There is none after a rejection, or
    # when the rule pauses to test its input.
    is_skipped, is_plain_gradient = outcome.is_rejected | is_replaced, jnp.array(False)
    if context.may_be_plain:
        is_skipped |= outcome.is_accepted & plain_gradients.is_test_due(now, pair, num_pairs)
        is_plain_gradient = plain_gradients.is_plain(now, pair)
    eta = jnp.where(is_skipped, 0, control.step_size)
    beta = jnp.where(
        is_skipped, 0, step_size.momentum(control, metric.constants.damping, num_pairs)
    )
    coefficients = Coefficients(
        momentum=jnp.where(is_new_metric & metric.is_near_hessian, 0, beta),
        rate=eta * (1 - beta),
        # At a refresh y is not a secant, and in a new metric it is in the wrong coordinates.
        look_ahead=jnp.where(now.is_refresh | is_new_metric, 0, beta),
    )
    metric_state, proposal = metric.update(state.metric, now, pair, norms, coefficients)
    proposal = replaced(metric_state, proposal)

    # 8. Refresh early if the estimate has drifted. After a rejection, backtrack and refresh there.
    refreshes_next = (
        outcome.is_rejected
        | is_replaced
        | step_size.has_drifted(control, metric.constants.max_drift, decrement)
    )
    fallback = safeguard.backtracked(guard, now.point, outcome.step_fraction)
    if penalty is None or given_penalty is None:
        update = packing.unpack(
            where(outcome.is_rejected, trees.subtract(fallback, now.point), proposal)
        )
    else:
        # An infeasible start is only projected. The rule then starts anew from there, because that
        # jump says nothing of the step size and must not be rejected.
        feasible = penalty.project(where(outcome.is_rejected, fallback, now.point))
        restarts = is_first & _differ_beyond_rounding(feasible, now.point, packing.epsilon)
        guard = guard._replace(is_active=guard.is_active & ~restarts)
        control, refreshes_next = trees.zero_unless(~restarts, control), refreshes_next | restarts
        target = packing.unpack(where(outcome.is_rejected | restarts, feasible, proposal))
        update = update_to(target, context.params, given_penalty)

    step_in_epoch = jnp.where(outcome.is_accepted, 0, now.step_in_epoch) + 1
    state = state._replace(
        metric=metric_state, step_control=control, safeguard=guard, step_in_epoch=step_in_epoch
    )
    return StepResult(update, state, refreshes_next, is_plain_gradient)


def step_or_lbfgs(settings: Settings, context: StepContext, state: TuningState) -> StepResult:
    """`step`, with an L-BFGS step in its place while `full_batch.py` finds those faster."""
    setup, history = set_up(settings, context.params), state.full_batch
    assert history is not None
    lesson = learn(setup, context, state, is_own=~history.progress.is_active)
    history = full_batch.after_step(history, lesson.now, lesson.epoch, lesson.outcome, setup.sizes)
    # L-BFGS knows nothing of a projection by the caller.
    _, constraint = safeguard.without_constraint(lesson.state.safeguard)
    is_active = history.progress.is_active & (constraint == projected.NO_CONSTRAINT)
    history = history._replace(progress=history.progress._replace(is_active=is_active))
    rate = lesson.state.step_control.step_size

    def replaced(metric_state: Any, proposal: Packed) -> Packed:
        is_due = is_active & lesson.outcome.is_accepted
        inputs = history, setup, metric_state, lesson.now, rate
        chosen: Packed = only_if(is_due, lambda: full_batch.proposal(*inputs), proposal)
        return chosen

    lesson = lesson._replace(state=lesson.state._replace(full_batch=history))
    result = move(setup, context, lesson, settings.penalty, ~is_active, replaced)
    if not isinstance(lesson.metric, projected.ProjectedMetric):
        return result
    sent = setup.packing.pack(result.update)
    metric_state = projected.with_update_kept(result.state.metric, sent, is_active)
    return result._replace(state=result.state._replace(metric=metric_state))


def _iterate_and_pair(
    setup: Setup, context: StepContext, step_in_epoch: jax.Array
) -> tuple[Iterate, SecantPair]:
    pack = setup.packing.pack
    point, estimate = pack(context.params), pack(context.estimate)
    previous_estimate = pack(context.anchor_gradient)
    s = trees.subtract(point, pack(context.anchor_point))
    y = trees.subtract(estimate, previous_estimate)
    mapping = estimate if setup.penalty is None else setup.penalty.mapping(point, estimate)
    now = Iterate(point, estimate, mapping, context.is_refresh, context.ends_epoch, step_in_epoch)
    return now, SecantPair(s, y, trees.inner(s, y), trees.inner(s, previous_estimate))


def _exact_loss(context: StepContext, dtype: jnp.dtype) -> jax.Array | None:
    if context.full_value is None:
        return None
    loss = trees.as_real(context.full_value, dtype)
    if loss.shape != ():
        raise ValueError(f"full_value must be one mean loss, but has shape {loss.shape}.")
    return loss


def _is_early_refactoring(now: Iterate, num_pairs: jax.Array) -> jax.Array:
    """At an epoch's steps 4, 8, 16 and so on, while its pairs are at least a quarter of all."""
    count, first = now.step_in_epoch, constants.FIRST_REFACTORING_STEP
    is_power_of_two = (count >= first) & (count & (count - 1) == 0)
    return is_power_of_two & ~now.ends_epoch & (num_pairs <= first * count.astype(num_pairs.dtype))


def _epoch(old: safeguard.AcceptanceState, new: safeguard.AcceptanceState) -> Epoch:
    s = trees.subtract(new.accepted_params, old.accepted_params)
    y = trees.subtract(new.accepted_gradient, old.accepted_gradient)
    return Epoch(new.accepted_gradient, *trees.zero_unless(old.is_active, (s, y)))


def _differ_beyond_rounding(moved: Packed, point: Packed, epsilon: float) -> jax.Array:
    rounding = (ROUNDINGS * epsilon) ** 2 * trees.squared_norm(point)
    return trees.squared_norm(trees.subtract(moved, point)) > rounding


def _init(settings: Settings, params: Tree) -> TuningState:
    if not jax.tree.leaves(params):
        # `optax.tree.map_params` asks for the state of no params. A leaf stands for any tree.
        return TuningState._make(jnp.zeros(()) for _ in TuningState._fields)
    metric, packing, _, _ = setup = set_up(settings, params)
    state = TuningState(
        metric=metric.init(),
        step_control=step_size.init(packing.dtype),
        safeguard=safeguard.init(packing),
        num_pairs=jnp.zeros((), packing.dtype),
        step_in_epoch=jnp.zeros((), jnp.int32),
        full_batch=full_batch.init(setup) if settings.full_batch else None,
        older_checkpoints_need_upgrade_state=jnp.array(CURRENT_LAYOUT, jnp.int32),
    )
    return packing.annotated(state)


def _step_in_boxes(settings: Settings, context: StepContext, state: TuningState) -> StepResult:
    """Keeps Flax's partitioning boxes around the state."""
    if context.scheduled_period is not None:
        settings = dataclasses.replace(settings, refresh_every=context.scheduled_period)
    # A loop may go on from the state of `minimize` without having asked for full-batch steps.
    rule = step_or_lbfgs if settings.full_batch and state.full_batch is not None else step
    result = rule(settings, context, boxes.bare(state))
    return result._replace(state=boxes.refilled(state, result.state))


_compiled_step = filtered_jit(_step_in_boxes)


def self_tuning_rule(settings: Settings) -> AnchoredRule:
    warning = plain_gradients.OneWarning()
    always_refreshes = not is_traced(settings.refresh_every) and settings.refresh_every == 1

    def checked_step(context: StepContext, state: TuningState) -> tuple[Tree, TuningState, Any]:
        if not isinstance(getattr(state, "safeguard", None), safeguard.AcceptanceState):
            raise TypeError(
                "This optimizer state is from an earlier release, or from another method. Convert "
                "it with optax_adaspider.upgrade_state(state, tx.init(params))."
            )
        if always_refreshes and context.scheduled_period is None:
            context = context._replace(may_be_plain=False)
        if is_under_jit():
            result = _step_in_boxes(settings, context, state)
        else:
            penalty = as_it_stands(settings.penalty, context.params)
            result = _compiled_step(dataclasses.replace(settings, penalty=penalty), context, state)
        refreshes_next = result.refreshes_next
        if context.may_be_plain:
            refreshes_next |= warning.warn_if(result.is_plain_gradient)
        return result.update, result.state, refreshes_next

    return AnchoredRule(lambda params: _init(settings, params), checked_step)
