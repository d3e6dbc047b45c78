"""The one place that decides what kind of data was given."""

import mmap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from optax_adaspider._trees import Tree
from optax_adaspider.data.loaders import rewinds_itself, sweep_beside_other_readers
from optax_adaspider.data.rows import count_rows, is_array, row_layout, slice_rows
from optax_adaspider.data.sources import (
    ArraySource,
    LoaderSource,
    MemoryMappedSource,
    Sampling,
    Source,
)


class Dataset(Protocol):
    """Data of any kind.

    Attributes:
        arrays: all the rows, if compiled code may take them at once; else None.
        has_own_batches: the data fixes the size and order of its batches.
    """

    arrays: Tree | None
    has_own_batches: bool

    def for_many_sweeps(self) -> "Dataset":
        """The same data, on the device if it is in memory. A one-shot iterator is refused."""

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        """Every row once, in pieces of the kind's own choosing."""

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        """The batches of a run's steps."""


class InMemory:
    has_own_batches = False

    def __init__(self, arrays: Tree) -> None:
        self.arrays = arrays

    def for_many_sweeps(self) -> Dataset:
        def place(leaf: Any) -> jax.Array:
            # `device_put` copies less than `jnp.asarray`, but refuses an array that spans hosts.
            return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)

        return InMemory(jax.tree.map(place, self.arrays))

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        return iter([self.arrays])

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        return ArraySource(self.arrays, sampling)


class MemoryMapped:
    arrays, has_own_batches = None, False

    def __init__(self, mapped: Tree) -> None:
        self._mapped = mapped

    def for_many_sweeps(self) -> Dataset:
        return self

    def sweep(self, rows_per_read: int) -> Iterator[Tree]:
        return slice_rows(self._mapped, rows_per_read)

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        return MemoryMappedSource(self._mapped, sampling)


class Loader:
    arrays, has_own_batches = None, True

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
        return sweep_beside_other_readers(self._batches)

    def source(self, sampling: Sampling, batches_per_sweep: int) -> Source:
        return LoaderSource(self._batches, sampling, batches_per_sweep)


def as_dataset(data: Any, try_as_batch: Callable[[Tree], Any]) -> Dataset:
    """`data` as its kind. `try_as_batch` evaluates the loss on its argument."""
    if is_loader(data, try_as_batch):
        return Loader(data)
    count_rows(data)
    return MemoryMapped(data) if is_memory_mapped(data) else InMemory(data)


def is_loader(data: Any, try_as_batch: Callable[[Tree], Any]) -> bool:
    """Whether `data` yields batches. `try_as_batch` evaluates the loss on its argument."""
    if isinstance(data, Iterator):
        return True
    if not isinstance(data, list):
        is_leaf = jax.tree_util.all_leaves([data])
        return is_leaf and isinstance(data, Iterable) and not hasattr(data, "shape")
    if not data or not all(map(is_array, jax.tree.leaves(data))):
        return False
    if not any(map(is_array, data)):
        return len({jax.tree.structure(batch) for batch in data}) == 1
    if len(set(map(row_layout, data))) > 1:
        return False
    # [a, b] may be two batches or one pair: only the loss knows whether it takes a list.
    try:
        jax.eval_shape(try_as_batch, data)
    except (TypeError, ValueError, AttributeError, IndexError):
        return True
    return False


def is_memory_mapped(data: Tree) -> bool:
    def is_mapped(leaf: Any) -> bool:
        while isinstance(leaf, np.ndarray):
            leaf = leaf.base
        return isinstance(leaf, mmap.mmap)

    return any(map(is_mapped, jax.tree.leaves(data)))
