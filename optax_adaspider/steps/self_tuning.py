"""The step rule of `auto_spider` and `preconditioned_spider`, which differ only in their metric.

Each SPIDER step gives a secant pair on one batch for free: s = x_t − x_{t−1}, y = v_t − v_{t−1}.
A step measures that pair, judges the epoch, learns the metric, and moves.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import boxes, trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.fingerprint import fingerprint
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced, is_under_jit
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.leafwise import LeafwisePenalty
from optax_adaspider.penalties.packed import ROUNDINGS, pack_penalty
from optax_adaspider.steps import constants, pace, plain_gradients, safeguard
from optax_adaspider.steps.metrics.active_set import ActiveSetMetric
from optax_adaspider.steps.metrics.dense import DenseMetric
from optax_adaspider.steps.metrics.diagonal import DiagonalMetric
from optax_adaspider.steps.metrics.eigenbasis import EigenbasisMetric
from optax_adaspider.steps.metrics.interface import (
    Epoch,
    Lesson,
    Metric,
    Move,
    Observation,
    Reading,
    Sizes,
)
from optax_adaspider.steps.metrics.splitting import SplittingMetric
from optax_adaspider.steps.proximal import update_to
from optax_adaspider.steps.rule import AnchoredRule, StepContext
from optax_adaspider.steps.safeguard import SafeguardState, Verdict


class TuningState(NamedTuple):
    """`learned` counts the pairs that the metric has learned from, and `age` the epoch's steps."""

    metric: Any
    pace: pace.PaceState
    safeguard: SafeguardState
    learned: jax.Array
    age: jax.Array


def is_safeguarded(optimizer_state: Any) -> bool:
    return bool(trees.nodes_of(TuningState, optimizer_state))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """With no `max_factor_size`, the metric is `auto_spider`'s."""

    num_samples: Any
    batch_size: Any
    refresh_every: Any
    penalty: Penalty | None
    max_factor_size: int | None = dataclasses.field(default=None, metadata={"static": True})


class _Findings(NamedTuple):
    """What a step has found out before it moves. `before` is the safeguard as the step met it."""

    seen: Observation
    reading: Reading
    verdict: Verdict
    before: SafeguardState
    rebuilds: jax.Array


