"""The `message` of a result: why the run stopped, what went wrong, and what to try."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.layout import names_of
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.dtypes import coarsest_dtype
from optax_adaspider.solver.curvature.distance import NEAR, Assessment, Fault
from optax_adaspider.solver.method import Kind
from optax_adaspider.solver.result import MinimizeResult, StopReason
from optax_adaspider.solver.stopping import Conclusion
from optax_adaspider.solver.verdict import Cause, Goal, distance_of
from optax_adaspider.steps.adaspider import ScaleByAdaSpiderState

_REASONS: dict[StopReason, str] = {
    "converged": "Converged.",
    "max_passes": "The budget max_passes is spent.",
    "rounding_floor": "Rounding stopped the fit before it converged.",
    "stalled": "The fit has stalled.",
    "early_stopping": "Stopped early, because the validation loss no longer falls.",
    "callback": "The callback asked to stop.",
    "interrupted": "Interrupted; the fit so far is kept.",
    "non_finite": "The loss, gradient or params became non-finite; the fit before that is kept.",
}
_FAULTS: dict[int, str] = {
    Fault.SADDLE: (
        "This is a saddle point, not a minimum: the loss curves down along {leaves}. Start from "
        "another point, at which these params are not zero and not equal to one another."
    ),
    Fault.PLATEAU: (
        "This is a plateau, and may be no minimum: the loss is flat along {leaves} here, but not "
        "elsewhere. Start nearer to the answer, bound these params with penalties.box, or drop "
        "those that the data cannot determine."
    ),
    Fault.RUNS_OFF: (
        "The loss may have no minimum: it keeps falling as {leaves} runs off, as with separable "
        "classes or a level that has only zero counts. Add a ridge term, such as "
        "1e-4 * jnp.sum(w**2). In a curve fit, start nearer to the answer or use penalties.box."
    ),
}
_NOT_QUADRATIC = (
    "The loss is far from quadratic along {leaves}. If it has kinks, as with ReLU or an absolute "
    "value, this may be as low as it gets, and a smooth version would converge. Otherwise this is "
    "a plateau: start nearer to the answer, or bound these params with penalties.box."
)
_ON_UNITS = (
    "tol has the gradient's units. Lower it, or leave it unset to stop by the distance to the "
    "minimum."
)
_CAUSES = {
    Cause.NONE: "",
    Cause.KINK: (
        "The gradient jumps close to this point, as at a kink of an L1 term in the loss. Pass such "
        "a term as penalty, as in penalty=penalties.l1(strength), or smooth it."
    ),
    Cause.NO_STEP: f"No step was taken, because the start already met tol. {_ON_UNITS}",
    Cause.TOL_MET_FAR_AWAY: f"So tol was met far from the minimum. {_ON_UNITS}",
    Cause.STALL: (
        "The loss may have a kink here, or its gradient be inexact, as from a solver with a loose "
        "tolerance. Smooth the loss, tighten that tolerance, or start from another point."
    ),
    Cause.BUDGET: "To go on, call again with resume=result and a larger max_passes.",
    Cause.NOT_A_MEAN: (
        "The loss of the data's chunks or batches does not average to that of the whole, whose "
        "gradient norm is about {norm:.3g}. If loss_fn divides by its batch's own weight or token "
        "count, pass that denominator as weight_fn. If it couples rows in another way, give "
        "arrays and a chunk_size that takes them all."
    ),
    Cause.FROZEN: (
        "The gradient is left only in {leaves}, which never moved, as under optax.freeze. To "
        "converge on the rest, pass frozen values in args, not in params."
    ),
}
ZERO_WEIGHT_HINT = "If the loss divides by a batch's weight, which may be zero, pass weight_fn."


def refuse_overflowing_start(result: MinimizeResult) -> None:
    """Raises if the first gradient's square, which the self-tuning rule needs, would overflow."""
    dtype = trees.real_dtype(result.params)
    if result.gradient_norm > float(jnp.finfo(dtype).max) ** 0.5 / 10:
        raise ValueError(
            f"The gradient at the start (norm {result.gradient_norm:.3g}) is too large: its square "
            f"would overflow {dtype}. Rescale the largest columns, such as timestamps, or the "
            "loss; or use float64 with jax_enable_x64."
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
    if found is not None and found.fault == Fault.ROUNDING:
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
    if found is not None and end.cause is Cause.FAULT:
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
    if end.reason == "converged" or end.rounding is not None:
        return f"The params are at most {distance:.2g} standard errors from a minimum."
    if found.at_least > found.near:
        return f"The params are at least {found.at_least:.2g} standard errors from a minimum."
    return f"A minimum could not be confirmed: it may be up to {distance:.2g} standard errors away."


def _on_cause(result: MinimizeResult, end: Conclusion, goal: Goal) -> str:
    match end.cause:
        case Cause.FAULT | Cause.NOT_QUADRATIC:
            assert end.found is not None
            text = _FAULTS[int(end.found.fault)] if end.cause is Cause.FAULT else _NOT_QUADRATIC
            by_leaf = len(jax.tree.leaves(result.params)) > 1
            return text.format(leaves=names_of(result.params, end.found.blame, by_leaf))
        case Cause.WORSE_THAN_START:
            return (
                f"The fit is worse than its start: the loss rose from "
                f"{result.measurements[0].loss:.4g} to {result.loss:.4g}. {_on_long_steps(result)}"
            )
        case Cause.NONE:
            return _on_rounded_params(result.params, end)
        case Cause.STALL if end.obstacle:
            return "Pass tol to stop by the gradient norm alone."
        case Cause.NON_FINITE:
            return _on_long_steps(result)
        case Cause.ROUNDING:
            return _on_rounded_params(result.params, end) or _on_rounding(
                result.params, goal, end.found
            )
    return _CAUSES[end.cause].format(norm=end.whole_norm, leaves=", ".join(end.frozen))


def reported(
    result: MinimizeResult, end: Conclusion, goal: Goal, method_name: str, has_weights: bool
) -> MinimizeResult:
    """The result with its reason and message. Warns of what a program may not think to check."""
    distance, on_cause = distance_of(end.found, goal.epsilon), _on_cause(result, end, goal)
    distance += 0 if end.rounding is None else end.rounding.distance
    sentences = [
        "The gradient norm reached tol." if end.has_met_tol else _REASONS[end.reason],
        _on_distance(distance, end),
        result.validation_losses and f"The least validation loss is {result.validation_loss:.4g}.",
        f"Gradient norm {result.gradient_norm:.3g} after {result.passes:.4g} passes"
        + (f" of {method_name}." if method_name else "."),
        on_cause,
        ZERO_WEIGHT_HINT if end.reason == "non_finite" and not has_weights else "",
    ]
    result = dataclasses.replace(
        result,
        stop_reason=end.reason,
        message=" ".join(str(each) for each in sentences if each),
        measurements=tuple(result.measurements),
        distance=distance,
    )
    if end.cause is Cause.NOT_A_MEAN and result.converged:
        error = ValueError(f"{on_cause} This error's `result` holds the run so far.")
        vars(error)["result"] = dataclasses.replace(result, stop_reason="running", message=on_cause)
        raise error
    is_alarming = end.cause in (Cause.NOT_A_MEAN, Cause.WORSE_THAN_START)
    if is_alarming or end.reason in ("non_finite", "interrupted"):
        warnings.warn(result.message, RuntimeWarning, stacklevel=3)
    return result
