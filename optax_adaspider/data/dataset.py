"""`Data`, which holds any kind of data, and the one place that decides which was given."""

import dataclasses
import mmap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.data.conversion import as_batch, converted, is_foreign
from optax_adaspider.data.loaders import rewinds_itself, sweep_beside_other_readers
from optax_adaspider.data.placement import on_device, with_own_memory
from optax_adaspider.data.rows import (
    bytes_of,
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

_MAPPED_BYTES = 2**22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """Arrays and sparse rows, in memory or memory-mapped; or else a loader of their batches."""

    rows: Tree | None
    loader: Iterable[Tree] | None = None
    is_mapped: bool = False

    @property
    def is_streamed(self) -> bool:
        """Whether each pass reads the rows from a loader or a file."""
        return self.is_mapped or self.loader is not None

    @property
    def arrays(self) -> Tree | None:
        """All the rows, if compiled code can draw batches from them. The host sizes ragged ones."""
        return None if self.is_streamed or is_ragged(self.rows) else self.rows

    @property
    def sparse_entries(self) -> float:
        """The numbers that sparse leaves store for a row, if known; else zero."""
        return 0.0 if self.rows is None else entries_per_row(self.rows)

    def for_many_sweeps(self) -> "Data":
        """The same data, on the device if it is in memory. A one-shot iterator is refused."""

        def place_pool(node: RaggedRows) -> RaggedRows:
            values, columns = jax.device_put((node.values, node.columns))
            return dataclasses.replace(node, values=values, columns=columns)

        if isinstance(self.loader, Iterator) and not rewinds_itself(self.loader):
            raise ValueError(
                "data is a generator or iterator, which is exhausted after one pass. Pass a "
                "re-iterable loader, such as a list of batches or a Grain dataset."
            )
        if self.arrays is not None:
            return Data(jax.tree.map(on_device, self.arrays))
        return dataclasses.replace(self, rows=map_ragged(place_pool, self.rows))

    def rows_per_read(self, chunk_size: int) -> int:
        """Whole chunks. A call from the host takes longer than one chunk of narrow rows does."""
        if not self.is_mapped or is_ragged(self.rows):
            return chunk_size
        rows = _MAPPED_BYTES * count_rows(self.rows) // max(bytes_of(self.rows), 1)
        return chunk_size * max(rows // chunk_size, 1)

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        """Every row once: in a loader's own batches, in slices on the host, or else all at once."""
        if self.loader is not None:
            batches = map(as_batch, sweep_beside_other_readers(self.loader))
            # The next batch is fetched while this one is in use, and a loader may reuse buffers.
            return batches if isinstance(self.loader, list) else map(with_own_memory, batches)
        if self.arrays is not None or has_tracers(self.rows):
            return iter([self.rows])
        return slice_rows(self.rows, rows_per_read)

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        """The batches of a run's steps."""
        if self.loader is not None:
            return LoaderSource(self.loader, sampling, batches_per_sweep)
        return (MemoryMappedSource if self.arrays is None else ArraySource)(self.rows, sampling)


def as_data(data: Any, try_as_batch: Callable[[Tree], Any], is_compiling: bool = False) -> Data:
    """What the user gave, checked. `try_as_batch` evaluates the loss on its argument."""
    if is_loader(data, try_as_batch):
        return Data(None, data)
    data = converted(data, "data")
    count_rows(data)
    if is_compiling:
        data = map_ragged(RaggedRows.as_bcoo, data)
    return Data(data, is_mapped=is_memory_mapped(data))


def whole_arrays(data: Any, try_as_batch: Callable[[Tree], Any]) -> Tree:
    """All of `data` as arrays, for compiled code that draws its own batches."""
    if is_loader(data, try_as_batch) or is_memory_mapped(data):
        raise ValueError(
            "This call is one compiled function, so it cannot read a loader or a memory-mapped "
            "array. Give it arrays in memory, use minimize for solve, or leave jit for covariance."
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
