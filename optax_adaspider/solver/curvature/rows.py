"""Sums that need each row's own gradient: by cluster, and the Jacobian of least squares."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree, product
from optax_adaspider._core.validation import has_tracers, is_traced
from optax_adaspider.data.rows import count_rows
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.curvature.moments import (
    chunk_of,
    evaluate,
    for_each_row,
    in_basis,
    on_host,
)
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.term import Term

# A Gauss-Newton step on a single row takes a squared residual to zero. Other common losses keep at
# least 1/16 of their value, so a square must keep less than this fraction.
_MOST_LEFT = 0.03
# A row's loss differs from a square if its second derivative is off by this fraction. That is
# measured over this fraction of the row's step.
_BENT, _BEND_STEP = 0.05, 0.25
_ROUNDINGS = 1000


def by_chunk(term: Term, like: Tree, function: Callable[..., Any], *vectors: Any) -> Iterator[Any]:
    """`function(objective, like, batch, indices, *vectors)` for each chunk, in the rows' order."""
    vectors = tuple(each.astype(trees.real_dtype(like)) for each in vectors)
    for batch in term.batches():
        rows = count_rows(batch)
        size = rows if has_tracers(batch) else term.hessian_chunk_size
        for start in range(0, rows, size):
            indices = None if rows <= size else np.arange(start, min(start + size, rows))
            yield on_host(function(term.objective, like, batch, indices, *vectors))


@filtered_jit
def _rows(
    objective: Objective, like: Tree, batch: Tree, indices: Any, point: Any, basis: Any
) -> Any:
    """Each row's gradient in the basis, its loss and its weight."""
    each = for_each_row(lambda row: evaluate(objective, like, point, row), chunk_of(batch, indices))
    return in_basis(each, basis)


def cluster_codes(clusters: Any) -> np.ndarray:
    """The labels as integers from zero."""
    if is_traced(clusters):
        raise TypeError(
            "clusters sets the shapes of arrays, so it cannot be traced. Close over it."
        )
    labels = np.asarray(clusters)
    if labels.ndim != 1:
        raise ValueError(f"clusters must hold one label per row, but has shape {labels.shape}.")
    try:
        names, codes = np.unique(labels, return_inverse=True)
        is_complete = all(name is not None and name == name for name in names.tolist())
    except TypeError:
        is_complete = False
    if not is_complete:
        raise ValueError("clusters has missing labels, or labels of several types.")
    if len(names) < 2:
        raise ValueError("clusters must name at least two groups.")
    return codes


def cluster_totals(problem: Problem, point: Any, basis: Any, codes: np.ndarray) -> Any:
    """For each cluster, the sums of its rows' gradients, losses and weights, and its row count.

    Only rows with weight count.
    """
    totals, start = np.zeros((codes.max() + 1, len(point) + 3), point.dtype), 0
    for rows in by_chunk(problem.terms[0], problem.like, _rows, point, basis):
        own, start = codes[start : start + len(rows)], start + len(rows)
        rows = array_module(rows).concatenate([rows, rows[:, -1:] > 0], axis=1)
        if is_traced(rows):
            totals = totals + jax.ops.segment_sum(rows, own, len(totals))
        else:
            np.add.at(totals, own, rows)
    return totals


class LeastSquares(NamedTuple):
    """JᵀJ for the weighted residuals, their sum of squares, and the rows that have weight."""

    gram: Any
    squares: Any
    count: Any


@filtered_jit
def _least_squares(
    objective: Objective, like: Tree, batch: Tree, indices: Any, points: Any, basis: Any
) -> LeastSquares:
    here, nearby = jax.lax.map(lambda x: _rows(objective, like, batch, indices, x, basis), points)
    # A residual of zero hides its row of the Jacobian, which a point nearby shows.
    is_hidden = here[:, -2] < jnp.finfo(here.dtype).tiny ** 0.9
    used = jnp.where(is_hidden[:, None], nearby, here)
    jacobian = trees.safe_divide(used[:, :-2], 2 * jnp.sqrt(used[:, -2:-1]))
    return LeastSquares(
        product(jacobian.T, jacobian), jnp.sum(here[:, -2]), jnp.sum(here[:, -1] > 0)
    )


