"""The gradients and Hessian-vector products of groups of one batch's rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import DENSE_ROWS, ONE_THREAD, SHORT_AXES, filtered_jit
from optax_adaspider._core.hessians import gradient_and_product
from optax_adaspider._core.layout import split_by_leaf, to_host
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.data.compressed import compressed_batches
from optax_adaspider.data.rows import count_rows, with_room_for, with_room_for_distinct
from optax_adaspider.data.sparse import entries_per_row
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.full import DEFAULT_CHUNK_SIZE
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.parallel import in_threads
from optax_adaspider.solver.checks.probe import Flaw
from optax_adaspider.solver.curvature.moments import evaluate
from optax_adaspider.solver.term import Term

_LEAST_COUPLED_ROWS = 16
# One call gives about this many bytes of results, or with threads at most an eighth of them.
_BLOCK_BYTES, _BLOCKS_FOR_THREADS = 2**23, 8
# Compressing more groups than this would take longer than it saves.
_MOST_COMPRESSED_GROUPS = 128


class Sweep(NamedTuple):
    """One row for each group.

    Attributes:
        noise: a matrix E, such that EᵀE estimates the covariance of the mean loss's gradient.
        products: the group's share of the Hessian, without the ridge, times the group's probe.
    """

    noise: Any
    products: Any


def _of_groups(
    objective: Objective, like: Tree, point: Any, ridge: Any, probes: Any, data: Tree, groups: Tree
) -> Tree:
    """Each group's mean gradient, and its Hessian times its probe, as lists of flat leaves.

    `groups` has an axis for the groups and one for their chunks. It holds indices into `data`, or
    without `data` the rows themselves.
    """

    def of_chunk(probe: jax.Array, chunk: Tree) -> Tree:
        rows = chunk if data is None else sharding.take_batch(data, chunk)
        both = gradient_and_product(lambda x: evaluate(objective, like, x, rows)[:-2], point, probe)
        # XLA is slow to join large leaves, and sees that it need not if they are split again.
        gradient, product, of_ridge = (split_by_leaf(x, like) for x in (*both, ridge * probe))
        return gradient, trees.subtract(product, objective.weigh(of_ridge, rows))

    def of_group(probe: jax.Array, chunks: Tree) -> Tree:
        if (count := len(jax.tree.leaves(chunks)[0])) == 1:
            return of_chunk(probe, jax.tree.map(lambda leaf: leaf[0], chunks))

        def add(total: Tree, chunk: Tree) -> tuple[Tree, None]:
            return trees.add(total, trees.scale(1 / count, of_chunk(probe, chunk))), None

        return jax.lax.scan(add, (split_by_leaf(0 * point, like),) * 2, chunks)[0]

    return jax.lax.map(lambda group: of_group(*group), (probes, groups))


_of_dense_groups, _of_sparse_groups, _of_groups_in_thread = (
    filtered_jit(_of_groups, x) for x in (DENSE_ROWS, SHORT_AXES, ONE_THREAD)
)


def _in_blocks(
    term: Term, like: Tree, point: Any, ridge: Any, probes: Any, batch: Tree, groups: Tree
) -> list[Any]:
    """`_of_groups`, a few groups at a time, so that the device holds no copy of all the results."""
    compiled = _of_sparse_groups if entries_per_row(batch) else _of_dense_groups
    if has_tracers((batch, point)):
        found = compiled(term.objective, like, point, ridge, probes, batch, groups)
        return [jnp.concatenate(leaves, 1) for leaves in found]
    if has_threads := term.on_cores is not None:
        compiled = _of_groups_in_thread
    count, results = len(probes), [np.empty(probes.shape), np.empty(probes.shape)]
    size = -(-count // max(probes.nbytes // _BLOCK_BYTES, _BLOCKS_FOR_THREADS * has_threads, 1))
    if size < count:
        point, ridge = jax.device_put((point, ridge))

    def started(first: int) -> Tree:
        # The last block is filled up from the first groups, so that all have one shape.
        own = (
            np.s_[first : first + size]
            if first + size <= count
            else np.arange(first, first + size) % count
        )
        rows = jax.tree.map(lambda leaf: leaf[own], groups)
        return compiled(term.objective, like, point, ridge, probes[own], batch, rows)

    def stored(first: int, found: Tree) -> Tree:
        for whole, leaves in zip(results, found, strict=True):
            parts = [to_host(leaf)[: count - first] for leaf in leaves]
            np.concatenate(parts, 1, out=whole[first : first + size])
        return ()

    def finished(first: int) -> Tree:
        return stored(first, started(first))

    of_first, others = started(0), range(size, count, size)  # That compiles it in this thread.
    if has_threads:
        in_threads(finished, others)
    else:
        for first in others:
            finished(first)
    stored(0, of_first)
    return results


def _grouped(
    term: Term, batch: Tree, order: np.ndarray, count: int, point: Any
) -> tuple[Tree, Tree, int]:
    """The `data` and `groups` of `_of_groups`, and the number of rows in a group."""
    width, chunks = -(-len(order) // count), 1
    is_compressed = term.compressed is not None and count <= _MOST_COMPRESSED_GROUPS
    if term.objective.is_mean is True and not is_compressed:
        chunks = -(-width // max(term.on_cores or term.chunk_size, DEFAULT_CHUNK_SIZE))
    # Some rows are taken twice, so that none is left out.
    indices = np.resize(order, (count, chunks, -(-width // chunks)))
    if term.objective.is_mean is False:  # Each group must be a small data set of the same kind.
        width = min(max(width, _LEAST_COUPLED_ROWS), len(order))
        indices = np.sort(np.resize(indices, (count, 1, width)))
    if has_tracers((batch, point)):
        return with_room_for_distinct(batch, indices.shape[-1]), indices, indices[0].size
    if is_compressed:
        groups = compressed_batches(batch, indices[:, 0])
        return None, jax.tree.map(lambda *leaves: np.stack(leaves)[:, None], *groups), width
    return with_room_for(batch, indices), indices, indices[0].size


def sweep_of_batch(
    term: Term, like: Tree, point: Any, ridge: Any, probes: Any, batch: Tree, order: np.ndarray
) -> Sweep:
    """`order` holds the batch's rows, or a sample of them, in a random order."""
    count, rows = len(probes), count_rows(batch, "batch")
    data, groups, width = _grouped(term, batch, order, count, point)
    noise, products = _in_blocks(term, like, point, ridge, probes, data, groups)
    # A group has only its own rows' share of a sum.
    factor = rows / width if term.finding.flaw is Flaw.SUM else 1
    # Taking the first away before the mean leaves an exact zero where all groups agree.
    noise -= noise[:1].copy()
    noise -= noise.mean(0, keepdims=True)
    noise *= factor * (width / (count - 1) / rows) ** 0.5
    products *= factor / count
    return Sweep(noise, products)
