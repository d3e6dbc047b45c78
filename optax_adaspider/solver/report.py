"""The `message` of a result: why the run stopped, what went wrong, and what to try."""

import dataclasses
import math
import warnings

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.layout import names_of
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.dtypes import coarsest_dtype
from optax_adaspider.solver.conclusion import FAR_FROM_MINIMUM, Conclusion, distance_of
from optax_adaspider.solver.curvature.distance import NEAR, Assessment
from optax_adaspider.solver.method import Kind
from optax_adaspider.solver.monitor import ZERO_WEIGHT_HINT
from optax_adaspider.solver.outcomes import FAULTS, Outcome
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import MinimizeResult
from optax_adaspider.solver.verdict import Goal
from optax_adaspider.steps.adaspider import ScaleByAdaSpiderState

_TRY_FIT = "fit takes the same arguments, and chooses a method that usually gets much closer."
WARM_START = (
    "The loss or the data is not that of the resumed run, so this is a new run from its params."
)


def _on_long_steps(result: MinimizeResult) -> str:
    if Kind.of(result.state) is not Kind.OTHER:
        return (
            "Shorter steps did not help, so check the data and the loss's domain. Keep a "
            "variance or a rate positive by fitting its logarithm, or with penalties.box."
        )
    is_adaspider = trees.nodes_of(ScaleByAdaSpiderState, result.state)
    own = "raise beta0" if is_adaspider else "lower the learning rate"
    return (
        "The steps may be too long. If the columns are raw, try method=preconditioned_spider or "
        f"standardise them; otherwise {own}."
    )


def _on_rounding(params: Tree, goal: Goal, found: Assessment | None) -> str:
    dtype = coarsest_dtype(params)
    cures = ["centre the columns and the targets" if goal.tol is None else "raise tol"]
    if found is not None and found.fault == Outcome.ROUNDING:
        cures = [
            "centre the columns, drop redundant params, rewrite any large terms that cancel in the "
            "loss, bound a param that makes them grow"
        ]
    cures += [] if dtype == "float64" else ["use float64 params and data with jax_enable_x64"]
    advice = ", or ".join(cures).capitalize()
    return f"The gradient has reached the rounding floor of {dtype}. {advice}."


def _on_rounded_params(params: Tree, end: Conclusion) -> str:
    if end.rounding is None or not end.rounding.distance > NEAR:
        return ""
    leaves = names_of(params, end.rounding.blame, len(jax.tree.leaves(params)) > 1)
    return (
        f"Rounding the minimum to {coarsest_dtype(params)} moved it by "
        f"{end.rounding.distance:.2g} standard errors. Centre the columns or the targets that go "
        f"with {leaves}, or use float64 params with jax_enable_x64."
    )


def _on_distance(distance: float, end: Conclusion) -> str:
    found, cause = end.found, end.obstacle
    if found is not None and end.cause in FAULTS:
        return ""
    if found is not None and math.isnan(found.distance):
        cause = "the Hessian is not finite"
    elif found is not None and math.isnan(distance):
        cause = "of rounding in the loss" if found.is_mean else "the loss is not a mean over rows"
    if found is None or math.isnan(distance):
        return cause and f"The distance to a minimum is not measured, because {cause}."
    if found.is_exact and distance == 0:
        return "The data are fitted exactly, up to rounding."
    if math.isinf(distance):
        return "The loss has a slope but no curvature here, so no minimum is in sight."
    if found.at_least is None:
        return f"The params are about {distance:.2g} standard errors from a minimum."
    if end.ending.stop_reason == "converged" or end.rounding is not None:
        return f"The params are at most {distance:.2g} standard errors from a minimum."
    if found.at_least > found.near:
        return f"The params are at least {found.at_least:.2g} standard errors from a minimum."
    return f"A minimum could not be confirmed: it may be up to {distance:.2g} standard errors away."


def _on_cause(result: MinimizeResult, end: Conclusion, goal: Goal) -> str:
    params, on_rounded_params = result.params, _on_rounded_params(result.params, end)
    if end.cause is Outcome.NONE:
        return on_rounded_params
    if end.cause is Outcome.STALLED and end.obstacle:
        return "Pass tol to stop by the gradient norm alone."
    leaves = ", ".join(end.frozen)
    if end.found is not None and end.cause in (*FAULTS, Outcome.NOT_QUADRATIC):
        leaves = names_of(params, end.found.blame, len(jax.tree.leaves(params)) > 1)
    return end.cause.advice.format(
        leaves=leaves,
        first_loss=result.measurements[0].loss,
        loss=result.loss,
        on_long_steps=_on_long_steps(result),
        on_rounding=on_rounded_params or _on_rounding(params, goal, end.found),
    )


def reported(
    result: MinimizeResult,
    end: Conclusion,
    problem: Problem,
    goal: Goal,
    method_name: str,
    may_suggest_fit: bool,
) -> MinimizeResult:
    """The result with its reason and its message."""
    if end.found is not None and not problem.objective.is_mean:
        end = end._replace(found=end.found._replace(is_mean=np.False_), rounding=None)
    distance = distance_of(end.found, goal.epsilon)
    distance += 0 if end.rounding is None else end.rounding.distance
    has_failed = end.ending in (
        Outcome.MAX_PASSES,
        Outcome.STALLED,
        Outcome.ROUNDING,
        Outcome.NON_FINITE,
    )
    is_far = has_failed and goal.tol != 0 and not distance <= FAR_FROM_MINIMUM
    sentences = [
        end.ending.headline,
        _on_distance(distance, end),
        result.validation_losses and f"The least validation loss is {result.validation_loss:.4g}.",
        f"Gradient norm {result.gradient_norm:.3g} after {result.passes:.4g} passes"
        + (f" of {method_name}." if method_name else "."),
        _on_cause(result, end, goal),
        end.ending is Outcome.NON_FINITE
        and problem.objective.weight_fn is None
        and ZERO_WEIGHT_HINT,
        may_suggest_fit and (is_far or end.cause is Outcome.TOL_MET_FAR_AWAY) and _TRY_FIT,
    ]
    return dataclasses.replace(
        result,
        stop_reason=end.ending.stop_reason,
        message=" ".join(str(each) for each in sentences if each),
        measurements=tuple(result.measurements),
        distance=distance,
    )


def warn_if_alarming(result: MinimizeResult, end: Conclusion) -> None:
    """Warns of what a program may not think to check."""
    is_cut_short = end.ending in (Outcome.NON_FINITE, Outcome.INTERRUPTED)
    if is_cut_short or end.cause is Outcome.WORSE_THAN_START:
        warnings.warn(result.message, RuntimeWarning, stacklevel=4)
