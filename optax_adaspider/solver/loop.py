"""The one loop: step, measure, and when it is due assess the distance to a minimum and judge.

It has no branches on values. `minimize` runs it in Python, and `solve` as `lax.while_loop`.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, only_if, repeat_for_each_member
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.solver.curvature.distance import NEAR, UNMEASURED, Assessment
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.verdict import DEFAULT_TOL, Goal, Standing, Trend, has_converged, judge

# Params that run off are followed until the rest of the way is worth so many standard errors.
_IN_A_TAIL = 0.2


class Progress(NamedTuple):
    """What a run reports after some steps.

    Attributes:
        trend: its finite measurements.
        is_lowest: as in `Standing`.
        request: the `Outcome` with which it must end, unless it has converged.
        is_new: the last of those measurements has not been reported before.
    """

    trend: Trend
    is_lowest: Any = np.True_
    request: Any = Outcome.NONE
    is_new: Any = np.True_


class Traits(NamedTuple):
    """What decides when a run's distance is assessed, and how a stall is judged.

    Attributes:
        num_samples: the rows that the data has.
        can_measure: nothing is known to keep the distance from being measured.
        uses_hessian: an assessment forms the Hessian.
        is_cheap: that adds little to the run.
        is_deterministic: as in `Standing`.
        is_wide: the steps are taken in float64, whatever the params' dtype.
        assesses_itself: its steps bound the distance, and its request is the verdict on that.
        assesses_at_end: the loop also assesses the point that an unfinished run returns.
    """

    num_samples: int
    can_measure: bool
    uses_hessian: bool
    is_cheap: bool
    is_deterministic: bool
    is_wide: bool = False
    assesses_itself: bool = False
    assesses_at_end: bool = False


class LoopState(NamedTuple):
    """What one round passes on to the next.

    Attributes:
        carry: the run's own state. A run on the host keeps that itself.
        progress: its last report.
        is_due: the distance is to be assessed before any more steps.
        found: the figures of the last assessment.
        assessed_after, assessed_norm: the count of measurements then, and the gradient norm.
        decrement_at_stall: that of the last assessment at a stall.
        outcome: why the loop has ended, or `Outcome.NONE`.
    """

    carry: Tree
    progress: Progress
    is_due: Any
    found: Assessment
    assessed_after: Any
    assessed_norm: Any
    decrement_at_stall: Any
    outcome: Any


class Stepper(Protocol):
    """A run, as the loop sees it."""

    @property
    def traits(self) -> Traits: ...

    def advance(self, epoch: Any, carry: Tree) -> tuple[Tree, Progress]:
        """Steps up to the next exact measurement, and makes it. The first call takes no step."""

    def assess(self, carry: Tree, is_over: Any) -> Assessment:
        """Reads the data, to find the distance to a minimum."""

    def estimate(self, state: LoopState) -> Any:
        """The distance as the last assessment suggests it, without reading the data; or NaN."""

    def is_at_floor(self, trend: Trend) -> Any:
        """Whether the run has stalled, and the params' last digits explain its gradient norm."""


def _has_stalled(traits: Traits, goal: Goal, trend: Trend) -> Any:
    return trend.has_stalled(max(goal.epsilon * (not traits.is_wide), 2**-52))


def _is_small(goal: Goal, now: Progress) -> Any:
    return now.is_lowest & (now.trend.norms[-1] <= DEFAULT_TOL) & (goal.max_distance is None)


def _is_due(run: Stepper, goal: Goal, state: LoopState) -> Any:
    """A dear assessment waits until the run gains as little as one that has met the goal."""
    traits, now, last = run.traits, state.progress, state.found
    xp, is_stall = array_module(now.trend.losses), _has_stalled(traits, goal, now.trend)
    share = math.inf if traits.is_cheap else goal.max_distance or 1
    is_slow = is_stall | now.trend.has_slowed(traits.num_samples, share)
    # A noisy method stalls all the time, and L-BFGS would take longer than the method does.
    is_ready = _is_small(goal, now) | (is_stall & traits.uses_hessian)
    is_ready = now.is_new & (is_ready | (goal.max_distance is not None))

    def seems_near() -> Any:
        target = xp.maximum(
            goal.max_distance or NEAR, _IN_A_TAIL * (last.fault == Outcome.RUNS_OFF)
        )
        target = target if traits.uses_hessian else target / 2
        return run.estimate(state) <= xp.maximum(target, is_stall * last.near)

    rules = [  # The first condition that holds gives the answer.
        (state.assessed_after == 0, is_slow | (goal.max_distance is None)),
        (is_stall & traits.is_cheap, True),
        # An old estimate may hide that the run is finished.
        (now.trend.count >= 2 * state.assessed_after, is_slow | traits.is_cheap),
        (last.is_near(goal.epsilon) & (last.fault != Outcome.NONE), False),
    ]
    conditions, answers = (
        xp.stack([xp.asarray(x) for x in each]) for each in zip(*rules, strict=True)
    )
    is_near = only_if(is_ready & ~conditions.any(), seems_near, np.False_)
    return is_ready & xp.where(conditions.any(), answers[conditions.argmax()], is_near)