class _Rule:
    """The rule for params of one shape."""

    def __init__(self, settings: Settings, params: Tree) -> None:
        limit = settings.max_factor_size
        is_dense = limit is not None and real_size(params) <= limit
        self._params, self._given_penalty = params, settings.penalty
        # With a penalty no axis has a basis, so that the metric is diagonal.
        longest_basis = 0 if is_dense or settings.penalty is not None else limit or 0
        self._packing = packing = Packing(params, is_dense, padded_to=longest_basis)
        self._penalty = penalty = pack_penalty(settings.penalty, params, packing)
        counts = settings.num_samples, settings.batch_size, settings.refresh_every
        self._sizes = sizes = Sizes(*(trees.as_real(each * 1.0, packing.dtype) for each in counts))
        self._epsilon = packing.epsilon
        self._metric: Metric
        if limit is None:
            self._metric = DiagonalMetric(packing, sizes, penalty)
        elif not is_dense:
            self._metric = EigenbasisMetric(packing, sizes, penalty, longest_basis)
        elif penalty is None:
            self._metric = DenseMetric(packing, sizes)
        elif penalty.pieces is None:
            self._metric = SplittingMetric(packing, sizes, penalty)
        else:
            self._metric = ActiveSetMetric(packing, sizes, penalty.pieces)

    def init(self) -> TuningState:
        dtype = self._packing.dtype
        parts = self._metric.init(), pace.init(dtype), safeguard.init(self._packing)
        state = TuningState(*parts, jnp.zeros((), dtype), jnp.zeros((), jnp.int32))
        return self._packing.annotated(state)

    def step(self, context: StepContext, state: TuningState) -> tuple[Any, ...]:
        """The update, the new state, whether to refresh next, and whether v is a plain gradient."""
        state, findings = self._take_in(context, state)
        metric, size = self._rebuilt(state, findings)
        is_still, is_plain = findings.verdict.is_rejected, jnp.array(False)
        if context.may_be_plain:
            is_due = plain_gradients.is_test_due(findings.seen, state.learned, state.age)
            is_still |= is_due & findings.verdict.is_accepted & ~context.ends_epoch
            is_plain = plain_gradients.is_plain(findings.seen)
        return *self._move(state._replace(metric=metric), findings, size, is_still), is_plain

    def _take_in(self, context: StepContext, state: TuningState) -> tuple[TuningState, _Findings]:
        """Measures the pair, judges the epoch, and learns from the pair."""
        seen, before = self._observe(context), state.safeguard
        metric, reading = self._metric.measure(state.metric, seen)
        guard, verdict = self._judge(state, seen, reading, context.full_value)

        # At a refresh y also holds the old estimate's error, unless that one was exact too.
        is_exact = (self._sizes.period == 1) & before.is_judging & (before.retreats == 0)
        is_secant = (~seen.is_refresh | is_exact) & ~verdict.is_rejected
        is_secant &= state.pace.step_size > 0
        paced = pace.after_pair(
            state.pace, reading, seen, self._sizes, self._metric.pace, self._epsilon
        )
        paced = trees.select(is_secant & (reading.size > 0), paced, state.pace)
        # A blow-up is not learned from. But if even the short step after going back blows up, the
        # metric is at fault, and only that pair shows where.
        is_retry = ~seen.is_refresh & (state.age == 1) & before.was_undone & (state.learned > 0)
        counts = (is_secant | (is_retry & jnp.isfinite(reading.y_in_metric))) & (seen.product != 0)
        pairs = state.learned + counts.astype(state.learned.dtype)
        lesson = Lesson(counts, pairs, state.age, ~context.ends_epoch, guard.good_gradient)
        metric = self._metric.learn(metric, seen, reading, lesson)

        rebuilds = self._metric.is_rebuilt & (verdict.is_accepted | _is_outdated(lesson))
        state = TuningState(metric, paced, guard, pairs, state.age)
        return state, _Findings(seen, reading, verdict, before, rebuilds)

    def _observe(self, context: StepContext) -> Observation:
        estimate, point, previous_estimate, previous_point = map(self._packing.pack, context[:4])
        s, y = trees.subtract(point, previous_point), trees.subtract(estimate, previous_estimate)
        mapping = estimate if self._penalty is None else self._penalty.mapping(point, estimate)
        products = trees.inner(s, y), trees.inner(s, previous_estimate)
        return Observation(point, estimate, mapping, s, y, *products, context.is_refresh)

    def _judge(
        self, state: TuningState, seen: Observation, reading: Reading, loss: Any
    ) -> tuple[SafeguardState, Verdict]:
        guard = state.safeguard
        guard = guard._replace(path_sum=guard.path_sum + seen.slope + seen.product)
        is_sane = seen.is_refresh | (reading.size <= constants.BLOW_UP * state.pace.size_at_refresh)
        # The limit may overflow too, and then it admits anything.
        has_blown_up = ~(is_sane & jnp.isfinite(reading.size))
        if loss is not None:
            loss = trees.as_real(loss, self._packing.dtype)
            if loss.shape != ():
                raise ValueError(f"full_value must be one mean loss, but has shape {loss.shape}.")
        undecided = Verdict(jnp.array(False), jnp.array(False), jnp.zeros_like(guard.path_sum))
        return only_if(
            seen.is_refresh | (has_blown_up & guard.is_judging),
            lambda: safeguard.judge(guard, seen, self._penalty, has_blown_up, loss, self._epsilon),
            (guard, undecided),
        )

    def _rebuilt(self, state: TuningState, findings: _Findings) -> tuple[Any, jax.Array]:
        """The metric's state, and v·P·v in it."""

        def rebuild() -> tuple[Any, jax.Array]:
            pair = trees.subtract(state.safeguard[:2], findings.before[:2])
            pair = trees.zero_unless(findings.before.is_judging, pair)
            epoch = Epoch(findings.seen.point, state.safeguard.good_gradient, *pair)
            return self._metric.rebuild(state.metric, findings.seen, epoch, state.learned)

        kept = state.metric, findings.reading.size
        return only_if(findings.rebuilds, rebuild, kept) if self._metric.is_rebuilt else kept

    def _move(
        self, state: TuningState, findings: _Findings, size: jax.Array, is_still: jax.Array
    ) -> tuple[Tree, TuningState, jax.Array]:
        seen, reading, verdict, _, was_rebuilt = findings
        paced = pace.in_new_metric(state.pace, reading.size, size)
        paced = trees.select(was_rebuilt, paced, state.pace)
        paced = pace.started(paced, seen, size, self._epsilon)
        paced = pace.within_allowance(paced, state.safeguard.allowance, size, self._sizes)
        paced = trees.select(verdict.is_accepted, pace.at_new_epoch(paced, size), paced)
        paced = trees.select(verdict.is_rejected, pace.after_rejection(paced), paced)
        momentum = pace.momentum(paced, self._metric.pace.damping, state.learned)
        momentum = jnp.where(is_still, 0, momentum)
        move = Move(
            momentum=jnp.where(was_rebuilt & self._metric.is_near_hessian, 0, momentum),
            gain=jnp.where(is_still, 0, paced.step_size * (1 - momentum)),
            # At a refresh y is no secant, and after a rebuild it is in the old coordinates.
            lead=jnp.where(seen.is_refresh | was_rebuilt, 0, momentum),
        )
        metric, result = self._metric.move(state.metric, seen, reading, move)
        age = jnp.where(verdict.is_accepted, 0, state.age) + 1
        promise = jnp.where(is_still, 0, paced.step_size * size)
        guard = state.safeguard._replace(promised=state.safeguard.promised + promise)
        state = TuningState(metric, paced, guard, state.learned, age)
        ends_epoch = verdict.is_rejected | pace.has_drifted(
            paced, self._metric.pace.max_drift, size
        )

        retreat = safeguard.retreat(state.safeguard, seen.point, verdict.kept)
        if self._penalty is None or self._given_penalty is None:
            update = trees.select(verdict.is_rejected, trees.subtract(retreat, seen.point), result)
            return self._packing.unpack(update), state, ends_epoch
        inside = self._penalty.project(trees.select(verdict.is_rejected, retreat, seen.point))
        state, is_outside = self._restarted_if_outside(state, findings, inside)
        target = self._packing.unpack(
            trees.select(verdict.is_rejected | is_outside, inside, result)
        )
        return update_to(target, self._params, self._given_penalty), state, ends_epoch | is_outside

    def _restarted_if_outside(
        self, state: TuningState, findings: _Findings, inside: Packed
    ) -> tuple[TuningState, jax.Array]:
        """An infeasible start is only projected: the jump is no probe, and could be undone."""
        point, guard = findings.seen.point, state.safeguard
        rounding = (ROUNDINGS * self._epsilon) ** 2 * trees.squared_norm(point)
        is_outside = trees.squared_norm(trees.subtract(inside, point)) > rounding
        is_outside &= (
            findings.verdict.is_accepted & (state.learned == 0) & ~findings.before.is_judging
        )
        guard = guard._replace(is_judging=guard.is_judging & ~is_outside)
        paced = trees.zero_unless(~is_outside, state.pace)
        return state._replace(safeguard=guard, pace=paced), is_outside


