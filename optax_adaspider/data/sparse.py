"""Sparse matrices in forms whose rows compiled code can take. The loss sees them as BCOO."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.values import as_plain_array

# Padded rows are several times faster than ragged ones, so some waste is worth it.
_MAX_PADDING, _FREE_PADDING, _FREE_PADDING_OF_BATCH = 4, 2**21, 2**16
# A long run gains by dropping the padding once it takes this many times the entries' room.
_WORTHWHILE_PADDING = 2
_STATIC = {"static": True}


def _bcoo(buffers: tuple[Any, Any], shape: tuple[int, ...], is_unique: bool) -> Any:
    from jax.experimental.sparse import BCOO  # Slow to import, and most data is dense.

    return BCOO(buffers, shape=shape, unique_indices=is_unique)


class SparseRows:
    """One leaf of the data, whatever arrays it is made of."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaddedRows(SparseRows):
    """The buffers of a BCOO that is batched by rows. Padding is a zero at an index out of range."""

    values: Any
    indices: Any
    row_shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    is_unique: bool = dataclasses.field(metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.values), *self.row_shape

    def as_bcoo(self) -> Any:
        return _bcoo((self.values, self.indices), self.shape, self.is_unique)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RaggedRows(SparseRows):
    """Sparse rows of very unequal length, which are stored without padding.

    Row i has `counts[i]` entries, from position `starts[i]` of `values` and `columns`. All slices
    of the rows share those two arrays. `capacity` is the size of the BCOO, which must hold all the
    rows' entries. `longest` is the largest count, where that is needed.
    """

    starts: Any
    counts: Any
    values: Any
    columns: Any
    num_columns: int = dataclasses.field(metadata=_STATIC)
    capacity: int = dataclasses.field(metadata=_STATIC)
    longest: int = dataclasses.field(default=0, metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.starts), self.num_columns

    def as_bcoo(self) -> Any:
        slots = jnp.arange(self.capacity, dtype=jnp.int32)
        ends = jnp.cumsum(self.counts)
        rows = jnp.cumsum(jnp.zeros_like(slots).at[ends].add(1, mode="drop"), dtype=jnp.int32)
        places = slots + (self.starts + self.counts - ends).at[rows].get(mode="clip")
        values, columns = (jnp.take(x, places, mode="clip") for x in (self.values, self.columns))
        is_entry = slots < jnp.sum(self.counts)
        rows = jnp.where(is_entry, rows, len(self.starts))  # An index out of range marks padding.
        indices = jnp.stack([rows, jnp.where(is_entry, columns, self.num_columns)], axis=1)
        return _bcoo(
            (jnp.where(is_entry, values, jnp.zeros_like(values)), indices), self.shape, True
        )

    def padded(self) -> PaddedRows:
        slots = jnp.arange(self.longest or min(self.capacity, self.num_columns), dtype=jnp.int32)
        places, is_entry = self.starts[:, None] + slots[None], slots[None] < self.counts[:, None]
        values, columns = (jnp.take(x, places, mode="clip") for x in (self.values, self.columns))
        indices = jnp.where(is_entry, columns, self.num_columns)[..., None]
        values = jnp.where(is_entry, values, jnp.zeros_like(values))
        return PaddedRows(values, indices, (self.num_columns,), is_unique=True)


def without_padding(node: PaddedRows) -> PaddedRows | RaggedRows:
    """Ragged rows on the host, if this is a matrix with unique indices that is mostly padding."""
    if len(node.row_shape) != 1 or node.values.ndim != 2 or not node.is_unique:
        return node
    indices = np.asarray(node.indices)[..., 0]
    is_entry = indices < node.row_shape[0]
    counts = is_entry.sum(1, dtype=np.int32)
    if not 0 < _WORTHWHILE_PADDING * counts.sum() <= is_entry.size or indices.min() < 0:
        return node
    starts, values = np.cumsum(counts, dtype=np.int32) - counts, np.asarray(node.values)[is_entry]
    columns = indices[is_entry].astype(np.int32)
    return RaggedRows(starts, counts, values, columns, node.row_shape[0], power_of_two(len(values)))


