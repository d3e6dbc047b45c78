"""The loss and data of a `minimize` call, checked, behind one interface for all kinds of data."""

from typing import Any

import jax
import numpy as np

from optax_adaspider._trees import Tree
from optax_adaspider.data.rows import count_rows
from optax_adaspider.data.sources import Source
from optax_adaspider.gradients import full
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.loop import kernels
from optax_adaspider.loop.input_checks import check_finite_data, check_loss_is_mean
from optax_adaspider.loop.result import Position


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
        self._dataset = full.dataset_for(objective, params, data).for_many_sweeps()
        self._is_loader = self._dataset.has_own_batches

        self.num_samples = self._batches_per_sweep = 0
        for batch in self._dataset.sweep(self._rows_per_read):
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

    def loss_and_gradient(self, params: Tree, step: int) -> tuple[jax.Array, Tree]:
        index = np.uint32(step % 2**32)
        if self._dataset.arrays is not None:
            return kernels.loss_and_gradient(
                self.objective, params, self._dataset.arrays, self._chunk_size, index
            )
        objective = self.objective.with_keys_folded(index)
        mean, rows = full.mean_over_stream(
            objective, params, self._dataset.sweep(self._rows_per_read), self._rows_per_read
        )
        if rows != self.num_samples:
            self._refuse_total(f"changed to {rows}", self.num_samples)
        return mean

    def source(self, position: Position) -> Source:
        return self._dataset.source(position, self._batches_per_sweep)
