"""Judges the point that a run on the host returns, and finds what is amiss with it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider.solver.curvature.distance import NEAR, UNMEASURED, Assessment
from optax_adaspider.solver.monitor import Monitor
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.result import Measurement, MinimizeResult
from optax_adaspider.solver.rounding import Rounding, rounded
from optax_adaspider.solver.run import DescentRun, Run
from optax_adaspider.solver.verdict import (
    DEFAULT_TOL,
    WINDOW,
    Goal,
    Standing,
    Trend,
    is_as_low,
    is_rounding,
    judge,
)

FAR_FROM_MINIMUM = 0.1


class Conclusion(NamedTuple):
    """All that a result's message says.

    Attributes:
        ending: why the run ended.
        cause: what is amiss.
        found: the assessment of the returned point, if there is one.
        obstacle: otherwise, why the distance was wanted but not measured.
        frozen: the leaves that never moved, if they are the cause.
        rounding: what it cost to return the params of a run in float64 in their own dtype.
    """

    ending: Outcome
    cause: Outcome = Outcome.NONE
    found: Assessment | None = None
    obstacle: str = ""
    frozen: Sequence[str] = ()
    rounding: Rounding | None = None


def conclude(monitor: Monitor, goal: Goal, ending: Outcome) -> tuple[MinimizeResult, Conclusion]:
    if monitor.early is not None or ending.stop_reason != "converged":
        monitor.go_to_best(monitor.early or monitor.run)
    result, history = monitor.result, monitor.result.measurements
    end = Conclusion(ending, obstacle=monitor.examiner.obstacle)
    is_finished = ending.stop_reason in ("converged", "max_passes", "rounding_floor", "stalled")
    if result.validated is not None and result.last_params is not None:
        # A point that was chosen on validation data is not meant to be a minimum.
        if is_finished and ending is not Outcome.MAX_PASSES:
            end = end._replace(ending=Outcome.EARLY_STOPPING)
    elif is_finished and (goal.tol != 0 or goal.uses_distance):
        result, end = _of_finished_run(monitor, goal, ending)
    if not is_as_low(result.loss, history[0].loss, goal.epsilon):
        end = end._replace(cause=Outcome.WORSE_THAN_START)
    elif ending is Outcome.NON_FINITE:
        end = end._replace(cause=ending)
    if monitor.problem.names is not None:
        result = dataclasses.replace(result, term_losses=monitor.problem.term_losses(result))
    return result, end._replace(obstacle=end.obstacle if goal.uses_distance else "")


def _of_finished_run(
    monitor: Monitor, goal: Goal, ending: Outcome
) -> tuple[MinimizeResult, Conclusion]:
    result, run, problem = monitor.result, monitor.run, monitor.problem
    (found, obstacle), rounding, frozen = _last_assessment(monitor, goal, ending), None, []
    last = Standing(result.gradient_norm, is_over=True)
    if ending is not Outcome.MET_TOL and judge(goal, last, found) == Outcome.CONVERGED:
        ending = Outcome.CONVERGED
    if ending.stop_reason == "converged" and run.is_wide and problem.wide.is_widened:
        result, rounding = _rounded(monitor, found or UNMEASURED)
        allowed = max(goal.max_distance or 0, 2 * (found or UNMEASURED).near)
        if (
            result.gradient_norm > goal.tol
            if ending is Outcome.MET_TOL
            else not rounding.distance <= allowed
        ):
            ending = Outcome.ROUNDING
    if ending.stop_reason != "converged" and isinstance(run, Run) and not run.is_wide:
        gradient = monitor.gradient
        if gradient is None:
            gradient = problem.loss_and_gradient(result.params, result.steps)[1]
        frozen = _frozen_leaves(result, problem.like, run.mapping(result.params, gradient))
    history, has_kink = monitor.result.measurements, monitor.examiner.gradient_jumps
    cause = (
        Outcome.FROZEN
        if frozen
        else diagnose(goal, ending, history, result.gradient_norm, found, has_kink)
    )
    return result, Conclusion(ending, cause, found, obstacle, frozen, rounding)


def _last_assessment(
    monitor: Monitor, goal: Goal, ending: Outcome
) -> tuple[Assessment | None, str]:
    """Or else why there is none."""
    result, run, examiner = monitor.result, monitor.run, monitor.examiner
    if isinstance(run, DescentRun):
        with monitor.problem.wide.precision():
            found = run.descent.last_word()
        return (None, "the run was too short") if found is UNMEASURED else (found, "")
    if not (goal.uses_distance or examiner.adds_little_to(result.passes)):
        return None, ""
    trend = Trend.of(result.measurements)
    is_at_rest = ending is not Outcome.MAX_PASSES or trend.has_slowed(monitor.problem.num_samples)
    if examiner.obstacle or examiner.uses_hessian or is_at_rest or trend.count <= 2:
        return examiner.assess(run.point_of(result)), examiner.obstacle
    return None, "the loss is still changing"


def _rounded(monitor: Monitor, found: Assessment) -> tuple[MinimizeResult, Rounding]:
    """The result with the params that are returned, and with their own loss."""
    result, run, wide = monitor.result, monitor.run, monitor.problem.wide
    point, model = run.point_of(result), monitor.examiner.model
    entries, root = np.arange(len(point)), model.coordinates if model else np.zeros((1, len(point)))
    if isinstance(run, DescentRun) and (metric := run.descent.metric) is not None:
        entries = metric.frame.layout.block
        root = np.vstack([metric.block_samples, np.diag(metric.ridge[entries] ** 0.5)])
    rounding = rounded(wide, point, found, entries, root)
    *earlier, last = result.measurements
    last = last._replace(loss=last.loss + rounding.rise, gradient_norm=rounding.gradient_norm)
    params = wide.rounded_params(rounding.point)
    return dataclasses.replace(result, params=params, measurements=(*earlier, last)), rounding


def distance_of(found: Assessment | None, epsilon: float) -> float:
    """The result's `distance`: NaN if unknown, infinite at no minimum, and 0 for an exact fit."""
    if found is not None and found.fault == Outcome.RUNS_OFF:
        return math.inf
    if found is None or not found.is_mean or found.fault == Outcome.ROUNDING:
        return math.nan
    if found.is_near(epsilon) and found.fault:
        return math.inf
    is_exact = found.is_exact and (found.is_near(epsilon) or found.is_within(NEAR, DEFAULT_TOL))
    return 0.0 if is_exact and not math.isnan(found.distance) else float(found.distance)


