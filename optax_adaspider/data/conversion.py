"""Turns each leaf of the user's data into an array, or into sparse rows."""

from typing import Any

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_under_jit
from optax_adaspider.data import sparse
from optax_adaspider.data.frames import from_frame, is_frame, warn_if_out_of_order
from optax_adaspider.data.rows import count_rows, is_array
from optax_adaspider.data.values import as_plain_array, is_narrowed


def is_foreign(node: Any) -> bool:
    """Whether this node holds rows that must be converted before compiled code can take them."""
    if sparse.is_jax_sparse(node) or sparse.is_scipy_sparse(node):
        return True
    if isinstance(node, np.ndarray):
        is_plain = type(node) in (np.ndarray, np.memmap) and node.dtype.isnative
        return not is_plain or node.dtype.char in "gGV" or is_narrowed(node)
    return hasattr(node, "__array__") and not is_array(node)


def converted(data: Tree, name: str, *, is_batch: bool = False, must_pad: bool = False) -> Tree:
    def convert(path: Any, node: Any) -> Any:
        if not is_foreign(node):
            return node
        place = name + jax.tree_util.keystr(path)
        if sparse.is_jax_sparse(node):
            return sparse.from_jax(node, place, is_batch, must_pad)
        if sparse.is_scipy_sparse(node):
            return sparse.from_scipy(node, place, is_batch, must_pad)
        return from_frame(node, place) if is_frame(node) else as_plain_array(node, place)

    warn_if_out_of_order(data, name)
    return jax.tree.map_with_path(convert, data, is_leaf=sparse.is_sparse)


def as_batch(batch: Tree, *, must_pad: bool = False) -> Tree:
    """One batch with its leaves converted, after checking that they have equally many rows."""
    batch = converted(batch, "batch", is_batch=True, must_pad=must_pad)
    count_rows(batch, "batch")
    return batch


def as_arguments(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The loss's extra arguments, with each array's values checked as the data's are."""

    def convert(place: str, node: Any) -> Any:
        # Under the caller's own `jit`, the loss may read these as they are.
        if is_frame(node) and not is_under_jit():
            return from_frame(node, place)
        if sparse.is_scipy_sparse(node) and not is_under_jit():
            return sparse.as_flat_bcoo(node, place)
        if isinstance(node, float | np.inexact) and np.abs(node) > 1:
            as_plain_array(node, place)
        is_numpy = isinstance(node, np.ndarray | np.integer | np.datetime64 | np.timedelta64)
        if is_numpy and (node.dtype.kind in "OSUT" or type(node) is np.memmap):
            return node
        return as_plain_array(node, place) if is_numpy or hasattr(node, "requires_grad") else node

    def checked(index: int, argument: Any) -> Any:
        pairs, structure = jax.tree.flatten_with_path(argument)
        leaves = [convert(f"args[{index}]{jax.tree_util.keystr(path)}", x) for path, x in pairs]
        # A copy would lose what the loss does to a model or to its RNG streams.
        is_same = all(new is old for new, (_, old) in zip(leaves, pairs, strict=True))
        return argument if is_same else jax.tree.unflatten(structure, leaves)

    return tuple(checked(*each) for each in enumerate(args))
