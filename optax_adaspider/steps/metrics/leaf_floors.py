"""The floor under each leaf's part of the eigenbasis metric, held near that leaf's own units."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import PartitionSpec

from optax_adaspider._core import trees
from optax_adaspider._core.layout import resharded
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import Epoch, Sizes, odds_of_being_real


class Floors(NamedTuple):
    """One entry for each leaf, in packed order.

    Attributes:
        heights: zero until the leaf's metric is known.
        log_odds: that the leaf's gradient is real and not only rounding; zero once it is.
    """

    heights: jax.Array
    log_odds: jax.Array


class LeafFloors:
    """The small leaves have floors of their own, so their height only marks that."""

    def __init__(self, packing: Packing, sizes: Sizes, small: list[int]) -> None:
        self._packing, self._batch_size = packing, sizes.batch_size
        leaves = [number for members in packing.members for number in members]
        self._is_small = np.isin(leaves, small)
        self._entries = np.array([math.prod(packing.axes_of(x)) for x in leaves], packing.dtype)

    def init(self) -> Floors:
        return Floors(*(jnp.zeros(len(self._entries), self._packing.dtype) for _ in range(2)))

    def _sums(self, packed: Packed) -> jax.Array:
        sums = (jnp.sum(x, range(1, x.ndim)) for x in self._packing.stacks(packed))
        sums = (resharded(x, x, PartitionSpec()).astype(self._packing.dtype) for x in sums)
        return jnp.concatenate(list(sums))

    def _inner(self, left: Packed, right: Packed) -> jax.Array:
        return self._sums(optax.tree.mul(left, right))

    def _for_entries(self, values: jax.Array) -> list[jax.Array]:
        """One value for each leaf, in shapes that broadcast against the stacks."""
        shapes = self._packing.shapes
        parts = zip(jax.lax.split(values, [shape[0] for shape in shapes]), shapes, strict=True)
        return [jnp.expand_dims(own, range(1, len(shape))) for own, shape in parts]

    def may_be_rounding(self, state: Floors) -> Packed:
        """One for the entries of each leaf whose gradient has not yet proved real."""
        zeros = self._packing.stacks(self._packing.zeros())
        pairs = zip(self._for_entries(state.log_odds < 0), zeros, strict=True)
        return self._packing.from_stacks([jnp.where(own, 1, zero) for own, zero in pairs])

    def metric(self, state: Floors, mean_square: Packed) -> Packed:
        """Each entry's mean z² and its floor. A leaf whose metric is not known has the identity."""
        stacks, heights = self._packing.stacks(mean_square), self._for_entries(state.heights)

        def floored(stack: jax.Array, own: jax.Array) -> jax.Array:
            return jnp.where(own > 0, own.astype(stack.dtype) + stack, 1)

        return self._packing.from_stacks(list(map(floored, stacks, heights)))

    def tested_for_rounding(
        self, state: Floors, gradient: Packed, y: Packed, num_pairs: jax.Array
    ) -> Floors:
        gradient, y = jax.lax.stop_gradient((gradient, y))
        size, change = (jnp.sqrt(self._inner(each, each)) for each in (gradient, y))
        arguments = (
            size,
            change,
            jnp.max(jnp.where(self._is_small, 0, size)),
            num_pairs,
            self._packing.epsilon,
        )
        odds = jnp.maximum(
            odds_of_being_real(state.log_odds, *arguments), -constants.STEADY_LOG_ODDS
        )
        return state._replace(log_odds=jnp.where(self._is_small, 0, odds))

    def refactorise(
        self, state: Floors, point: Packed, epoch: Epoch, mean_square: Packed
    ) -> Floors:
        """A leaf whose gradient may be rounding gets at least the floor of all leaves together."""
        (gradient, s, y), inner = epoch, self._inner
        sums = inner(gradient, gradient), inner(point, point), inner(s, y), inner(s, s)
        totals = self._sums(mean_square)
        large = [jnp.where(self._is_small, 0, each) for each in (*sums, totals, self._entries)]
        own, pooled = self._height(*large), self._height(*map(jnp.sum, large))
        near = jnp.clip(pooled, own / constants.FLOOR_SPREAD, own * constants.FLOOR_SPREAD)
        heights = jnp.where((state.log_odds < 0) | (own == 0), jnp.maximum(near, pooled), near)
        least = jnp.where(totals > 0, jnp.finfo(heights.dtype).tiny, 0)
        return state._replace(heights=jnp.where(self._is_small, least, heights))

    def _height(
        self,
        gradient_square: jax.Array,
        point_square: jax.Array,
        s_dot_y: jax.Array,
        s_dot_s: jax.Array,
        total: jax.Array,
        entries: jax.Array,
    ) -> jax.Array:
        """The mean of z·zᵀ is about H/b, so a floor under the Hessian H is divided by b."""
        slope = trees.safe_divide(
            trees.safe_sqrt(gradient_square), trees.safe_sqrt(point_square), jnp.inf
        )
        travelled = constants.PATH_CURVATURE_FLOOR * trees.safe_divide(s_dot_y, s_dot_s)
        height = jnp.maximum(constants.DAMPING_FLOOR * slope, travelled) / self._batch_size
        typical = trees.safe_divide(total, entries)
        lowest = jnp.finfo(typical.dtype).eps ** 2 * typical
        return jnp.clip(height, lowest, constants.HIGHEST_FLOOR * typical)
