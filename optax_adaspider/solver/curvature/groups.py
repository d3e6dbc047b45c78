"""What random groups of rows show of a loss's curvature and noise, and what no rows show of it.

No row's own gradient is needed, so a sweep costs three passes however many params there are.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.branching import finite_or_zero
from optax_adaspider._core.compile import DENSE_ROWS, QUICK_BUILD, SHORT_AXES, filtered_jit
from optax_adaspider._core.hessians import gradient_and_product
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.programs import if_it_lowers
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.data.rows import count_rows, with_room_for, with_room_for_any, without_rows
from optax_adaspider.data.sparse import entries_per_row
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.checks.probe import Flaw
from optax_adaspider.solver.curvature.moments import evaluate, on_host
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.term import Term

SWEEP_PASSES = 3
_LEAST_COUPLED_ROWS = 16


class Sweep(NamedTuple):
    """One row for each group.

    Attributes:
        noise: a matrix E, such that EᵀE estimates the covariance of the mean loss's gradient.
        products: the group's share of the Hessian, without the ridge, times the group's probe.
    """

    noise: Any
    products: Any


def _of_groups(
    objective: Objective, like: Tree, point: Any, ridge: Any, probes: Any, batch: Tree, rows: Any
) -> tuple[jax.Array, jax.Array]:
    def of_group(group: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        probe, own = group[0], sharding.take_batch(batch, group[1])
        gradient, product = gradient_and_product(
            lambda x: evaluate(objective, like, x, own)[:-2], point, probe
        )
        return gradient, (product - objective.weigh(ridge * probe, own)) / len(rows)

    gradients, products = jax.lax.map(of_group, (probes, rows))
    # Taking the first away before the mean leaves an exact zero where all groups agree.
    gradients -= gradients[:1]
    spread = (rows.shape[1] / (len(rows) - 1) / count_rows(batch)) ** 0.5
    return spread * (gradients - gradients.mean(0, keepdims=True)), products


_of_dense_groups, _of_sparse_groups = (
    filtered_jit(_of_groups, x) for x in (DENSE_ROWS, SHORT_AXES)
)


def _batches_of(term: Term) -> Iterator[Tree]:
    return term.batches() if term.data.is_streamed else iter([term.data.rows])


def _sweep_of(
    term: Term, like: Tree, generator: np.random.Generator, point: Any, ridge: Any, probes: Any
) -> Sweep:
    total, first = None, 0
    for batch in _batches_of(term):
        rows = count_rows(batch, "batch")
        count = max(-(-len(probes) * rows // term.num_samples), 2)
        # Some rows are taken twice, so that none is left out.
        indices = np.resize(generator.permutation(rows), (count, -(-rows // count)))
        if term.objective.is_mean is False:  # Each group must be a small data set of the same kind.
            width = min(max(indices.shape[1], _LEAST_COUPLED_ROWS), rows)
            indices = np.sort(np.resize(indices, (count, width)))
        is_compiling, indices = has_tracers((batch, point)), indices.astype(np.uint32)
        batch = (
            with_room_for_any(batch, indices.shape[1])
            if is_compiling
            else with_room_for(batch, indices)
        )
        of_groups = _of_sparse_groups if entries_per_row(batch) else _of_dense_groups
        if rows == term.num_samples:
            total = on_host(of_groups(term.objective, like, point, ridge, probes, batch, indices))
            if term.finding.flaw is Flaw.SUM:  # A group has only its own rows' share of it.
                total = tuple(rows / indices.shape[1] * each for each in total)
            continue
        groups, first = (first + np.arange(count)) % len(probes), first + count
        found = of_groups(term.objective, like, point, ridge, probes[groups], batch, indices)
        total = total or (np.zeros(probes.shape), np.zeros(probes.shape))
        for whole, own in zip(total, on_host(found), strict=True):
            whole[groups] += rows / term.num_samples * own
    assert total is not None
    return Sweep(*total)


@functools.partial(filtered_jit, cpu_options=QUICK_BUILD)
def _gradient_on_no_rows(objective: Objective, like: Tree, point: Any, batch: Tree) -> jax.Array:
    def gradient() -> jax.Array:
        found = objective.value_and_grad(from_vector(point, like), without_rows(batch))[1]
        return to_vector(found, point.dtype)

    try:
        return if_it_lowers(gradient)
    except Exception:  # A loss may refuse an empty batch in any way.
        return jnp.zeros_like(point)


def _ridge_of(term: Term, problem: Problem, point: Any) -> Any:
    """Two long, random moves give the same curvature only where it is constant and diagonal."""
    batch, generator = next(_batches_of(term)), np.random.default_rng(0)
    shares = generator.uniform(1, 2, (2, len(point))).astype(point.dtype)
    moves = [0 * point, (1 + abs(point)) * shares[0], -(1 + abs(point)) * shares[1]]
    here, ahead, behind = (
        on_host(_gradient_on_no_rows(term.objective, problem.like, problem.cast(point + x), batch))
        for x in moves
    )
    first, second = (ahead - here) / moves[1], (behind - here) / moves[2]
    return finite_or_zero(first * (abs(first - second) < problem.epsilon**0.5 * first))


class Groups:
    """Sweeps over a problem's rows.

    Attributes:
        ridge: each entry's curvature from a ridge term, which is what a batch of no rows leaves.
    """

    def __init__(self, problem: Problem, point: Any) -> None:
        self._problem, self._generator = problem, np.random.default_rng(0)
        self._ridges = [_ridge_of(term, problem, point) for term in problem.terms]
        self.ridge: Any = sum(self._ridges)

    def sweep(self, point: Any, probes: Any) -> Sweep:
        problem, cast = self._problem, self._problem.cast
        first, *others = (
            _sweep_of(term, problem.like, self._generator, cast(point), cast(ridge), cast(probes))
            for term, ridge in zip(problem.terms, self._ridges, strict=True)
        )
        return Sweep(
            *(sum(rest, own) if rest else own for own, *rest in zip(first, *others, strict=True))
        )
