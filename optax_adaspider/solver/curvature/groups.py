"""What random groups of rows show of a loss's curvature and noise, and what no rows show of it.

No row's own gradient is needed, so a sweep costs three passes however many params there are.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, finite_or_zero
from optax_adaspider._core.compile import (
    DENSE_ROWS,
    ONE_THREAD,
    QUICK_BUILD,
    SHORT_AXES,
    filtered_jit,
)
from optax_adaspider._core.hessians import gradient_and_product
from optax_adaspider._core.layout import from_vector, real_size, to_host, to_vector
from optax_adaspider._core.programs import if_it_lowers
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.data.compressed import compressed_batches
from optax_adaspider.data.rows import count_rows, with_room_for, with_room_for_any, without_rows
from optax_adaspider.data.sparse import entries_per_row
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.full import DEFAULT_CHUNK_SIZE
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.parallel import in_threads
from optax_adaspider.solver.checks.probe import Flaw
from optax_adaspider.solver.curvature.moments import evaluate, on_host
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.term import Term

SWEEP_PASSES = 3
_LEAST_COUPLED_ROWS = 16
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_PARAM = 2**19, 256
_BLOCK_BYTES, _BLOCKS_FOR_THREADS = 2**23, 8


class Sweep(NamedTuple):
    """One row for each group.

    Attributes:
        noise: a matrix E, such that EᵀE estimates the covariance of the mean loss's gradient.
        products: the group's share of the Hessian, without the ridge, times the group's probe.
    """

    noise: Any
    products: Any


def _by_leaf(vector: jax.Array, like: Tree) -> list[jax.Array]:
    """XLA is slow to join large leaves, and sees that it need not if they are split again."""
    return jnp.split(vector, np.cumsum(list(map(real_size, jax.tree.leaves(like))))[:-1])


def _of_groups(
    objective: Objective, like: Tree, point: Any, ridge: Any, probes: Any, data: Tree, groups: Tree
) -> Tree:
    """Each group's mean gradient, and its Hessian times its probe, as lists of flat leaves.

    `groups` has an axis for the groups and one for their chunks. It holds indices into `data`, or
    without `data` the rows themselves.
    """

    def of_chunk(probe: jax.Array, chunk: Tree) -> Tree:
        rows = chunk if data is None else sharding.take_batch(data, chunk)
        gradient, product = gradient_and_product(
            lambda x: evaluate(objective, like, x, rows)[:-2], point, probe
        )
        of_ridge = objective.weigh(_by_leaf(ridge * probe, like), rows)
        return _by_leaf(gradient, like), trees.subtract(_by_leaf(product, like), of_ridge)

    def of_group(probe: jax.Array, chunks: Tree) -> Tree:
        if (count := len(jax.tree.leaves(chunks)[0])) == 1:
            return of_chunk(probe, jax.tree.map(lambda leaf: leaf[0], chunks))

        def add(total: Tree, chunk: Tree) -> tuple[Tree, None]:
            return trees.add(total, trees.scale(1 / count, of_chunk(probe, chunk))), None

        return jax.lax.scan(add, (_by_leaf(0 * point, like),) * 2, chunks)[0]

    return jax.lax.map(lambda group: of_group(*group), (probes, groups))


_of_dense_groups, _of_sparse_groups, _of_groups_in_thread = (
    filtered_jit(_of_groups, x) for x in (DENSE_ROWS, SHORT_AXES, ONE_THREAD)
)


def _in_blocks(term: Term, like: Tree, point: Any, ridge: Any, *by_group: Any) -> list[Any]:
    """`_of_groups`, a few groups at a time, so that the device holds no copy of all the results."""
    (probes, batch, groups), has_threads = by_group, term.on_cores is not None
    compiled = _of_sparse_groups if entries_per_row(batch) else _of_dense_groups
    if has_tracers((batch, point)):
        return [
            jnp.concatenate(x, 1) for x in compiled(term.objective, like, point, ridge, *by_group)
        ]
    if term.compressed is not None:
        groups = jax.tree.map(
            lambda *x: np.stack(x)[:, None], *compressed_batches(batch, groups[:, 0])
        )
        batch, compiled = None, _of_dense_groups
    count, results = len(probes), [np.empty(probes.shape), np.empty(probes.shape)]
    size = -(-count // max(probes.nbytes // _BLOCK_BYTES, _BLOCKS_FOR_THREADS * has_threads, 1))
    compiled = _of_groups_in_thread if has_threads else compiled
    if size < count:
        point, ridge = jax.device_put((point, ridge))

    def started(first: int) -> tuple[slice, Tree]:
        own = slice(min(first, count - size), min(first + size, count))
        rows = jax.tree.map(lambda leaf: leaf[own], groups)
        return own, compiled(term.objective, like, point, ridge, probes[own], batch, rows)

    def store(own: slice, found: Tree) -> None:
        for whole, leaves in zip(results, found, strict=True):
            np.concatenate(list(map(to_host, leaves)), 1, out=whole[own])

    def finish(first: int) -> None:
        store(*started(first))

    first, others = started(0), range(size, count, size)
    _ = in_threads(finish, others) if has_threads else list(map(finish, others))
    store(*first)
    return results


def _of_batch(
    term: Term, like: Tree, point: Any, ridge: Any, probes: Any, batch: Tree, order: np.ndarray
) -> Sweep:
    """`order` holds the batch's rows, or a sample of them, in a random order."""
    count, rows = len(probes), count_rows(batch, "batch")
    width, chunks = -(-len(order) // count), 1
    if term.objective.is_mean is True and term.compressed is None:
        chunks = -(-width // max(term.on_cores or term.chunk_size, DEFAULT_CHUNK_SIZE))
    # Some rows are taken twice, so that none is left out.
    indices = np.resize(order, (count, chunks, -(-width // chunks)))
    if term.objective.is_mean is False:  # Each group must be a small data set of the same kind.
        indices = np.sort(
            np.resize(indices, (count, 1, min(max(width, _LEAST_COUPLED_ROWS), rows)))
        )
    if has_tracers((batch, point)):
        batch = with_room_for_any(batch, indices.shape[-1])
    else:
        batch = with_room_for(batch, indices)
    noise, products = _in_blocks(term, like, point, ridge, probes, batch, indices)
    # A group has only its own rows' share of a sum.
    factor = rows / indices[0].size if term.finding.flaw is Flaw.SUM else 1
    # Taking the first away before the mean leaves an exact zero where all groups agree.
    noise -= noise[:1].copy()
    noise -= noise.mean(0, keepdims=True)
    noise *= factor * (indices[0].size / (count - 1) / rows) ** 0.5
    products *= factor / count
    return Sweep(noise, products)


def _batches_of(term: Term) -> Iterator[Tree]:
    return term.data.sweep(term.chunk_size) if term.data.is_streamed else iter([term.data.rows])


def _sweep_of(
    term: Term, like: Tree, shuffled: Callable[[int], Any], point: Any, ridge: Any, probes: Any
) -> Sweep:
    total, first = None, 0
    for batch in _batches_of(term):
        rows = count_rows(batch, "batch")
        order = shuffled(rows)
        if rows == term.num_samples:
            total = _of_batch(term, like, point, ridge, probes, batch, order)
            continue
        count = max(-(-len(probes) * rows // term.num_samples), 2)
        groups, first = (first + np.arange(count)) % len(probes), first + count
        found = _of_batch(term, like, point, ridge, probes[groups], batch, order)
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
        return _by_leaf(if_it_lowers(gradient), like)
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
            return self._generator.integers(
                rows, size=math.ceil(self.share * rows), dtype=np.uint32
            )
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
