"""Flax's boxes, which attach partitioning annotations to an array.

Flax is never imported here: whoever passes a box has already imported it.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._core.trees import Tree

# The keys under which the supported versions of NNX keep one mesh axis name for each array axis.
_NNX_AXIS_KEYS = ("sharding_names", "out_sharding", "optimizer_sharding")


def _is_instance(node: Any, module: str, class_name: str) -> bool:
    return module in sys.modules and isinstance(node, getattr(sys.modules[module], class_name))


def _is_nnx_box(node: Any) -> bool:
    return _is_instance(node, "flax.nnx", "Variable")


def is_box(node: Any) -> bool:
    is_flax = _is_nnx_box(node) or _is_instance(node, "flax.core.meta", "Partitioned")
    return is_flax and jax.tree_util.all_leaves(
        jax.tree.leaves(node, is_leaf=lambda child: child is not node)
    )


def unboxed(params: Tree) -> Tree:
    """The params with an array in place of each box."""
    return jax.tree.map(lambda node: jax.tree.leaves(node)[0], params, is_leaf=is_box)


def bare(state: Tree) -> Tree:
    """The state without Flax's boxes, and without the empty arrays that 0.3.0 may have saved."""

    def opened(node: Any) -> Any:
        return next(filter(jnp.size, jax.tree.leaves(node)), None)

    return jax.tree.map(opened, state, is_leaf=is_box)


def refilled(state: Tree, new: Tree) -> Tree:
    """The arrays of `new`, which is shaped like `bare(state)`, in the containers of `state`."""
    leaves = iter(jax.tree.leaves(new))
    return jax.tree.map(lambda old: next(leaves) if jnp.size(old) else old, state)


def boxes_of(tree: Tree) -> list[Any]:
    """For each leaf, its box if that has partitioning annotations, and otherwise None."""
    nodes = (node for node in jax.tree.leaves(tree, is_box) if jax.tree.leaves(node))
    return [node if is_box(node) and _annotations(node) else None for node in nodes]


def _annotations(box: Any) -> dict[str, Any]:
    found = box.get_metadata() if _is_nnx_box(box) else {"names": box.names}
    keys = _NNX_AXIS_KEYS if _is_nnx_box(box) else found
    return {
        key: found[key]
        for key in keys
        if isinstance(found.get(key), tuple | jax.sharding.PartitionSpec) and any(found[key])
    }


def boxed_like(array: jax.Array, box: Any, rearrange: Callable[[tuple], tuple]) -> Any:
    """`array` in a box like `box`, with the axis names `rearrange(names)`."""
    changed = {key: rearrange(tuple(names)) for key, names in _annotations(box).items()}
    if not _is_nnx_box(box):
        return box.replace(value=array, **changed)
    return type(box)(array, **{**box.get_metadata(), **changed})
