"""The covariance of fitted params. Where the answer could be wrong, it raises an error."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, finite_or_zero
from optax_adaspider._core.layout import from_vector, names_of, real_size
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
from optax_adaspider.gradients import nnx_models
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.terms import has_terms, make_objective
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.discovery import check_is_penalty
from optax_adaspider.solver.build import Reading, build_problem, refuse_parts
from optax_adaspider.solver.checks.probe import Flaw
from optax_adaspider.solver.curvature import kinds, rows, squares
from optax_adaspider.solver.curvature.conjugate_gradients import dots
from optax_adaspider.solver.curvature.mask import chosen_entries
from optax_adaspider.solver.curvature.summary import Covariance
from optax_adaspider.solver.curvature.support import support_of
from optax_adaspider.solver.curvature.system import (
    MAX_FORMED_SIZE,
    MOST_PRODUCTS,
    System,
    forms_hessian,
)
from optax_adaspider.solver.problem import Problem

# Each chosen param needs several vectors as long as all the params.
_MOST_NUMBERS = 2**26
_SECONDS_BEFORE_BAR = 3
# A move is at least so many rounding errors of the params. A free part that is shorter is none.
_ROUNDINGS = 16

_SUMMED = (
    "loss_fn sums over the batch, so its standard errors would be too small by a factor of the "
    "number of rows. Return the mean (jnp.mean, not jnp.sum)."
)
_NOT_A_MEAN = (
    "The loss of a batch is not the mean of its rows' own losses, so the rows' gradients do not "
    "show the noise. If loss_fn divides by its batch's own weight, pass that denominator as "
    "weight_fn. If it is random, as with dropout, switch that off. If it is a likelihood that "
    'couples rows, as Cox\'s does, use kind="hessian".'
)
_NOT_SQUARES = (
    'kind="residual" needs each row\'s loss to be one squared residual, with no other term, and '
    "this loss does not behave as one. With several outputs in a row, give each its own row. Or "
    "use the default kind."
)
_NOT_IDENTIFIED = (
    "Some params are not identified: the Hessian is singular or indefinite along {}. Drop a "
    "repeated column or one level of a category, leave them out with mask=, or continue the fit to "
    "a minimum."
)
_NOT_CONVERGED = (
    f"The linear solve for {{}} did not converge in {MOST_PRODUCTS} passes. The Hessian is nearly "
    "singular: add a ridge term, or drop columns that nearly repeat others."
)
_NARROW = " The loss does not compute in float64, so it may also help to centre the columns."


class _Checks:
    """A failed check raises. Under `jit` it cannot, and makes the result NaN instead."""

    def __init__(self, problem: Problem, chosen: np.ndarray) -> None:
        self._problem, self._chosen = problem, chosen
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

    def spread(self, values: Any, otherwise: Any = False) -> Any:
        """The chosen params' values, as a vector for all the params."""
        whole = np.full(real_size(self._problem.like), otherwise, values.dtype)
        if is_traced(values):
            return jnp.asarray(whole).at[self._chosen].set(values)
        whole[self._chosen] = values
        return whole

    def names(self, flags: np.ndarray) -> str:
        return names_of(self._problem.like, 1.0 * self.spread(flags))

    def refuse(self, flags: Any, message: str) -> None:
        """The message has a place for the names of the chosen params that are flagged."""
        if self.fails(~flags.any()):
            raise ValueError(message.format(self.names(flags)) + _NARROW * self._problem.is_narrow)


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
    if not real_size(params):
        raise ValueError("params holds no entry, so there is nothing to give errors for.")


