"""Sparse rows stored together with their transpose, for fast products on a CPU.

JAX has a fast kernel for a BCSR times a dense matrix, but differentiates it through a slow one.
"""

import dataclasses
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import linear_call

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import map_rows
from optax_adaspider.data.sparse import PaddedRows, RaggedRows, SparseRows, is_sparse, power_of_two


class _Buffers(NamedTuple):
    """Those of a BCSR. The entries after `starts[-1]` are padding."""

    values: Any
    columns: Any
    starts: Any

    def times(self, matrix: jax.Array) -> jax.Array:
        from jax.experimental.sparse import BCSR, bcsr_dot_general  # Slow to import.

        buffers = self.values.astype(matrix.dtype), self.columns, self.starts
        rows = BCSR(buffers, shape=(len(self.starts) - 1, len(matrix)))
        return bcsr_dot_general(rows, matrix, dimension_numbers=(((1,), (0,)), ((), ())))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompressedRows(SparseRows):
    """A matrix that can only be multiplied and transposed. A loss that needs more gets a BCOO."""

    by_rows: _Buffers
    by_columns: _Buffers
    ndim, __array_ufunc__ = 2, None  # With the second, NumPy leaves `array @ self` to this class.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.by_rows.starts) - 1, len(self.by_columns.starts) - 1

    @property
    def dtype(self) -> Any:
        return self.by_rows.values.dtype

    @property
    def T(self) -> "CompressedRows":
        return CompressedRows(self.by_columns, self.by_rows)

    def __matmul__(self, other: Any) -> jax.Array:
        other = jnp.asarray(other, jnp.result_type(self.dtype, other))
        if other.ndim > 2 or len(other) != self.shape[1]:
            raise TypeError(f"Cannot multiply shapes {self.shape} and {other.shape}.")
        product = linear_call(
            lambda own, x: own.by_rows.times(x), lambda own, x: own.by_columns.times(x), self, other
        )
        return jnp.asarray(product)

    def __rmatmul__(self, other: Any) -> jax.Array:
        return (self.T @ other.T).T


def can_be_compressed(node: Any) -> bool:
    """Whether these sparse rows are a plain matrix, with values that SciPy can hold."""
    is_matrix = isinstance(node, RaggedRows) or (
        isinstance(node, PaddedRows) and len(node.shape) == node.values.ndim == 2
    )
    return is_matrix and node.values.dtype.char in "?bBhHiIlLqQfdFD"


def _as_scipy(node: PaddedRows | RaggedRows) -> Any:
    import scipy.sparse  # JAX requires it.

    values, width = np.asarray(node.values), node.shape[1]
    if isinstance(node, PaddedRows):
        columns = node.indices[..., 0].astype(np.int64, copy=False)
        places = (-width <= columns) & (columns < width)
        counts = places.sum(1)
    else:
        columns, counts = np.asarray(node.columns), node.counts
        offsets = node.starts + counts - np.cumsum(counts)
        places = np.repeat(offsets, counts) + np.arange(counts.sum())
    buffers = values[places], columns[places] % width, np.r_[0, np.cumsum(counts)]
    return scipy.sparse.csr_array(buffers, shape=node.shape)


def _compressed(*nodes: Any) -> list[Any]:
    """They get one capacity, so that one compiled function takes them all."""
    if not is_sparse(nodes[0]):
        return list(nodes)
    matrices = list(map(_as_scipy, nodes))
    most = max(matrix.nnz for matrix in matrices)
    capacity = power_of_two(most) if len(nodes) > 1 else max(most, 1)

    def buffers_of(matrix: Any) -> _Buffers:
        values, columns = np.zeros(capacity, matrix.dtype), np.zeros(capacity, np.int32)
        values[: matrix.nnz], columns[: matrix.nnz] = matrix.data, matrix.indices
        return _Buffers(values, columns, matrix.indptr.astype(np.int32))

    return [CompressedRows(buffers_of(x), buffers_of(x.tocsc())) for x in matrices]


def compressed_batches(data: Tree, rows_of_each: Iterable[Any]) -> list[Tree]:
    """For each slice or array of indices, those rows on the host, with sparse leaves compressed."""
    data = map_rows(np.asarray, data)
    taken = (map_rows(operator.itemgetter(rows), data) for rows in rows_of_each)
    by_leaf = map(_compressed, *(jax.tree.leaves(batch, is_sparse) for batch in taken))
    structure = jax.tree.structure(data, is_sparse)
    return [jax.tree.unflatten(structure, nodes) for nodes in zip(*by_leaf, strict=True)]
