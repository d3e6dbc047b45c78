"""Turns each leaf of the user's data into an array, or into sparse rows."""

from typing import Any

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data import sparse
from optax_adaspider.data.frames import from_frame, is_frame
from optax_adaspider.data.rows import count_rows, is_array


def is_foreign(node: Any) -> bool:
    """Whether it holds rows, but not yet in a form that compiled code can take them from."""
    if sparse.is_jax_sparse(node) or sparse.is_scipy_sparse(node):
        return True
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
        return from_frame(node, place) if is_frame(node) else np.asarray(node)

    return jax.tree.map_with_path(convert, data, is_leaf=sparse.is_sparse)


def as_batch(batch: Tree, *, must_pad: bool = False) -> Tree:
    """Converted and checked."""
    batch = converted(batch, "batch", is_batch=True, must_pad=must_pad)
    count_rows(batch, "batch")
    return batch
