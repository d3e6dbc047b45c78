"""One dense metric across all leaves, for few params."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import (
    Epoch,
    Lesson,
    Move,
    Observation,
    Reading,
    Sizes,
    share_taken,
)
from optax_adaspider.steps.metrics.scatter import Scatter, Statistics


class DenseState(NamedTuple):
    """P = Wᵀ·W. The last v and u are whitened: the estimate is W·v, and u is Wᵀ·update."""

    statistics: Statistics
    whitening: jax.Array
    estimate: Packed
    update: Packed


def finite_or_still(target: jax.Array, seen: Observation) -> Packed:
    """No update leads back from a point that is not finite, so only the data may cause one."""
    has_failed = ~jnp.all(jnp.isfinite(target)) & jnp.all(jnp.isfinite(*seen.estimate))
    return trees.select(has_failed, seen.point, (target,))


class OnScatter:
    """What the dense metrics share: they learn alike, and differ in how they step."""

    pace, is_rebuilt, is_near_hessian = constants.DENSE_PACE, True, True

    def __init__(self, packing: Packing, sizes: Sizes) -> None:
        self._packing, self._scatter = packing, Scatter(packing, sizes)

    def _identity(self) -> jax.Array:
        return jnp.eye(self._packing.size, dtype=self._packing.dtype)

    def learn(self, state: Any, seen: Observation, reading: Reading, lesson: Lesson) -> Any:
        return state._replace(statistics=self._scatter.absorb(state.statistics, seen, lesson))


class DenseMetric(OnScatter):
    def init(self) -> DenseState:
        zeros = self._packing.zeros
        return DenseState(self._scatter.init(), self._identity(), zeros(), zeros())

    def measure(self, state: DenseState, seen: Observation) -> tuple[DenseState, Reading]:
        estimate = (product(state.whitening, *seen.estimate),)
        change = trees.subtract(estimate, state.estimate)
        s = trees.scale(share_taken(seen, state.update, state.estimate), state.update)
        lengths = map(trees.squared_norm, (estimate, s, change))
        return state._replace(estimate=estimate), Reading._make([*lengths, change])

    def rebuild(
        self, state: DenseState, seen: Observation, epoch: Epoch, pairs: jax.Array
    ) -> tuple[DenseState, jax.Array]:
        statistics, roots, is_usable = self._scatter.factorise(state.statistics, epoch)
        whitening = jnp.where(is_usable, roots.whitening, state.whitening)
        estimate = (product(whitening, *seen.estimate),)
        return DenseState(statistics, whitening, estimate, state.update), trees.squared_norm(
            estimate
        )

    def move(
        self, state: DenseState, seen: Observation, reading: Reading, move: Move
    ) -> tuple[DenseState, Packed]:
        update = move.after(state.update, move.ahead(state.estimate, reading.change))
        return state._replace(update=update), (product(update[0], state.whitening),)
