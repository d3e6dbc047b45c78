"""When `minimize` stops: at a gradient norm, at a distance to the minimum, or in a stall."""

import math

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature.distance import NEAR, Assessment, Fault
from optax_adaspider.loop import stalls
from optax_adaspider.loop.driver import DEFAULT_TOL, LEAST_FALL, newton_distance
from optax_adaspider.loop.gauge import Gauge
from optax_adaspider.loop.problem import Problem
from optax_adaspider.loop.result import MinimizeResult, StopReason
from optax_adaspider.loop.run import Run

# A Newton step cannot be shorter than about 4 rounding errors of the params. A stalled run is
# allowed 100, because the loss has rounding errors of its own.
_STEP_ROUNDINGS, _STALLED_ROUNDINGS = 4, 100


class StoppingTest:
    """Decides after each measurement whether the run stops, and why.

    With neither `tol` nor `max_distance`, a run must both have a small gradient and be near a
    minimum.
    """

    def __init__(
        self,
        problem: Problem,
        run: Run,
        start: Tree,
        tol: float | None,
        max_distance: float | None,
    ) -> None:
        self.problem, self.run, self.start, self.tol = problem, run, start, tol
        self.gauge = Gauge(problem, run.penalty, start)
        self.epsilon = trees.coarsest_epsilon(start)
        if run.is_newton and tol is None and max_distance is None:
            max_distance = newton_distance(self.epsilon)
        self.max_distance = max_distance
        self.uses_distance = tol is None or max_distance is not None
        self.has_met_tol = False
        self._next_assessment = 0
        self._decrement_at_stall = math.inf

    def check(self, result: MinimizeResult, gradient: Tree) -> StopReason | None:
        if self.tol is not None and self.run.has_converged(result, self.tol):
            self.has_met_tol = True
            return "converged"
        looks_back = len(result.measurements) % stalls.WINDOW == 0
        if self.uses_distance and not self.gauge.obstacle:
            has_stalled = looks_back and stalls.has_stalled(result)
            if not (has_stalled or self._is_due(result, gradient)):
                return None
            self._next_assessment = 2 * len(result.measurements)
            found = self.gauge.assess(result.params, gradient, has_stalled)
            if found is not None and not math.isnan(found.distance):
                return self._by_distance(result, found, has_stalled)
        return self._by_gradient(result, gradient, looks_back)

    def _is_due(self, result: MinimizeResult, gradient: Tree) -> bool:
        """Whether to measure the distance now. That reads the data, so it is done sparingly."""
        history, last = result.measurements, self.gauge.last
        if self.max_distance is None:
            if not self.run.has_converged(result, DEFAULT_TOL):
                return False
        elif last is None:
            # Being one standard error from the minimum raises the loss by about 1/n of its scale.
            # The loss's fall so far stands in for that scale.
            fall, latest = history[0].loss - result.loss, history[-2:][0].loss - result.loss
            return len(history) > 1 and self.problem.num_samples * abs(latest) <= fall
        if last is None or len(history) >= self._next_assessment or math.isnan(last.distance):
            return True
        is_settled = last.is_near(self.epsilon) and last.fault
        target = self.max_distance or NEAR
        return not is_settled and self.gauge.screen(result.params, gradient) <= target

    def _by_distance(
        self, result: MinimizeResult, found: Assessment, has_stalled: bool
    ) -> StopReason | None:
        shortest = _STEP_ROUNDINGS * self.epsilon
        if self.max_distance is not None:
            is_met = found.is_within(self.max_distance, shortest)
        else:
            is_met = found.is_within(NEAR, max(shortest, DEFAULT_TOL))
        is_near = found.is_near(self.epsilon)
        if (is_met or (has_stalled and is_near)) and not found.fault:
            return "converged" if self.run.is_as_low_as_ever(result) else None
        if not has_stalled:
            return None
        # The loss and the gradient norm may be blind to progress along a weak direction.
        earlier, self._decrement_at_stall = self._decrement_at_stall, found.decrement
        if found.decrement < earlier / 2:
            return None
        if not is_near and self.is_rounding(found):
            return "rounding_floor"
        # Far from a minimum, a stochastic method may yet find its way out of a stall.
        return "stalled" if is_near or self.run.is_newton else None

    def is_rounding(self, found: Assessment) -> bool:
        return (
            found.fault == Fault.NONE and found.relative_step <= _STALLED_ROUNDINGS * self.epsilon
        )

    def _by_gradient(
        self, result: MinimizeResult, gradient: Tree, looks_back: bool
    ) -> StopReason | None:
        tol = self.tol
        if tol is None:
            tol = min(DEFAULT_TOL, LEAST_FALL * result.measurements[0].gradient_norm)
            if self.max_distance is None and self.run.has_converged(result, tol):
                self.has_met_tol = True
                return "converged"
        # A norm that hovers just above `tol` may yet dip below it, so that run goes on.
        above = 2 * tol if self.max_distance is None else 0
        if self.tol == 0 or not (looks_back and stalls.has_stalled(result, above)):
            return None
        mapping = self.run.mapping(result.params, gradient)
        is_floor = stalls.is_at_rounding_floor(self.problem, result, gradient, mapping)
        return "rounding_floor" if is_floor else None

    def conclude(
        self, result: MinimizeResult, reason: StopReason, gradient: Tree
    ) -> tuple[StopReason, Assessment | None]:
        """The final reason of a finished run, and what is known of the point that it returns."""
        found = self.gauge.assess(result.params, gradient)
        if self.uses_distance and found and found.is_near(self.epsilon) and not found.fault:
            return "converged", found
        return reason, found
