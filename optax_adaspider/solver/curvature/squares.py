"""Least squares from each row's loss ℓ = r² alone: the Gauss-Newton matrix, and a test of ℓ."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, only_if
from optax_adaspider._core.compile import DENSE_ROWS, filtered_jit
from optax_adaspider._core.hessians import hessian_times
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import count_rows, is_indivisible
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.curvature.moments import (
    chunk_of,
    evaluate,
    for_each_row,
    on_host,
    summed_over_batches,
    summed_over_chunks,
)
from optax_adaspider.solver.curvature.rows import batches_of, row_losses
from optax_adaspider.solver.problem import Problem

# A Gauss-Newton step on a single row takes a squared residual to zero. Other common losses keep at
# least 1/16 of their value, so a square must keep less than this fraction.
_MOST_LEFT = 0.03
# A row's loss differs from a square if its second derivative is off by this fraction. That is
# measured over this fraction of the row's step.
_BENT, _BEND_STEP = 0.05, 0.25
_ROUNDINGS = 1000
# The test takes so many rows, or fewer if their gradients would hold more numbers than the second.
_TESTED_ROWS, _TESTED_NUMBERS = 1024, 2**22


@functools.partial(filtered_jit, cpu_options=DENSE_ROWS)
def _gauss_newton_times(
    objective: Objective, like: Tree, point: Any, columns: Any, batch: Tree, size: int
) -> jax.Array:
    def of_chunk(chunk: Tree) -> jax.Array:
        losses = jax.jit(functools.partial(row_losses, objective, like, chunk))

        def product_at(at: jax.Array, is_used: jax.Array) -> jax.Array:
            here = losses(at)
            factors = trees.safe_divide(0.25, is_used * here)
            # The sum is Σ (Δr)² to second order, so its Hessian lacks the residuals' curvature.
            gradient = jax.grad(lambda x: jnp.sum(factors * (losses(x) - here) ** 2))
            return hessian_times(gradient, at, columns)

        # A residual of zero hides its row of the Jacobian, which a point nearby shows.
        is_hidden = losses(point) < jnp.finfo(point.dtype).tiny ** 0.9
        pattern = jnp.cos(jnp.arange(len(point), dtype=point.dtype))
        nearby = point + jnp.finfo(point.dtype).eps ** 0.5 * (abs(point) + (point == 0)) * pattern
        of_hidden = only_if(is_hidden.any(), lambda: product_at(nearby, is_hidden), 0 * columns)
        return product_at(point, ~is_hidden) + of_hidden

    return summed_over_chunks(of_chunk, batch, size)


def gauss_newton_times(problem: Problem, point: Any, columns: Any) -> Any:
    """2·JᵀJ/n times the columns, for the Jacobian J of the weighted residuals."""
    term = problem.terms[0]
    known = term.objective, problem.like, problem.cast(point), problem.cast(columns)
    size = term.chunk_size_for(columns.shape[1])
    total = summed_over_batches(lambda x: _gauss_newton_times(*known, x, size), batches_of(term))
    return total / term.num_samples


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
    """Whether the first rows' losses behave as squared residuals do. `units` scale the params.

    Any positive loss is the square of something, so three properties of a residual are tested.
    First, a step can take it to zero, which is not so for a likelihood or a loss with a ridge.
    Second, a nonlinear model makes some rows' curvatures higher than a square's and others lower,
    while a robust loss such as Huber's only makes them lower. Third, across its own gradient one
    residual's square bends either way or not at all, while a sum of several always bends upwards.
    """
    batch, objective = next(batches_of(problem.terms[0])), problem.terms[0].objective
    most = int(np.clip(_TESTED_NUMBERS // real_size(problem.like), 16, _TESTED_ROWS))
    indices = None if count_rows(batch) <= most or is_indivisible(batch) else np.arange(most)
    arrays = problem.cast(point), problem.cast(units)
    found = on_host(_along_own_steps(objective, problem.like, batch, indices, *arrays))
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
