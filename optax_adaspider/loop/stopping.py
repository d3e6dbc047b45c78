"""Decides what `minimize` measures for its verdict, and when: measuring reads the data."""

import math
from typing import NamedTuple

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature.distance import NEAR, Assessment
from optax_adaspider.loop.gauge import Gauge, frozen_leaves, is_at_rounding_floor
from optax_adaspider.loop.method import Kind
from optax_adaspider.loop.problem import Problem
from optax_adaspider.loop.result import MinimizeResult, StopReason
from optax_adaspider.loop.run import Run
from optax_adaspider.loop.verdict import (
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


class Conclusion(NamedTuple):
    """All that a result's message says.

    Attributes:
        reason, has_met_tol: why the run ended.
        found: the assessment of the returned point, if there is one.
        obstacle: otherwise, why the distance was wanted but not measured.
        cause: what is amiss.
        frozen: the leaves that never moved, if they are that cause.
        whole_norm: the gradient norm on all rows at once, if the chunks do not average to it.
    """

    reason: StopReason
    has_met_tol: bool
    found: Assessment | None
    obstacle: str
    cause: Cause
    frozen: list[str]
    whole_norm: float | None


class StoppingTest:
    def __init__(
        self,
        problem: Problem,
        run: Run,
        start: Tree,
        tol: float | None,
        max_distance: float | None,
    ) -> None:
        self._problem, self._run, self._start = problem, run, start
        self._gauge = Gauge(problem, run.penalty, start)
        self.goal = Goal(tol, max_distance, trees.coarsest_epsilon(start))
        if run.kind is Kind.NEWTON and not self._gauge.obstacle:
            self.goal = self.goal.for_newton()
        self._verdict = Verdict.RUNNING
        self._next_assessment, self._decrement_at_stall = 0, math.inf

    def check(self, result: MinimizeResult, gradient: Tree) -> StopReason:
        """The reason to stop after this measurement, or "running"."""
        evidence = self._evidence(result, gradient)
        self._verdict = Verdict(int(judge(self.goal, *evidence))) if evidence else Verdict.RUNNING
        return self._verdict.reason

    def _evidence(
        self, result: MinimizeResult, gradient: Tree
    ) -> tuple[Standing, Assessment | None] | None:
        """None if the verdict must wait for a distance that is not yet worth measuring."""
        goal, history = self.goal, result.measurements
        now = Standing(result.gradient_norm, history[0].gradient_norm, self._run.is_lowest(result))
        meets_tol = judge(goal, now) == Verdict.MET_TOL
        if (
            goal.uses_distance
            and not self._gauge.obstacle
            and not (meets_tol and goal.tol is not None)
        ):
            is_stall = has_stalled(history, goal.epsilon)
            if not (is_stall or self._is_due(result, now, gradient)):
                return None
            self._next_assessment = 2 * len(history)
            found = self._gauge.assess(result.params, gradient, is_stall)
            if found is not None and not math.isnan(found.distance):
                is_closing_in = found.decrement < self._decrement_at_stall / 2
                self._decrement_at_stall = found.decrement if is_stall else self._decrement_at_stall
                is_newton = self._run.kind is Kind.NEWTON
                return now._replace(
                    has_stalled=is_stall, is_closing_in=is_closing_in, is_deterministic=is_newton
                ), found
        # A norm that hovers just above `tol` may yet dip below it, so that run goes on.
        above = 2 * goal.gradient_tol(now.first_norm) if goal.max_distance is None else 0
        if goal.tol == 0 or meets_tol or not has_stalled(history, goal.epsilon, above):
            return now, None
        mapping = self._run.mapping(result.params, gradient)
        return now._replace(
            is_at_floor=is_at_rounding_floor(self._problem, result, gradient, mapping)
        ), None

    def _is_due(self, result: MinimizeResult, now: Standing, gradient: Tree) -> bool:
        history, last = result.measurements, self._gauge.last
        if self.goal.max_distance is None:
            if not (now.is_lowest and now.gradient_norm <= DEFAULT_TOL):
                return False
        elif last is None:
            # Being one standard error from the minimum raises the loss by about 1/n of its scale.
            # The loss's fall so far stands in for that scale.
            fall, latest = history[0].loss - result.loss, history[-2:][0].loss - result.loss
            return len(history) > 1 and self._problem.num_samples * abs(latest) <= fall
        if last is None or len(history) >= self._next_assessment or math.isnan(last.distance):
            return True
        is_settled = last.is_near(self.goal.epsilon) and last.fault
        target = self.goal.max_distance or NEAR
        return not is_settled and self._gauge.screen(result.params, gradient) <= target

    def conclude(self, result: MinimizeResult, reason: StopReason, gradient: Tree) -> Conclusion:
        """Judges the point that a run returns. `gradient` is None if it is not known there."""
        goal, history, found = self.goal, result.measurements, None
        verdict, cause, frozen = self._verdict, Cause.NONE, list[str]()
        is_finished = reason in ("converged", "max_passes", "rounding_floor", "stalled")
        if result.validated is not None and result.last_params is not None:
            # A point that was chosen on validation data is not meant to be a minimum.
            reason = "early_stopping" if is_finished and reason != "max_passes" else reason
            verdict = Verdict.RUNNING
        elif is_finished and (goal.tol != 0 or goal.uses_distance):
            if gradient is None:
                _, gradient = self._problem.loss_and_gradient(result.params, result.steps)
            found = self._gauge.assess(result.params, gradient)
            last = Standing(result.gradient_norm, history[0].gradient_norm, is_over=True)
            if verdict is not Verdict.MET_TOL and judge(goal, last, found) == Verdict.CONVERGED:
                verdict, reason = Verdict.CONVERGED, "converged"
            if reason != "converged":
                frozen = frozen_leaves(
                    result, self._start, self._run.mapping(result.params, gradient)
                )
            cause = (
                Cause.FROZEN
                if frozen
                else diagnose(
                    goal,
                    verdict,
                    history,
                    result.gradient_norm,
                    found,
                    lambda: self._gauge.gradient_jumps(result.params),
                )
            )

        norm = None
        if is_finished:
            norm = self._problem.whole_gradient_norm(
                result.params, lambda each: self._run.mapping(result.params, each)
            )
        tol = DEFAULT_TOL if goal.tol is None else goal.tol
        if norm is not None and not norm <= 2 * max(tol, result.gradient_norm):
            cause = Cause.NOT_A_MEAN
        elif not is_as_low(result.loss, history[0].loss, goal.epsilon):
            cause = Cause.WORSE_THAN_START
        elif reason == "non_finite":
            cause = Cause.NON_FINITE
        obstacle = self._gauge.obstacle if goal.uses_distance else ""
        return Conclusion(reason, verdict is Verdict.MET_TOL, found, obstacle, cause, frozen, norm)
