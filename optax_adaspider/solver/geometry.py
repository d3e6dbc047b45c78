"""How a step of L-BFGS moves a point, and what its slope is, under each kind of penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties.base import Penalty, flat_pieces, has_pieces
from optax_adaspider.solver.curvature.faces import subgradient_at
from optax_adaspider.solver.curvature.moments import on_host
from optax_adaspider.solver.curvature.preconditioner import Preconditioner
from optax_adaspider.solver.problem import Problem

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
# Shares of the preconditioner: the step size γ of a proximal map, and that of a gradient mapping.
_PROX_SHARE, _SHORT_SHARE = 0.3, 1e-4
_MOST_ROUNDS, _DAMPING = 100, 1e-12


class Iterate(NamedTuple):
    """A point, with the loss and its gradient.

    Attributes:
        value, slope: the same with the penalty. The slope is a subgradient.
        is_free: the entries that the penalty does not hold, or None if there is no penalty.
    """

    point: np.ndarray
    loss: float
    gradient: np.ndarray
    value: float
    slope: np.ndarray
    is_free: Any = None


class Smooth:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def first(self, point: np.ndarray, evaluate: Evaluate) -> Iterate:
        loss, gradient = evaluate(point)
        return Iterate(point, loss, gradient, loss, gradient)

    def moved(self, now: Iterate, step: np.ndarray, evaluate: Evaluate) -> Iterate:
        return self.first(on_host(self._problem.cast(now.point + step)), evaluate)

    def secant_pair(self, old: Iterate, new: Iterate) -> tuple[np.ndarray, np.ndarray]:
        return new.point - old.point, new.gradient - old.gradient

    def rise_by_slopes(self, old: Iterate, new: Iterate) -> float:
        step = new.point - old.point
        return float(old.slope @ step + new.slope @ step) / 2

    def on_free_entries(self, step: np.ndarray, now: Iterate) -> np.ndarray:
        """Turns M⁻¹·g into the same for the part of M that the penalty leaves free."""
        return step

    def has_basis(self, now: Iterate) -> np.ndarray | None:
        """The entries that a preconditioner may mix; None for all."""
        return now.is_free

    def adapted(self, metric: Preconditioner) -> Preconditioner:
        return metric


@filtered_jit
def _within_orthant(penalty: Penalty, like: Tree, point: Any, slope: Any, step: Any) -> jax.Array:
    pieces = flat_pieces(penalty, like)
    assert pieces is not None
    return pieces.within_orthant(point, slope, point + step)


class Orthant(Smooth):
    """L1 terms and bounds. A step moves the free entries, each as far as a kink or a bound."""

    _short_step: float | None = None
    _block = np.zeros(0, int)

    def first(self, point: np.ndarray, evaluate: Evaluate) -> Iterate:
        (loss, gradient), problem = evaluate(point), self._problem
        found = subgradient_at(
            problem.penalty, problem.like, *map(problem.cast, (point, gradient)), self._short_step
        )
        own, slope = on_host(found[:2])
        return Iterate(point, loss, gradient, loss + float(own), slope, np.asarray(found[2]))

    def _reached(self, now: Iterate, step: np.ndarray) -> np.ndarray:
        problem = self._problem
        vectors = map(problem.cast, (now.point, now.slope, step))
        reached: np.ndarray = on_host(_within_orthant(problem.penalty, problem.like, *vectors))
        return reached

    def adapted(self, metric: Preconditioner) -> Preconditioner:
        self._block, self._inverse = metric.frame.layout.block, metric.inverse_on_block()
        return metric

    def _made_up_for(
        self, step: np.ndarray, is_fixed: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """The nearest step, by M, in which these entries of the dense block are as wanted."""
        if not is_fixed.any():
            return step
        own, fixed = self._inverse[np.ix_(is_fixed, is_fixed)], self._block[is_fixed]
        damping = np.diag(_DAMPING * own.diagonal() + (own.diagonal() == 0))
        step = step.copy()
        step[self._block] += self._inverse[:, is_fixed] @ np.linalg.solve(
            own + damping, (wanted - step)[fixed]
        )
        return step

    def on_free_entries(self, step: np.ndarray, now: Iterate) -> np.ndarray:
        return self._made_up_for(step, ~now.is_free[self._block], 0 * step)

    def moved(self, now: Iterate, step: np.ndarray, evaluate: Evaluate) -> Iterate:
        """Among correlated columns, the others must make up for an entry that stops early."""
        reached, cast, block = self._reached(now, step), self._problem.cast, self._block
        done, own, is_fixed = 0 * step, step, ~now.is_free
        for _ in range(_MOST_ROUNDS):
            has_stopped = (~is_fixed & (reached != cast(now.point) + cast(own)))[block]
            if not has_stopped.any():
                break
            # Follow the step to the first wall, and fix the entries that are there.
            room = np.where(has_stopped, ((reached - now.point - done) / (own - done))[block], 1)
            first = block[has_stopped & (room <= room.min() + 1e-9)]
            done += max(room.min(), 0) * (own - done)
            is_fixed[first] = True
            walls = np.where(is_fixed, reached, now.point)
            own = self._made_up_for(step, is_fixed[block], walls - now.point)
            reached = np.where(is_fixed, walls, self._reached(now, own))
        return self.first(reached, evaluate)


@filtered_jit
def _tied(penalty: Penalty, like: Tree, diagonal: Any) -> jax.Array:
    return to_vector(penalty.tie(from_vector(diagonal, like)), diagonal.dtype)


@filtered_jit
def _prox(penalty: Penalty, like: Tree, point: Any, step_sizes: Any) -> jax.Array:
    moved = penalty.prox_by_entry(from_vector(point, like), from_vector(step_sizes, like))
    return to_vector(moved, point.dtype)


class Proximal(Orthant):
    """Any other penalty. A step d leads from x to prox(x + γ·ξ + d), for the penalty's slope ξ.

    Along the penalty's smooth part that is about x + d, and at a kink or a wall it stops there.
    The preconditioner is diagonal, and equal on entries that the penalty couples.
    """

    def adapted(self, metric: Preconditioner) -> Preconditioner:
        problem = self._problem
        diagonal = 1 / np.where(metric.inverses > 0, metric.inverses, np.inf)
        tied = on_host(_tied(problem.penalty, problem.like, problem.cast(diagonal)))
        inverses = 1 / np.where(tied > 0, tied, tied.max() or 1)
        self._step_sizes, self._short_step = _PROX_SHARE * inverses, _SHORT_SHARE * inverses.min()
        return metric._replace(inverses=inverses * (tied > 0))

    def has_basis(self, now: Iterate) -> np.ndarray:
        return np.zeros(len(now.point), bool)

    def _reached(self, now: Iterate, step: np.ndarray) -> Any:
        problem, target = self._problem, now.point + self._step_sizes * (now.slope - now.gradient)
        vectors = map(problem.cast, (target + step, self._step_sizes))
        return on_host(_prox(problem.penalty, problem.like, *vectors))

    def secant_pair(self, old: Iterate, new: Iterate) -> tuple[np.ndarray, np.ndarray]:
        return new.point - old.point, new.slope - old.slope  # With the penalty's own curvature.


def geometry_of(problem: Problem) -> Smooth:
    if problem.penalty is None:
        return Smooth(problem)
    return (Orthant if has_pieces(problem.penalty, problem.like) else Proximal)(problem)