def _outcome(run: Stepper, goal: Goal, state: LoopState, found: Assessment | None) -> Any:
    """`found` is the assessment of this very measurement, if there is one."""
    traits, now = run.traits, state.progress
    xp, is_stall = array_module(now.trend.losses), _has_stalled(traits, goal, now.trend)
    standing, is_unknown = Standing(now.trend.norms[-1], now.is_lowest), not traits.can_measure
    verdict = judge(goal, standing)
    if found is not None:
        is_over = (now.request != Outcome.NONE) & traits.assesses_at_end
        standing = standing._replace(
            is_lowest=now.is_lowest | is_over,
            has_stalled=is_stall,
            is_over=is_over,
            is_closing_in=found.decrement < state.decrement_at_stall / 2,
            is_deterministic=traits.is_deterministic,
        )
        verdict, is_unknown = judge(goal, standing, found), xp.isnan(found.distance)
        # Further out, a run in float64 would fit the rounding errors of the data.
        is_in_a_tail = (found.fault == Outcome.RUNS_OFF) & (found.distance <= _IN_A_TAIL)
        verdict = xp.where(is_in_a_tail & traits.is_wide, Outcome.STALLED, verdict)
    if not traits.assesses_itself:
        is_open = now.is_new & (verdict == Outcome.NONE)
        is_lost = is_open & is_stall & _is_small(goal, now) & is_unknown & goal.uses_distance
        verdict = xp.where(is_lost, Outcome.STALLED, verdict)
        has_distance = (state.assessed_after > 0) & traits.can_measure
        is_at_floor = only_if(
            is_open & ~is_lost & ~has_distance, lambda: run.is_at_floor(now.trend), np.False_
        )
        verdict = xp.where(is_at_floor, Outcome.ROUNDING, verdict)
    return xp.where(has_converged(verdict) | (now.request == Outcome.NONE), verdict, now.request)


def _typed_like(old: LoopState, new: LoopState) -> LoopState:
    """A compiled loop's state must keep its dtypes."""
    if not has_tracers(new.progress):
        return new
    return LoopState(new.carry, *trees.cast_like(new[1:], old[1:]))


def _figures(found: Assessment) -> Assessment:
    return found._replace(blame=None, variance=None, noise_ratios=None, at_least=None)


def run_to_the_end(run: Stepper, goal: Goal, epoch: Any = 0, carry: Tree = None) -> LoopState:
    """It is compiled if the first `epoch` is an array."""

    def step(epoch: Any, old: LoopState) -> tuple[Any, Any, LoopState]:
        carry, now = run.advance(epoch, old.carry)
        state, traits, is_due = old._replace(carry=carry, progress=now), run.traits, np.False_
        if goal.uses_distance and traits.can_measure and not traits.assesses_itself:
            is_due = _is_due(run, goal, state)
            is_due |= (now.request != Outcome.NONE) & traits.assesses_at_end
            is_due &= judge(goal, Standing(now.trend.norms[-1], now.is_lowest)) == Outcome.NONE
        outcome = only_if(~is_due, lambda: _outcome(run, goal, state, None), old.outcome)
        state = _typed_like(old, state._replace(is_due=is_due, outcome=outcome))
        return ~is_due & (outcome == Outcome.NONE), epoch + 1, state

    def assessed(old: LoopState) -> LoopState:
        now, traits = old.progress, run.traits
        found = run.assess(old.carry, (now.request != Outcome.NONE) & traits.assesses_at_end)
        xp, trend = array_module(found.distance, now.trend.losses), now.trend
        state = old._replace(
            carry=None,
            found=_figures(found),
            assessed_after=trend.count,
            assessed_norm=trend.norms[-1],
        )
        is_stall = _has_stalled(traits, goal, trend) & ~xp.isnan(found.distance)
        decrement = xp.where(is_stall, found.decrement, old.decrement_at_stall)
        outcome = _outcome(run, goal, state, found)
        return _typed_like(old, state._replace(decrement_at_stall=decrement, outcome=outcome))

    # Under `vmap` the inner loop waits for all members, so that they share each assessment.
    def step_and_assess(epoch: Any, state: LoopState) -> tuple[Any, Any, LoopState]:
        epoch, state = repeat_for_each_member(step, epoch, state)
        if goal.uses_distance and run.traits.can_measure:
            new = only_if(state.is_due, lambda: assessed(state), state._replace(carry=None))
            state = new._replace(carry=state.carry)
        return state.outcome == Outcome.NONE, epoch, state

    first = LoopState(
        carry=carry,
        progress=Progress(Trend.of(())),
        is_due=np.False_,
        found=_figures(UNMEASURED),
        assessed_after=np.int32(0),
        assessed_norm=math.nan,
        decrement_at_stall=math.inf,
        outcome=np.int32(Outcome.NONE),
    )
    if not isinstance(epoch, int):
        first = LoopState(carry, *trees.cast_like(first[1:], first[1:]))
    return repeat_for_each_member(step_and_assess, epoch, first)[1]
