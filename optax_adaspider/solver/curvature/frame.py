"""Coordinates in which a large Hessian is nearly diagonal.

The smallest leaves share one dense basis. A kernel, with its bias as one more row, has a basis for
each axis that is not too long. A table keeps its own entries, and adds its constant vector to the
dense basis, because that vector competes with an intercept or a raw column.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.branching import array_module
from optax_adaspider._core.layout import real_shape
from optax_adaspider._core.leaf_roles import roles_of
from optax_adaspider._core.trees import Tree

# Up to the first length, an axis may have a basis. Up to the second, it may if the rows have
# about as many dense columns.
SHORT_AXIS, _LONGEST_AXIS = 256, 2048
# Without such columns, a basis that takes more products than this would cost more than a gradient.
_MOST_PRODUCTS = 2**26
# A sweep has as many groups as hold the first count of numbers, within these limits. For a basis
# it has more, up to the second count. Above a million params, it has fewer, to save memory.
_GROUPS, _NUMBERS, _MOST_NUMBERS, _SAMPLES_PER_ENTRY = (8, 128), 2**19, 2**24, 3
_FEWEST_GROUPS, _MOST_TABLE_COLUMNS = 4, 8


class Basis(NamedTuple):
    """Its `columns` are directions of the params, and `inverse` gives a step's coordinates."""

    columns: Any
    inverse: Any


@dataclasses.dataclass(frozen=True)
class _Piece:
    """The entries `indices`, as an array in which these `axes` may have a basis."""

    indices: np.ndarray
    axes: tuple[int, ...]

    @functools.cached_property
    def place(self) -> Any:
        """A slice if the entries are consecutive, because that copies nothing."""
        flat = self.indices.ravel()
        return slice(flat[0], flat[-1] + 1) if (np.diff(flat) == 1).all() else flat

    def within(self, extended: Any) -> Any:
        return extended[..., self.place].reshape(*extended.shape[:-1], *self.indices.shape)