def _is_outdated(lesson: Lesson) -> jax.Array:
    """In mid-epoch a metric is rebuilt only while the epoch's pairs are a large share of all."""
    age, first = lesson.age, constants.FIRST_REBUILD
    is_round = (age >= first) & (age & (age - 1) == 0)
    is_young = lesson.learned <= first * age.astype(lesson.learned.dtype)
    return lesson.counts & lesson.goes_on & is_round & is_young


def _step(settings: Settings, context: StepContext, state: TuningState, version: str = "") -> Any:
    update, new, *flags = _Rule(settings, context.params).step(context, boxes.bare(state))
    return update, boxes.refilled(state, new), *flags


_compiled_step = filtered_jit(_step)


def _penalty_at(penalty: Penalty, params: Tree) -> Tree:
    return penalty.value(params), penalty.prox(params, jnp.ones((), trees.real_dtype(params)))


def _version_of(penalty: Penalty | None, params: Tree) -> str:
    """A user's own penalty may read something that has changed since it was compiled."""
    is_built_in = penalty is None or isinstance(penalty, LeafwisePenalty)
    return "" if is_built_in else fingerprint(_penalty_at, penalty, params)


def self_tuning_rule(settings: Settings) -> AnchoredRule:
    alarm = plain_gradients.Alarm()
    always_refreshes = not is_traced(settings.refresh_every) and settings.refresh_every == 1

    def init(params: Tree) -> TuningState:
        if not jax.tree.leaves(params):
            # `optax.tree.map_params` asks for the state of no params. A leaf stands for any tree.
            return TuningState(*(jnp.zeros(()) for _ in TuningState._fields))  # type: ignore[arg-type]
        return _Rule(settings, params).init()

    def step(context: StepContext, state: TuningState) -> tuple[Tree, TuningState, jax.Array]:
        if not isinstance(state, TuningState):
            raise TypeError(
                "This optimizer state is from an earlier release, or from another method. Convert "
                "it with optax_adaspider.upgrade_state(state, tx.init(params))."
            )
        context = context._replace(may_be_plain=context.may_be_plain and not always_refreshes)
        if is_under_jit():
            update, state, ends_epoch, is_plain = _step(settings, context, state)
        else:
            version = _version_of(settings.penalty, context.params)
            update, state, ends_epoch, is_plain = _compiled_step(settings, context, state, version)
        if context.may_be_plain:
            ends_epoch |= alarm.warn_if(is_plain)
        return update, state, ends_epoch

    return AnchoredRule(init, step)


def auto_spider_rule(
    refresh_every: Any, batch_size: Any, penalty: Penalty | None = None
) -> AnchoredRule:
    """The diagonal metric does not read the number of samples."""
    return self_tuning_rule(Settings(1, batch_size, refresh_every, penalty))
