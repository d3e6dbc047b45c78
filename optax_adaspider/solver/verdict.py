"""Whether a run has converged, and if not, why. Nothing here reads the data or compiles.

`judge` has no branches on values, so `minimize` calls it on the host and `solve` traces it.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from optax_adaspider.solver.curvature.distance import NEAR, UNMEASURED, Assessment, Fault
from optax_adaspider.solver.curvature.surface import array_module
from optax_adaspider.solver.result import Measurement, StopReason

# With no `tol`, the gradient norm must reach this, and the distance to a minimum be small.
DEFAULT_TOL = 1e-6
# Progress is judged by comparing the last two groups of this many measurements.
WINDOW = 5
# A Newton step cannot be shorter than about 4 rounding errors of the params. A stalled run is
# allowed 100, because the loss has rounding errors of its own.
_STEP_ROUNDINGS, _STALLED_ROUNDINGS = 4, 100
_TIED_ROUNDINGS = 4
_FAR_FROM_MINIMUM = 0.1


class Goal(NamedTuple):
    """With neither `tol` nor `max_distance`, a run needs a small gradient and a small distance."""

    tol: Any
    max_distance: float | None
    epsilon: float

    @property
    def uses_distance(self) -> bool:
        return self.tol is None or self.max_distance is not None

    def for_newton(self) -> "Goal":
        """Its default distance is small, because each step doubles the digits."""
        is_open = self.tol is None and self.max_distance is None
        return (
            self._replace(max_distance=1e-6 if self.epsilon < 1e-10 else 1e-3) if is_open else self
        )

    def is_met_by(self, found: Assessment) -> Any:
        """Whether the distance is small enough, for a run that could go on."""
        shortest = _STEP_ROUNDINGS * self.epsilon
        if self.max_distance is None:
            return found.is_within(found.near, max(shortest, DEFAULT_TOL))
        return found.is_within(self.max_distance, shortest)


class Standing(NamedTuple):
    """How a run stands at a measurement.

    Attributes:
        gradient_norm: the norm of the gradient, or with a penalty of the gradient mapping.
        is_lowest: no earlier loss was clearly lower, as it is before a saturated model's plateau.
        has_stalled: neither the loss nor the gradient norm falls any more.
        is_over: the run will take no more steps, whatever the verdict.
        is_closing_in: the Newton decrement has halved since the last stall.
        is_deterministic: more steps would not find a way out of a stall.
        is_at_floor: the params' last digits explain the gradient norm.
    """

    gradient_norm: Any
    is_lowest: Any = True
    has_stalled: Any = False
    is_over: Any = False
    is_closing_in: Any = False
    is_deterministic: Any = False
    is_at_floor: Any = False


class Verdict(enum.IntEnum):
    RUNNING, MET_TOL, CONVERGED, ROUNDING_FLOOR, STALLED = range(5)

    @property
    def reason(self) -> StopReason:
        reasons: tuple[StopReason, ...] = (
            "running",
            "converged",
            "converged",
            "rounding_floor",
            "stalled",
        )
        return reasons[self]


def is_better(new: Any, best: Any, epsilon: float) -> Any:
    """Compares two pairs (loss, gradient norm). If the losses tie to rounding, the norm decides."""
    rise, rounding = new[0] - best[0], _TIED_ROUNDINGS * epsilon * abs(best[0])
    return (rise < -rounding) | ((rise <= rounding) & (new[1] <= best[1]))


def is_as_low(loss: Any, best: Any, epsilon: float) -> Any:
    return loss <= best + epsilon**0.5 * abs(best)


def has_stalled(history: Sequence[Measurement], epsilon: float, above: float = 0.0) -> bool:
    """Whether a window has just ended in which neither the loss nor a norm over `above` fell."""
    if len(history) % WINDOW:
        return False
    earlier, recent = history[-2 * WINDOW : -WINDOW], history[-WINDOW:]

    def least(name: str, measurements: Sequence[Measurement]) -> float:
        return min((getattr(each, name) for each in measurements), default=math.inf)

    norm, loss = least("gradient_norm", recent), least("loss", recent)
    has_gained = loss < least("loss", earlier) - 8 * epsilon * abs(loss)
    return norm >= max(0.9 * least("gradient_norm", earlier), above) and not has_gained


def _is_rounding(found: Assessment, epsilon: float) -> Any:
    is_short = (found.fault == Fault.NONE) & (found.relative_step <= _STALLED_ROUNDINGS * epsilon)
    return is_short | (found.fault == Fault.ROUNDING)


def judge(goal: Goal, standing: Standing, found: Assessment | None = None) -> Any:
    """The number of a `Verdict`. `found` is None if the distance cannot be measured."""
    found = found if found is not None and goal.uses_distance else UNMEASURED
    xp = array_module(*standing, found.distance)
    now = Standing(*map(xp.asarray, standing))
    is_measured, is_near = ~xp.isnan(found.distance), found.is_near(goal.epsilon)
    meets_tol = now.gradient_norm <= (-math.inf if goal.tol is None else goal.tol)
    is_met = goal.is_met_by(found) | (is_near & (now.has_stalled | now.is_over))
    is_minimum = is_measured & is_met & (found.fault == Fault.NONE)
    # The loss and the gradient norm may be blind to progress along a weak direction.
    is_stuck = is_measured & ~is_minimum & now.has_stalled & ~now.is_closing_in
    verdicts = {
        Verdict.MET_TOL: meets_tol & now.is_lowest,
        Verdict.CONVERGED: is_minimum & now.is_lowest,
        Verdict.ROUNDING_FLOOR: (is_stuck & _is_rounding(found, goal.epsilon)) | now.is_at_floor,
        Verdict.STALLED: is_stuck & (is_near | now.is_deterministic),
    }
    return xp.select(list(verdicts.values()), list(map(int, verdicts)), int(Verdict.RUNNING))


class Cause(enum.Enum):
    """What is amiss with a run that has ended."""

    NONE, NOT_A_MEAN, WORSE_THAN_START, NON_FINITE, FROZEN, FAULT, NO_STEP = range(7)
    TOL_MET_FAR_AWAY, ROUNDING, KINK, NOT_QUADRATIC, STALL, BUDGET = range(7, 13)


def distance_of(found: Assessment | None, epsilon: float) -> float:
    """The result's `distance`: NaN if unknown, infinite at no minimum, and 0 for an exact fit."""
    if found is not None and found.fault == Fault.RUNS_OFF:
        return math.inf
    if found is None or not found.is_mean or found.fault == Fault.ROUNDING:
        return math.nan
    if found.is_near(epsilon) and found.fault:
        return math.inf
    is_exact = found.is_exact and (found.is_near(epsilon) or found.is_within(NEAR, DEFAULT_TOL))
    return 0.0 if is_exact and not math.isnan(found.distance) else float(found.distance)


