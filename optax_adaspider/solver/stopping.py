"""Decides when a run's point is assessed, which reads the data, and what the run's verdict is."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.solver.curvature.distance import (
    NEAR,
    UNMEASURED,
    Assessment,
    Fault,
    obstacle_to,
)
from optax_adaspider.solver.examiner import Examiner
from optax_adaspider.solver.method import Kind
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import MinimizeResult, StopReason
from optax_adaspider.solver.rounding import Rounding, rounded
from optax_adaspider.solver.run import Run
from optax_adaspider.solver.stalls import frozen_leaves, is_at_rounding_floor
from optax_adaspider.solver.verdict import (
    DEFAULT_TOL,
    Cause,
    Goal,
    Standing,
    Verdict,
    diagnose,
    has_stalled,
    is_as_low,
    judge,
)
from optax_adaspider.solver.wide import Wide
from optax_adaspider.solver.wide_runs import DescentRun

# A Hessian of this much work takes milliseconds. Its three reads cost this many passes per param.
_NEGLIGIBLE_WORK, _PASSES_PER_PARAM = 2**22, 6
# Params that run off are followed until the rest of the way is worth so many standard errors.
_IN_A_TAIL = 0.2
# The loss of an exact fit never slows down beside its own size, so a share of its fall stands in.
_VANISHED = 1e-6


class Conclusion(NamedTuple):
    """All that a result's message says.

    Attributes:
        reason, has_met_tol: why the run ended.
        found: the assessment of the returned point, if there is one.
        obstacle: otherwise, why the distance was wanted but not measured.
        cause: what is amiss.
        frozen: the leaves that never moved, if they are that cause.
        whole_norm: the gradient norm on all rows at once, if the chunks do not average to it.
        rounding: what it cost to return the params of a run in float64 in their own dtype.
    """

    reason: StopReason
    has_met_tol: bool
    found: Assessment | None
    obstacle: str
    cause: Cause
    frozen: list[str]
    whole_norm: float | None
    rounding: Rounding | None


def has_slowed(result: MinimizeResult, share: float = 1.0) -> bool:
    """Whether the last epoch gained no more than this share of what the last standard error does.

    That is about 1/n of the loss's scale, which is its size or its fall so far.
    """
    history = result.measurements
    fall, latest = history[0].loss - result.loss, history[-2:][0].loss - result.loss
    size = max(abs(result.loss), _VANISHED * fall)
    return len(history) > 1 and result.position.num_samples * abs(latest) <= min(fall, share * size)


class StoppingTest:
    def __init__(
        self,
        problem: Problem,
        run: Run | DescentRun,
        start: Tree,
        goal: Goal,
        get_wide: Callable[[], Wide],
        uses_hessian: bool,
    ) -> None:
        self._problem, self._run, self._start, self.goal = problem, run, start, goal
        self._get_wide, self._examiner = get_wide, Examiner(get_wide, goal, uses_hessian)
        self._examiner.obstacle = obstacle_to(problem.objective)
        self._verdict, self._decrement_at_stall = Verdict.RUNNING, math.inf
        self._assessed_after = 0  # Measurements.

    def distance_shown(self, result: MinimizeResult, gradient: Tree) -> float:
        if isinstance(self._run, DescentRun):
            return float(self._run.descent.found.distance)
        return self._examiner.estimate(result.params, gradient)

    def check(self, result: MinimizeResult, gradient: Tree) -> StopReason:
        """The reason to stop at this measurement, or "running"."""
        goal, run = self.goal, self._run
        if isinstance(run, DescentRun):
            found, is_over = run.descent.found, run.descent.is_finished
            now = Standing(result.gradient_norm, has_stalled=is_over, is_deterministic=True)
            verdict = Verdict(int(judge(goal, now, found if is_over else None)))
            if is_over and verdict is Verdict.RUNNING:
                is_near = found.is_near(goal.epsilon) and not found.fault
                verdict = Verdict.ROUNDING_FLOOR if is_near else Verdict.STALLED
        else:
            now = Standing(result.gradient_norm, run.is_lowest(result))
            verdict = Verdict(int(judge(goal, now)))
            if verdict is Verdict.RUNNING and goal.uses_distance:
                verdict = self._by_distance(run, result, gradient, now)
            if verdict is Verdict.RUNNING and not (goal.uses_distance and self._examiner.last):
                verdict = self._by_rounding(run, result, gradient, now)
        self._verdict = verdict
        return verdict.reason

    def _is_due(self, result: MinimizeResult, gradient: Tree, is_stall: bool) -> bool:
        """A dear assessment waits until the run gains as little as one that has met the goal."""
        goal, examiner, last = self.goal, self._examiner, self._examiner.last
        is_cheap = examiner.uses_hessian and (
            self._run.kind is Kind.NEWTON or self._is_negligible(result)
        )
        is_slow = is_stall or has_slowed(result, math.inf if is_cheap else goal.max_distance or 1)
        if last is None:
            return is_slow or goal.max_distance is None
        if is_stall and is_cheap:
            return True
        # An old estimate may hide that the run is finished.
        if len(result.measurements) >= 2 * self._assessed_after:
            return is_cheap or is_slow
        if last.is_near(goal.epsilon) and last.fault:
            return False
        estimate = examiner.estimate(result.params, gradient)
        target = max(goal.max_distance or NEAR, _IN_A_TAIL * (last.fault == Fault.RUNS_OFF))
        target = target if examiner.uses_hessian else target / 2
        return estimate <= max(target, is_stall * last.near)

    def _by_distance(
        self, run: Run, result: MinimizeResult, gradient: Tree, now: Standing
    ) -> Verdict:
        goal, examiner = self.goal, self._examiner
        is_stall = has_stalled(result.measurements, max(goal.epsilon * (not run.is_wide), 2**-52))
        is_small = goal.max_distance is None and now.is_lowest and now.gradient_norm <= DEFAULT_TOL
        # A noisy method stalls all the time, and L-BFGS would take longer than the method does.
        is_ready = is_small or goal.max_distance is not None or (is_stall and examiner.uses_hessian)
        found = None
        if is_ready and not examiner.obstacle and self._is_due(result, gradient, is_stall):
            self._assessed_after = len(result.measurements)
            found = examiner.assess(run.point_of(result))
        if found is None or math.isnan(found.distance):
            is_unknown = examiner.obstacle or found is not None
            return Verdict.STALLED if is_unknown and is_small and is_stall else Verdict.RUNNING
        if run.is_wide and found.fault == Fault.RUNS_OFF and found.distance <= _IN_A_TAIL:
            return Verdict.STALLED  # Further out, it would fit the rounding errors of the data.
        now = now._replace(
            has_stalled=is_stall,
            is_closing_in=found.decrement < self._decrement_at_stall / 2,
            is_deterministic=run.kind is Kind.NEWTON,
        )
        self._decrement_at_stall = found.decrement if is_stall else self._decrement_at_stall
        return Verdict(int(judge(goal, now, found)))

    def _by_rounding(
        self, run: Run, result: MinimizeResult, gradient: Tree, now: Standing
    ) -> Verdict:
        # A norm that hovers just above `tol` may yet dip below it, so that run goes on.
        goal = self.goal
        above = 2 * (goal.tol or DEFAULT_TOL) if goal.max_distance is None else 0
        if goal.tol == 0 or not has_stalled(result.measurements, goal.epsilon, above):
            return Verdict.RUNNING
        if run.is_wide:
            return Verdict.ROUNDING_FLOOR
        mapping = run.mapping(result.params, gradient)
        is_at_floor = is_at_rounding_floor(self._problem, result, gradient, mapping)
        return Verdict(int(judge(goal, now._replace(is_at_floor=is_at_floor))))

    def _last_assessment(self, result: MinimizeResult) -> tuple[Assessment | None, str]:
        """Or else why there is none."""
        run, examiner, goal = self._run, self._examiner, self.goal
        if isinstance(run, DescentRun):
            with self._get_wide().precision():
                found = run.descent.last_word()
            return (None, "the run was too short") if found is UNMEASURED else (found, "")
        if not goal.uses_distance and not (examiner.uses_hessian and self._is_negligible(result)):
            return None, ""
        has_ended = self._verdict is not Verdict.RUNNING or len(result.measurements) <= 2
        if examiner.obstacle or examiner.uses_hessian or has_ended or has_slowed(result):
            return examiner.assess(run.point_of(result)), examiner.obstacle
        return None, "the loss is still changing"

    def _is_negligible(self, result: MinimizeResult) -> bool:
        """Whether forming the Hessian would add little to this run."""
        size = real_size(self._start)
        is_small_share = 4 * _PASSES_PER_PARAM * size <= result.passes
        return self._problem.num_samples * size**2 <= _NEGLIGIBLE_WORK or is_small_share

    def conclude(
        self,
        result: MinimizeResult,
        reason: StopReason,
        gradient: Tree,
        mapping: Callable[[Tree, Tree], Tree],
    ) -> tuple[MinimizeResult, Conclusion]:
        """Judges the point that a run returns. `gradient` is None if it is not known there."""
        goal, history, run = self.goal, result.measurements, self._run
        verdict, cause, frozen = self._verdict, Cause.NONE, list[str]()
        found, obstacle, rounding = None, self._examiner.obstacle, None
        is_finished = reason in ("converged", "max_passes", "rounding_floor", "stalled")
        if result.validated is not None and result.last_params is not None:
            # A point that was chosen on validation data is not meant to be a minimum.
            reason = "early_stopping" if is_finished and reason != "max_passes" else reason
            verdict = Verdict.RUNNING
        elif is_finished and (goal.tol != 0 or goal.uses_distance):
            found, obstacle = self._last_assessment(result)
            last = Standing(result.gradient_norm, is_over=True)
            if verdict is not Verdict.MET_TOL and judge(goal, last, found) == Verdict.CONVERGED:
                verdict, reason = Verdict.CONVERGED, "converged"
            if run.is_wide and reason == "converged" and self._get_wide().is_widened:
                result, rounding = self._rounded(result, found)
                is_lost = not rounding.distance <= max(
                    goal.max_distance or 0, 2 * (found or UNMEASURED).near
                )
                if result.gradient_norm > goal.tol if verdict is Verdict.MET_TOL else is_lost:
                    verdict, reason = Verdict.ROUNDING_FLOOR, "rounding_floor"
            if reason != "converged" and not run.is_wide:
                if gradient is None:
                    _, gradient = self._problem.loss_and_gradient(result.params, result.steps)
                frozen = frozen_leaves(result, self._start, mapping(result.params, gradient))
            cause = (
                Cause.FROZEN
                if frozen
                else diagnose(
                    goal,
                    verdict,
                    history,
                    result.gradient_norm,
                    found,
                    self._examiner.gradient_jumps,
                )
            )

        norm = self._whole_gradient_norm(result, mapping) if is_finished else None
        tol = DEFAULT_TOL if goal.tol is None else goal.tol
        if norm is not None and not norm <= 2 * max(tol, result.gradient_norm):
            cause = Cause.NOT_A_MEAN
        elif not is_as_low(result.loss, history[0].loss, goal.epsilon):
            cause = Cause.WORSE_THAN_START
        elif reason == "non_finite":
            cause = Cause.NON_FINITE
        obstacle, has_met_tol = obstacle if goal.uses_distance else "", verdict is Verdict.MET_TOL
        return result, Conclusion(
            reason, has_met_tol, found, obstacle, cause, frozen, norm, rounding
        )

    def _whole_gradient_norm(
        self, result: MinimizeResult, mapping: Callable[[Tree, Tree], Tree]
    ) -> float | None:
        """It tests the chunks that the run has summed."""
        if not self._run.is_wide:
            return self._problem.whole_gradient_norm(
                result.params, functools.partial(mapping, result.params)
            )
        wide = self._get_wide()
        with wide.precision():
            params = wide.params_at(self._run.point_of(result))
            return wide.problem.whole_gradient_norm(params, functools.partial(mapping, params))

    def _rounded(
        self, result: MinimizeResult, found: Assessment | None
    ) -> tuple[MinimizeResult, Rounding]:
        """The result with the params that are returned, and with their own loss."""
        wide, run, model = self._get_wide(), self._run, self._examiner.model
        point = run.point_of(result)
        entries, root = (
            np.arange(len(point)),
            model.coordinates if model else np.zeros((1, len(point))),
        )
        if isinstance(run, DescentRun) and (metric := run.descent.metric) is not None:
            entries = metric.frame.layout.block
            root = np.vstack([metric.block_samples, np.diag(metric.ridge[entries] ** 0.5)])
        rounding = rounded(wide, point, found or UNMEASURED, entries, root)
        *earlier, last = result.measurements
        last = last._replace(loss=last.loss + rounding.rise, gradient_norm=rounding.gradient_norm)
        params = wide.rounded_params(rounding.point)
        return dataclasses.replace(result, params=params, measurements=(*earlier, last)), rounding
