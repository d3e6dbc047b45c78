"""The one place that decides what kind of data was given."""

import dataclasses
import mmap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.conversion import as_batch, converted, is_foreign
from optax_adaspider.data.loaders import rewinds_itself, sweep_beside_other_readers
from optax_adaspider.data.placement import on_device, with_own_memory
from optax_adaspider.data.rows import (
    count_rows,
    is_array,
    is_ragged,
    map_ragged,
    slice_rows,
    with_largest_rows_known,
)
from optax_adaspider.data.sources import (
    ArraySource,
    LoaderSource,
    MemoryMappedSource,
    Sampling,
    Source,
)
from optax_adaspider.data.sparse import RaggedRows, entries_per_row, is_sparse


class Dataset(Protocol):
    """Data of any kind.

    Attributes:
        arrays: all the rows, if compiled code may take them at once; else None.
        has_own_batches: the data fixes the size and order of its batches.
        ragged: all the rows, if they are in memory and some are ragged; else None.
        sparse_entries: the numbers that sparse leaves store for a row, if known; else zero.
    """

    arrays: Tree | None
    ragged: Tree | None
    has_own_batches: bool
    sparse_entries: float

    def for_many_sweeps(self) -> "Dataset":
        """The same data, on the device if it is in memory. A one-shot iterator is refused."""

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        """Every row once, in pieces of the kind's own choosing."""

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        """The batches of a run's steps."""


class InMemory:
    ragged, has_own_batches = None, False

    def __init__(self, arrays: Tree) -> None:
        self.arrays, self.sparse_entries = arrays, entries_per_row(arrays)

    def for_many_sweeps(self) -> Dataset:
        return InMemory(jax.tree.map(on_device, self.arrays))

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        return iter([self.arrays])

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        return ArraySource(self.arrays, sampling)


class OnHost:
    """Memory-mapped arrays, or ragged sparse rows, for which the host must size each batch."""

    arrays, has_own_batches = None, False

    def __init__(self, mapped: Tree) -> None:
        self._mapped, self.sparse_entries = mapped, entries_per_row(mapped)
        self.ragged = None if is_memory_mapped(mapped) else mapped

    def for_many_sweeps(self) -> Dataset:
        def place_pool(node: RaggedRows) -> RaggedRows:
            values, columns = jax.device_put((node.values, node.columns))
            return dataclasses.replace(node, values=values, columns=columns)

        return OnHost(map_ragged(place_pool, self._mapped))

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        return slice_rows(self._mapped, rows_per_read)

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        return MemoryMappedSource(self._mapped, sampling)


class Loader:
    arrays, ragged, has_own_batches, sparse_entries = None, None, True, 0.0

    def __init__(self, batches: Iterable[Tree]) -> None:
        self._batches = batches

    def for_many_sweeps(self) -> Dataset:
        if isinstance(self._batches, Iterator) and not rewinds_itself(self._batches):
            raise ValueError(
                "data is a generator or iterator, which is exhausted after one pass. Pass a "
                "re-iterable loader, such as a list of batches or a Grain dataset."
            )
        return self

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        batches = map(as_batch, sweep_beside_other_readers(self._batches))
        # The next batch is fetched while this one is in use, and a loader may reuse its buffers.
        return batches if isinstance(self._batches, list) else map(with_own_memory, batches)

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        return LoaderSource(self._batches, sampling, batches_per_sweep)


def as_dataset(
    data: Any, try_as_batch: Callable[[Tree], Any], is_compiling: bool = False
) -> Dataset:
    """`data` as its kind. `try_as_batch` evaluates the loss on its argument."""
    if is_loader(data, try_as_batch):
        return Loader(data)
    data = converted(data, "data")
    count_rows(data)
    if is_compiling:
        data = map_ragged(RaggedRows.as_bcoo, data)
    return OnHost(data) if is_memory_mapped(data) or is_ragged(data) else InMemory(data)


def whole_arrays(data: Any, try_as_batch: Callable[[Tree], Any]) -> Tree:
    """All of `data` as arrays, for compiled code that draws its own batches."""
    if is_loader(data, try_as_batch) or is_memory_mapped(data):
        raise ValueError(
            "solve is one compiled function, so it cannot read a loader or a memory-mapped array. "
            "Give it arrays in memory, or use minimize."
        )
    return with_largest_rows_known(converted(data, "data"))


def is_read_on_host(data: Any, try_as_batch: Callable[[Tree], Any]) -> bool:
    """Whether the data is on the host. Reading or sending it should happen only at a refresh."""
    if is_loader(data, try_as_batch) or any(map(is_foreign, jax.tree.leaves(data, is_sparse))):
        return True
    count_rows(data)
    return any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(data))


def _holds_rows(node: Any) -> bool:
    return is_array(node) or is_foreign(node)


def is_loader(data: Any, try_as_batch: Callable[[Tree], Any]) -> bool:
    """Whether `data` yields batches. `try_as_batch` evaluates the loss on its argument."""
    if isinstance(data, Iterator):
        return True
    if not isinstance(data, list):
        is_leaf = jax.tree_util.all_leaves([data])
        return (
            is_leaf
            and isinstance(data, Iterable)
            and not (hasattr(data, "shape") or is_foreign(data))
        )
    if not data or not all(map(_holds_rows, jax.tree.leaves(data, is_sparse))):
        return False
    if not any(map(_holds_rows, data)):
        return len({jax.tree.structure(batch, is_sparse) for batch in data}) == 1
    if len({np.shape(each)[1:] if _holds_rows(each) else None for each in data}) > 1:
        return False
    # [a, b] may be two batches or one pair: only the loss knows whether it takes a list.
    try:
        jax.eval_shape(try_as_batch, converted(data, "data"))
    except (TypeError, ValueError, AttributeError, IndexError):
        return True
    return False


def is_memory_mapped(data: Tree) -> bool:
    def is_mapped(leaf: Any) -> bool:
        while isinstance(leaf, np.ndarray):
            leaf = leaf.base
        return isinstance(leaf, mmap.mmap)

    return any(map(is_mapped, jax.tree.leaves(data)))