def is_jax_sparse(node: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(node, module.JAXSparse)


def is_scipy_sparse(node: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(node)


def is_sparse(node: Any) -> bool:
    return isinstance(node, SparseRows) or is_jax_sparse(node)


def as_loss_takes_it(batch: Tree) -> Tree:
    def opened(node: Any) -> Any:
        return node.as_bcoo() if isinstance(node, PaddedRows | RaggedRows) else node

    return jax.tree.map(opened, batch, is_leaf=is_sparse)


def emptied(node: Any) -> Any:
    """A BCOO of no rows. It is flat, because JAX cannot lower an empty batch axis."""
    dtype = node.dtype if is_jax_sparse(node) else node.values.dtype
    buffers = jnp.zeros(0, dtype), jnp.zeros((0, len(node.shape)), jnp.int32)
    return _bcoo(buffers, (0, *node.shape[1:]), True)


def entries_per_row(data: Tree) -> float:
    """The numbers that the sparse leaves store for a row; zero if there are none."""
    nodes = jax.tree.leaves(data, is_sparse)
    return sum(x.values.size / x.shape[0] for x in nodes if isinstance(x, PaddedRows | RaggedRows))


def power_of_two(size: int) -> int:
    """Rounds a size up to a power of two, because each distinct size is compiled anew."""
    return 1 << max(int(size) - 1, 0).bit_length()


def padded_pool(array: np.ndarray) -> np.ndarray:
    return np.pad(array, (0, power_of_two(len(array)) - len(array)))


def from_scipy(matrix: Any, place: str, is_batch: bool, must_pad: bool) -> PaddedRows | RaggedRows:
    """Converts a SciPy matrix, summing duplicates. A batch's sizes are rounded up."""
    if matrix.ndim != 2:
        raise ValueError(f"{place} is sparse with shape {matrix.shape}, but must be a matrix.")
    if max(matrix.nnz, matrix.shape[1]) >= 2**31 - 1:
        raise ValueError(f"{place} has 2³¹ columns or entries or more. Give a loader of its rows.")
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    (rows, columns), counts = matrix.shape, np.diff(matrix.indptr)
    values, indices = matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz].astype(np.int32)
    values = as_plain_array(values, place)
    width = max(int(counts.max(initial=0)), 1)
    allowed = max(
        _MAX_PADDING * matrix.nnz, rows, _FREE_PADDING_OF_BATCH if is_batch else _FREE_PADDING
    )
    if rows * width > allowed and not must_pad:
        if is_batch:
            values, indices = padded_pool(values), padded_pool(indices)
        starts, counts = matrix.indptr[:-1].astype(np.int32), counts.astype(np.int32)
        return RaggedRows(starts, counts, values, indices, columns, power_of_two(matrix.nnz))
    is_entry = np.arange(power_of_two(width) if is_batch else width) < counts[:, None]
    padded = np.zeros(is_entry.shape, values.dtype), np.full(is_entry.shape, columns, np.int32)
    padded[0][is_entry], padded[1][is_entry] = values, indices
    return PaddedRows(padded[0], padded[1][..., None], (columns,), is_unique=True)


def as_flat_bcoo(matrix: Any, place: str) -> Any:
    """Converts a SciPy matrix whose rows will never be sampled, such as one in `args`."""
    matrix = matrix.tocoo()
    indices = np.column_stack(matrix.coords).astype(np.int32)
    return _bcoo((as_plain_array(matrix.data, place), indices), matrix.shape, False)


def from_jax(matrix: Any, place: str, is_batch: bool, must_pad: bool) -> Any:
    """Converts a JAX sparse matrix. If it is traced and not batched by rows, it stays a BCOO."""
    if not hasattr(matrix, "n_batch"):
        raise TypeError(f"{place} is a sparse {type(matrix).__name__}. Convert it to BCOO or BCSR.")
    if matrix.n_batch == 0 and not any(
        isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(matrix)
    ):
        with jax.ensure_compile_time_eval():
            return from_scipy(_as_scipy(matrix, place), place, is_batch, must_pad)
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch == 0:
        return matrix
    values, indices = (
        x if len(x) == matrix.shape[0] else jnp.broadcast_to(x, (matrix.shape[0], *x.shape[1:]))
        for x in (matrix.data, matrix.indices)
    )
    return PaddedRows(values, indices, matrix.shape[1:], matrix.unique_indices)


def _as_scipy(matrix: Any, place: str) -> Any:
    import scipy.sparse  # JAX requires it.

    if matrix.ndim != 2:
        raise ValueError(
            f"{place} is sparse with shape {matrix.shape}. Batch it by rows: n_batch=1."
        )
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    matrix = matrix.update_layout(n_dense=0) if matrix.n_dense else matrix
    values, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
    is_entry = np.all(indices < matrix.shape, axis=1)
    if jnp.issubdtype(values.dtype, jnp.floating) and values.itemsize < 4:
        values = values.astype(np.float32)  # SciPy has no 16-bit floats.
    return scipy.sparse.coo_array((values[is_entry], indices[is_entry].T), shape=matrix.shape)
