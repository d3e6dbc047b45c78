"""The metric of `preconditioned_spider`: the scatter of z = y/√(s·y), which is shaped like H.

This module decides when to learn, rebuild, refresh and roll back. A `Form` holds the scatter, as
one dense matrix or as Kronecker factors. `docs/preconditioned_spider.md` derives both.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_for_each, only_if
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import mapping_under
from optax_adaspider.steps.metrics.active_set import ActiveSetForm
from optax_adaspider.steps.metrics.dense import DenseForm
from optax_adaspider.steps.metrics.form import Epoch, Form, Proposal, ProximalForm, Sample, Tally
from optax_adaspider.steps.metrics.interface import Lesson, Move, Pair, differences
from optax_adaspider.steps.metrics.kronecker import KroneckerForm
from optax_adaspider.steps.metrics.tied import TiedDiagonalForm
from optax_adaspider.steps.rollback import RollbackState, Verdict
from optax_adaspider.steps.rule import StepContext

_FIRST_REBUILD, _REBUILD_SPACING = 4, 1.3125
_CENTRING = 0.2
# Under `vmap`, members rebuild at different steps. Only a small metric is cheap to rebuild for all.
_MAX_SIZE_REBUILT_AT_ONCE = 8
_MAX_SQUARED_DRIFT_NEAR_HESSIAN, _MAX_SQUARED_DRIFT = 3.0, 6.0
# Multiples of the slope at the start of the path. For a quadratic, 1 means that the loss rose.
_MAX_END_SLOPE, _BLOW_UP = 3.0, 1e3


class ScatterState(NamedTuple):
    """Products with P and M are carried along, so that a step applies P only once.

    Attributes:
        statistics: what the form has gathered.
        factors: the form's inverse metric, as last rebuilt.
        solved_estimate: P·v; with a penalty, P times the gradient mapping.
        dual_update: M·u, for the last update u.
        mean_z: the recent mean of z.
        good_gradient: the exact gradient at the last good point.
        seen: the pairs since the start or the last blow-up.
        total_weight: their weights, after forgetting.
        next_rebuild: the value of `seen` at which to rebuild without waiting for a refresh.
        drift: Σ y·P·y since the last refresh.
        size_at_refresh: v·P·v there.
    """

    statistics: Any
    factors: Any
    solved_estimate: Tree
    dual_update: Tree
    mean_z: Tree
    good_gradient: Tree
    seen: jax.Array
    total_weight: jax.Array
    next_rebuild: jax.Array
    drift: jax.Array
    size_at_refresh: jax.Array


def undoes_overflows(optimizer_state: Any) -> bool:
    parts = jax.tree.leaves(optimizer_state, lambda node: isinstance(node, ScatterState))
    return any(isinstance(part, ScatterState) for part in parts)


@dataclasses.dataclass(frozen=True)
class ScatterMetric:
    num_samples: Any
    batch_size: Any
    refresh_every: Any
    max_factor_size: int
    penalty: Penalty | None = None

    def sizes(self, dtype: jnp.dtype) -> tuple[jax.Array, ...]:
        sizes = (self.num_samples * 1.0, self.batch_size * 1.0, self.refresh_every * 1.0)
        return tuple(trees.as_real(size, dtype) for size in sizes)

    def _form(self, params: Tree) -> Form:
        dense = DenseForm(real_size(params), trees.real_dtype(params))
        is_small = dense.size <= self.max_factor_size
        if self.penalty is None:
            return dense if is_small else KroneckerForm(self.max_factor_size)
        pieces = self.penalty.pieces(params) if is_small else None
        return TiedDiagonalForm(self.penalty) if pieces is None else ActiveSetForm(dense, pieces)

    def is_near_hessian(self, params: Tree) -> bool:
        return self._form(params).is_near_hessian

    def init(self, params: Tree) -> ScatterState:
        def number(value: float) -> jax.Array:
            return jnp.full((), value, trees.real_dtype(params))

        # `optax.tree.map_params` asks for the state of no params, and takes a leaf for any tree.
        has_params = bool(jax.tree.leaves(params))
        form = self._form(params).init(params) if has_params else (number(0), number(0))
        like_params = (trees.wide_zeros(params) for _ in range(4))
        counters = map(number, (0, 0, _FIRST_REBUILD, 0, 0))
        return ScatterState(*form, *like_params, *counters)

    def measure(
        self,
        state: ScatterState,
        context: StepContext,
        previous_update: Tree,
        rollback: RollbackState,
    ) -> tuple[ScatterState, Pair]:
        s, y = differences(context)
        # What was undone may have overflowed.
        y, dual_update = trees.zero_unless(~rollback.went_back, (y, state.dual_update))
        form = self._form(context.params)
        solved_y = form.solve(state.factors, y)
        # s·M·s is exact if s is a multiple of u, and otherwise counts the part of s along u.
        along = trees.inner(s, dual_update)
        length = jnp.abs(
            along * trees.safe_divide(along, trees.inner(previous_update, dual_update))
        )
        pair = Pair(s, y, solved_y, trees.inner(s, y), length, jnp.abs(trees.inner(y, solved_y)))
        if self.penalty is None:
            solved_estimate = trees.add(state.solved_estimate, solved_y)
        else:
            solved_estimate = form.solve(state.factors, context.mapping)
        return state._replace(solved_estimate=solved_estimate, dual_update=dual_update), pair

    def judge(
        self, state: ScatterState, context: StepContext, pair: Pair, rollback: RollbackState
    ) -> Verdict:
        path = trees.subtract(context.params, rollback.good_params)
        slope = trees.inner(context.mapping, path)
        good_mapping = mapping_under(self.penalty, rollback.good_params, state.good_gradient)
        first_slope = jnp.abs(trees.inner(good_mapping, path))
        size = trees.inner(context.mapping, state.solved_estimate)
        # Written so that a NaN fails each test.
        is_sane = jnp.abs(size) <= _BLOW_UP**2 * state.size_at_refresh
        is_sane &= ~context.is_refresh | (slope <= _BLOW_UP * first_slope)
        # A probe that goes half-way to the minimum is far too long for the columns' units.
        is_sane &= (state.seen > 0) | (slope <= -first_slope / 2)
        # An epoch of a step or two has no noise to excuse a rise, and rises would compound.
        allowed = jnp.minimum(self.sizes(slope.dtype)[2], _MAX_END_SLOPE)
        is_uphill = context.is_refresh & (slope > allowed * first_slope)
        # What is not finite at the good point itself is the data's fault, and must show.
        may_go_back = ~rollback.went_back
        return Verdict(may_go_back & (is_uphill | ~is_sane), may_go_back & ~is_sane)

    def _absorb(
        self, state: ScatterState, context: StepContext, pair: Pair, counts: jax.Array
    ) -> ScatterState:
        form, period = self._form(context.params), self.sizes(state.seen.dtype)[2]
        counts &= pair.product != 0
        y, product = trees.zero_unless(counts, (pair.y, pair.product))
        z = trees.scale(trees.safe_divide(1.0, trees.safe_sqrt(jnp.abs(product))), y)
        # Centring keeps the path's own direction from being overweighted.
        z = trees.zero_unless(counts, trees.subtract(z, state.mean_z))
        count = counts.astype(period.dtype)
        seen = state.seen + count
        # Weights rise with time, so that the pairs of a poor start soon fade.
        keep = jnp.exp(-1 / form.memory(period)) * trees.safe_divide(state.seen, seen)
        keep = jnp.where(counts, keep, 1)
        mapping = mapping_under(self.penalty, context.anchor_point, context.anchor_gradient)
        sample = Sample(z, pair.s, y, product, context.anchor_gradient, mapping, counts)
        return state._replace(
            statistics=form.absorb(state.statistics, sample, keep),
            mean_z=trees.add(state.mean_z, trees.scale(_CENTRING, z)),
            seen=seen,
            total_weight=keep * state.total_weight + count,
        )

    def _rebuilt(self, state: ScatterState, estimate: Tree, epoch: Epoch) -> tuple[Any, ...]:
        """New factors, their step factor and P·v; or the old ones, if the new are unusable."""
        form = self._form(epoch.point)
        samples, batch_size, _ = self.sizes(state.seen.dtype)
        weight = jnp.maximum(state.total_weight, 1)
        tally = Tally(state.seen, weight, samples, batch_size)
        factors = form.rebuild(state.statistics, state.factors, tally, epoch)
        old, new = (form.solve(each, estimate) for each in (state.factors, factors))
        factor = trees.safe_divide(trees.inner(estimate, old), trees.inner(estimate, new))
        is_usable = (state.seen > 0) & (factor > 0) & jnp.isfinite(factor)
        return trees.select(is_usable, (factors, factor, new), (state.factors, 1.0, old))

    def learn(
        self,
        state: ScatterState,
        context: StepContext,
        pair: Pair,
        counts: jax.Array,
        verdict: Verdict,
        path: Tree,
    ) -> tuple[ScatterState, Lesson]:
        state = self._absorb(state, context, pair, counts)
        is_accepted = context.is_refresh & ~verdict.is_rejected
        is_due = is_accepted | (counts & (state.seen >= state.next_rebuild))
        gradient = trees.select(is_accepted, context.estimate, state.good_gradient)

        def rebuild() -> tuple[Any, ...]:
            change = trees.subtract(gradient, state.good_gradient)
            return self._rebuilt(
                state, context.mapping, Epoch(path, change, gradient, context.params)
            )

        kept = state.factors, jnp.ones_like(state.seen), state.solved_estimate
        branch = (
            only_if if real_size(context.params) <= _MAX_SIZE_REBUILT_AT_ONCE else only_for_each
        )
        factors, step_factor, solved_estimate = branch(is_due, rebuild, kept)
        size = jnp.abs(trees.inner(context.mapping, solved_estimate))
        size_at_refresh = jnp.where(is_accepted, size, state.size_at_refresh / step_factor)
        drift = jnp.where(context.is_refresh | ~counts, 0, pair.y_in_metric)
        drift += jnp.where(context.is_refresh, 0, state.drift)
        drift /= step_factor
        next_rebuild = jnp.where(
            state.seen >= state.next_rebuild,
            _REBUILD_SPACING * state.seen + 1,
            state.next_rebuild,
        )
        seen, mean_z = trees.zero_unless(~verdict.has_blown_up, (state.seen, state.mean_z))
        state = state._replace(
            factors=factors,
            dual_update=trees.scale(step_factor, state.dual_update),
            solved_estimate=solved_estimate,
            mean_z=mean_z,
            good_gradient=gradient,
            seen=seen,
            next_rebuild=jnp.where(verdict.has_blown_up, _FIRST_REBUILD, next_rebuild),
            drift=drift,
            size_at_refresh=size_at_refresh,
        )
        is_near = self.is_near_hessian(context.params)
        allowed = _MAX_SQUARED_DRIFT_NEAR_HESSIAN if is_near else _MAX_SQUARED_DRIFT
        # An estimate that blows up must not raise its own allowance.
        has_drifted = drift > allowed * jnp.minimum(size, size_at_refresh)
        # Nesterov's schedule: momentum must not carry the blind first steps far.
        max_momentum = jnp.maximum(seen - 1, 0) / (seen + 2)
        return state, Lesson(is_due, step_factor, is_due & is_near, has_drifted, max_momentum)

    def precondition(
        self, state: ScatterState, context: StepContext, pair: Pair, move: Move
    ) -> tuple[ScatterState, Tree]:
        dual_update = move.after(state.dual_update, move.ahead(context.estimate, pair.y))
        descent = move.ahead(state.solved_estimate, pair.solved_y)
        return state._replace(dual_update=dual_update), descent

    def proximal_point(
        self,
        state: ScatterState,
        context: StepContext,
        pair: Pair,
        move: Move,
        previous_update: Tree,
    ) -> tuple[ScatterState, Tree]:
        form = cast(ProximalForm, self._form(context.params))
        dual_update = form.dual(state.factors, previous_update, state.dual_update)
        push = move.after(dual_update, move.ahead(context.estimate, pair.y))
        proposal = Proposal(context.params, push, move.gain)
        factors, target, dual_update = form.proximal_point(state.factors, proposal)
        return state._replace(factors=factors, dual_update=dual_update), target
