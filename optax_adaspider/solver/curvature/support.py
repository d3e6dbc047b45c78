"""How many rows or clusters decide each param, and whether the Hessian holds over its error.

Each param is moved by about a standard error either way, and the others follow as their
covariances say. The rows' curvatures along that move show which of them decide the param.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import finite_or_zero
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.hessians import first_that_traces, on_columns
from optax_adaspider._core.layout import from_vector, names_of
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.curvature.kinds import Estimate
from optax_adaspider.solver.curvature.moments import chunk_of, evaluate, for_each_row
from optax_adaspider.solver.curvature.rows import by_chunk
from optax_adaspider.solver.curvature.whitening import Whitening
from optax_adaspider.solver.problem import Problem

# With so many equal rows, the sandwich's 95 % interval for their mean covers it 90 % of the time.
_FEWEST_ROWS = 10
# A sandwich's error is off by the same share as its Hessian.
_MOST_CHANGE = 0.3
_FOR_ROWS = "Merge rare levels, transform a skewed column, or widen a narrow Huber loss."
_FOR_CLUSTERS = "Use more clusters, or the wild cluster bootstrap."


@filtered_jit
def _curvatures(
    objective: Objective, like: Tree, batch: Tree, indices: Any, point: Any, moves: Any
) -> jax.Array:
    """For each move, a column of the rows' curvatures at the point, and then over the move."""
    chunk = chunk_of(batch, indices)

    def losses(x: jax.Array) -> jax.Array:
        params = from_vector(x, like)
        return for_each_row(
            lambda row: objective.weigh(objective.value(params, row)[0], row), chunk
        )

    def slopes(x: jax.Array, move: jax.Array) -> jax.Array:
        return jax.jvp(losses, (x,), (move,))[1]

    def in_forward_mode(move: jax.Array) -> jax.Array:
        ends = jax.lax.map(lambda x: slopes(x, move), jnp.stack([point + move, point - move]))
        at_point = jax.jvp(lambda x: slopes(x, move), (point,), (move,))[1]
        return jnp.concatenate([at_point, (ends[0] - ends[1]) / 2])

    def from_gradients(move: jax.Array) -> jax.Array:
        def change(row: Tree) -> jax.Array:
            ends = (evaluate(objective, like, point + x, row)[:-2] for x in (move, -move))
            return jnp.sum(jnp.subtract(*ends) * move) / 2

        return jnp.tile(for_each_row(change, chunk), 2)

    return first_that_traces(
        lambda: on_columns(in_forward_mode, moves), lambda: jax.lax.map(from_gradients, moves.T).T
    )


def _count_and_total(
    problem: Problem, point: Any, moves: Any, weights: list[float], codes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each move, the rows or clusters that give the Hessian, and the curvature over the move.

    The last item is the standard deviation of that curvature's difference from the Hessian's.
    The effective number is (Σ s)²/Σ s² for shares s, which is exact if all shares are equal.
    """
    total, squares, over_move, spread = np.zeros((4, len(point)))
    by_cluster = np.zeros((0 if codes is None else codes.max() + 1, len(point)))
    for term, weight in zip(problem.terms, weights, strict=True):
        start = 0
        for found in by_chunk(term, problem.like, _curvatures, point, moves):
            shares, changes = np.split(found / weight, 2)
            total, squares = total + shares.sum(0), squares + (shares**2).sum(0)
            over_move += changes.sum(0)
            spread += ((changes - shares) ** 2).sum(0)
            if codes is not None:
                np.add.at(by_cluster, codes[start : (start := start + len(shares))], shares)
    squares = squares if codes is None else (by_cluster**2).sum(0)
    return total**2 / squares, over_move, spread**0.5


def doubts(
    problem: Problem,
    kind: str,
    codes: np.ndarray | None,
    point: np.ndarray,
    found: Estimate,
    whitened: Whitening,
    weights: list[float],
) -> tuple[np.ndarray, list[str]]:
    """A mask of the params whose errors cannot be trusted, and why. `weights` are the terms'."""
    moves = whitened.basis @ found.inverse @ whitened.basis.T
    moves = finite_or_zero(moves * (found.variance / moves.diagonal())[None] ** 0.5)
    # Each move is taken as the params' dtype will round it.
    moves = (point[:, None] + moves).astype(trees.real_dtype(problem.like)) - point[:, None]
    count, measured, spread = _count_and_total(problem, point, moves, weights, codes)
    within = whitened.inverse @ moves
    of_loss, own = ((within * (x @ within)).sum(0) for x in (found.hessian, whitened.of_penalty))
    # The rows' own differences count too, because their sum may be small by chance.
    change, is_moved = (abs(measured - of_loss) + 2 * spread) / (of_loss + own), of_loss + own > 0
    is_unsteady = is_moved & ~(change <= _MOST_CHANGE)
    # If the Hessian fails most params, it fits the rest only by chance.
    is_unsteady = is_moved if 2 * is_unsteady.sum() > is_moved.sum() else is_unsteady
    # A likelihood's Hessian takes the noise from the model, and not from the rows.
    is_thin = is_moved & (count < _FEWEST_ROWS) & (kind == "sandwich")
    messages = []
    if is_unsteady.any():
        messages.append(
            f"The standard errors of {names_of(problem.like, 1.0 * is_unsteady)} cannot be "
            "trusted: over one standard error, the loss does not curve as its Hessian says. With a "
            "quantile or narrow Huber loss, a few rows or a ridge alone give the Hessian. Use a "
            "smoother loss, or the bootstrap."
        )
    if is_thin.any():
        units, advice = ("rows", _FOR_ROWS) if codes is None else ("clusters", _FOR_CLUSTERS)
        messages.append(
            f"The standard errors of {names_of(problem.like, 1.0 * is_thin)} may be far too "
            f"small: too few {units} decide them, in effect as few as {count[is_thin].min():.2g}, "
            f"where the sandwich needs {_FEWEST_ROWS}. {advice}"
        )
    return is_unsteady | is_thin, messages
