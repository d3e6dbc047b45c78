"""Reads a saved state, whether it is a pytree or the dicts and lists of a checkpoint."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree

# The fields of the self-tuning state that release 0.4.0 renamed, and their earlier names.
_NAMES_IN_0_3 = {
    "accepted_gradient": "good_gradient",
    "accepted_loss": "good_loss",
    "accepted_params": "good_params",
    "accepted_step_size": "good_step_size",
    "admm_system": "coupling",
    "best_reduction": "gain",
    "buffer": "waiting",
    "decrement_at_refresh": "size_at_refresh",
    "feature_counts": "sightings",
    "floors": "evidence",
    "follows_rollback": "was_undone",
    "has_loss": "knows_loss",
    "inverse_reductions": "inverse_gains",
    "is_active": "is_judging",
    "mean_square": "energy",
    "num_averaged": "averaged",
    "num_backtracks": "retreats",
    "num_pairs": "learned",
    "rho": "stiffness",
    "slope_sum": "path_sum",
    "step_control": "pace",
    "step_in_epoch": "age",
    "y_share": "change_profile",
}
# Earlier states have these, and the rule no longer reads them.
_UNUSED_FIELDS = {"is_explained", "predicted_reduction", "promised", "trust_bound", "allowance"}


def _children(node: Any) -> dict[str, Any]:
    return {name: child for name, (_, child) in trees.children_of(node).items()}


def _unboxed(node: Any) -> Any:
    """Flax's boxes around one array are saved as {"value": array}."""
    children = _children(node)
    is_box = children.keys() == {"value"} and jax.tree_util.all_leaves(children.values())
    return _unboxed(children["value"]) if is_box else node


class Saved:
    """A node of a state, whose parts are found by name. Its errors say where it is."""

    def __init__(self, node: Any, place: str = "saved") -> None:
        self.node, self.place, self.children = node, place, _children(node)

    def __contains__(self, name: Any) -> bool:
        return bool(jax.tree.leaves(self.children.get(str(name))))

    def __getitem__(self, name: Any) -> "Saved":
        return Saved(self.children.get(str(name)), f"{self.place}[{name!r}]")

    def field(self, name: str) -> "Saved":
        """The part that has this name today, or had another in 0.3.0."""
        return self[self._saved_name(name)]

    def refuse(self, fault: str) -> ValueError:
        return ValueError(
            f"{self.place} {fault}. `like` must be tx.init(params), for the optimizer, settings "
            "and params that were saved."
        )

    def leaf(self) -> Any:
        leaf = _unboxed(self.node)
        if leaf is None or _children(leaf):
            raise self.refuse("is missing, or is not an array")
        return leaf

    def array(self) -> jax.Array:
        return jnp.asarray(self.leaf())

    def restored(self, like: Tree, special: Any = lambda saved, like: None) -> Tree:
        """In the structure of `like`. `special(saved, like)` may stand in for any node."""
        if not jax.tree.leaves(like):
            if any(map(np.size, jax.tree.leaves(self.node))):
                raise self.refuse("holds arrays that this optimizer does not have")
            return like
        if (found := special(self, like)) is not None:
            return found
        if jax.tree_util.all_leaves([like]):
            return self._checked_leaf(like)
        if _unboxed(like) is not like:
            return jax.tree.map(lambda leaf: self.restored(leaf, special), like)
        wanted = _children(like)
        names = {name: self._saved_name(name) for name in wanted}
        for name in self.children.keys() - names.values() - _UNUSED_FIELDS:
            self[name].restored(None)
        structure = jax.tree.structure(like, is_leaf=lambda child: child is not like)
        parts = (self[names[name]].restored(child, special) for name, child in wanted.items())
        return jax.tree.unflatten(structure, parts)

    def _saved_name(self, name: str) -> str:
        earlier = _NAMES_IN_0_3.get(name, name)
        return earlier if name not in self.children and earlier in self.children else name

    def _checked_leaf(self, like: Any) -> Any:
        leaf = self.leaf()
        if not hasattr(like, "dtype"):
            return leaf
        # With x64 on or off, only integers may differ and lose nothing.
        array = self.array()
        is_integer = all(jnp.issubdtype(each.dtype, jnp.integer) for each in (array, like))
        dtype = like.dtype if is_integer else getattr(leaf, "dtype", like.dtype)
        if (array.shape, dtype) != (like.shape, like.dtype):
            found = f"{getattr(leaf, 'dtype', array.dtype)}{list(array.shape)}"
            raise self.refuse(f"is {found}, but should be {like.dtype}{list(like.shape)}")
        return placed_like(array, like)


def placed_like(array: Any, like: Any) -> jax.Array:
    """`like` is an array, or a shape from `jax.eval_shape` that may name its devices."""
    array, sharding = jnp.array(array, like.dtype), getattr(like, "sharding", None)
    is_abstract = isinstance(getattr(sharding, "mesh", None), jax.sharding.AbstractMesh)
    if sharding is None or sharding.num_devices < 2:
        return array
    if is_abstract:  # Only the mesh that is now set can say which devices are meant.
        is_set = not jax.sharding.get_abstract_mesh().empty
        return jax.device_put(array, sharding.spec) if is_set else array
    return jax.device_put(array, sharding)
