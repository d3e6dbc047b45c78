"""One loss with its data, and its exact gradient over all the rows."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_adaspider._core.compile import DENSE_ROWS, SHORT_AXES, filtered_jit
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers, is_traced
from optax_adaspider.data.dataset import Data
from optax_adaspider.data.rows import bytes_of, is_ragged
from optax_adaspider.gradients import dtypes, full, parallel
from optax_adaspider.gradients.compressed import compressed_chunks, mean_over_chunks
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.gradients.reduction import NEWTON_CHUNK_SIZE, is_long_sum
from optax_adaspider.gradients.unpadded import unpadded
from optax_adaspider.optimizers import MAX_FACTOR_SIZE
from optax_adaspider.solver.checks.probe import Finding, Flaw

# A loss that computes no more than this takes all its rows at once; the second is for float64.
UNCHUNKED_BYTES, _WIDE_UNCHUNKED_BYTES = 2**25, 2**27
# This limits the memory of a Hessian's pass, in which a row has values for many directions.
_MOST_HESSIAN_ROWS, _FEW_DIRECTIONS = 4096, 8
# A product of matrices is slower on fewer rows.
_LEAST_MATRIX_ROWS = 256


def _loss_and_gradient(
    objective: Objective, params: Tree, data: Tree, chunk_size: int, step: jax.Array
) -> tuple[jax.Array, Tree]:
    return full.mean_over_arrays(objective.with_keys_folded(step), params, data, chunk_size)


_on_arrays, _on_dense_rows, _on_sparse_rows = (
    filtered_jit(_loss_and_gradient, x) for x in (None, DENSE_ROWS, SHORT_AXES)
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """A checked loss and its rows.

    Attributes:
        finding: what the probe found.
        chunk_size: the rows that a full gradient takes at once.
        has_given_chunks: that size is the caller's.
        fewest_rows: in a chunk with fewer, the time would go to the params.
        sparse_rows: so many hold as many numbers as the params do. It is zero for dense data.
        batches_per_sweep, loader_batch_size: how the data is read. The last is None for arrays.
        loss_dtype: the narrowest dtype in which the loss computes, if it is given float64.
        bytes_at_once: the size of all that a gradient on all rows computes, if that is known.
        is_light: a full gradient computes few values and has no loop, so it takes little time.
        compressed: sparse rows in the chunks that a full gradient takes, if they have that form.
        on_cores: the chunk size, if a full gradient runs in a thread on each core.
        newton_chunk_size: it replaces `chunk_size` in a full gradient, but not in a Hessian.
    """

    objective: Objective
    data: Data
    finding: Finding
    num_samples: int
    chunk_size: int
    has_given_chunks: bool
    fewest_rows: int
    sparse_rows: int
    batches_per_sweep: int
    loader_batch_size: int | None
    profile: Profile = dataclasses.field(metadata={"static": True})
    loss_dtype: np.dtype = dataclasses.field(metadata={"static": True})
    bytes_at_once: float = dataclasses.field(metadata={"static": True})
    is_light: bool = False
    compressed: list[Tree] | None = None
    on_cores: int | None = None
    newton_chunk_size: int | None = None

    @property
    def hessian_chunk_size(self) -> int:
        flaw = self.finding.flaw
        may_be_whole = self.has_given_chunks if is_traced(flaw) else flaw is Flaw.UNKNOWN
        is_kept = may_be_whole or self.objective.is_mean is False
        return self.chunk_size if is_kept else min(self.chunk_size, _MOST_HESSIAN_ROWS)

    @property
    def rows_per_read(self) -> int:
        size = self.chunk_size
        return size if self.has_given_chunks else self.data.rows_per_read(size)

    @property
    def _may_choose_chunks(self) -> bool:
        return not (self.has_given_chunks or self.finding.flaw)

    def batches(self) -> Iterator[Tree]:
        """Every row once, for a pass that measures curvature."""
        return self.data.sweep(self.hessian_chunk_size)

    def chunk_size_for(self, directions: int) -> int:
        """The rows to take at once in derivatives along so many directions."""
        is_light = directions <= _FEW_DIRECTIONS and not is_ragged(self.data.rows)
        return self.chunk_size if is_light else self.hessian_chunk_size

    def loss_and_gradient(self, params: Tree, step: Any) -> tuple[jax.Array, Tree]:
        """`step` is folded into the loss's PRNG keys."""
        index = np.uint32(step % 2**32) if isinstance(step, int) else step
        objective, size = self.objective.with_keys_folded(index), self.newton_chunk_size
        size = size or self.chunk_size
        if has_tracers(params):
            size = self.num_samples if is_ragged(self.data.rows) else size
            return full.mean_over_arrays(objective, params, self.data.rows, size, recomputes=True)
        # Compressed rows make one long sum of each column, which float32 may not bear.
        if self.compressed is not None and not is_long_sum(self.num_samples, params):
            return mean_over_chunks(objective, params, self.compressed)
        if self.on_cores is not None:
            return parallel.mean_on_cores(objective, params, self.data.arrays, self.on_cores)
        if self.data.arrays is not None:
            in_float64 = _on_sparse_rows if self.data.sparse_entries else _on_dense_rows
            is_wide = isinstance(self.objective.loss_fn, dtypes.InFloat64)
            compiled = in_float64 if is_wide else _on_arrays
            return compiled(self.objective, params, self.data.arrays, size, index)
        read = size if self.newton_chunk_size else self.rows_per_read
        mean, rows = full.mean_over_stream(objective, params, self.data.sweep(read), size, read)
        check_total(f"changed to {rows}", rows, self.num_samples, self.data.loader is not None)
        return mean

    def for_many_passes(self, params: Tree) -> "Term":
        """Compresses sparse rows, or else uses all cores, where that saves time."""
        arrays, size = self.data.arrays, self.chunk_size
        if self.data.is_streamed or is_traced(self.objective.is_mean) or not self.objective.is_mean:
            return self
        if self.data.sparse_entries and (arrays is None or real_size(params) > MAX_FACTOR_SIZE):
            given = None if self._may_choose_chunks else size
            if found := compressed_chunks(self.objective, params, self.data.rows, given):
                return dataclasses.replace(self, compressed=found)
        if arrays is None:
            return self
        has_matrices = any(leaf.ndim > 1 for leaf in jax.tree.leaves(params))
        if self._may_choose_chunks and (not has_matrices or bytes_of(arrays) > UNCHUNKED_BYTES):
            size = min(parallel.rows_that_fit_the_cache(arrays), full.DEFAULT_CHUNK_SIZE)
            size = max(size, self.fewest_rows, _LEAST_MATRIX_ROWS * has_matrices)
        if parallel.prepared(self.objective, params, arrays, size) is None:
            return self
        return dataclasses.replace(self, on_cores=size)

    def for_steps(self, params: Tree) -> Data:
        """The rows in the form that suits mini-batches."""
        may_gain = self.compressed is not None and self.data.arrays is not None
        ragged = unpadded(self.objective, params, self.data.arrays) if may_gain else None
        return self.data if ragged is None else Data(ragged).for_many_sweeps()

    def for_newton(self) -> "Term":
        """Newton's steps and the measurements must sum the rows in the same chunks."""
        rows, is_whole = self.num_samples, self.chunk_size >= self.num_samples
        is_small = rows <= full.DEFAULT_CHUNK_SIZE or (self.is_light and is_whole)
        size = max(NEWTON_CHUNK_SIZE, self.fewest_rows)
        if self.has_given_chunks:
            size = self.chunk_size
        elif is_small or self.data.arrays is None or self.finding.is_surely_flawed:
            size = rows
        return dataclasses.replace(self, compressed=None, on_cores=None, newton_chunk_size=size)

    def in_float64(self) -> "Term":
        """Only small data is widened in advance. Other data is widened a chunk at a time."""
        data, size, on_cores = self.data, self.chunk_size, self.on_cores
        arrays = data.arrays if self.compressed is None else None
        if arrays is not None and bytes_of(arrays) > UNCHUNKED_BYTES:
            if self._may_choose_chunks:
                size = min(size, max(full.DEFAULT_CHUNK_SIZE, self.fewest_rows))
        elif arrays is not None:
            if data.sparse_entries:
                on_cores = None  # For so little work on each entry, threads cost more than padding.
            # Float64 needs no chunks for accuracy, and a loop over them takes long to compile.
            if on_cores is None and self.bytes_at_once <= _WIDE_UNCHUNKED_BYTES:
                size = self.num_samples
            if on_cores is not None or size >= self.num_samples:
                data = Data(dtypes.to_float64(arrays))
        return dataclasses.replace(
            self,
            objective=dtypes.in_float64(self.objective),
            data=data,
            chunk_size=size,
            on_cores=on_cores,
            newton_chunk_size=None,
        )


def check_total(found_in_words: str, found: int, expected: int | None, is_loader: bool) -> None:
    if expected not in (None, found):
        raise ValueError(
            f"num_samples is {expected}, but the data has {found_in_words} samples. Correct "
            "num_samples"
            + is_loader
            * (
                ", or make the loader give every sample once per sweep, without repeating or "
                "dropping a short last batch"
            )
            + "."
        )
