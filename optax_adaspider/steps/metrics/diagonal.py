"""The metric of `auto_spider`: P = 1/√Y, where Y is each coordinate's mean share of ‖y‖²."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import (
    Coefficients,
    Epoch,
    Iterate,
    Norms,
    SecantPair,
    Sizes,
)


class DiagonalState(NamedTuple):
    """Y, and the last update. That may differ from s if later transformations change it."""

    y_share: Packed
    update: Packed


def where_moving(pair: SecantPair, y: Packed) -> Packed:
    """y without the entries that a penalty holds in place, whose noise cannot harm the step."""
    return jax.tree.map(lambda s, y: jnp.where(s == 0, 0, y), pair.s, y)


def proximal_update(
    penalty: PackedPenalty,
    point: Packed,
    update: Packed,
    step: Coefficients,
    preconditioner: Packed,
) -> tuple[Packed, Packed]:
    """In a diagonal metric: the update after the proximal map, and the point that it leads to."""
    target = penalty.prox(trees.add(point, update), trees.scale(step.rate, preconditioner))
    return trees.subtract(target, point), target


class DiagonalMetric:
    constants, is_factorised, is_near_hessian = constants.DIAGONAL, False, False

    def __init__(self, packing: Packing, sizes: Sizes, penalty: PackedPenalty | None) -> None:
        self._packing, self._sizes, self._penalty = packing, sizes, penalty

    def init(self) -> DiagonalState:
        ones = jax.tree.map(jnp.ones_like, self._packing.zeros())
        return DiagonalState(ones, self._packing.zeros())

    def _squared_norm(
        self, state: DiagonalState, vector: Packed, root: Callable[[jax.Array], jax.Array]
    ) -> jax.Array:
        # Each root is used once, so that it is fused into its sum and never stored.
        return trees.inner(vector, optax.tree.mul(vector, jax.tree.map(root, state.y_share)))

    def measure(
        self, state: DiagonalState, now: Iterate, pair: SecantPair
    ) -> tuple[DiagonalState, Norms]:
        y = pair.y if self._penalty is None else where_moving(pair, pair.y)
        decrement, of_y = (
            self._squared_norm(state, each, jax.lax.rsqrt) for each in (now.mapping, y)
        )
        return state, Norms(decrement, self._squared_norm(state, pair.s, jnp.sqrt), of_y, pair.y)

    def accumulate(
        self,
        state: DiagonalState,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> DiagonalState:
        y_norm, s_norm = (trees.safe_sqrt(trees.squared_norm(each)) for each in (pair.y, pair.s))
        cosine = trees.safe_divide(pair.s_dot_y, y_norm * s_norm)
        rate = 1 / (constants.DIAGONAL_EPOCHS * self._sizes.period + constants.EXTRA_PAIRS)

        def averaged(mean: jax.Array, unit: jax.Array) -> jax.Array:
            share = float(self._packing.size) * unit**2 + constants.ALIGNED_SHRINKAGE * cosine**2
            updated = (mean + rate * (share - mean)).astype(mean.dtype)
            updated = jnp.maximum(updated, jnp.finfo(mean.dtype).eps ** 2)
            return jnp.where(is_usable, updated, mean)

        unit_y = trees.scale(trees.safe_divide(1.0, y_norm), pair.y)
        share = jax.tree.map(averaged, state.y_share, unit_y)
        return state._replace(y_share=share if self._penalty is None else self._penalty.tie(share))

    def refactorise(
        self, state: DiagonalState, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[DiagonalState, jax.Array]:
        """There are no factors, so the metric is always up to date."""
        return state, self._squared_norm(state, now.mapping, jax.lax.rsqrt)

    def update(
        self, state: DiagonalState, now: Iterate, pair: SecantPair, norms: Norms, step: Coefficients
    ) -> tuple[DiagonalState, Packed]:
        preconditioner = jax.tree.map(jax.lax.rsqrt, state.y_share)
        direction = optax.tree.mul(preconditioner, step.gradient_ahead(now.estimate, pair.y))
        update = result = step.next_update(state.update, direction)
        if self._penalty is not None:
            update, result = proximal_update(self._penalty, now.point, update, step, preconditioner)
        return state._replace(update=update), result
