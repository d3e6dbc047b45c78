"""One dense metric across all leaves, for few params."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import (
    Coefficients,
    Epoch,
    Iterate,
    Norms,
    SecantPair,
    Sizes,
    fraction_applied,
)
from optax_adaspider.steps.metrics.scatter import Scatter, Statistics


class DenseState(NamedTuple):
    """P = WᵀW with W the `whitening`. `estimate` holds W·v, and the last update is Wᵀ·`update`."""

    statistics: Statistics
    whitening: jax.Array
    estimate: Packed
    update: Packed


def finite_or_unmoved(target: jax.Array, now: Iterate) -> Packed:
    """No update leads back from a point that is not finite, so only the data may cause one."""
    has_failed = ~jnp.all(jnp.isfinite(target)) & jnp.all(jnp.isfinite(*now.estimate))
    return optax.tree.where(has_failed, now.point, (target,))


class DenseBase:
    """The dense metrics accumulate the same statistics, and differ in how they take a step."""

    constants, is_factorised, is_near_hessian = constants.DENSE, True, True

    def __init__(self, packing: Packing, sizes: Sizes) -> None:
        self._packing, self._scatter = packing, Scatter(packing, sizes)

    def _identity(self) -> jax.Array:
        return jnp.eye(self._packing.size, dtype=self._packing.dtype)

    def accumulate(
        self,
        state: Any,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> Any:
        statistics = self._scatter.accumulate(
            state.statistics, now, pair, is_usable, num_pairs, accepted_gradient
        )
        return state._replace(statistics=statistics)


class DenseMetric(DenseBase):
    def init(self) -> DenseState:
        zeros = self._packing.zeros
        return DenseState(self._scatter.init(), self._identity(), zeros(), zeros())

    def measure(
        self, state: DenseState, now: Iterate, pair: SecantPair
    ) -> tuple[DenseState, Norms]:
        estimate = (product(state.whitening, *now.estimate),)
        y = trees.subtract(estimate, state.estimate)
        s = trees.scale(fraction_applied(pair, state.update, state.estimate), state.update)
        norms = Norms(trees.squared_norm(estimate), trees.squared_norm(s), trees.squared_norm(y), y)
        return state._replace(estimate=estimate), norms

    def refactorise(
        self, state: DenseState, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[DenseState, jax.Array]:
        statistics, roots, is_valid = self._scatter.factorise(state.statistics, now, epoch)
        whitening = jnp.where(is_valid, roots.whitening, state.whitening)
        estimate = (product(whitening, *now.estimate),)
        state = DenseState(statistics, whitening, estimate, state.update)
        return state, trees.squared_norm(estimate)

    def update(
        self, state: DenseState, now: Iterate, pair: SecantPair, norms: Norms, step: Coefficients
    ) -> tuple[DenseState, Packed]:
        direction = step.gradient_ahead(state.estimate, norms.transformed_y)
        update = step.next_update(state.update, direction)
        return state._replace(update=update), (product(update[0], state.whitening),)
