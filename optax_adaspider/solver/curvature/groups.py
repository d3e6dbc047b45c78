"""What random groups of rows show of a loss's curvature and noise, and what no rows show of it.

No row's own gradient is needed, so a sweep costs three passes however many params there are.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.branching import array_module, finite_or_zero
from optax_adaspider._core.compile import QUICK_BUILD, filtered_jit
from optax_adaspider._core.layout import from_vector, split_by_leaf, to_vector
from optax_adaspider._core.programs import if_it_lowers
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import count_rows, without_rows
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.curvature.moments import on_host
from optax_adaspider.solver.curvature.sweep import Sweep, sweep_of_batch
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.term import Term

SWEEP_PASSES = 3
# A sample of tall data has so many rows, or so many for each param if that is more.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_PARAM = 2**19, 256


def _batches_of(term: Term) -> Iterator[Tree]:
    return term.data.sweep(term.rows_per_read) if term.data.is_streamed else iter([term.data.rows])


def _sweep_of(
    term: Term, like: Tree, shuffled: Callable[[int], Any], point: Any, ridge: Any, probes: Any
) -> Sweep:
    total, first = None, 0
    for batch in _batches_of(term):
        order = shuffled(rows := count_rows(batch, "batch"))
        if rows == term.num_samples:
            total = sweep_of_batch(term, like, point, ridge, probes, batch, order)
            continue
        count = max(-(-len(probes) * rows // term.num_samples), 2)
        groups, first = (first + np.arange(count)) % len(probes), first + count
        found = sweep_of_batch(term, like, point, ridge, probes[groups], batch, order)
        total = total or Sweep(np.zeros(probes.shape), np.zeros(probes.shape))
        for whole, own in zip(total, found, strict=True):
            whole[groups] += rows / term.num_samples * own
    assert total is not None
    return total


@functools.partial(filtered_jit, cpu_options=QUICK_BUILD)
def _gradient_on_no_rows(objective: Objective, like: Tree, point: Any, batch: Tree) -> Tree:
    def gradient() -> jax.Array:
        found = objective.value_and_grad(from_vector(point, like), without_rows(batch))[1]
        return to_vector(found, point.dtype)

    try:
        return split_by_leaf(if_it_lowers(gradient), like)  # XLA is slow to join large leaves.
    except Exception:  # A loss may refuse an empty batch in any way.
        return [jnp.zeros_like(point)]


def _ridge_of(term: Term, problem: Problem, point: Any) -> Any:
    """Two long, random moves give the same curvature only where it is constant and diagonal."""
    batch, generator = next(_batches_of(term)), np.random.default_rng(0)
    shares = generator.uniform(1, 2, (2, len(point))).astype(point.dtype)
    moves = [0 * point, (1 + abs(point)) * shares[0], -(1 + abs(point)) * shares[1]]
    found = (
        on_host(_gradient_on_no_rows(term.objective, problem.like, problem.cast(point + x), batch))
        for x in moves
    )
    here, ahead, behind = (array_module(*leaves).concatenate(leaves) for leaves in found)
    first, second = (ahead - here) / moves[1], (behind - here) / moves[2]
    return finite_or_zero(first * (abs(first - second) < problem.epsilon**0.5 * first))


class Groups:
    """Sweeps over a problem's rows.

    Attributes:
        ridge: each entry's curvature from a ridge term, which is what a batch of no rows leaves.
        share: that of the rows which a sweep takes. It is less than 1 only for very tall data.
    """

    def __init__(self, problem: Problem, point: Any, may_sample: bool = False) -> None:
        enough = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_PARAM * len(point))
        share = enough / min(term.num_samples for term in problem.terms)
        self.share = share if may_sample and problem.objective.is_mean and share < 0.5 else 1.0
        self._problem, self._generator = problem, np.random.default_rng(0)
        self._ridges = [_ridge_of(term, problem, point) for term in problem.terms]
        self.ridge: Any = sum(self._ridges)
        self._order = np.zeros(0, np.uint32)

    def _shuffled(self, rows: int) -> np.ndarray:
        """A random shift of the last order gives new groups, much faster than a new shuffle."""
        if self.share < 1:
            return self._generator.integers(rows, size=math.ceil(self.share * rows), dtype="uint32")
        if len(self._order) != rows:
            self._order = self._generator.permutation(np.arange(rows, dtype=np.uint32))
        shifted = self._order + self._generator.integers(rows, dtype=np.uint32)
        return np.minimum(shifted, shifted - np.uint32(rows))  # A negative number wraps round.

    def sweep(self, point: Any, probes: Any) -> Sweep:
        problem, cast = self._problem, self._problem.cast
        first, *others = (
            _sweep_of(term, problem.like, self._shuffled, cast(point), cast(ridge), cast(probes))
            for term, ridge in zip(problem.terms, self._ridges, strict=True)
        )
        return Sweep(
            *(sum(rest, own) if rest else own for own, *rest in zip(first, *others, strict=True))
        )
