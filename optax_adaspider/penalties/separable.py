"""L1 terms, bounds and their sums. They act on each entry alone, so their proximal map is exact."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.penalties.base import Penalty, Pieces
from optax_adaspider.penalties.leafwise import LeafwisePenalty, as_setting, as_strength, fitted


def _check_order(place: str, lower: Any, upper: Any, fault: str = "are crossed") -> None:
    lower, upper = np.broadcast_arrays(lower, upper)
    is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if is_empty.any():
        raise ValueError(
            f"The bounds on params{place} {fault}: no number lies between the lower bound "
            f"{lower[is_empty][0]} and the upper bound {upper[is_empty][0]}."
        )


@jax.tree_util.register_pytree_node_class
class Separable(LeafwisePenalty):
    """Σ strength·|x| within bounds.

    It has any number of settings, each named "strength", "lower" or "upper" in `_static`. They are
    combined leaf by leaf, because only the params tell how two trees of settings line up.
    """

    @property
    def _names(self) -> tuple[str, ...]:
        return self._static

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, Separable):
            return super().__add__(other)
        return self.tree_unflatten(self._static + other._static, self._settings + other._settings)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        if self._static is not None:
            return
        # Release 0.3.0 pickled a sum with its terms, and a box without its settings' names.
        if isinstance(self._settings[0], Penalty):
            vars(self).update(vars(functools.reduce(Separable.__add__, self._settings)))
        else:
            self._static = ("lower", "upper")

    def _named(self, name: str, settings: tuple[Any, ...]) -> list[Any]:
        return [each for own, each in zip(self._names, settings, strict=True) if own == name]

    def _check_leaf(self, place: str, leaf: Any, *settings: Any) -> None:
        lower = functools.reduce(np.maximum, self._named("lower", settings), -np.inf)
        upper = functools.reduce(np.minimum, self._named("upper", settings), np.inf)
        has_one_box = self._names.count("lower") == 1
        _check_order(place, lower, upper, "are crossed" if has_one_box else "do not overlap")

    def _fit(self, place: str, leaf: Any, *settings: Any) -> tuple[jax.Array, ...]:
        if jnp.iscomplexobj(leaf) and "lower" in self._names:
            raise TypeError(f"params{place} is complex, and complex numbers have no bounds.")

        def combined(name: str, join: Any, absent: float, like: Any) -> jax.Array:
            parts = [fitted(name, place, x, like) for x in self._named(name, settings) or [absent]]
            # Traced settings cannot be checked, so a bad one must show in the result.
            parts = [jnp.where(x < 0, jnp.nan, x) for x in parts] if name == "strength" else parts
            return trees.widen(functools.reduce(join, parts))

        strength = combined("strength", jnp.add, 0.0, trees.widen(leaf))
        lower = combined("lower", jnp.maximum, -np.inf, leaf)
        upper = combined("upper", jnp.minimum, np.inf, leaf)
        return strength, jnp.where(lower > upper, jnp.nan, lower), upper

    def _clip(self, value: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.clip(value, lower, upper) if "lower" in self._names else value

    def _value(self, leaf: jax.Array, *settings: jax.Array) -> jax.Array:
        leaf, (strength, lower, upper) = trees.widen(leaf), settings
        is_inside = jnp.all(self._clip(leaf, lower, upper) == leaf)
        return jnp.sum(strength * jnp.abs(leaf)) + jnp.where(is_inside, 0.0, jnp.inf)

    def _prox(self, leaf: jax.Array, step_size: jax.Array, *settings: jax.Array) -> jax.Array:
        leaf, (strength, lower, upper) = trees.widen(leaf), settings
        threshold = step_size * strength
        shrunk = leaf - threshold.astype(leaf.dtype) * jnp.sign(leaf)
        return self._clip(jnp.where(jnp.abs(leaf) < threshold, 0, shrunk), lower, upper)

    def _mapping(self, leaf: jax.Array, slope: jax.Array, step: jax.Array, *settings: Any) -> Any:
        leaf, (strength, lower, upper) = trees.widen(leaf), settings
        scaled = trees.scale(1 / step, leaf)
        pulled = slope + strength.astype(slope.dtype) * jnp.sign(scaled - slope)
        unbounded = jnp.where(jnp.abs(scaled - slope) < strength, scaled, pulled)
        return self._clip(unbounded, (leaf - upper) / step, (leaf - lower) / step)

    def pieces(self, params: Tree) -> Pieces | None:
        if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
            return None
        columns = zip(*(self._fit(*own) for own in self._leaves(params)), strict=True)
        return Pieces(*(jax.tree.unflatten(jax.tree.structure(params), x) for x in columns))


def l1(strength: Tree) -> Penalty:
    """The lasso penalty Σ strength·|x|, which sets entries exactly to zero.

    Args:
        strength: a number, or a tree that is a prefix of the params, with leaves that broadcast.
            A strength of 0 leaves an entry, such as an intercept, unpenalised.

    Examples:
        >>> lasso = oa.penalties.l1({"w": 0.5, "bias": 0})
        >>> float(lasso.value({"w": jnp.array([1.0, -3.0]), "bias": 7.0}))
        2.0
    """
    return Separable.tree_unflatten(("strength",), (as_strength(strength),))


def box(lower: Tree = None, upper: Tree = None) -> Penalty:
    """The constraint lower ≤ x ≤ upper. Equal bounds freeze an entry.

    Args:
        lower: a number, or a tree that is a prefix of the params, with leaves that broadcast.
            None, also as a leaf, means no bound.
        upper: the upper bound, in the same form.

    Examples:
        >>> bounds = oa.penalties.box({"w": 0, "bias": None}, 1)
        >>> moved = bounds.prox({"w": jnp.array([-2.0, 2.0]), "bias": -2.0}, 1.0)
        >>> moved["w"].tolist(), float(moved["bias"])
        ([0.0, 1.0], -2.0)
    """
    lower, upper = as_setting("lower", lower, -np.inf), as_setting("upper", upper, np.inf)
    # Trees of bounds are compared once the params tell how they pair up.
    are_scalars = getattr(lower, "ndim", 1) == getattr(upper, "ndim", 1) == 0
    if are_scalars and not has_tracers((lower, upper)):
        _check_order("", lower, upper)
    return Separable.tree_unflatten(("lower", "upper"), (lower, upper))
