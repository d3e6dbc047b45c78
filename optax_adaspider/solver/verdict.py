"""Whether a run has converged. Nothing here reads the data, compiles, or branches on a value."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.branching import array_module
from optax_adaspider.solver.curvature.distance import UNMEASURED, Assessment
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.result import Measurement

# With no `tol`, the gradient norm must reach this, and the distance to a minimum be small.
DEFAULT_TOL = 1e-6
# Progress is judged by comparing the last two groups of this many measurements.
WINDOW = 5
# A Newton step cannot be shorter than about 4 rounding errors of the params. A stalled run is
# allowed 100, because the loss has rounding errors of its own.
_STEP_ROUNDINGS, _STALLED_ROUNDINGS = 4, 100
_TIED_ROUNDINGS = 4
# The loss of an exact fit never slows down beside its own size, so a share of its fall stands in.
_VANISHED = 1e-6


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


class Trend(NamedTuple):
    """The last two windows of losses and gradient norms, of `count` measurements in all."""

    losses: Any
    norms: Any
    count: Any
    first_loss: Any

    @classmethod
    def of(cls, history: Sequence[Measurement]) -> "Trend":
        last = [(each.loss, each.gradient_norm) for each in history[-2 * WINDOW :]]
        losses, norms = np.array([(math.inf, math.inf)] * (2 * WINDOW - len(last)) + last).T
        return cls(losses, norms, np.int32(len(history)), history[0].loss if history else math.nan)

    def after(self, loss: Any, norm: Any) -> "Trend":
        xp = array_module(loss, self.losses)
        losses, norms = xp.append(self.losses[1:], loss), xp.append(self.norms[1:], norm)
        return Trend(losses, norms, self.count + 1, xp.where(self.count, self.first_loss, loss))

    def has_stalled(self, epsilon: float, above: float = 0.0) -> Any:
        """Whether a window just ended in which neither the loss nor a norm over `above` fell."""
        norm, loss = self.norms[WINDOW:].min(), self.losses[WINDOW:].min()
        has_gained = loss < self.losses[:WINDOW].min() - 8 * epsilon * abs(loss)
        is_level = (norm >= 0.9 * self.norms[:WINDOW].min()) & (norm >= above)
        return (self.count % WINDOW == 0) & is_level & ~has_gained

    @np.errstate(all="ignore")
    def has_slowed(self, rows: int, share: float = 1.0) -> Any:
        """Whether the last epoch gained at most this share of what the last standard error does.

        That is about 1/n of the loss's scale, which is its size or its fall so far.
        """
        xp, loss = array_module(self.losses), self.losses[-1]
        fall, latest = self.first_loss - loss, self.losses[-2] - loss
        size = xp.maximum(abs(loss), _VANISHED * fall)
        return (self.count > 1) & (float(rows) * abs(latest) <= xp.fmin(fall, share * size))


class Standing(NamedTuple):
    """How a run stands at a measurement.

    Attributes:
        gradient_norm: the norm of the gradient, or with a penalty of the gradient mapping.
        is_lowest: no earlier loss was clearly lower, as it is before a saturated model's plateau.
        has_stalled: neither the loss nor the gradient norm falls any more.
        is_over: the run will take no more steps, whatever the verdict.
        is_closing_in: the Newton decrement has halved since the last stall.
        is_deterministic: more steps would not find a way out of a stall.
    """

    gradient_norm: Any
    is_lowest: Any = True
    has_stalled: Any = False
    is_over: Any = False
    is_closing_in: Any = False
    is_deterministic: Any = False


def is_better(new: Any, best: Any, epsilon: float) -> Any:
    """Compares two pairs (loss, gradient norm). If the losses tie to rounding, the norm decides."""
    rise, rounding = new[0] - best[0], _TIED_ROUNDINGS * epsilon * abs(best[0])
    return (rise < -rounding) | ((rise <= rounding) & (new[1] <= best[1]))


def is_as_low(loss: Any, best: Any, epsilon: float) -> Any:
    return loss <= best + epsilon**0.5 * abs(best)


def is_rounding(found: Assessment, epsilon: float) -> Any:
    is_short = (found.fault == Outcome.NONE) & (found.relative_step <= _STALLED_ROUNDINGS * epsilon)
    return is_short | (found.fault == Outcome.ROUNDING)


def judge(goal: Goal, standing: Standing, found: Assessment | None = None) -> Any:
    """The number of an `Outcome`. `found` is None if the distance has not been measured."""
    found = found if found is not None and goal.uses_distance else UNMEASURED
    xp = array_module(*standing, found.distance, goal.tol)
    now = Standing(*map(xp.asarray, standing))
    is_measured, is_near = ~xp.isnan(found.distance), found.is_near(goal.epsilon)
    meets_tol = now.gradient_norm <= (-math.inf if goal.tol is None else goal.tol)
    is_met = goal.is_met_by(found) | (is_near & (now.has_stalled | now.is_over))
    is_minimum = is_measured & is_met & (found.fault == Outcome.NONE)
    # The loss and the gradient norm may be blind to progress along a weak direction.
    is_stuck = is_measured & ~is_minimum & now.has_stalled & ~now.is_closing_in
    verdicts = {
        Outcome.MET_TOL: meets_tol & now.is_lowest,
        Outcome.CONVERGED: is_minimum & now.is_lowest,
        Outcome.ROUNDING: is_stuck & is_rounding(found, goal.epsilon),
        Outcome.STALLED: is_stuck & (is_near | now.is_deterministic),
    }
    return xp.select(list(verdicts.values()), list(map(int, verdicts)), int(Outcome.NONE))


def has_converged(outcome: Any) -> Any:
    return (outcome == Outcome.MET_TOL) | (outcome == Outcome.CONVERGED)
