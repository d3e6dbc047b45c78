"""An L1 term within bounds. It acts on each entry alone, so its map is exact."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties.base import Pieces
from optax_adaspider.penalties.leafwise import LeafwisePenalty


@jax.tree_util.register_pytree_node_class
class Separable(LeafwisePenalty):
    """Its settings are `Pieces`, which have been checked and have the leaves' shapes."""

    _names = Pieces._fields

    def _fit(self, place: str, leaf: Any, *settings: Any) -> tuple[jax.Array, ...]:
        return settings

    def _prox(self, leaf: jax.Array, step_size: jax.Array, *settings: jax.Array) -> jax.Array:
        leaf, (strength, lower, upper) = trees.widen(leaf), settings
        threshold = (step_size * strength).astype(leaf.dtype)
        return jnp.clip(leaf - jnp.clip(leaf, -threshold, threshold), lower, upper)

    def _mapping(self, leaf: jax.Array, slope: jax.Array, step: jax.Array, *settings: Any) -> Any:
        leaf, (strength, lower, upper) = trees.widen(leaf), settings
        shrunk = jnp.clip(leaf / step, slope - strength, slope + strength)
        return jnp.clip(shrunk, (leaf - upper) / step, (leaf - lower) / step)

    def change(self, start: Tree, end: Tree) -> jax.Array:
        """r(end) − r(start) within the bounds, free of cancellation."""
        growth = trees.subtract(*jax.tree.map(jnp.abs, (end, start)))
        return trees.inner(growth, self._settings[0])
