"""The loss and data of a `minimize` call, checked, behind one interface for all kinds of data."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_adaspider._trees import Tree
from optax_adaspider.gradients import full
from optax_adaspider.gradients.data import (
    count_rows,
    is_loader,
    is_memory_mapped,
    read_batches,
    slice_rows,
)
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.loop import kernels
from optax_adaspider.loop.input_checks import check_finite_data, check_loss_is_mean
from optax_adaspider.loop.result import Position
from optax_adaspider.loop.sources import ArraySource, LoaderSource, MemoryMappedSource


def _on_device(leaf: Any) -> jax.Array:
    """`device_put` copies less than `jnp.asarray`, but refuses an array that spans hosts."""
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


class Problem:
    """Attributes: `num_samples`, and `loader_batch_size`, which is None for arrays."""

    def __init__(
        self,
        objective: Objective,
        params: Tree,
        data: Any,
        *,
        num_samples: int | None,
        chunk_size: int | None,
        check_inputs: bool,
    ) -> None:
        self.objective = objective
        self.loader_batch_size: int | None = None
        self._chunk_size = chunk_size
        self._rows_per_read = chunk_size or full.DEFAULT_CHUNK_SIZE
        self._is_loader = is_loader(data, lambda batch: objective.value(params, batch))
        self._is_streamed = self._is_loader or is_memory_mapped(data)
        if isinstance(data, Iterator):
            raise ValueError(
                "data is a generator or iterator, which is exhausted after one pass. Pass a "
                "re-iterable loader, such as a list of batches or a Grain dataset."
            )
        if not self._is_loader:
            count_rows(data)
        self._data = data if self._is_streamed else jax.tree.map(_on_device, data)

        self.num_samples = self._batches_per_sweep = 0
        for batch in self._sweep():
            rows = count_rows(batch, "batch")
            if check_inputs:
                check_finite_data(batch, self.num_samples)
                if self.num_samples == 0:
                    check_loss_is_mean(objective, params, batch)
            if self._is_loader:
                self.loader_batch_size = max(self.loader_batch_size or 0, rows)
            self.num_samples += rows
            self._batches_per_sweep += 1
            # A loader that repeats for ever must not be read to its end.
            if self._is_loader and num_samples is not None and self.num_samples > 2 * num_samples:
                self._refuse_total(f"at least {self.num_samples}", num_samples)
        if num_samples is not None and self.num_samples != num_samples:
            self._refuse_total(str(self.num_samples), num_samples)

    def _refuse_total(self, found: str, expected: int) -> None:
        raise ValueError(
            f"num_samples is {expected}, but the data has {found} samples. Correct num_samples"
            + (
                ", or make the loader give every sample once per sweep, without repeating or "
                "dropping a short last batch."
                if self._is_loader
                else "."
            )
        )

    def _sweep(self) -> Iterator[Tree]:
        if self._is_loader:
            return read_batches(self._data)
        return (
            slice_rows(self._data, self._rows_per_read) if self._is_streamed else iter([self._data])
        )

    def loss_and_gradient(self, params: Tree, step: int) -> tuple[jax.Array, Tree]:
        index = np.uint32(step % 2**32)
        if not self._is_streamed:
            return kernels.loss_and_gradient(
                self.objective, params, self._data, self._chunk_size, index
            )
        objective = self.objective.with_keys_folded(index)
        mean, rows = full.mean_over_stream(objective, params, self._sweep(), self._rows_per_read)
        if rows != self.num_samples:
            self._refuse_total(f"changed to {rows}", self.num_samples)
        return mean

    def source(self, position: Position) -> ArraySource | MemoryMappedSource | LoaderSource:
        if self._is_loader:
            return LoaderSource(self._data, position, self._batches_per_sweep)
        return (MemoryMappedSource if self._is_streamed else ArraySource)(self._data, position)
