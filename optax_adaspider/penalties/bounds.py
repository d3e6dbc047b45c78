"""Bounds on each entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.penalties.base import Penalty, Pieces
from optax_adaspider.penalties.leafwise import LeafwisePenalty, as_setting, fitted


def _check_order(place: str, lower: Any, upper: Any) -> None:
    lower, upper = np.broadcast_arrays(lower, upper)
    is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if is_empty.any():
        raise ValueError(
            f"The bounds on params{place} are crossed: no number lies from lower "
            f"{lower[is_empty][0]} to upper {upper[is_empty][0]}."
        )


@jax.tree_util.register_pytree_node_class
class _Box(LeafwisePenalty):
    _names = ("lower", "upper")

    def _check_leaf(self, place: str, leaf: Any, *settings: Any) -> None:
        _check_order(place, *settings)

    def _fit(self, place: str, leaf: Any, *settings: Any) -> tuple[jax.Array, ...]:
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"params{place} is complex, and complex numbers have no bounds.")
        lower, upper = (
            fitted(name, place, setting, leaf)
            for name, setting in zip(self._names, settings, strict=True)
        )
        # Traced bounds cannot be checked, so crossed ones must show in the result.
        return trees.widen((jnp.where(lower > upper, jnp.nan, lower), upper))

    def _value(self, leaf: jax.Array, *settings: jax.Array) -> jax.Array:
        return jnp.where(jnp.all(jnp.clip(trees.widen(leaf), *settings) == leaf), 0.0, jnp.inf)

    def _prox(self, leaf: jax.Array, step_size: jax.Array, *settings: jax.Array) -> jax.Array:
        return jnp.clip(trees.widen(leaf), *settings)

    def _mapping(self, leaf: jax.Array, slope: jax.Array, step: jax.Array, *settings: Any) -> Any:
        leaf, (lower, upper) = trees.widen(leaf), settings
        return jnp.clip(slope, (leaf - upper) / step, (leaf - lower) / step)

    def pieces(self, params: Tree) -> Pieces:
        lower = self._map(lambda leaf, lower, upper: lower, params)
        upper = self._map(lambda leaf, lower, upper: upper, params)
        return Pieces(trees.wide_zeros(params), lower, upper)


def box(lower: Tree = None, upper: Tree = None) -> Penalty:
    """The constraint lower ≤ x ≤ upper. None is no bound, and equal bounds freeze an entry.

    Example:
        >>> bounds = oa.penalties.box({"w": 0, "bias": None}, 1)
        >>> moved = bounds.prox({"w": jnp.array([-2.0, 2.0]), "bias": -2.0}, 1.0)
        >>> moved["w"].tolist(), float(moved["bias"])
        ([0.0, 1.0], -2.0)
    """
    lower, upper = as_setting("lower", lower, -np.inf), as_setting("upper", upper, np.inf)
    # Trees of bounds are compared once the params tell how they pair up.
    if (
        not has_tracers((lower, upper))
        and getattr(lower, "ndim", 1) == getattr(upper, "ndim", 1) == 0
    ):
        _check_order("", lower, upper)
    return _Box.tree_unflatten(None, (lower, upper))
