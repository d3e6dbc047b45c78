"""One dense metric for the smallest leaves together, so that their columns may have any units.

It is factorised as M = T⁻¹·D·T⁻ᵀ. The triangular T has a unit diagonal and is a change of
coordinates, in which the metric is the diagonal D.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.layout import with_spare_index
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.steps.metrics.interface import Epoch, Iterate, SecantPair, Sizes
from optax_adaspider.steps.metrics.scatter import Scatter, Statistics, roots_of


class DenseBlock(NamedTuple):
    """`elimination` is T."""

    statistics: Statistics
    elimination: jax.Array
    inverse_transpose: jax.Array


class SmallLeaves:
    """With no small leaf the state is None, and every method returns what it was given."""

    def __init__(self, leaves: list[int], packing: Packing, sizes: Sizes) -> None:
        self._places = np.concatenate([np.zeros(0, int), *map(packing.flat_indices, leaves)])
        self._scatter, self._dtype = Scatter(packing, sizes, self._places), packing.dtype

    def init(self) -> DenseBlock | None:
        if not len(self._places):
            return None
        identities = (jnp.eye(len(self._places), dtype=self._dtype) for _ in range(2))
        return DenseBlock(self._scatter.init(), *identities)

    def replaced(self, packed: Packed, entries: jax.Array | float) -> Packed:
        """`packed`, with these entries for the small leaves."""
        if not len(self._places):
            return packed
        places, values = with_spare_index(self._places, entries, len(packed[0]))
        return packed[0].at[places].set(values.astype(self._dtype), mode="drop"), *packed[1:]

    def kept(self, new: Packed, old: Packed) -> Packed:
        """`new`, with the small leaves of `old`."""
        return self.replaced(new, old[0][self._places]) if len(self._places) else new

    def _times(self, matrix: jax.Array, packed: Packed) -> Packed:
        return self.replaced(packed, product(matrix, packed[0][self._places]))

    def eliminated(self, state: DenseBlock | None, gradient: Packed) -> Packed:
        """T·gradient."""
        return gradient if state is None else self._times(state.elimination, gradient)

    def substituted(
        self, state: DenseBlock | None, step: Packed, is_inverse: bool = False
    ) -> Packed:
        """Tᵀ·step, or its inverse."""
        if state is None:
            return step
        return self._times(state.inverse_transpose if is_inverse else state.elimination.T, step)

    def accumulate(
        self,
        state: DenseBlock | None,
        now: Iterate,
        pair: SecantPair,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> DenseBlock | None:
        if state is None:
            return None
        arguments = now, pair, is_usable, num_pairs, accepted_gradient
        return state._replace(statistics=self._scatter.accumulate(state.statistics, *arguments))

    def refactorise(
        self,
        state: DenseBlock,
        now: Iterate,
        epoch: Epoch,
        diagonal: Packed,
        is_penalised: Packed | None,
    ) -> tuple[DenseBlock, Packed]:
        """The new state, and `diagonal` with D. A penalised entry is coupled to no other."""
        statistics, metric = self._scatter.metric(state.statistics, now, epoch)
        if is_penalised is not None:
            is_free = is_penalised[0][self._places] == 0
            is_kept = (is_free[:, None] & is_free[None]) | np.eye(len(metric), dtype=bool)
            metric = jnp.where(is_kept, metric, 0)
        whitening, root = roots_of(metric, jnp.diag(metric) > 0)
        unit = jnp.diag(whitening)
        is_valid = (statistics.sums.num_pairs > 0) & jnp.all(jnp.isfinite(whitening))
        new = whitening / unit[:, None], root * unit[:, None], unit**-2
        old = state.elimination, state.inverse_transpose, diagonal[0][self._places]
        *matrices, pivots = (jnp.where(is_valid, *each) for each in zip(new, old, strict=True))
        return DenseBlock(statistics, *matrices), self.replaced(diagonal, pivots)
