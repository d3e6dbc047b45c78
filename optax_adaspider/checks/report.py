"""The `message` of a result: why the run stopped, what went wrong, and what to try."""

from __future__ import annotations

import dataclasses
import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.checks.diagnosis import Diagnosis
from optax_adaspider.steps.adaspider import ScaleByAdaSpiderState

if TYPE_CHECKING:
    from optax_adaspider.loop.result import MinimizeResult, StopReason

_REASONS: dict[StopReason, str] = {
    "converged": "The gradient norm reached tol.",
    "max_passes": "The budget max_passes is spent.",
    "rounding_floor": "Stopped above tol.",
    "callback": "The callback asked to stop.",
    "interrupted": "Interrupted; the fit so far is kept.",
    "non_finite": "The loss, gradient or params became non-finite; the fit before that is kept.",
}
ZERO_WEIGHT_HINT = "If the loss divides by a batch's weight, which may be zero, pass weight_fn."
_NO_MINIMUM = (
    "The loss has no minimum: it keeps falling as {leaves} runs off, as with separable classes or "
    "a level that has only zero counts. Add a ridge term, such as 1e-4 * jnp.sum(w**2)."
)
_NOT_A_MEAN = (
    "The loss of the data's chunks or batches does not average to that of the whole, whose "
    "gradient norm is about {norm:.3g}. If loss_fn divides by its batch's own weight or token "
    "count, pass that denominator as weight_fn. If it couples rows in another way, give arrays "
    "and a chunk_size that takes them all."
)


def refuse_overflowing_start(result: MinimizeResult) -> None:
    """The self-tuning rule squares the gradient."""
    dtype = trees.real_dtype(result.params)
    if result.gradient_norm > float(jnp.finfo(dtype).max) ** 0.5 / 10:
        raise ValueError(
            f"The gradient at the start (norm {result.gradient_norm:.3g}) is too large: its square "
            f"would overflow {dtype}. Rescale the largest columns, such as timestamps, or the "
            "loss; or use float64 with jax_enable_x64."
        )


def _is_adaspider(state: Tree) -> bool:
    parts = jax.tree.leaves(state, lambda node: isinstance(node, ScaleByAdaSpiderState))
    return any(isinstance(part, ScaleByAdaSpiderState) for part in parts)


def _advice_on_long_steps(diagnosis: Diagnosis) -> str:
    if diagnosis.run.is_safeguarded:
        return (
            "Going back did not cure it, so look at the data and at the loss's domain: keep a "
            "variance or a rate positive by fitting its logarithm, or with penalties.box."
        )
    own = "raise beta0" if _is_adaspider(diagnosis.result.state) else "lower the learning rate"
    return (
        "The steps may be too long. If the columns are raw, try method=preconditioned_spider or "
        f"standardise them; otherwise {own}."
    )


def _is_worse_than_start(result: MinimizeResult) -> bool:
    start = result.measurements[0].loss
    return result.loss > start + trees.coarsest_epsilon(result.params) ** 0.5 * abs(start)


def _floor_advice(params: Tree) -> str:
    dtypes = (jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(params))
    dtype = max(dtypes, key=lambda info: float(info.eps)).dtype
    wider = "" if dtype == "float64" else ", or use float64 params and data with jax_enable_x64"
    return f"The gradient has reached the rounding floor of {dtype}. Raise tol{wider}."


def _why_unconverged(diagnosis: Diagnosis, start: Tree, tol: float) -> str:
    if frozen := diagnosis.frozen_leaves(start, tol):
        return (
            f"The gradient is left only in {', '.join(frozen)}, which never moved, as under "
            "optax.freeze. To converge on the rest, pass frozen values in args, not in params."
        )
    if diagnosis.is_slow() and diagnosis.is_at_kink():
        return (
            "The step has collapsed at a kink, where the gradient jumps, as with an L1 term in "
            "the loss. This may be far from the minimum. Pass such a term as penalty, as in "
            "penalty=penalties.l1(strength), or smooth it."
        )
    return _floor_advice(diagnosis.result.params) if diagnosis.is_at_rounding_floor() else ""


def conclude(diagnosis: Diagnosis, reason: StopReason, start: Tree, tol: float) -> MinimizeResult:
    """The result with its reason and message. Warns of what a program may not think to check."""
    result = diagnosis.result
    is_finished = reason in ("converged", "max_passes", "rounding_floor")
    is_alarming = reason in ("non_finite", "interrupted")
    sentences = [
        _REASONS[reason],
        f"Gradient norm {result.gradient_norm:.3g} after {result.passes:.4g} passes.",
    ]
    whole_norm = diagnosis.whole_gradient_norm() if is_finished else None
    if whole_norm is not None and not whole_norm <= 2 * max(tol, result.gradient_norm):
        is_alarming = True
        sentences.append(_NOT_A_MEAN.format(norm=whole_norm))
        if reason == "converged":
            error = ValueError(f"{sentences[-1]} This error's `result` holds the run so far.")
            vars(error)["result"] = dataclasses.replace(result, message=sentences[-1])
            raise error
    elif _is_worse_than_start(result):
        is_alarming = True
        sentences.append(
            f"The fit is worse than its start: the loss rose from "
            f"{result.measurements[0].loss:.4g} to {result.loss:.4g}. "
            + _advice_on_long_steps(diagnosis)
        )
    elif reason == "non_finite":
        sentences.append(_advice_on_long_steps(diagnosis))
    elif reason == "converged" and result.steps == 0:
        sentences.append(
            "No step was taken, because the start already met tol. tol has the gradient's units: "
            "if the data or the loss are tiny, lower it."
        )
    elif (
        is_finished
        and tol > 0
        and diagnosis.run.is_safeguarded
        and (leaves := diagnosis.runaway_leaves(start))
    ):
        sentences.append(_NO_MINIMUM.format(leaves=", ".join(leaves)))
    elif reason == "rounding_floor":
        sentences.append(_floor_advice(result.params))
    elif reason == "max_passes" and tol > 0:
        sentences.append(_why_unconverged(diagnosis, start, tol))
    if reason == "non_finite" and diagnosis.problem.objective.weight_fn is None:
        sentences.append(ZERO_WEIGHT_HINT)

    message = " ".join(filter(None, sentences))
    if is_alarming:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    measurements = tuple(result.measurements)
    return dataclasses.replace(
        result, stop_reason=reason, message=message, measurements=measurements
    )
