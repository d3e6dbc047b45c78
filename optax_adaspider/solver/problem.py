"""The loss and data of a `minimize` call, checked, behind one interface for all kinds of data."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from optax_adaspider._core.fingerprints import current_program
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.programs import intermediate_bytes, operation_names
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.dataset import Data
from optax_adaspider.data.placement import on_device
from optax_adaspider.data.rows import bytes_of, count_rows, map_ragged
from optax_adaspider.data.sources import Source
from optax_adaspider.gradients import chunks, dtypes, full, parallel
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.profile import Profile, profile_of
from optax_adaspider.gradients.reduction import NEWTON_CHUNK_SIZE, is_long_sum
from optax_adaspider.gradients.shapes import warn_of_broadcast
from optax_adaspider.gradients.unpadded import unpadded
from optax_adaspider.optimizers import MAX_FACTOR_SIZE
from optax_adaspider.solver import driver
from optax_adaspider.solver.checks import averaging
from optax_adaspider.solver.checks.inputs import check_finite_data, check_loss_is_mean
from optax_adaspider.solver.checks.plain_means import is_plainly_a_mean
from optax_adaspider.solver.curvature.surface import MOST_ROWS_AT_ONCE, Part
from optax_adaspider.solver.prepare import Workload
from optax_adaspider.solver.result import Position

_UNCHUNKED_BYTES, _WIDE_UNCHUNKED_BYTES, _LIGHT_BYTES = 2**25, 2**27, 2**22
# A chunk's rows should compute at least this many values for each param.
_WORK_PER_PARAM = 4


def _on_all_rows(objective: Objective, params: Tree, data: Tree) -> Tree:
    return full.mean_over_arrays(objective, params, data, count_rows(data))


class Problem:
    """A checked problem.

    Attributes:
        num_samples: the rows that the data has.
        loader_batch_size: None for arrays.
        couples_rows: the model has BatchNorm.
        is_in_memory: compiled code may take all the rows at once.
        is_streamed: each pass reads the rows from a loader or a file.
        is_light: a full gradient computes few values and has no loop, so it takes little time.
        profile: gives the loss's `Profile`.
        rows_worth_the_params: the sparse rows that hold as many numbers as the params, or zero.
            On fewer, a gradient's time goes to the params.
    """

    def __init__(
        self,
        objective: Objective,
        params: Tree,
        data: Any,
        *,
        num_samples: int | None,
        chunk_size: int | None,
        check_inputs: bool,
        couples_rows: bool = False,
    ) -> None:
        self.loader_batch_size: int | None = None
        self.couples_rows = couples_rows
        given = full.dataset_for(objective, params, data)
        self._dataset = given.for_many_sweeps()
        self.is_in_memory, entries = self._dataset.arrays is not None, self._dataset.sparse_entries
        self.rows_worth_the_params = int(real_size(params) / entries) if entries else 0
        self._rows_per_read = chunk_size or max(full.DEFAULT_CHUNK_SIZE, self.rows_worth_the_params)
        self._is_loader = self._dataset.loader is not None
        self._ragged = None if self.is_in_memory or given.is_streamed else self._dataset.rows
        self.is_streamed = self._dataset.is_streamed
        self._checks_averaging = not couples_rows and (check_inputs or objective.weight_fn is None)

        self.is_light, self._given_chunk_size = False, chunk_size
        self._for_cores: tuple[Tree, int] | None = None  # The data and chunk size of a refresh.
        self._for_steps, self._bytes_at_once = self._dataset, math.inf
        self._on_arrays = driver.loss_and_gradient
        self.num_samples = self._batches_per_sweep = 0
        total_weight = 0.0
        for batch in self._dataset.sweep(self._rows_per_read):
            rows = count_rows(batch, "batch")
            if check_inputs:
                check_finite_data(batch if given.arrays is None else given.arrays, self.num_samples)
            if self.num_samples == 0:
                objective = objective.with_randomness_known(params, batch)
                self.profile: Callable[[], Profile] = functools.cache(
                    functools.partial(profile_of, objective, params, batch, rows)
                )
                objective = self._inspect(objective, params, batch, may_join=chunk_size is None)
                is_plain_mean = is_plainly_a_mean(objective, params, batch)
                # No bound method, whose cycle would keep the data alive after the call.
                probed = objective, params, self._dataset, full.DEFAULT_CHUNK_SIZE
                probe = functools.partial(averaging.parts_average, *probed)
                self._is_mean = (lambda: True) if is_plain_mean else functools.cache(probe)
                if chunk_size is None and is_long_sum(rows, params):
                    self._divide_if_mean(params, full.DEFAULT_CHUNK_SIZE)
                self._choose_layouts(objective, params, is_plain_mean and chunk_size is None)
                self._checks_averaging &= not is_plain_mean
                if check_inputs and not is_plain_mean:
                    warn_of_broadcast(objective, params, batch)
                    check_loss_is_mean(objective, params, batch)
            if objective.weight_fn is not None:
                total_weight += rows * float(objective.weight_per_row(batch))
            if self._is_loader:
                self.loader_batch_size = max(self.loader_batch_size or 0, rows)
            self.num_samples += rows
            self._batches_per_sweep += 1
            # A loader that repeats for ever must not be read to its end.
            if self._is_loader and num_samples is not None and self.num_samples > 2 * num_samples:
                self._refuse_total(f"at least {self.num_samples}", num_samples)
        if num_samples is not None and self.num_samples != num_samples:
            self._refuse_total(str(self.num_samples), num_samples)
        if objective.weight_fn is not None:
            chunks.check_mean_weight(total_weight / self.num_samples)
            objective = dataclasses.replace(objective, mean_weight=total_weight / self.num_samples)
        self.objective = objective

    def _inspect(
        self, objective: Objective, params: Tree, first: Tree, may_join: bool
    ) -> Objective:
        """Traces the loss, and returns the objective with its current `version`.

        With `may_join`, a loss that needs little memory takes all rows as one chunk.
        """
        if not may_join or self._dataset.arrays is None:
            return full.as_it_stands(objective, params, first, self._rows_per_read)
        program = current_program(_on_all_rows, objective, params, first)
        size, loops = intermediate_bytes(program.jaxpr), {"scan", "while"}
        self._bytes_at_once = size
        self.is_light = size <= _LIGHT_BYTES and not operation_names(program.jaxpr) & loops
        # XLA spreads a large model's products over the cores, and chunks would only copy the rows.
        allowed = bytes_of(first) if real_size(params) > MAX_FACTOR_SIZE else 0
        if size <= max(_UNCHUNKED_BYTES, allowed):
            self._rows_per_read = count_rows(first)
        self._rows_per_read = max(self._rows_per_read, self._fewest_rows(params))
        return dataclasses.replace(objective, version=program.fingerprint)

    def _choose_layouts(self, objective: Objective, params: Tree, has_free_chunks: bool) -> None:
        """Decides whether sparse rows lose their padding, and whether refreshes run on all cores.

        `has_free_chunks` means that the loss is known not to depend on the size of the chunks.
        """
        arrays, ragged, rows = self._dataset.arrays, self._ragged, self._rows_per_read
        is_large = self.rows_worth_the_params and real_size(params) > MAX_FACTOR_SIZE
        if arrays is not None and is_large and parallel.is_on_one_cpu((params, arrays)):
            ragged = unpadded(objective, params, arrays)
            self._for_steps = self._dataset if ragged is None else Data(ragged).for_many_sweeps()
        if (data := arrays if ragged is None else ragged) is None:
            return
        has_matrices = any(leaf.ndim > 1 for leaf in jax.tree.leaves(params))
        if has_free_chunks and (ragged is not None or not has_matrices):
            rows = min(parallel.rows_that_fit_the_cache(data), full.DEFAULT_CHUNK_SIZE)
            rows = max(rows, self._fewest_rows(params))
        data = map_ragged(lambda node: node.in_chunks_of(rows), data)
        if parallel.prepared(objective, params, data, rows) is not None:
            self._for_cores = jax.tree.map(on_device, data), rows

    def _fewest_rows(self, params: Tree) -> int:
        """In a chunk with fewer rows, the time would go to the params."""
        rows = self.rows_worth_the_params
        if real_size(params) > MAX_FACTOR_SIZE:
            rows = int(_WORK_PER_PARAM * real_size(params) / self.profile().work_per_row)
        return rows

    def _divide_if_mean(self, params: Tree, size: int) -> bool:
        """Takes the rows in chunks, unless that would change the loss. Returns whether it does."""
        if is_mean := self.is_in_memory and self._is_mean():
            self._rows_per_read = max(size, self._fewest_rows(params))
        return is_mean

    def parts_average(self, params: Tree) -> bool:
        """Whether the losses of the chunks or batches average to that of the whole."""
        is_one_part = self._batches_per_sweep == 1 and self.num_samples <= self._rows_per_read
        arguments = (self.objective, params, self._dataset, self._rows_per_read)
        return is_one_part or not self._checks_averaging or averaging.parts_average(*arguments)

    def whole_gradient_norm(self, params: Tree, mapping: Callable[[Tree], Tree]) -> float | None:
        """The gradient norm on all rows at once; None if the chunks average correctly."""
        arguments = (self.objective, params, self._dataset, self._rows_per_read, mapping)
        return None if self.parts_average(params) else averaging.whole_gradient_norm(*arguments)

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
        if self._for_cores is not None:
            objective = self.objective.with_keys_folded(index)
            return parallel.mean_on_cores(objective, params, *self._for_cores)
        if self._dataset.arrays is not None:
            return self._on_arrays(
                self.objective, params, self._dataset.arrays, self._rows_per_read, index
            )
        objective = self.objective.with_keys_folded(index)
        mean, rows = full.mean_over_stream(
            objective, params, self._dataset.sweep(self._rows_per_read), self._rows_per_read
        )
        if rows != self.num_samples:
            self._refuse_total(f"changed to {rows}", self.num_samples)
        return mean

    def workload(self, params: Tree) -> Workload:
        chunk_size = functools.partial(self.chunks_for_newton, params)
        return Workload(self.num_samples, self.rows_worth_the_params, self.profile, chunk_size)

    def chunks_for_newton(self, params: Tree) -> int:
        """The size of the chunks in which both Newton's steps and the measurements sum the rows."""
        self._for_cores = None
        is_whole = self._rows_per_read >= self.num_samples
        is_small = self.num_samples <= full.DEFAULT_CHUNK_SIZE or (self.is_light and is_whole)
        if self._given_chunk_size is None and (
            is_small or not self._divide_if_mean(params, NEWTON_CHUNK_SIZE)
        ):
            self._rows_per_read = self.num_samples
        return self._rows_per_read

    def parts(self) -> list[Part]:
        size, whole = min(self._rows_per_read, MOST_ROWS_AT_ONCE), self._ragged
        sweep = functools.partial(self._dataset.sweep, size) if whole is None else lambda: [whole]
        return [Part(self.objective, sweep, self.num_samples, size)]

    def narrowest_dtype(self, params: Tree) -> np.dtype:
        first = next(self._dataset.sweep(self._rows_per_read))
        return dtypes.narrowest_dtype(self.objective, params, first)

    def in_float64(self, params: Tree) -> "Problem":
        """Large data is widened as it is read, which takes no memory."""
        wide, arrays = copy.copy(self), self._dataset.arrays
        wide.objective = dtypes.in_float64(self.objective)
        is_vector = all(leaf.ndim < 2 for leaf in jax.tree.leaves(params))
        if arrays is not None and self._dataset.sparse_entries and is_vector:
            wide._for_cores = (
                None  # For so little work on each entry, threads cost more than padding.
            )
        if wide._for_cores is not None and bytes_of(wide._for_cores[0]) <= _UNCHUNKED_BYTES:
            wide._for_cores = dtypes.to_float64(wide._for_cores)
        elif wide._for_cores is None and arrays is not None:
            # Float64 needs no chunks for accuracy, and a loop over them takes long to compile.
            if (
                self._bytes_at_once <= _WIDE_UNCHUNKED_BYTES
                and bytes_of(arrays) <= _WIDE_UNCHUNKED_BYTES
            ):
                wide._rows_per_read = self.num_samples
            if wide._rows_per_read >= self.num_samples:
                wide._dataset = Data(dtypes.to_float64(arrays))
            is_sparse = self._dataset.sparse_entries
            wide._on_arrays = driver.on_sparse_rows if is_sparse else driver.on_dense_rows
        return wide

    def source(self, position: Position) -> Source:
        return self._for_steps.source(position, self._batches_per_sweep)
