"""Decides what `minimize` measures for its verdict, and when: measuring reads the data."""

import math
from typing import NamedTuple

import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature.distance import MAX_PARAMS, NEAR, Assessment, obstacle_to
from optax_adaspider.loop.gauge import DenseGauge, frozen_leaves, is_at_rounding_floor
from optax_adaspider.loop.large_gauge import LargeGauge
from optax_adaspider.loop.method import Kind
from optax_adaspider.loop.problem import Problem
from optax_adaspider.loop.result import MinimizeResult, StopReason
from optax_adaspider.loop.run import Run
from optax_adaspider.loop.trend import Trend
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
        passes_needed: about how many more would reach the goal; infinite if that cannot be told.
    """

    reason: StopReason
    has_met_tol: bool
    found: Assessment | None
    obstacle: str
    cause: Cause
    frozen: list[str]
    whole_norm: float | None
    passes_needed: float


class StoppingTest:
    def __init__(
        self,
        problem: Problem,
        run: Run,
        start: Tree,
        earlier: MinimizeResult,
        tol: float | None,
        max_distance: float | None,
    ) -> None:
        self._problem, self._run, self._start = problem, run, start
        self.goal = Goal(tol, max_distance, trees.coarsest_epsilon(start))
        self._is_large, is_newton = real_size(start) > MAX_PARAMS, run.kind is Kind.NEWTON
        if is_newton and not (self._is_large or obstacle_to(problem.objective, start, None)):
            self.goal = self.goal.for_newton()
        trend = Trend(earlier.position, earlier.measurements[:-1])
        arguments = problem, run.penalty, start, self.goal, trend
        self._gauge = (
            LargeGauge(*arguments)
            if self._is_large
            else DenseGauge(*arguments, uses_scores=not is_newton)
        )
        self._verdict, self._decrement_at_stall = Verdict.RUNNING, math.inf

    @property
    def _measures(self) -> bool:
        return self.goal.uses_distance and not self._gauge.obstacle

    def distance_shown(self, result: MinimizeResult, gradient: Tree) -> float:
        return self._gauge.estimate(result, gradient) if self._measures else math.nan

    def check(self, result: MinimizeResult, gradient: Tree) -> tuple[MinimizeResult, StopReason]:
        """The result with the test's own passes, and the reason to stop there, or "running"."""
        goal, gauge, history = self.goal, self._gauge, result.measurements
        now = Standing(result.gradient_norm, history[0].gradient_norm, self._run.is_lowest(result))
        verdict, by_distance = Verdict(int(judge(goal, now))), None
        if self._measures and not (verdict is Verdict.MET_TOL and goal.tol is not None):
            gauge.observe(result, gradient)
            by_distance = self._by_distance(result, gradient, now)
            verdict = verdict if by_distance is None else by_distance
            self._follow_progress(result, gradient)
        if by_distance is None and verdict is Verdict.RUNNING:
            verdict = self._by_rounding(result, gradient, now)
        self._verdict, passes, gauge.passes = verdict, gauge.passes, 0
        return self._run.charged(result, passes), verdict.reason

    def _by_distance(self, result: MinimizeResult, gradient: Tree, now: Standing) -> Verdict | None:
        """None if the gradient norm must decide."""
        goal, gauge = self.goal, self._gauge
        is_stall = has_stalled(result.measurements, goal.epsilon)
        if goal.max_distance is None and not (now.is_lowest and now.gradient_norm <= DEFAULT_TOL):
            # A noisy method stalls all the time, and a large test would eat into its budget.
            if self._is_large:
                return None
            if not is_stall:
                return Verdict.RUNNING
        is_eligible = now.is_lowest or not self._is_large
        spare = self._run.max_passes - result.passes
        if not (is_eligible and gauge.is_due(result, gradient, is_stall, spare)):
            return Verdict.RUNNING
        found = gauge.assess(result, gradient, is_stall)
        if found is None or math.isnan(found.distance):
            return None
        now = now._replace(
            has_stalled=is_stall,
            is_closing_in=found.decrement < self._decrement_at_stall / 2,
            is_deterministic=self._run.kind is Kind.NEWTON,
        )
        self._decrement_at_stall = found.decrement if is_stall else self._decrement_at_stall
        verdict = Verdict(int(judge(goal, now, found)))
        if verdict is Verdict.RUNNING and self._run.may_be_moved and (lower := gauge.lower_point()):
            self._run.move_to(*lower)
        return verdict

    def _by_rounding(self, result: MinimizeResult, gradient: Tree, now: Standing) -> Verdict:
        # A norm that hovers just above `tol` may yet dip below it, so that run goes on.
        goal = self.goal
        above = 2 * goal.gradient_tol(now.first_norm) if goal.max_distance is None else 0
        if goal.tol == 0 or not has_stalled(result.measurements, goal.epsilon, above):
            return Verdict.RUNNING
        mapping = self._run.mapping(result.params, gradient)
        is_at_floor = is_at_rounding_floor(self._problem, result, gradient, mapping)
        return Verdict(int(judge(goal, now._replace(is_at_floor=is_at_floor))))

    def _passes_needed(self, distance: float) -> float:
        return self._gauge.trend.passes_to_gain(distance / (self.goal.max_distance or NEAR))

    def _follow_progress(self, result: MinimizeResult, gradient: Tree) -> None:
        last = self._gauge.last
        if self._is_large and self.goal.max_distance is not None and not (last and last.fault):
            # A stall looks like a minimum to the trend, so what was measured counts too.
            distances = self._gauge.estimate(result, gradient), last.distance if last else 0
            needed = self._passes_needed(np.max(distances))
            self._run.expect_to_end_after(result.passes, needed)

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
            if goal.uses_distance or self._gauge.is_cheap(result):
                found = self._gauge.assess(result, gradient, is_last=True)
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
        needed = math.inf
        if cause is Cause.BUDGET and found is not None:
            needed = self._passes_needed(float(found.distance))
        has_met_tol = verdict is Verdict.MET_TOL
        return Conclusion(reason, has_met_tol, found, obstacle, cause, frozen, norm, needed)
