"""Counts and reads the rows of a pytree of arrays and sparse rows."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.sparse import (
    PaddedRows,
    RaggedRows,
    emptied,
    is_jax_sparse,
    is_sparse,
    padded_pool,
    power_of_two,
)
from optax_adaspider.data.values import refuse_non_numbers


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def count_rows(data: Tree, name: str = "data") -> int:
    """The length of the leading axis that all leaves share."""
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data, is_sparse):
        place = name + jax.tree_util.keystr(path)
        if not (is_array(leaf) or is_sparse(leaf)):
            raise TypeError(
                f"{place} is a {type(leaf).__name__}, not an array. Give a pytree of arrays, "
                "sparse matrices or frames, as in (features, labels), or a loader of such batches."
            )
        if isinstance(leaf, np.ndarray):
            refuse_non_numbers(leaf, place)
        if not leaf.shape:
            raise ValueError(
                f"{place} is a scalar, but every leaf needs a leading sample axis. Keep that axis "
                "for a single sample (x[i:i + 1]), and pass constants as extra arguments."
            )
        lengths[place] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{place} has {length}" for place, length in lengths.items())
        raise ValueError(
            f"The leaves of {name} have unequal lengths: {listed}. Every leaf needs one row per "
            "sample; pass anything else as an extra argument."
        )
    rows = next(iter(lengths.values()), 0)
    if rows == 0:
        raise ValueError(f"{name} is empty. Give at least one sample.")
    return rows


def bytes_of(data: Tree) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(data))


def is_ragged(data: Tree) -> bool:
    return any(isinstance(node, RaggedRows) for node in jax.tree.leaves(data, is_sparse))


def is_indivisible(data: Tree) -> bool:
    """Whether a leaf is a flat BCOO, whose rows cannot be taken in a shape known in advance."""
    return any(map(is_jax_sparse, jax.tree.leaves(data, is_sparse)))


def map_rows(function: Callable[[Any], Any], data: Tree) -> Tree:
    """Applies `function` to each array that has one row per sample."""

    def apply(node: Any) -> Any:
        if is_jax_sparse(node):
            raise ValueError(
                "Compiled code cannot take rows from a traced, flat sparse matrix. Batch it by "
                "rows outside: matrix.update_layout(n_batch=1, on_inefficient=None)."
            )
        if isinstance(node, RaggedRows):
            return dataclasses.replace(
                node, starts=function(node.starts), counts=function(node.counts)
            )
        return jax.tree.map(function, node)

    return jax.tree.map(apply, data, is_leaf=is_sparse)


def without_rows(batch: Tree) -> Tree:
    def empty(node: Any) -> Any:
        return emptied(node) if is_sparse(node) else jnp.zeros((0, *node.shape[1:]), node.dtype)

    return jax.tree.map(empty, batch, is_leaf=is_sparse)


def map_ragged(function: Callable[[RaggedRows], Any], data: Tree) -> Tree:
    def apply(node: Any) -> Any:
        return function(node) if isinstance(node, RaggedRows) else node

    return jax.tree.map(apply, data, is_leaf=is_sparse)


def with_room_for(data: Tree, batches: Any) -> Tree:
    """Sets the `capacity` of ragged rows so that it holds any batch `batches[..., :]`.

    This must be called before rows are taken. A capacity of up to four times the need is kept,
    which avoids compiling again.
    """

    def fit(node: RaggedRows) -> RaggedRows:
        needed = power_of_two(np.asarray(node.counts)[batches].sum(-1, dtype=np.int64).max())
        is_kept = needed <= node.capacity <= 4 * needed
        return node if is_kept else dataclasses.replace(node, capacity=needed)

    return map_ragged(fit, data)


def with_largest_rows_known(data: Tree) -> Tree:
    """Records the length of the longest ragged row, for `with_room_for_any`, before tracing."""
    return map_ragged(lambda x: dataclasses.replace(x, longest=int(np.max(x.counts))), data)


def with_room_for_any(data: Tree, batch_size: int) -> Tree:
    """As `with_room_for`, where the batch is traced and so may repeat the longest row."""

    def fit(node: RaggedRows) -> RaggedRows:
        if batch_size * node.longest > 4 * node.capacity:
            raise ValueError(
                f"One sparse row has {node.longest} entries, and solve must keep room for "
                f"{batch_size} such rows. Lower batch_size, or use minimize, which sizes batches."
            )
        return dataclasses.replace(node, capacity=batch_size * node.longest)

    return map_ragged(fit, data)


def with_room_for_distinct(data: Tree, batch_size: int) -> Tree:
    """As `with_room_for_any`, for batches that repeat no row and so fit the room of all rows."""
    return map_ragged(
        lambda x: dataclasses.replace(x, capacity=min(batch_size * x.longest, x.capacity)), data
    )


def slice_rows(data: Tree, chunk_size: int) -> Iterator[Tree]:
    for start in range(0, count_rows(data, "batch"), chunk_size):
        rows = slice(start, start + chunk_size)
        yield map_rows(operator.itemgetter(rows), with_room_for(data, rows))


def join_rows(batches: list[Tree]) -> Tree:
    """Concatenates batches on the host. They must all have the same `row_layout`."""

    def join(first: Any, *others: Any) -> Any:
        nodes = (first, *others)
        if not isinstance(first, RaggedRows):
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *nodes)
        pools = {id(node.values): node for node in nodes}
        sizes = [len(node.values) for node in pools.values()]
        offsets = dict(zip(pools, np.cumsum([0, *sizes[:-1]], dtype=np.int32), strict=True))
        starts = np.concatenate([node.starts + offsets[id(node.values)] for node in nodes])
        joined = dataclasses.replace(
            first, starts=starts, counts=np.concatenate([node.counts for node in nodes])
        )
        if len(pools) == 1:
            return joined
        values = padded_pool(np.concatenate([node.values for node in pools.values()]))
        columns = padded_pool(np.concatenate([node.columns for node in pools.values()]))
        return dataclasses.replace(joined, values=values, columns=columns)

    return jax.tree.map(join, *batches, is_leaf=is_sparse)


def row_layout(batch: Tree) -> Any:
    nodes, structure = jax.tree.flatten(batch, is_sparse)
    widths = tuple(
        node.values.shape[1:] if isinstance(node, PaddedRows) else None for node in nodes
    )
    return structure, widths, tuple(np.shape(node)[1:] for node in nodes)