def diagnose(
    goal: Goal,
    ending: Outcome,
    history: Sequence[Measurement],
    gradient_norm: float,
    found: Assessment | None,
    has_kink: Callable[[], bool],
) -> Outcome:
    """Why a finished run is not at a minimum. `has_kink` reads the data, so it is asked last."""
    is_near = found is not None and found.is_near(goal.epsilon)
    # Far from a minimum a quadratic model may well fail, so that alone shows no fault.
    if found is not None and found.fault and (is_near or found.fault == Outcome.RUNS_OFF):
        return Outcome.numbered(found.fault)
    if ending is Outcome.MET_TOL and history[-1].steps == 0:
        return Outcome.NO_STEP
    if ending.stop_reason == "converged":
        is_far = distance_of(found, goal.epsilon) > FAR_FROM_MINIMUM
        is_far = is_far and ending is Outcome.MET_TOL and not (found and found.is_exact)
        return Outcome.TOL_MET_FAR_AWAY if is_far else Outcome.NONE
    is_slow = gradient_norm > history[len(history) // 2].gradient_norm / 4
    if found is not None and len(history) > WINDOW and is_slow and not is_near:
        if is_rounding(found, goal.epsilon):
            return Outcome.ROUNDING
        if has_kink():
            return Outcome.KINK
        if ending is Outcome.STALLED and found.fault:
            return Outcome.NOT_QUADRATIC
    return Outcome.NONE if ending is Outcome.MAX_PASSES and not goal.uses_distance else ending


@filtered_jit
def _by_leaf(params: Tree, start: Tree, gradient: Tree) -> tuple[Tree, Tree]:
    return jax.tree.map(jnp.array_equal, params, start), jax.tree.map(trees.norm, gradient)


def _frozen_leaves(result: MinimizeResult, start: Tree, mapping: Tree) -> list[str]:
    """The leaves that never moved, if they hold all the gradient that is left."""
    if len(jax.tree.leaves(start)) == 1:
        return []
    is_frozen, norms = jax.device_get(_by_leaf(result.params, start, mapping))
    leaves = list(zip(jax.tree.leaves_with_path(is_frozen), jax.tree.leaves(norms), strict=True))
    moving = [float(norm) for (_, frozen), norm in leaves if not frozen]
    if not moving or math.hypot(*moving) > result.gradient_norm / 100:
        return []
    return [
        f"params{jax.tree_util.keystr(path)}" for (path, frozen), norm in leaves if frozen and norm
    ]
