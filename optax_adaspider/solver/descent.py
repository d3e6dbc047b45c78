"""Preconditioned L-BFGS on the host, which runs until it has bounded its distance to a minimum.

Only the loss is compiled, so a first call takes little longer than a second.
"""

import math

import numpy as np

from optax_adaspider._core.threads import single_threaded_blas
from optax_adaspider.solver.curvature.distance import UNMEASURED, Assessment
from optax_adaspider.solver.curvature.frame import SHORT_AXIS, Layout
from optax_adaspider.solver.curvature.groups import SWEEP_PASSES
from optax_adaspider.solver.curvature.preconditioner import Preconditioner, Survey
from optax_adaspider.solver.curvature.probes import Site, fault_at, keeps_falling
from optax_adaspider.solver.geometry import Evaluate, Iterate, geometry_of
from optax_adaspider.solver.memory import refuse_large_descent
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.pairs import Pairs
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.verdict import Goal

# A loss is trusted to this power of its dtype's epsilon.
_ROUNDING_POWER = 0.6
# A step that fails shrinks by this factor.
_BACKTRACK = 4.0
_SHARES = _BACKTRACK ** -np.arange(30)
# The preconditioner is measured again once the steps have grown by this factor, or the loss has
# fallen by this share of a row's variance.
_GROWTH, _STALE_FALL = 5, 0.01
_GROWTH_OF_FACES = 1.5
# That would not pay if the bound, at its rate so far, meets the goal within so many steps.
_LAST_STEPS = 4 * SWEEP_PASSES
# After so many steps, a sweep over all the rows adds little to a run.
_SAMPLE_STEPS = 40
# So many steps that lower neither the loss nor the bound are a stall, or a third of a longer run.
_IDLE_STEPS = 40
# The minimum along a step is interpolated if the loss is quadratic to this share, and it lies
# within so many steps.
_QUADRATIC, _LONGEST_STEP = 0.01, 100
_RAY_STEPS, _MOST_WAIT = 100, 5
# A bound within this factor of the goal will soon meet it.
_ALMOST = 3
# Float32 does until a step gains less than this many times its rounding, or must be cut this short.
_FALL_OVER_ROUNDING, _LEAST_SHARE_IN_FLOAT32 = 1e4, 0.01
# A step that meets less than this share of the ridge's curvature shows that the loss is not convex.
_RIDGE_SHARE = 0.9


class _OutOfPassesError(Exception):
    pass


class _Budget:
    def __init__(self) -> None:
        self.passes, self.most = 0, math.inf

    def spend(self, passes: int) -> None:
        if self.passes + passes > self.most:
            raise _OutOfPassesError
        self.passes += passes


