"""The covariance of fitted params. Where the answer could be wrong, it raises an error."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, finite_or_zero
from optax_adaspider._core.hessians import OTHER_SCALE
from optax_adaspider._core.layout import from_vector, names_of, real_size, to_vector
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.progress import progress_bar
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import (
    check_count,
    check_params,
    has_tracers,
    is_traced,
    is_under_jit,
)
from optax_adaspider.data.frames import warn_if_out_of_order
from optax_adaspider.gradients import full, nnx_models
from optax_adaspider.gradients.chunks import check_mean_weight
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.terms import has_terms, make_objective
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.discovery import check_is_penalty
from optax_adaspider.solver.build import Reading, build_problem
from optax_adaspider.solver.checks.probe import Flaw
from optax_adaspider.solver.curvature import kinds, rows, support
from optax_adaspider.solver.curvature.moments import Curvature, on_host
from optax_adaspider.solver.curvature.summary import Covariance
from optax_adaspider.solver.curvature.whitening import whitening
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.term import Term

MAX_PARAMS = 4096
_SECONDS_BEFORE_BAR = 3
# By how much two evaluations may differ: for two digits, and for the Hessian to count as regular.
_TWO_DIGITS, _NO_DIGIT = 0.01, 0.2
# Where a weak curvature is measured again, in standard errors from float32 params, and nearer in
# float64. Two roundings often agree by chance, so there are many.
_SHIFTS = (0, -1e-3, -7e-4, -3e-4, -1e-4, 2e-4, 5e-4, 8e-4, 1.1e-3)

_SUMMED = (
    "loss_fn sums over the batch, so its standard errors would be too small by a factor of the "
    "number of rows. Return the mean (jnp.mean, not jnp.sum)."
)
_NOT_A_MEAN = (
    "The loss of a batch is not the mean of its rows' own losses, so the rows' gradients do not "
    "show the noise. If loss_fn divides by its batch's own weight, pass that denominator as "
    "weight_fn. If it is random, as with dropout, switch that off. If it is a likelihood that "
    'couples rows, as Cox\'s does, use kind="hessian" with arrays and a chunk_size that takes them '
    "all."
)
_NOT_SQUARES = (
    'kind="residual" needs each row\'s loss to be one squared residual, with no other term, and '
    "this loss does not behave as one. With several outputs in a row, give each its own row. Or "
    "use the default kind."
)


class _Checks:
    """A failed check raises. Under `jit` it cannot, and makes the result NaN instead."""

    def __init__(self) -> None:
        self.have_passed: Any = True

    def fails(self, condition: Any) -> bool:
        """Whether the condition is known to be false."""
        if is_traced(condition):
            self.have_passed &= condition
            return False
        return not condition

    def require(self, condition: Any, message: str) -> None:
        if self.fails(condition):
            raise ValueError(message)


def _check_settings(kind: str, objective: Objective, params: Tree, clusters: Any) -> None:
    if kind not in ("sandwich", "hessian", "residual"):
        raise ValueError(f'kind must be "sandwich", "hessian" or "residual", got {kind!r}.')
    if clusters is not None and kind != "sandwich":
        raise ValueError(f'clusters needs kind="sandwich", because {kind!r} assumes independence.')
    if has_terms(objective) and (kind != "sandwich" or clusters is not None):
        raise ValueError(
            'With a dict of losses, covariance offers only kind="sandwich", without clusters: a '
            "sum of means is neither one likelihood nor one set of rows."
        )
    if nnx_models.has_state(params):
        raise ValueError(
            "covariance takes an NNX model only if all its variables are params, and this one also "
            "has state, such as BatchNorm statistics or RNG streams."
        )
    nnx_models.refuse_shared_variables(params)
    check_params(params)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError(
            "covariance needs real params. Fit the real and imaginary parts separately."
        )
    if not 0 < real_size(params) <= MAX_PARAMS:
        raise ValueError(f"covariance takes 1 to {MAX_PARAMS} params, but has {real_size(params)}.")


def _for_covariance(term: Term, bar: Any) -> Term:
    """Weights keep their own scale here, because kind="hessian" counts them as rows."""
    objective = dataclasses.replace(term.objective, mean_weight=None)
    return dataclasses.replace(term, objective=objective, after_pass=bar.update)


def _check_loss(checks: _Checks, problem: Problem, raw: Curvature, kind: str, point: Any) -> Any:
    """Returns whether the loss is a mean over rows, which only kind="hessian" can do without."""
    for own in raw.moments:
        if checks.fails(own.weight > 0):
            check_mean_weight(own.weight / own.count)
    is_finite = array_module(raw.hessian).isfinite(raw.hessian).all()
    checks.require(is_finite, "The Hessian is not finite. Check the params and the data for NaNs.")

    is_mean = problem.objective.is_mean & np.bool_(not problem.objective.is_random)
    for term, own in zip(problem.terms, raw.moments, strict=True):
        # The mismatch is NaN if the loss has no value on a single row.
        is_mean &= own.mismatch[-1] < np.inf
        checks.require(term.finding.flaw != Flaw.SUM, _SUMMED)
        checks.have_passed &= term.finding.is_refused == 0
    for own in raw.moments:
        checks.require(is_mean | ((own.chunks == 1) & (kind == "hessian")), _NOT_A_MEAN)
    return is_mean


def _curvature_is_real(
    problem: Problem, point: Any, found: kinds.Estimate, diagonal: Any, directions: Any, own: Any
) -> Any:
    """Whether the curvature along each direction stays as it is when the params move a little.

    Along a flat direction it is rounding, which changes with the point's last digits. `own` is
    the penalty's curvature along them.
    """
    matrix, xp, shifts = found.matrix, array_module(found.matrix), np.array(_SHIFTS, point.dtype)
    pattern = np.random.default_rng(0).normal(size=len(point)).astype(point.dtype)
    errors = abs(matrix.diagonal()) ** 0.5
    # About one standard error long, however the params are correlated.
    away = matrix @ (pattern / xp.where(errors > 0, errors, 1))
    # That runs along a flat direction, which leaves the rounding as it is. So each param also moves
    # by the error that it would have alone.
    away += pattern * (errors > 0) * finite_or_zero((found.variance / diagonal) ** 0.5)
    away *= (problem.epsilon / np.finfo(np.float32).eps.item() / len(point)) ** 0.5
    points = point[None] + shifts[:, None] * finite_or_zero(away)[None]
    # Scaling the directions also changes how the products are rounded.
    scaled = (1 + shifts)[:, None, None] * directions[None]
    along = (scaled * problem.hessians_at(points)(scaled)).sum(1)
    along = along / (1 + shifts[:, None]) ** 2 + own[None]
    return (abs(along - along[:1]) < _NO_DIGIT * along[:1]).all(0) | (abs(directions).sum(0) == 0)


@np.errstate(all="ignore")
def _covariance(problem: Problem, kind: str, codes: np.ndarray | None) -> Covariance:
    params, epsilon, checks = problem.like, problem.epsilon, _Checks()
    dtype = trees.real_dtype(params)
    point = on_host(to_vector(params, dtype))
    # In the params' own coordinates the Hessian loses many digits, so it only gives a basis.
    raw = problem.read(point, np.eye(len(point), dtype=point.dtype))
    xp, count, diagonal = (
        array_module(raw.hessian),
        raw.moments[0].count,
        abs(raw.hessian.diagonal()),
    )
    is_mean = _check_loss(checks, problem, raw, kind, point)
    if codes is not None and checks.fails(count == len(codes)):
        raise ValueError(f"clusters has {len(codes)} labels, but the data has {count:.0f} rows.")
    if problem.penalty is not None:
        is_allowed = jnp.isfinite(problem.penalty.value(params))
        checks.require(is_allowed, "The params lie outside the penalty's bounds.")
    face = problem.face(point, raw.gradient, diagonal.mean())
    basis, inverse, own = whitened = whitening(raw.hessian, face, epsilon)
    if kind == "residual":
        units = xp.where(diagonal > 0, diagonal, xp.inf) ** -0.5
        checks.require(rows.rows_are_squares(problem, point, units), _NOT_SQUARES)

    found = kinds.estimate(problem, kind, codes, point, basis, own, face.slope)
    # Repeating the work with different rounding shows the rounding error.
    scaled = OTHER_SCALE * basis, OTHER_SCALE**2 * own
    other = kinds.estimate(problem, kind, codes, (1 + 2 * epsilon) * point, *scaled, face.slope)
    # Whitening can lift a flat direction's rounding above the rest, so try the raw weakest too.
    suspects = xp.stack([found.direction, basis[:, 0]], axis=1)
    of_suspects = ((inverse @ suspects) * (own @ inverse @ suspects)).sum(0)
    is_real = _curvature_is_real(problem, point, found, diagonal, suspects, of_suspects)
    is_strong = found.weakest > epsilon**0.5

    def along(direction: Any) -> str:
        return names_of(params, abs(direction) * np.where(diagonal > 0, diagonal, 1) ** 0.5)

    wider = " Centre the columns, or use float64." if dtype == np.float32 else ""
    if checks.fails(is_strong & is_real.all()):
        names = along(suspects[:, int(is_strong and is_real[0])])
        raise ValueError(
            f"In {dtype}, the Hessian is singular or indefinite along {names}. Drop a repeated "
            f"column or one level of a category, or continue the fit to a minimum.{wider}"
        )
    checks.require(
        found.degrees_of_freedom > 0,
        "To estimate the noise, there must be more rows than params, or two clusters with weight.",
    )
    if codes is not None:
        change = abs(found.cluster_losses - other.cluster_losses).sum()
        rounding = epsilon**1.5 * raw.moments[0].weight * (diagonal @ point**2)
        checks.require(
            change <= epsilon**0.25 * abs(found.cluster_losses).sum() + rounding,
            "The loader gives its rows in another order each time, so clusters cannot label them.",
        )
    errors, others = (xp.maximum(each.matrix.diagonal(), 0) ** 0.5 for each in (found, other))
    disagreement = abs(errors - others) / xp.where(errors > 0, errors, 1)
    if checks.fails(disagreement.max() <= _TWO_DIGITS):
        names = names_of(params, disagreement)
        _warn(f"{dtype} cannot give two digits of the standard errors of {names}.{wider}")
    # Where rows are coupled, single ones say nothing of the noise, and the loss is a likelihood.
    variance = xp.where(is_mean, found.variance, 1 / raw.moments[0].weight)
    if not is_traced(found.decrement) and found.decrement > variance > 0:
        distance = (found.decrement / variance) ** 0.5
        _warn(
            f"The params are not at a minimum, but about {distance:.2g} standard errors from it. "
            "Use fit, and give covariance the same penalty and weight_fn."
        )

    is_doubtful = None
    if not is_traced(found.matrix) and kind != "residual" and is_mean and found.variance > 0:
        weights = [each.weight for each in raw.moments]
        is_doubtful, doubts = support.doubts(problem, kind, codes, point, found, whitened, weights)
        for message in doubts:
            _warn(message)

    matrix, errors = (
        jnp.asarray(xp.where(checks.have_passed, each, xp.nan), dtype)
        for each in (found.matrix, errors)
    )
    result = Covariance(matrix, from_vector(errors, params))
    result.params, result.is_doubtful = params, is_doubtful
    degrees = found.degrees_of_freedom
    result.degrees_of_freedom = np.nan if is_traced(degrees) else float(degrees)
    result.is_held = None if is_traced(basis) else abs(basis).sum(1) == 0
    return result


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)


def covariance(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *,
    kind: Literal["sandwich", "hessian", "residual"] = "sandwich",
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    chunk_size: int = full.DEFAULT_CHUNK_SIZE,
    weight_fn: WeightFn | None = None,
    clusters: Any = None,
    penalty: Penalty | None = None,
) -> Covariance:
    """The covariance of fitted params, and their standard errors. Print the result for a table.

    Let H be the Hessian of the summed loss, and gᵢ the gradient of row i.

    - "sandwich" is H⁻¹·Σ gᵢ·gᵢᵀ·H⁻¹. It needs independent rows, a smooth loss, and many rows
      for each param.
    - "hessian" is H⁻¹. It is right only for a mean negative log-likelihood.
    - "residual" is s²·(JᵀJ)⁻¹, as in SciPy's `curve_fit`, for least squares with unknown noise.
      J is the residuals' Jacobian, and s² their sum of squares over the degrees of freedom.

    Args:
        loss_fn: as for `fit`. Each term must be a mean over its rows.
        params: its minimum, with at most 4096 real entries.
        data: as for `fit`.
        kind: "sandwich", "hessian" or "residual".
        args: passed on to `loss_fn`.
        has_aux: `loss_fn` returns `(loss, aux)`; the aux is dropped.
        chunk_size: the most rows to differentiate at once.
        weight_fn: for a weighted mean, `weight_fn(batch)` is the loss's denominator.
        clusters: one label for each row. Rows with the same label may be correlated.
        penalty: the fit's penalty. Params at a bound or a kink are held fixed, and get an error
            of zero.

    Warns:
        RuntimeWarning: if too few rows or clusters decide a param, or if the curvature changes
            within a standard error. The table marks those params. Under `jit` this is not tested.

    Raises:
        ValueError: if the loss is not a mean over rows, or if the Hessian is singular or
            indefinite. Under `jit` the result is NaN instead, as it is where two digits cannot be
            given.

    Examples:
        >>> def loss_fn(params, batch):
        ...     return jnp.mean((params["mean"] - batch) ** 2)
        >>> oa.covariance(loss_fn, {"mean": 2.0}, jnp.array([1.0, 3.0] * 8))
        param  value  standard error  95 % interval
        mean       2            0.25   1.51 to 2.49
    """
    objective = make_objective(loss_fn, args, has_aux, weight_fn=weight_fn)
    _check_settings(kind, objective, params, clusters)
    check_count(chunk_size=chunk_size)
    check_is_penalty(penalty)
    params, codes = trees.widen(params), None if clusters is None else rows.cluster_codes(clusters)
    if penalty is not None:
        penalty.check(params)
    if clusters is not None:
        warn_if_out_of_order(data, "data", clusters)
    problem = build_problem(objective, params, data, Reading(int(chunk_size), check_inputs=False))
    reads = (4 + (kind != "residual") + 2 * (kind == "residual" or clusters is not None)) * (
        len(data) if has_terms(objective) else 1
    )
    show = False if is_under_jit() or has_tracers((params, data)) else None
    bar = progress_bar(
        reads, show, unit="passes", description="covariance", delay=_SECONDS_BEFORE_BAR
    )
    with bar, precise_matmuls():
        problem = problem.with_terms(lambda term: _for_covariance(term, bar))
        return _covariance(problem.with_penalty(penalty), kind, codes)
