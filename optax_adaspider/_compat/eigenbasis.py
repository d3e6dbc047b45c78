"""Translates the eigenbasis metric of releases 0.3.0 and 0.4.0 into today's fields."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._compat.saved import Saved
from optax_adaspider._core import trees
from optax_adaspider._core.layout import contract
from optax_adaspider._core.leaf_roles import roles_of
from optax_adaspider._core.packing import Packing
from optax_adaspider._core.trees import Tree, product

_VECTORS = ("mean_square", "mean_z", "estimate", "update")
# The power of the metric's scale by which each of the step size's fields changes.
_POWERS = {
    "step_size": 1,
    "accepted_step_size": 1,
    "num_averaged": 0,
    "smoothness": -1,
    "curvature": -1,
    "drift": -1,
    "decrement_at_refresh": -1,
}


def packing_like(metric: Saved, params: Tree, longest_basis: int) -> Packing:
    """The packing of today's `metric`. Under a penalty nothing is padded."""
    padded, flat = Packing(params, False, longest_basis), metric["mean_z"][0]
    is_padded = 0 in metric["mean_z"] and flat.leaf().shape == (padded.flat_size,)
    return padded if is_padded else Packing(params)


def _turned_back(stack: jax.Array, axis: int, matrix: jax.Array) -> jax.Array:
    turned = contract("aij,a...j->a...i", matrix, jnp.moveaxis(stack, axis + 1, -1))
    return jnp.moveaxis(turned, -1, axis + 1)


class _Translation:
    """A basis that today's metric still has is kept. Any other is undone, and seeds a new one."""

    def __init__(self, old: Saved, like: Saved, params: Tree) -> None:
        self._old, self._like = old, like
        longest = max((x.shape[-1] for x in jax.tree.leaves(old["bases"].node)), default=0)
        self._packing = packing_like(like, params, longest)
        block = like["dense_block"]["elimination"]
        self._small = roles_of(params, block.leaf().shape[0] if "dense_block" in like else 0).small
        self._stacks = {name: self._stacks_of(old.field(name)) for name in _VECTORS}

    def _stacks_of(self, saved: Saved) -> list[jax.Array]:
        def array(index: int, zeros: jax.Array | None) -> jax.Array | None:
            if zeros is None or saved.node is None:
                return zeros
            if saved[index].array().shape != zeros.shape:
                raise saved[index].refuse("holds a metric of another size")
            return saved[index].array()

        return self._packing.stacks(tuple(array(*x) for x in enumerate(self._packing.zeros())))

    def _axis(self, index: int, axis: int) -> tuple[Any, Any]:
        """Today's basis and scatter. The vectors are brought into that basis."""
        like = self._like["bases"][index][axis]
        is_thin, shape = "vectors" in like, self._packing.shapes[index]
        is_full = axis in self._like["bases"][index] and not is_thin
        if axis not in self._old["bases"][index]:
            return jnp.tile(jnp.eye(shape[axis + 1]), (shape[0], 1, 1)) if is_full else None, None
        basis, scatter = (self._old[name][index][axis].array() for name in ("bases", "scatters"))
        is_kept = is_full & ~np.isin(self._packing.members[index], self._small)[:, None, None]
        standard = jnp.eye(shape[axis + 1], dtype=basis.dtype)[None]
        undone = jnp.where(is_kept, standard, basis)
        for name, stacks in self._stacks.items():
            turn = undone**2 if name == "mean_square" else undone
            stacks[index] = _turned_back(stacks[index], axis, turn)
        if is_full:
            return jnp.where(is_kept, basis, standard), jnp.where(is_kept, scatter, 0)
        if not is_thin:
            return None, None
        leading = basis[:, : like["vectors"].leaf().shape[-1]]
        return {"touched_share": jnp.ones(shape[0])}, product(basis, product(scatter, leading.mT))

    def fields(self, floor: jax.Array, num_pairs: jax.Array) -> dict[str, Any]:
        fields: dict[str, Any] = {"bases": {}, "scatters": {}}
        for index, shape in enumerate(self._packing.shapes):
            pairs = [self._axis(index, axis) for axis in range(len(shape) - 1)]
            fields["bases"][index] = [basis for basis, _ in pairs]
            fields["scatters"][index] = [scatter for _, scatter in pairs]
        fields |= {name: self._packing.from_stacks(own) for name, own in self._stacks.items()}
        fields["floors"] = {"heights": jnp.full(sum(map(len, self._packing.members)), floor)}
        if self._small:
            places = np.concatenate(list(map(self._packing.flat_indices, self._small)))
            (flat, *stacks), identity = fields["mean_z"], jnp.eye(len(places))
            fields["mean_z"] = flat.at[places].set(0), *stacks
            scatter = num_pairs * jnp.diag(fields["mean_square"][0][places])
            statistics = {
                "sums": {"scatter": scatter, "weight": num_pairs, "num_pairs": num_pairs},
                "mean_z": flat[places],
                "floors": {"shared_curvature": -jnp.ones(len(places))},
            }
            matrices = {"elimination": identity, "inverse_transpose": identity}
            fields["dense_block"] = {"statistics": statistics, **matrices}
        return fields


def with_todays_eigenbasis(rule: Saved, like: Saved, params: Tree) -> dict[str, Any]:
    """The rule's fields, with its metric translated and its step size in that metric's scale.

    The earlier metric was 1 + mean_square/floor, and today's is floor + mean_square.
    """
    old, control = rule["metric"], rule.field("step_control")
    inverse_floor = old["inverse_floor"].array() if "inverse_floor" in old else jnp.zeros(())
    floor, translation = trees.safe_divide(1.0, inverse_floor), _Translation(old, like, params)
    metric = translation.fields(floor, rule.field("num_pairs").array())
    scale, rescaled = jnp.where(floor > 0, floor, 1), {}
    if control.children:
        rescaled = {name: control.field(name).array() * scale**p for name, p in _POWERS.items()}
    others = {name: rule.field(name).node for name in ("safeguard", "num_pairs", "step_in_epoch")}
    return {"metric": metric, "step_control": rescaled, **others}
