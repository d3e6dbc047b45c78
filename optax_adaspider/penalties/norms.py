"""The group lasso."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced
from optax_adaspider.penalties.base import Penalty
from optax_adaspider.penalties.leafwise import LeafwisePenalty, as_strength, fitted
from optax_adaspider.penalties.separable import Separable, l1


@jax.tree_util.register_pytree_node_class
class _GroupNorms(LeafwisePenalty):
    """`_static` holds the axes along which a group runs; None is all of them."""

    @property
    def _names(self) -> tuple[str, ...]:
        return ("strength",)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        if self._static == ():  # Release 0.3.0 pickled an L1 term so.
            self.__class__, self._static = Separable, ("strength",)  # type: ignore[assignment]

    def _axes(self, leaf: Any) -> tuple[int, ...]:
        rank = jnp.ndim(leaf)
        axes = range(rank) if self._static is None else self._static
        return tuple(sorted({axis % rank for axis in axes if -rank <= axis < rank}))

    def _by_entry(self, strength: Any, leaf: Any) -> Any:
        """Makes a strength that was given for each group broadcast against the leaf."""
        axes = self._axes(leaf)
        groups = tuple(size for axis, size in enumerate(jnp.shape(leaf)) if axis not in axes)
        if not groups or np.shape(strength) != groups:
            return strength
        return (jnp if is_traced(strength) else np).expand_dims(strength, axes)

    def _check_leaf(self, place: str, leaf: Any, *settings: Any) -> None:
        strength = np.broadcast_to(self._by_entry(settings[0], leaf), jnp.shape(leaf))
        axes = self._axes(leaf)
        if strength.any() and strength.ndim and len(axes) < len(self._static or ()):
            raise ValueError(
                f"params{place} has shape {strength.shape}, and so no axes {self._static} to group "
                "along. Give that leaf a strength of 0, or choose another axis."
            )
        if strength.size and np.ptp(strength, axis=axes).any():
            raise ValueError(f"strength differs within a group of params{place}, along {axes}.")

    def _fit(self, place: str, leaf: Any, *settings: Any) -> tuple[jax.Array, ...]:
        strength = fitted("strength", place, self._by_entry(settings[0], leaf), trees.widen(leaf))
        # A traced strength cannot be checked, so a negative one must show in the result.
        strength = jnp.where(strength < 0, jnp.nan, strength)
        return (jnp.max(strength, self._axes(leaf), keepdims=True),)

    def _norms(self, leaf: jax.Array) -> jax.Array:
        sizes = jnp.abs(trees.widen(leaf))
        axes = self._axes(leaf)
        largest = jax.lax.stop_gradient(jnp.max(sizes, axes, keepdims=True))
        shares = trees.safe_divide(sizes, largest)
        return largest * trees.safe_sqrt(jnp.sum(shares**2, axes, keepdims=True))

    def _direction(self, leaf: jax.Array) -> jax.Array:
        return trees.safe_divide(leaf, self._norms(leaf).astype(leaf.dtype))

    def _value(self, leaf: jax.Array, *settings: jax.Array) -> jax.Array:
        return jnp.sum(settings[0] * self._norms(leaf))

    def _prox(self, leaf: jax.Array, step_size: jax.Array, *settings: jax.Array) -> jax.Array:
        leaf, threshold = trees.widen(leaf), step_size * settings[0]
        shrunk = leaf - threshold.astype(leaf.dtype) * self._direction(leaf)
        return jnp.where(self._norms(leaf) < threshold, 0, shrunk)

    def _mapping(self, leaf: jax.Array, slope: jax.Array, step: jax.Array, *settings: Any) -> Any:
        scaled = trees.scale(1 / step, leaf)
        trial = scaled - slope
        pulled = slope + settings[0].astype(slope.dtype) * self._direction(trial)
        return jnp.where(self._norms(trial) < settings[0], scaled, pulled)

    def project(self, params: Tree) -> Tree:
        return params

    def tie(self, diagonal: Tree) -> Tree:
        return jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.mean(x, self._axes(x), keepdims=True), x.shape), diagonal
        )


def group_lasso(strength: Tree, axis: int | tuple[int, ...] | None = -1) -> Penalty:
    """The group lasso penalty Σ strength·‖group‖₂, which sets whole groups exactly to zero.

    Args:
        strength: as for `l1`, and the same throughout a group.
        axis: the axes along which each norm is taken, as in `jnp.linalg.norm`. By default a group
            is a row, which in a dense kernel holds all the weights of one input. None makes each
            leaf one group.

    Examples:
        >>> rows = jnp.array([[3.0, 4.0], [0.3, 0.4]])
        >>> oa.penalties.group_lasso(2.5).prox(rows, 1.0).tolist()
        [[1.5, 2.0], [0.0, 0.0]]
    """
    axes = (axis,) if isinstance(axis, int | np.integer) else axis
    if axes is not None and not (
        isinstance(axes, tuple) and all(isinstance(each, int | np.integer) for each in axes)
    ):
        raise TypeError(f"axis must be an integer, a tuple of integers or None, got {axis!r}.")
    if axes == ():
        return l1(strength)
    return _GroupNorms.tree_unflatten(axes, (as_strength(strength),))