class Descent:
    """A run of L-BFGS.

    Attributes:
        now: the last accepted point.
        found: its assessment. Once that meets the goal, it has been confirmed or has a fault.
        metric: the preconditioner, from the first step on.
        passes, steps: the work so far.
        step_size: the share of the last proposed step that was taken.
        is_finished: it has met the goal, found a fault, or stalled.
    """

    _survey: Survey

    def __init__(
        self,
        wide: Problem,
        point: np.ndarray,
        goal: Goal,
        most_passes: float,
        in_float32: Evaluate | None = None,
    ) -> None:
        """`in_float32` is a faster `wide.evaluate`, which steps use until its rounding matters."""
        refuse_large_descent(len(point))
        self._in_float32, self._least_fall_in_float32 = in_float32, 0.0
        self._wide, self._goal, self._budget = wide, goal, _Budget()
        self.steps, self.step_size = 0, 0.0
        self.found, self.is_finished = UNMEASURED, False
        self._geometry = geometry_of(wide)
        self.now = self._geometry.first(point, self._evaluate)
        self._budget.most, self._first_value = most_passes, self.now.value
        self.metric: Preconditioner | None = None
        self._pairs, self._reach = Pairs(len(point)), 1.0
        self._measured_after, self._next_bound, self._restarted_at = 0, 0.0, math.inf
        self._base: Iterate | None = None
        self._has_been_near = self._has_been_kicked = False
        self._gaps = math.inf, math.inf  # The first finite bound and the last, over the goal.
        self._is_ridge_least = wide.penalty is None

    @property
    def passes(self) -> int:
        return self._budget.passes

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._budget.spend(1)
        return self._wide.evaluate(point)

    def _evaluate_for_step(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._budget.spend(1)
        return (self._in_float32 or self._wide.evaluate)(point)

    def _exact(self) -> Iterate:
        """`now` in float64. Only steps can do with less: rounding hides a flat direction."""
        if self._in_float32 is None or self.steps == 0:
            return self.now
        return self._geometry.first(self.now.point, self._evaluate)

    def _leave_float32(self) -> None:
        if self._in_float32 is not None:
            self.now, self._base = self._exact(), None
            self._in_float32, self._idle_since = None, self.steps

    def _measure(self, is_last: bool = False, needs_all_rows: bool = False) -> Preconditioner:
        """A sample of tall data will do for a short run in which nothing goes wrong."""
        problem, now, earlier = self._wide, self._exact(), self.metric
        has_basis = self._has_basis = self._geometry.has_basis(now)
        if earlier and self._survey.is_of_sample and (needs_all_rows or self.steps > _SAMPLE_STEPS):
            earlier = None
        if earlier is None:
            self._survey = Survey(problem, now.point, self._budget.spend, self.metric is None)
        if earlier is None or has_basis is not None:
            self._layout = Layout(problem.like, problem.dense_columns, has_basis)
        without_ridge = np.count_nonzero(self._survey.ridge == 0)
        if is_last and earlier is not None and not without_ridge:
            self.metric = self._survey.with_new_noise(now.point, now.loss, earlier)
        else:
            keeps = bool(is_last and without_ridge <= SHORT_AXIS)
            arguments = now.point, now.loss, now.slope, self._layout, earlier, keeps
            self.metric = self._geometry.adapted(self._survey.measure(*arguments))
        self._for_steps = self.metric.damped() if self._is_ridge_least else self.metric
        self._measured_after, self._measured_value = self.steps, now.value
        self._idle_since, self._least = self.steps, (now.value, math.inf)
        return self.metric

    def _has_fallen(self, trial: Iterate) -> bool:
        """A change of the loss that may be rounding is measured by the slopes at both ends."""
        now, rise = self.now, trial.value - self.now.value
        by_slopes = self._geometry.rise_by_slopes(now, trial)
        return bool(
            np.isfinite(by_slopes)
            and (rise < 0 or (rise <= self._rounding_of_step and by_slopes < 0))
        )

    @property
    def _rounding(self) -> float:
        assert self.metric is not None
        problem = self._wide
        scale = max(abs(self.now.value), problem.num_samples * self.metric.variance)
        return float(problem.epsilon**_ROUNDING_POWER * scale)

    @property
    def _rounding_of_step(self) -> float:
        ratio = 1 if self._in_float32 is None else self._wide.params_epsilon / self._wide.epsilon
        return float(self._rounding * ratio**_ROUNDING_POWER)

    def _step(self) -> bool:
        """As in conjugate gradients, it starts from the minimum along the last step, if known."""
        now, geometry, base, self._base = self.now, self._geometry, self._base or self.now, None
        metric = self._for_steps
        step = self._pairs.times_inverse_hessian(
            base.slope, now.is_free, metric, lambda x: geometry.on_free_entries(metric(x), now)
        )
        for share in _SHARES:
            trial = geometry.moved(base, -self._reach * share * step, self._evaluate_for_step)
            if self._has_fallen(trial):
                break
            if self._in_float32 is not None and share < _LEAST_SHARE_IN_FLOAT32:
                self._leave_float32()
                return self._step()
            if base is not now and share < 1:
                return self._step()
            if np.array_equal(trial.point, now.point):
                return False
        else:
            return False
        s, y = geometry.secant_pair(base, trial)
        descent, bend = base.slope @ s, s @ y
        rise, by_slopes, length = trial.value - base.value, descent + bend / 2, -descent / bend
        if (
            now.is_free is None
            and 0 < length < _LONGEST_STEP
            and abs(rise - by_slopes) <= _QUADRATIC * abs(by_slopes) + self._rounding_of_step
        ):
            gradient, value = base.gradient + length * y, base.value + length * descent / 2
            self._base = Iterate(base.point + length * s, value, gradient, value, gradient)
        if self._is_ridge_least and bend < _RIDGE_SHARE * np.einsum("d,d,d", s, s, metric.ridge):
            self._is_ridge_least, self._for_steps = False, self.metric or metric
        if is_curved := bend > 0:
            self._pairs.add(s, y)
        # Where the loss does not curve upwards, no pair can lengthen the steps.
        self._reach = 1.0 if is_curved else self._reach * share * _BACKTRACK
        self.now, self.steps, self.step_size = trial, self.steps + 1, float(share)
        if not -descent > self._least_fall_in_float32:
            self._leave_float32()
        return True

    def _bounded(self) -> Assessment:
        assert self.metric is not None
        return self.metric.bound(self._wide, self.now.point, self.now.slope)

    def _confirmed(self, may_go_on: bool = False) -> Assessment:
        """The bound from a preconditioner that holds here, with what the probes find."""
        self._leave_float32()
        problem, metric = self._wide, self.metric
        assert metric is not None
        is_due = self._measured_value - self.now.value > metric.variance or not self._has_been_near
        if is_due and self.steps > self._measured_after:
            metric = self._measure(is_last=True)
        self._has_been_near, found = True, self._bounded()
        target = self._goal.max_distance or found.near
        if may_go_on and not self._goal.is_met_by(found) and found.distance < _ALMOST * target:
            return found  # The probes can wait for the last few steps.
        fault, blame = fault_at(problem, self._site(), metric, found.is_exact)
        if self._survey.is_of_sample and (fault or found.is_exact):
            self._measure(needs_all_rows=True)
            return self._confirmed(may_go_on)
        if fault != Outcome.RUNS_OFF and not found.is_near(self._goal.epsilon):
            return found  # Further from a minimum, the loss may well curve down.
        return found._replace(fault=Outcome.numbered(fault), blame=blame)

    def _site(self) -> Site:
        now = self._exact()
        is_free = np.ones(len(now.point), bool) if now.is_free is None else now.is_free
        known = now.point, now.loss, now.gradient, self._wide.start, self._pairs.recent(), is_free
        return Site(self._evaluate, *known)

    def _unless_falling(self, found: Assessment, is_tried: np.ndarray) -> Assessment:
        """Where there is no curvature, or all rows are in a tail, the bound never gets small."""
        assert self.metric is not None
        path = keeps_falling(self._wide, self._site(), self.metric, is_tried)
        return found._replace(fault=Outcome.RUNS_OFF, blame=abs(path)) if path.any() else found

    def _is_idle(self, found: Assessment) -> bool:
        value, decrement = self._least
        if self.now.value < value - self._rounding or found.decrement < decrement / 2:
            self._idle_since, self._least = (
                self.steps,
                (self.now.value, min(decrement, found.decrement)),
            )
        return self.steps - self._idle_since > max(_IDLE_STEPS, self.steps / 3)

    def _is_stale(self) -> bool:
        assert self.metric is not None
        fall = self._measured_value - self.now.value
        scale = min(
            self._wide.num_samples * self.metric.variance,
            self._first_value - self.now.value,
        )
        return bool(fall > max(_STALE_FALL * scale, self.metric.variance))

    def _is_due(self) -> bool:
        """A dense block holds only while the penalty leaves the same entries of it free."""
        # An entry that leaves a kink may meet another curvature, though the loss hardly changes.
        if (
            self._has_basis is not None
            and self.steps > _GROWTH_OF_FACES * self._measured_after + _RAY_STEPS
        ):
            return True
        if (
            self._has_basis is not None
            and self.steps > _GROWTH_OF_FACES * self._measured_after + _GROWTH
        ):
            has_changed = np.asarray(self._geometry.has_basis(self.now) != self._has_basis)
            if has_changed[self._layout.block].any() or (
                self._layout.is_one_block and has_changed.any()
            ):
                return True
        if self._survey.is_of_sample and self.steps > _SAMPLE_STEPS:
            return True
        is_old = self.steps > _GROWTH * max(self._measured_after, SWEEP_PASSES)
        first, last = np.log(self._gaps)
        is_nearly_done = 0 < last * self.steps < _LAST_STEPS * (first - last)
        return is_old and not is_nearly_done and self._is_stale()

    def _iterate(self) -> None:
        metric = self._measure() if self.metric is None or self._is_due() else self.metric
        with single_threaded_blas():
            has_moved = self.now.slope.any() and self._step()
            # The loss only falls, so an earlier bound still holds. Far away, that saves its cost.
            if has_moved and self.steps < self._next_bound:
                return None
            found = self._bounded()
        if self._in_float32 is not None:  # By this much, rounding the params changes gᵀ·M⁻¹·g.
            rounding = self._wide.params_epsilon**2 * (metric.diagonal @ self.now.point**2)
            self._least_fall_in_float32 = _FALL_OVER_ROUNDING * rounding
        gap = found.distance / (self._goal.max_distance or found.near)
        self._next_bound = self.steps + (min(2 * math.log10(gap), _MOST_WAIT) if gap > 1 else 0)
        self._gaps = self._gaps[0] if self._gaps[0] < math.inf else gap, gap
        is_stuck = not has_moved or self._is_idle(found)
        if is_stuck and self._in_float32 is not None:
            return self._leave_float32()

        def is_enough(found: Assessment) -> bool:
            is_met = self._goal.is_met_by(found) or (is_stuck and found.is_near(self._goal.epsilon))
            return bool(is_met and self._goal.uses_distance)

        if is_enough(found):
            found = self._confirmed(may_go_on=not is_stuck)
            if is_enough(found) and not found.fault:
                return self._finish_unless_untried(found)
        elif is_stuck or self.steps % _RAY_STEPS < _MOST_WAIT < self.steps:
            found = self._unless_falling(found, metric.ridge == 0)
        elif (is_linear := (metric.diagonal == 0) & metric.is_silent & (self.now.slope != 0)).any():
            found = self._unless_falling(found, is_linear)
        if is_stuck and not found.fault:
            # One new start, with a new preconditioner, may help. A second in a row would not.
            self.is_finished = self._restarted_at <= self.now.value + self._rounding
            self._restarted_at, self._pairs.ages[:] = self.now.value, -1
            self._measure(needs_all_rows=True)
        self.found, self.is_finished = found, self.is_finished or bool(found.fault)

    def _finish_unless_untried(self, found: Assessment) -> None:
        """A run that began at a saddle would stay there, so it must first return from a kick."""
        assert self.metric is not None
        is_untried = self._first_value - self.now.value < found.variance / 8 and not found.is_exact
        if self._has_been_kicked or not is_untried:
            self.found, self.is_finished = found, True
            return
        move, self._has_been_kicked = self.metric.random_move(), True
        move = move if self.now.is_free is None else move * self.now.is_free
        for share in _SHARES:
            kicked = self._geometry.moved(self.now, share * move, self._evaluate)
            if kicked.value <= self.now.value + _BACKTRACK * found.variance + self._rounding:
                self.now, self._base = kicked, None
                break
        self._idle_since, self._least = self.steps, (self.now.value, math.inf)
        while not self.is_finished and not self.now.value < self._first_value - found.variance:
            self._iterate()

    @np.errstate(all="ignore")
    def advance(self) -> bool:
        """Takes a step. If the budget runs out first, it stays where it was and returns False."""
        before = self.now, self.found, self.steps, self._in_float32
        try:
            self._iterate()
        except _OutOfPassesError:
            self.now, self.found, self.steps, self._in_float32 = before
            return False
        return True

    @np.errstate(all="ignore")
    def last_word(self) -> Assessment:
        """The assessment of a run that takes no more steps. Its passes are not counted."""
        if self.is_finished or self.metric is None:
            return self.found
        passes, self._budget.most = self.passes, math.inf
        self._leave_float32()
        self.found = self._bounded()
        if self.found.is_near(self._goal.epsilon):
            self.found = self._confirmed()
        self._budget.passes = passes
        return self.found