def diagnose(
    goal: Goal,
    verdict: Verdict,
    history: Sequence[Measurement],
    gradient_norm: float,
    found: Assessment | None,
    has_kink: Callable[[], bool],
) -> Cause:
    """Why a finished run is not at a minimum. `has_kink` reads the data, so it is asked last."""
    is_near = found is not None and found.is_near(goal.epsilon)
    # Far from a minimum a quadratic model may well fail, so that alone shows no fault.
    if found is not None and found.fault and (is_near or found.fault == Fault.RUNS_OFF):
        return Cause.ROUNDING if found.fault == Fault.ROUNDING else Cause.FAULT
    if verdict is Verdict.MET_TOL and history[-1].steps == 0:
        return Cause.NO_STEP
    if verdict.reason == "converged":
        is_far = distance_of(found, goal.epsilon) > _FAR_FROM_MINIMUM
        is_far = is_far and verdict is Verdict.MET_TOL and not (found and found.is_exact)
        return Cause.TOL_MET_FAR_AWAY if is_far else Cause.NONE
    is_slow = gradient_norm > history[len(history) // 2].gradient_norm / 4
    if found is not None and len(history) > WINDOW and is_slow and not is_near:
        if _is_rounding(found, goal.epsilon):
            return Cause.ROUNDING
        if has_kink():
            return Cause.KINK
        if verdict is Verdict.STALLED and found.fault:
            return Cause.NOT_QUADRATIC
    otherwise = Cause.BUDGET if goal.uses_distance else Cause.NONE
    return {Verdict.ROUNDING_FLOOR: Cause.ROUNDING, Verdict.STALLED: Cause.STALL}.get(
        verdict, otherwise
    )
