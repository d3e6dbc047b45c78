"""Reads a saved state, whether it is a pytree or the dicts and lists of a checkpoint."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.trees import Tree


def children_of(node: Any) -> dict[str, Any]:
    if node is None or jax.tree_util.all_leaves([node]):
        return {}
    if isinstance(node, Mapping):
        return {str(name): child for name, child in node.items()}
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


class Saved:
    """A node of the saved state. Its errors say where it is."""

    def __init__(self, node: Any, place: str = "saved") -> None:
        self.node, self.place, self.children = node, place, children_of(node)

    def __contains__(self, name: Any) -> bool:
        return bool(jax.tree.leaves(self.children.get(str(name))))

    def __getitem__(self, name: Any) -> "Saved":
        return Saved(self.children.get(str(name)), f"{self.place}[{name!r}]")

    def refuse(self, fault: str) -> ValueError:
        return ValueError(
            f"{self.place} {fault}. `like` must be tx.init(params), for the optimizer, settings "
            "and params that were saved."
        )

    def array(self) -> jax.Array:
        if self.node is None or self.children:
            raise self.refuse("is missing, or is not an array")
        return jnp.asarray(self.node)

    def restored(self, like: Tree, special: Any = lambda saved, like: None) -> Tree:
        """In the structure of `like`. `special(saved, like)` may stand in for any node."""
        if not jax.tree.leaves(like):
            if jax.tree.leaves(self.node):
                raise self.refuse("holds arrays that this optimizer does not have")
            return like
        if jax.tree_util.all_leaves([like]):
            return self._leaf(like)
        if (found := special(self, like)) is not None:
            return found
        wanted = children_of(like)
        for name in self.children.keys() - wanted.keys():
            self[name].restored(None)
        structure = jax.tree.structure(like, is_leaf=lambda child: child is not like)
        parts = (self[name].restored(child, special) for name, child in wanted.items())
        return jax.tree.unflatten(structure, parts)

    def _leaf(self, like: Any) -> Any:
        array = self.array()
        if not hasattr(like, "dtype"):
            return self.node
        # With x64 on or off, only integers may differ and lose nothing.
        dtype = array.dtype if jnp.issubdtype(like.dtype, jnp.integer) else like.dtype
        if (array.shape, getattr(self.node, "dtype", dtype)) != (like.shape, dtype):
            found = f"{getattr(self.node, 'dtype', dtype)}{list(np.shape(self.node))}"
            raise self.refuse(f"is {found}, but should be {like.dtype}{list(like.shape)}")
        return placed_like(array, like)


def placed_like(array: Any, like: Any) -> jax.Array:
    array = jnp.array(array, like.dtype)
    is_spread = isinstance(like, jax.Array) and len(like.sharding.device_set) > 1
    return jax.device_put(array, like.sharding) if is_spread else array
