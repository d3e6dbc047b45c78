"""The metric of `auto_spider`: P = 1/√Y, with Y each coordinate's share of ‖y‖²."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import Lesson, Move, Observation, Reading, Sizes


class DiagonalState(NamedTuple):
    """Y, and the last update. That is not read off the params, which later steps may change."""

    change_profile: Packed
    update: Packed


def where_moving(seen: Observation, change: Packed) -> Packed:
    """Noise in an entry that a penalty holds in place does the step no harm."""
    return jax.tree.map(lambda s, y: jnp.where(s == 0, 0, y), seen.s, change)


def proximal_move(
    penalty: PackedPenalty, point: Packed, update: Packed, move: Move, gains: Packed
) -> tuple[Packed, Packed]:
    """In a diagonal metric P = `gains`: the update after the proximal map, and its end."""
    target = penalty.prox(trees.add(point, update), trees.scale(move.gain, gains))
    return trees.subtract(target, point), target


class DiagonalMetric:
    pace, is_rebuilt, is_near_hessian = constants.DIAGONAL_PACE, False, False

    def __init__(self, packing: Packing, sizes: Sizes, penalty: PackedPenalty | None) -> None:
        self._packing, self._sizes, self._penalty = packing, sizes, penalty

    def init(self) -> DiagonalState:
        return DiagonalState(
            jax.tree.map(jnp.ones_like, self._packing.zeros()), self._packing.zeros()
        )

    def measure(self, state: DiagonalState, seen: Observation) -> tuple[DiagonalState, Reading]:
        def squared(tree: Packed, root: Any) -> jax.Array:
            # Each root is used once, so that it is fused into its sum and never stored.
            return trees.inner(tree, trees.multiply(tree, jax.tree.map(root, state.change_profile)))

        y = seen.y if self._penalty is None else where_moving(seen, seen.y)
        size, y_in_metric = (squared(each, jax.lax.rsqrt) for each in (seen.mapping, y))
        return state, Reading(size, squared(seen.s, jnp.sqrt), y_in_metric, seen.y)

    def learn(
        self, state: DiagonalState, seen: Observation, reading: Reading, lesson: Lesson
    ) -> DiagonalState:
        y_norm, s_norm = (trees.safe_sqrt(trees.squared_norm(each)) for each in (seen.y, seen.s))
        cosine = trees.safe_divide(seen.product, y_norm * s_norm)
        rate = 1 / (constants.MEMORY * self._sizes.period + constants.EXTRA_PAIRS)

        def profiled(profile: jax.Array, unit: jax.Array) -> jax.Array:
            share = float(self._packing.size) * unit**2 + constants.ALIGNED_SHRINKAGE * cosine**2
            updated = (profile + rate * (share - profile)).astype(profile.dtype)
            updated = jnp.maximum(updated, jnp.finfo(profile.dtype).eps ** 2)
            return jnp.where(lesson.counts, updated, profile)

        unit_y = trees.scale(trees.safe_divide(1.0, y_norm), seen.y)
        profile = jax.tree.map(profiled, state.change_profile, unit_y)
        profile = profile if self._penalty is None else self._penalty.tie(profile)
        return state._replace(change_profile=profile)

    def rebuild(self, state: DiagonalState, seen: Observation, *unused: Any) -> tuple[Any, Any]:
        return state, self.measure(state, seen)[1].size

    def move(
        self, state: DiagonalState, seen: Observation, reading: Reading, move: Move
    ) -> tuple[DiagonalState, Packed]:
        gains = jax.tree.map(jax.lax.rsqrt, state.change_profile)
        descent = trees.multiply(gains, move.ahead(seen.estimate, seen.y))
        update = result = move.after(state.update, descent)
        if self._penalty is not None:
            update, result = proximal_move(self._penalty, seen.point, update, move, gains)
        return state._replace(update=update), result
