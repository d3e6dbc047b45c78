"""A penalty on packed params."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties.base import Penalty, Pieces
from optax_adaspider.penalties.separable import Separable

# The rounding errors in a penalty's value, or in a projection's result.
ROUNDINGS = 8


class PackedPenalty:
    """Any penalty, applied leaf by leaf between unpacking and packing."""

    pieces: Pieces | None = None

    def __init__(self, penalty: Penalty, packing: Packing) -> None:
        self._penalty, self._packing = penalty, packing

    def _by_leaf(self, function: Callable[..., Tree], *packed: Packed) -> Packed:
        return self._packing.pack(function(*map(self._packing.unpack, packed)))

    def _real_leaves(self, packed: Packed) -> Tree:
        """Unpacks step sizes, averaging those of a complex entry's two parts."""
        return jax.tree.map(
            lambda x: (x.real + x.imag) / 2 if jnp.iscomplexobj(x) else x,
            self._packing.unpack(packed),
        )

    def mapping(self, point: Packed, gradient: Packed) -> Packed:
        return self._by_leaf(self._penalty.mapping, point, gradient)

    def project(self, point: Packed) -> Packed:
        return self._by_leaf(self._penalty.project, point)

    def is_penalised(self, point: Packed) -> Packed:
        """1 for each entry that the proximal map may move, and 0 for the others."""
        if self.pieces is None:
            return jax.tree.map(jnp.ones_like, point)

        def is_moved(strength: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return ((strength != 0) | (lower > -jnp.inf) | (upper < jnp.inf)).astype(lower.dtype)

        return jax.tree.map(is_moved, *self.pieces)

    def tie(self, diagonal: Packed) -> Packed:
        return self._packing.pack(self._penalty.tie(self._real_leaves(diagonal)))

    def prox(self, point: Packed, step_sizes: Packed) -> Packed:
        """The proximal map with a step size for each entry. They must have gone through `tie`."""
        steps = self._real_leaves(step_sizes)
        return self._by_leaf(lambda x: self._penalty.prox_by_entry(x, steps), point)

    def change(self, start: Packed, end: Packed, gradient: Packed) -> jax.Array:
        """The penalty's change from `start` to `end`, less an allowance for rounding."""
        before, after = (self._penalty.value(self._packing.unpack(x)) for x in (start, end))
        size = jnp.abs(after) + trees.inner(*jax.tree.map(jnp.abs, (end, gradient)))
        return after - before - ROUNDINGS * trees.coarsest_epsilon(end) * size


class _PackedSeparable(PackedPenalty):
    """L1 terms and bounds with packed settings, so that the work does not grow with the leaves."""

    def __init__(self, pieces: Pieces, packing: Packing) -> None:
        self.pieces = Pieces(*map(packing.pack, pieces))
        self._penalty = Separable.tree_unflatten(Pieces._fields, self.pieces)

    def _by_leaf(self, function: Callable[..., Tree], *packed: Packed) -> Packed:
        return function(*packed)

    def _real_leaves(self, packed: Packed) -> Tree:
        return packed

    def tie(self, diagonal: Packed) -> Packed:
        return diagonal

    def change(self, start: Packed, end: Packed, gradient: Packed) -> jax.Array:
        """The penalty's change, summed entry by entry so that no digits cancel."""
        assert self.pieces is not None
        growth = trees.subtract(*jax.tree.map(jnp.abs, (end, start)))
        return trees.inner(growth, self.pieces.strength)


def pack_penalty(penalty: Penalty | None, params: Tree, packing: Packing) -> PackedPenalty | None:
    if penalty is None:
        return None
    pieces = penalty.pieces(params)
    return PackedPenalty(penalty, packing) if pieces is None else _PackedSeparable(pieces, packing)