class Layout:
    """Which entries share a basis. It depends on shapes, and on the entries that a penalty holds.

    A vector is *extended* by the sums of the tables' columns.

    Attributes:
        groups: how many a sweep needs.
        pieces: the first is the dense block.
        block: its entries.
        is_one_block: that block has all the params.
    """

    def __init__(self, like: Tree, dense_columns: int, has_basis: np.ndarray | None = None) -> None:
        shapes = list(map(real_shape, jax.tree.leaves(like)))
        sizes = np.array(list(map(math.prod, shapes)), int)
        self.size = size = int(sizes.sum())
        leaves = [
            x.reshape([length for length in shape if length != 1] or [1])
            for x, shape in zip(
                np.split(np.arange(size), np.cumsum(sizes)[:-1]), shapes, strict=True
            )
        ]
        longest = int(np.clip(2 * dense_columns, SHORT_AXIS, _LONGEST_AXIS))
        is_vector = all(leaf.ndim == 1 for leaf in leaves)
        self.is_one_block = size <= max(2 * SHORT_AXIS, longest * is_vector)
        most_groups = max(_MOST_NUMBERS // size, _FEWEST_GROUPS)

        def may_have_basis(leaf: np.ndarray, length: int) -> bool:
            samples = most_groups * leaf.size // max(length, 1)
            is_cheap = length <= 2 * dense_columns or leaf.size * length <= _MOST_PRODUCTS
            is_known = length <= longest and samples >= _SAMPLES_PER_ENTRY * length
            return leaf.ndim > 1 and is_cheap and is_known

        kernels = {
            number: _Piece(
                leaf, tuple(i for i, k in enumerate(leaf.shape) if may_have_basis(leaf, k))
            )
            for number, leaf in enumerate(leaves)
            if leaf.size > SHORT_AXIS and not self.is_one_block
        }
        taken = set(kernels)
        for kernel, bias, has_outputs_first in roles_of(like, 0).layers:
            if kernel in kernels and len(kernels[kernel].axes) == 2 == leaves[kernel].ndim:
                axis, row = int(has_outputs_first), leaves[bias]
                if bias not in taken and row.shape == (leaves[kernel].shape[1 - axis],):
                    joined = np.concatenate([leaves[kernel], np.expand_dims(row, axis)], axis)
                    kernels[kernel] = _Piece(joined, (0, 1))
                    taken.add(bias)

        room = size if self.is_one_block else min(SHORT_AXIS, most_groups // _SAMPLES_PER_ENTRY)
        others = [number for number in np.argsort(sizes, kind="stable") if number not in taken]
        small = np.array(others, int)[np.cumsum(sizes[others]) <= room]
        block = np.concatenate([np.zeros(0, int), *(leaves[number].ravel() for number in small)])
        tables = [
            leaves[number].reshape(len(leaves[number]), -1)
            for number in range(len(leaves))
            if number not in small
            and (number not in taken or 0 not in kernels.get(number, _Piece(block, (0,))).axes)
        ]
        columns = [
            x for table in tables if 0 < table.shape[1] <= _MOST_TABLE_COLUMNS for x in table.T
        ]
        columns = columns[: max(room - len(block), 0)]
        pieces = [_Piece(np.r_[block, size + np.arange(len(columns))], (0,)), *kernels.values()]
        needs = [
            _SAMPLES_PER_ENTRY * x.indices.shape[axis] ** 2 // max(x.indices.size, 1)
            for x in pieces
            for axis in x.axes
        ]
        groups = min(int(np.clip(_NUMBERS // size, *_GROUPS)), _MOST_NUMBERS // 2 // size)
        self.groups = max(groups, _FEWEST_GROUPS, *needs)

        if has_basis is not None:
            columns = [column for column in columns if has_basis[column].all()]
            block = np.r_[block[has_basis[block]], size + np.arange(len(columns))]
            pieces = [_Piece(block, (0,)), *(x for x in pieces[1:] if has_basis[x.indices].all())]
            self.is_one_block &= bool(has_basis.any())
        self._columns = [slice(x[0], x[-1] + 1, x[1] - x[0] if len(x) > 1 else 1) for x in columns]
        self.pieces = [x for x in pieces if x.axes and x.indices.size]
        self.block = pieces[0].indices[pieces[0].indices < size]

    def extended(self, vectors: Any) -> Any:
        """A new array, which may be changed in place."""
        sums = [vectors[..., column].sum(-1, keepdims=True) for column in self._columns]
        return array_module(vectors).concatenate([vectors, *sums], -1)

    def contracted(self, extended: Any) -> Any:
        """The transpose of `extended`. It may change its argument."""
        for index, column in enumerate(self._columns, self.size):
            entries = extended[..., column] + extended[..., index : index + 1]
            extended = _with_entries(extended, column, entries)
        return extended[..., : self.size]


def _with_entries(vectors: Any, place: Any, entries: Any) -> Any:
    """A NumPy array is changed in place."""
    if array_module(vectors, entries) is not np:
        return jnp.asarray(vectors).at[..., place].set(entries)
    vectors[..., place] = entries
    return vectors


def _along(entries: Any, matrix: Any, axis: int) -> Any:
    """Multiplies the vectors along this axis by the matrix, in the matrix's dtype."""
    xp, shape = array_module(entries, matrix), entries.shape
    rows = xp.moveaxis(entries, axis, -1).astype(matrix.dtype, copy=False)
    product = (rows.reshape(-1, shape[axis]) @ matrix).reshape(rows.shape)
    return xp.moveaxis(product, -1, axis)


def _basis_along(samples: Any, sizes: Any, ridge: Any, axis: int) -> Basis | None:
    """From a piece's samples, whose scatter is its Hessian, and the `sizes` of its entries.

    It is None if a ridge covers entries that are hardly correlated.
    """
    xp, length = array_module(samples, ridge), ridge.shape[axis]
    rows = xp.moveaxis(samples, axis + 1, -1).reshape(-1, length)
    scatter = rows.T @ rows + (xp.diag(ridge) if ridge.ndim == 1 else 0)
    # A table's constant has the size of its entries, even where their curvatures cancel.
    sizes = sizes + ridge if ridge.ndim == 1 else scatter.diagonal()
    units = xp.where(sizes > 0, sizes, 1) ** 0.5
    if ridge.ndim > 1:
        correlation = ((scatter / units[None] / units[:, None]) ** 2).sum() / length
        if xp is np and ridge.any() and correlation < 1.5 + 4 * length / len(rows):
            return None
        # A ridge stays diagonal only in an orthogonal basis.
        units = xp.where((ridge > 0).any(), 1, units)
    values, vectors = xp.linalg.eigh(scatter / units[None] / units[:, None])
    if xp is np and (is_weak := values < np.finfo(float).eps ** 0.5 * values.mean()).sum() > 1:
        # The scatter has lost the digits that tell these apart, such as a symmetry and a year².
        weak = vectors[:, is_weak] / units[:, None]
        within = rows @ weak
        own = weak.T @ (ridge[:, None] * weak) if ridge.ndim == 1 else 0
        vectors[:, is_weak] = vectors[:, is_weak] @ np.linalg.eigh(within.T @ within + own)[1]
    if xp is np and ridge.ndim > 1 and ridge.any() and length > SHORT_AXIS:
        vectors, units = np.float32(vectors), np.float32(units)  # No direction is flat.
    return Basis(vectors / units[:, None], vectors.T * units[None])


class Frame(NamedTuple):
    """A layout with its bases: for each piece, one for each axis that has any."""

    layout: Layout
    bases: list[dict[int, Basis | None]]

    @classmethod
    def fitted(
        cls, layout: Layout, samples: Any, sizes: Any, ridge: Any, kept: "Frame | None"
    ) -> "Frame":
        """The bases of the kernels' long axes are those of `kept`, if that is given."""
        bases, extended = [], list(map(layout.extended, (samples, sizes, ridge)))
        for number, piece in enumerate(layout.pieces):
            own = list(map(piece.within, extended))
            bases.append(
                {
                    axis: kept.bases[number][axis]
                    if kept and piece.indices.ndim > 1 and piece.indices.shape[axis] > SHORT_AXIS
                    else _basis_along(own[0], own[1], own[2], axis)
                    for axis in piece.axes
                }
            )
        return cls(layout, bases)

    def _times(self, extended: Any, matrix_of: Callable[[Basis], Any]) -> Any:
        """It may change its argument."""
        for piece, bases in zip(self.layout.pieces, self.bases, strict=True):
            if not any(bases.values()):
                continue
            entries = piece.within(extended)
            for axis, basis in bases.items():
                if basis is not None:
                    entries = _along(entries, matrix_of(basis), extended.ndim - 1 + axis)
            entries = entries.reshape(*extended.shape[:-1], -1)
            extended = _with_entries(extended, piece.place, entries)
        return extended

    def of_gradients(self, gradients: Any) -> Any:
        """Their components along the frame's directions."""
        return self._times(self.layout.extended(gradients), lambda basis: basis.columns)

    def steps_from(self, coordinates: Any) -> Any:
        extended = self._times(coordinates.copy(), lambda basis: basis.columns.T)
        return self.layout.contracted(extended)

    def of_step(self, step: Any) -> Any:
        return self._times(self.layout.extended(step), lambda basis: basis.inverse.T)

    def of_diagonal(self, diagonal: Any) -> Any:
        """The curvature that a diagonal matrix has along the frame's directions."""
        return self._times(self.layout.extended(diagonal), lambda basis: basis.columns**2)