def _chosen(mask: Any, params: Tree) -> np.ndarray:
    chosen, size = chosen_entries(True if mask is None else mask, params), real_size(params)
    most = int(np.clip(_MOST_NUMBERS // size, 1, MAX_FORMED_SIZE))
    if len(chosen) > most:
        raise ValueError(
            f"Of these {size} params, covariance gives errors for at most {most} params, but is "
            f"asked for {len(chosen)}. Choose those that you need with mask=."
        )
    return chosen


def _check_problem(checks: _Checks, problem: Problem, kind: str) -> Any:
    """Returns whether the loss is a mean over rows, which only kind="hessian" can do without."""
    is_mean = problem.objective.is_mean & np.bool_(not problem.objective.is_random)
    for term in problem.terms:
        checks.require(term.finding.flaw != Flaw.SUM, _SUMMED)
    checks.require(is_mean | (kind == "hessian"), _NOT_A_MEAN)
    for term in refuse_parts(problem).terms:
        checks.have_passed &= term.finding.is_refused == 0
    if problem.penalty is not None:
        is_allowed = jnp.isfinite(problem.penalty.value(problem.like))
        checks.require(is_allowed, "The params lie outside the penalty's bounds.")
    return is_mean


def _inverse_columns(checks: _Checks, problem: Problem, system: System, chosen: np.ndarray) -> Any:
    """The chosen params' columns of the inverse Hessian. That of a held param is zero."""
    xp, diagonal = array_module(system.point), system.approximation.diagonal
    is_finite = xp.isfinite(system.gradient).all() & xp.isfinite(diagonal).all()
    checks.require(is_finite, "The Hessian is not finite. Check the params and the data for NaNs.")
    targets = (xp.arange(len(diagonal))[:, None] == chosen[None]).astype(diagonal.dtype)
    is_free = abs(system.freed(targets)).max(0) > _ROUNDINGS * problem.epsilon
    found = system.solve(targets * is_free[None])
    checks.refuse(found.has_run_out, _NOT_CONVERGED)
    # Columns that differ by no more than the rounding of the params' dtype repeat each other.
    rounding = problem.finest_curvature * (diagonal @ found.columns**2)
    is_rounding = found.columns[chosen].diagonal() < rounding
    checks.refuse(~found.is_solved | found.curves_down | is_rounding, _NOT_IDENTIFIED)
    return found.columns


def _sums_along(
    checks: _Checks, problem: Problem, system: System, columns: Any, codes: np.ndarray | None
) -> list[rows.RowSums]:
    """`columns` have a curvature of 1, or are zero."""
    xp, point, own = array_module(system.point), system.point, system.approximation
    rounding = (_ROUNDINGS * problem.epsilon) ** 2 * (own.diagonal @ point**2)
    length = xp.maximum(own.variance, rounding) ** 0.5
    length = length if xp is np else jax.lax.stop_gradient(length)
    moves = tuple(map(problem.cast, (point, columns, xp.asarray(length + (length == 0)))))
    sums = [rows.row_sums(term, problem.like, moves, codes) for term in problem.terms]
    if codes is not None and (term := problem.terms[0]).data.loader is not None:
        again = rows.row_sums(term, problem.like, moves, codes)
        first, second = (x.by_cluster[0][:, :-1] for x in (sums[0], again))
        checks.require(
            ~(abs(first - second).sum() > problem.epsilon**0.5 * abs(first).sum()),
            "The loader gives its rows in another order each time, so clusters cannot label them.",
        )
    return sums


def _warn_if_no_minimum(problem: Problem, system: System, is_mean: Any) -> None:
    slope = system.freed(problem.slope(system.point, system.gradient)[:, None])
    # Where rows are coupled, single ones say nothing of the noise, and the loss is a likelihood.
    variance = system.approximation.variance if is_mean else 1 / kinds.total_weight(problem)
    if (decrement := dots(slope, system.approximation.inverse(slope))[0]) > variance > 0:
        _warn(
            f"The params are not at a minimum, but about {(decrement / variance) ** 0.5:.2g} "
            "standard errors from it. Use fit, and give covariance the same penalty and weight_fn.",
            stacklevel=6,
        )


def _covariance(
    problem: Problem, kind: str, chosen: np.ndarray, codes: Any, hessian: Callable[[Any, Any], Any]
) -> Covariance:
    checks = _Checks(problem, chosen)
    is_mean = _check_problem(checks, problem, kind)
    system = System(problem, len(chosen), hessian)
    xp, diagonal = array_module(system.point), system.approximation.diagonal
    if kind == "residual":
        units = xp.where(diagonal > 0, diagonal, xp.inf) ** -0.5
        checks.require(squares.rows_are_squares(problem, system.point, units), _NOT_SQUARES)
    columns = _inverse_columns(checks, problem, system, chosen)
    inverse = columns[chosen]
    # From here on, each column has a curvature of 1, so that no square of a sum overflows.
    scales = abs(inverse.diagonal()) ** 0.5
    columns, is_free = finite_or_zero(columns / scales[None]), scales > 0
    sums = _sums_along(checks, problem, system, columns, codes)
    # The sums are NaN if the loss has no value on a single row.
    is_mean &= xp.isfinite(sum(own.scores for own in sums)).all()
    checks.require(is_mean | (kind == "hessian"), _NOT_A_MEAN)
    if kind == "hessian":
        matrix, degrees = inverse / kinds.total_weight(problem), math.inf
    else:
        matrix, degrees = kinds.from_rows(kind, problem, system, columns, sums)
        matrix = scales[:, None] * matrix * scales[None]
        checks.require(
            (degrees > 0) & (matrix.diagonal() >= 0).all() & xp.isfinite(matrix).all(),
            "To estimate the noise, there must be more rows than params, and two clusters with "
            "weight.",
        )

    of_loss = 1.0 if problem.penalty is None else dots(columns, system.hessian(columns))
    support = support_of(sums, kind, of_loss, is_free & is_mean & (kind != "residual"))
    checks.refuse(support.cancels, _NOT_IDENTIFIED)
    is_doubtful, is_given = support.is_thin | support.is_unsteady, np.ones(len(chosen), bool)
    if xp is not np:  # Neither a warning nor a mark would leave `jit`.
        is_given = checks.have_passed & ~is_doubtful
    else:
        _warn_if_no_minimum(problem, system, is_mean)
        for message in support.messages(checks.names, codes is not None):
            _warn(message)

    dtype = trees.real_dtype(problem.given)
    matrix = xp.where(is_given[:, None] & is_given[None], (matrix + matrix.T) / 2, xp.nan)
    errors = checks.spread(matrix.diagonal() ** 0.5, np.nan)
    errors = problem.rounded_params(errors) if xp is np else from_vector(errors, problem.given)
    result = Covariance(jax.device_put(matrix.astype(dtype)), errors)
    result.params = problem.given
    result.degrees_of_freedom = np.nan if is_traced(degrees) else float(degrees)
    result.is_held, result.is_doubtful = checks.spread(~is_free), checks.spread(is_doubtful)
    return result


def _warn(message: str, stacklevel: int = 5) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


def covariance(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *,
    kind: Literal["sandwich", "hessian", "residual"] = "sandwich",
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    chunk_size: int | None = None,
    weight_fn: WeightFn | None = None,
    clusters: Any = None,
    penalty: Penalty | None = None,
    mask: Any = None,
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
        params: its minimum. With more than 4096 entries, it needs a `mask`.
        data: as for `fit`.
        kind: "sandwich", "hessian" or "residual".
        args: passed on to `loss_fn`.
        has_aux: `loss_fn` returns `(loss, aux)`; the aux is dropped.
        chunk_size: the most rows to differentiate at once.
        weight_fn: for a weighted mean, `weight_fn(batch)` is the loss's denominator.
        clusters: one label for each row. Rows with the same label may be correlated.
        penalty: the fit's penalty. Params at a bound or a kink are held fixed, and get an error
            of zero.
        mask: the params to give errors for, at one linear solve each. It is a prefix of the
            params' tree, or a function of the params that returns one. A leaf is a boolean, or an
            array of them. The other params count as estimated, not as fixed. Their errors are NaN,
            and `matrix` leaves them out.

    Warns:
        RuntimeWarning: if too few rows or clusters decide a param, or if the curvature changes
            within a standard error. The table marks those params. Under `jit` their errors are NaN.

    Raises:
        ValueError: if the loss is not a mean over rows, if a chosen param is not identified, or
            if its solve does not converge. Under `jit` the result is NaN instead.

    Examples:
        >>> def loss_fn(params, batch):
        ...     return jnp.mean((params["mean"] - batch) ** 2)
        >>> oa.covariance(loss_fn, {"mean": 2.0}, jnp.array([1.0, 3.0] * 8))
        param  value  standard error  95 % interval
        mean       2            0.25   1.51 to 2.49
    """
    objective = make_objective(loss_fn, args, has_aux, weight_fn=weight_fn)
    _check_settings(kind, objective, params, clusters)
    if chunk_size is not None:
        check_count(chunk_size=chunk_size)
    check_is_penalty(penalty)
    params, codes = trees.widen(params), None if clusters is None else rows.cluster_codes(clusters)
    chosen = _chosen(mask, params)
    if penalty is not None:
        penalty.check(params)
    if clusters is not None:
        warn_if_out_of_order(data, "data", clusters)
    product = squares.gauss_newton_times if kind == "residual" else Problem.hessian_times

    def problem_at(params: Tree, is_eager: bool) -> Problem:
        is_compiled = not (is_eager or forms_hessian(real_size(params), len(chosen)))
        size = chunk_size and int(chunk_size)
        reading = Reading(size, check_inputs=False, is_compiled=is_compiled)
        problem = build_problem(objective, params, data, reading)
        if codes is not None and len(codes) != (count := problem.num_samples):
            raise ValueError(f"clusters has {len(codes)} labels, but the data has {count} rows.")
        return problem

    def result_of(problem: Problem, params: Tree, is_eager: bool) -> Covariance:
        problem = problem.with_terms(lambda term: term.for_many_passes(params))
        problem = problem.with_penalty(penalty).wide
        show, delay = None if is_eager else False, _SECONDS_BEFORE_BAR
        bar = progress_bar(math.inf, show, unit="passes", description="covariance", delay=delay)

        def hessian(point: Any, columns: Any) -> Any:
            bar.update()
            return product(problem, point, columns)

        # On the host, that context would only keep JAX from reusing what `fit` has compiled.
        matmuls = contextlib.nullcontext() if is_eager else precise_matmuls()
        with bar, problem.precision(), matmuls, np.errstate(all="ignore"):
            return _covariance(problem, kind, chosen, codes, hessian)

    is_eager = not (is_under_jit() or has_tracers((params, data)))
    problem = problem_at(params, is_eager)
    # Only their values show what the loss and the penalty close over.
    if is_eager and has_tracers((problem, penalty and penalty.prox(params, 1.0))):
        traced: Covariance = jax.jit(lambda x: result_of(problem_at(x, False), x, False))(params)
        return traced
    return result_of(problem, params, is_eager)
