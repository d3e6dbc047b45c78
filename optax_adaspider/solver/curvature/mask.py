"""The entries that a mask chooses."""

from typing import Any

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced


def _of_leaf(path: Any, chosen: Any, leaf: Any) -> np.ndarray:
    place = f"params{jax.tree_util.keystr(path)}"
    if is_traced(chosen):
        raise TypeError("mask sets the shapes of arrays, so it cannot be traced. Use NumPy for it.")
    if (chosen := np.asarray(chosen)).dtype != bool:
        raise TypeError(f"mask must hold booleans, but has {chosen.dtype} for {place}.")
    if chosen.shape not in ((), np.shape(leaf)):
        raise ValueError(f"mask has shape {chosen.shape} for {place} of shape {np.shape(leaf)}.")
    return np.broadcast_to(chosen, np.shape(leaf)).ravel()


def chosen_entries(mask: Any, params: Tree) -> np.ndarray:
    """Their indices in the flat params."""
    # A model may be both a tree of booleans and callable.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    try:
        whole = jax.tree.broadcast(mask, params)
    except ValueError as error:
        raise ValueError(
            "mask must be a prefix of the params' tree, with a boolean or an array of booleans "
            f"for each part. {error}"
        ) from None
    found = np.concatenate(jax.tree.leaves(jax.tree.map_with_path(_of_leaf, whole, params)))
    if not found.any():
        raise ValueError("mask chooses no param. It must be True where you want standard errors.")
    return np.flatnonzero(found)