def least_squares(problem: Problem, point: Any, basis: Any) -> LeastSquares:
    """For a row's loss ℓ = r², its row of the Jacobian is ±g/(2√ℓ)."""
    sizes = array_module(point).where(point == 0, abs(basis).max(1), abs(point))
    nudge = problem.epsilon**0.5 * sizes * np.cos(np.arange(len(point))).astype(point.dtype)
    points = array_module(nudge).stack([point, point + nudge * (abs(basis).sum(1) > 0)])
    chunks = by_chunk(problem.terms[0], problem.like, _least_squares, points, basis)
    return jax.tree.map(lambda *each: sum(each), *chunks)


@filtered_jit
def _along_own_steps(
    objective: Objective, like: Tree, batch: Tree, indices: Any, point: Any, units: Any
) -> Any:
    """For each row, the losses along and across its own Gauss-Newton step, and its squared length.

    The length is NaN where the step would be lost in rounding.
    """

    def of_row(row: Tree) -> jax.Array:
        found = evaluate(objective, like, point, row)
        slope, rounding = found[:-2] * units, jnp.sum(jnp.abs(found[:-2] * point))
        is_resolved = found[-2] > _ROUNDINGS * jnp.finfo(point.dtype).eps * rounding
        step = trees.safe_divide(-2 * found[-2], jnp.sum(slope**2), jnp.nan) * slope
        across = np.random.default_rng(0).normal(size=len(point)).astype(point.dtype)
        across = across * (units > 0) * jnp.sqrt(jnp.sum(step**2))
        across = _BEND_STEP * (across - jnp.sum(across * step) / jnp.sum(step**2) * step)
        moves = jnp.stack([0 * step, step, _BEND_STEP * step, -_BEND_STEP * step, across, -across])
        points = point[None] + units[None] * moves
        losses = jax.lax.map(lambda x: evaluate(objective, like, x, row)[-2], points)
        return jnp.append(losses, jnp.where(is_resolved, jnp.sum(step**2), jnp.nan))

    return for_each_row(of_row, chunk_of(batch, indices))


@np.errstate(all="ignore")
def rows_are_squares(problem: Problem, point: Any, units: Any) -> Any:
    """Whether the first chunk's losses behave as squared residuals do. `units` scale the params.

    Any positive loss is the square of something, so three properties of a residual are tested.
    First, a step can take it to zero, which is not so for a likelihood or a loss with a ridge.
    Second, a nonlinear model makes some rows' curvatures higher than a square's and others lower,
    while a robust loss such as Huber's only makes them lower. Third, across its own gradient one
    residual's square bends either way or not at all, while a sum of several always bends upwards.
    """
    found = next(by_chunk(problem.terms[0], problem.like, _along_own_steps, point, units))
    xp, (losses, stepped, ahead, behind, left, right, lengths) = array_module(found), found.T
    is_tested = (losses > 0) & (lengths > 0) & xp.isfinite(lengths)
    median = xp.sort(xp.where(is_tested, lengths, xp.inf))[is_tested.sum() // 2]
    is_short = is_tested & (lengths <= median)
    reaches_zero = 4 * (is_short & (stepped <= _MOST_LEFT * losses)).sum() >= is_short.sum()
    bends = (ahead + behind - 2 * losses) / (2 * _BEND_STEP**2 * losses) - 1
    flatter, sharper = ((is_tested & (sign * bends > _BENT)).sum() for sign in (-1, 1))
    is_robust = flatter > 10 * (sharper + 1)
    bends = (left + right - 2 * losses) / (2 * _BEND_STEP**2 * losses)
    down, up = ((is_short & (sign * bends > _BENT)).sum() for sign in (-1, 1))
    is_sum = (up > 10 * (down + 1)) | ((up >= 0.9 * is_short.sum()) & (up >= 4))
    return ~(losses < 0).any() & reaches_zero & ~is_robust & ~is_sum
