"""The `message` of a result: why the run stopped, what went wrong, and what to try."""

import dataclasses
import functools
import math
import warnings

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.layout import names_of
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature.distance import NEAR, Assessment, Fault
from optax_adaspider.loop import stalls
from optax_adaspider.loop.driver import DEFAULT_TOL
from optax_adaspider.loop.result import MinimizeResult, StopReason
from optax_adaspider.loop.stopping import StoppingTest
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
_FAULTS = {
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
_KINK = (
    "The gradient jumps close to this point, as at a kink of an L1 term in the loss. Pass such a "
    "term as penalty, as in penalty=penalties.l1(strength), or smooth it."
)
_ON_UNITS = (
    "tol has the gradient's units. Lower it, or leave it unset to stop by the distance to the "
    "minimum."
)
_NO_STEP = f"No step was taken, because the start already met tol. {_ON_UNITS}"
_TOL_MET_FAR_AWAY = f"So tol was met far from the minimum. {_ON_UNITS}"
_FAR_FROM_MINIMUM = 0.1
_ON_STALL = (
    "The loss may be rough here, or its gradient inexact, as from a solver with a loose tolerance. "
    "Tighten that tolerance, use float64, or start from another point."
)
_ON_BUDGET = "To go on, call again with resume=result and a larger max_passes."
ZERO_WEIGHT_HINT = "If the loss divides by a batch's weight, which may be zero, pass weight_fn."
_NOT_A_MEAN = (
    "The loss of the data's chunks or batches does not average to that of the whole, whose "
    "gradient norm is about {norm:.3g}. If loss_fn divides by its batch's own weight or token "
    "count, pass that denominator as weight_fn. If it couples rows in another way, give arrays "
    "and a chunk_size that takes them all."
)


def refuse_overflowing_start(result: MinimizeResult) -> None:
    """Raises if the first gradient's square, which the self-tuning rule needs, would overflow."""
    dtype = trees.real_dtype(result.params)
    if result.gradient_norm > float(jnp.finfo(dtype).max) ** 0.5 / 10:
        raise ValueError(
            f"The gradient at the start (norm {result.gradient_norm:.3g}) is too large: its square "
            f"would overflow {dtype}. Rescale the largest columns, such as timestamps, or the "
            "loss; or use float64 with jax_enable_x64."
        )


def _advice_on_long_steps(test: StoppingTest, result: MinimizeResult) -> str:
    if test.run.is_safeguarded or test.run.is_newton:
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


def _is_worse_than_start(result: MinimizeResult) -> bool:
    start = result.measurements[0].loss
    return result.loss > start + trees.coarsest_epsilon(result.params) ** 0.5 * abs(start)


def _floor_advice(test: StoppingTest) -> str:
    dtypes = (jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(test.start))
    dtype = max(dtypes, key=lambda info: float(info.eps)).dtype
    cures = ["centre the columns and the targets" if test.tol is None else "raise tol"]
    cures += [] if dtype == "float64" else ["use float64 params and data with jax_enable_x64"]
    advice = ", or ".join(cures).capitalize()
    return f"The gradient has reached the rounding floor of {dtype}. {advice}."


def _distance_of(test: StoppingTest, found: Assessment | None) -> tuple[float, str]:
    """The result's `distance`, and the sentence that gives it."""
    if found is None or math.isnan(found.distance) or not found.is_mean:
        if found is not None:
            is_finite = not math.isnan(found.distance)
            cause = "the loss is not a mean over rows" if is_finite else "the Hessian is not finite"
        elif not (cause := test.gauge.obstacle if test.uses_distance else ""):
            return math.nan, ""
        return math.nan, f"The distance to a minimum is not measured, because {cause}."
    if found.is_near(test.epsilon) and found.fault:
        return math.inf, ""
    if found.is_exact and (found.is_near(test.epsilon) or found.is_within(NEAR, DEFAULT_TOL)):
        return 0.0, "The data are fitted exactly, up to rounding."
    if math.isinf(found.distance):
        return math.inf, "The loss has a slope but no curvature here, so no minimum is in sight."
    distance = float(found.distance)
    return distance, f"The params are about {distance:.2g} standard errors from a minimum."


def _describe_fault(params: Tree, found: Assessment, text: str = "") -> str:
    by_leaf = len(jax.tree.leaves(params)) > 1
    return (text or _FAULTS[Fault(int(found.fault))]).format(
        leaves=names_of(params, found.blame, by_leaf)
    )


def _diagnosis(
    test: StoppingTest, result: MinimizeResult, found: Assessment | None, mapping: Tree
) -> str:
    """Why a finished run is not at a minimum, or did not meet `tol`; empty if nothing is amiss."""
    reason, history = result.stop_reason, result.measurements
    is_near = found is not None and found.is_near(test.epsilon)
    if reason != "converged" and (frozen := stalls.frozen_leaves(result, test.start, mapping)):
        return (
            f"The gradient is left only in {', '.join(frozen)}, which never moved, as under "
            "optax.freeze. To converge on the rest, pass frozen values in args, not in params."
        )
    # Far from a minimum a quadratic model may well fail, so that alone shows no fault.
    if found is not None and found.fault and (is_near or found.fault == Fault.RUNS_OFF):
        return _describe_fault(result.params, found)
    if reason == "converged":
        if test.has_met_tol and result.steps == 0:
            return _NO_STEP
        is_far = result.distance > _FAR_FROM_MINIMUM and not (found and found.is_exact)
        return _TOL_MET_FAR_AWAY if is_far and test.has_met_tol else ""
    is_slow = result.gradient_norm > history[len(history) // 2].gradient_norm / 4
    if found is not None and len(history) > stalls.WINDOW and is_slow and not is_near:
        if test.is_rounding(found):
            return _floor_advice(test)
        if test.gauge.gradient_jumps(result.params):
            return _KINK
        if reason == "stalled" and found.fault:
            return _describe_fault(result.params, found, _NOT_QUADRATIC)
    if reason == "rounding_floor":
        return _floor_advice(test)
    return _ON_STALL if reason == "stalled" else _ON_BUDGET if test.uses_distance else ""


def conclude(
    test: StoppingTest, result: MinimizeResult, reason: StopReason, gradient: Tree
) -> MinimizeResult:
    """The result with its reason and message. Warns of what a program may not think to check."""
    is_finished = reason in ("converged", "max_passes", "rounding_floor", "stalled")
    is_alarming = reason in ("non_finite", "interrupted")
    is_diagnosed = is_finished and (test.tol != 0 or test.uses_distance)
    # A point that was chosen on validation data is not meant to be a minimum.
    is_validated = result.validated is not None and result.last_params is not None
    if is_validated:
        reason = "early_stopping" if is_finished and reason != "max_passes" else reason
        is_diagnosed = False
    if gradient is None and is_diagnosed:
        _, gradient = test.problem.loss_and_gradient(result.params, result.steps)
    reason, found = test.conclude(result, reason, gradient) if is_diagnosed else (reason, None)
    distance, on_distance = _distance_of(test, found)
    if result.validation_losses is not None:
        on_distance += f" The least validation loss is {result.validation_loss:.4g}."
    measurements = tuple(result.measurements)
    result = dataclasses.replace(
        result, stop_reason=reason, measurements=measurements, distance=distance
    )
    sentences = [
        "The gradient norm reached tol."
        if test.has_met_tol and not is_validated
        else _REASONS[reason],
        on_distance.strip(),
        f"Gradient norm {result.gradient_norm:.3g} after {result.passes:.4g} passes"
        + (f" of {test.run.method_name}." if test.run.method_name else "."),
    ]

    mapping = functools.partial(test.run.mapping, result.params)
    whole_norm = test.problem.whole_gradient_norm(result.params, mapping) if is_finished else None
    tol = DEFAULT_TOL if test.tol is None else test.tol
    if whole_norm is not None and not whole_norm <= 2 * max(tol, result.gradient_norm):
        is_alarming = True
        sentences.append(_NOT_A_MEAN.format(norm=whole_norm))
        if reason == "converged":
            error = ValueError(f"{sentences[-1]} This error's `result` holds the run so far.")
            unfinished = dataclasses.replace(result, stop_reason="running", message=sentences[-1])
            vars(error)["result"] = unfinished
            raise error
    elif _is_worse_than_start(result):
        is_alarming = True
        sentences.append(
            f"The fit is worse than its start: the loss rose from "
            f"{result.measurements[0].loss:.4g} to {result.loss:.4g}. "
            + _advice_on_long_steps(test, result)
        )
    elif reason == "non_finite":
        sentences.append(_advice_on_long_steps(test, result))
    elif is_diagnosed:
        sentences.append(_diagnosis(test, result, found, mapping(gradient)))
    if reason == "non_finite" and test.problem.objective.weight_fn is None:
        sentences.append(ZERO_WEIGHT_HINT)

    message = " ".join(filter(None, sentences))
    if is_alarming:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return dataclasses.replace(result, message=message)
