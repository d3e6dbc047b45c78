"""Finds NaNs and infinities in the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import map_ragged
from optax_adaspider.data.sparse import PaddedRows, RaggedRows, is_sparse


@jax.jit
def _has_finite_sums(data: Tree) -> list[jax.Array]:
    """Whether each leaf's sum is finite, which is much faster than testing each value."""
    return [jnp.isfinite(jnp.sum(leaf)) for leaf in jax.tree.leaves(data)]


@jax.jit
def _row_sizes(rows: RaggedRows) -> jax.Array:
    """One number for each ragged row, which is finite exactly if all the row's entries are."""
    matrix = rows.as_bcoo()
    return (
        jnp.zeros(rows.shape[0]).at[matrix.indices[:, 0]].add(jnp.abs(matrix.data * 0), mode="drop")
    )


def _is_surely_finite(leaf: Any) -> bool:
    """A quick test on the host, with nothing to compile. False means only that it cannot tell."""
    if not (isinstance(leaf, np.ndarray) and leaf.dtype.char in "fd"):
        return False
    if not leaf.flags.forc:  # A product would copy it.
        return float(np.maximum(leaf.max(), -leaf.min())) < float(np.finfo(np.float32).max)
    flat = leaf.ravel("K")
    with np.errstate(all="ignore"):
        return float(flat @ flat) < float(np.finfo(np.float32).max) ** 2


def check_finite_data(data: Tree, first_row: int = 0) -> None:
    """Raises if the data has a NaN or an infinity, also one caused by narrowing to float32."""
    data = jax.tree.map(
        lambda node: node.values if isinstance(node, PaddedRows) else node,
        map_ragged(_row_sizes, data),
        is_leaf=is_sparse,
    )
    data = jax.tree.map(
        lambda leaf: (
            leaf
            if jnp.issubdtype(leaf.dtype, jnp.inexact) and not _is_surely_finite(leaf)
            else None
        ),
        data,
    )
    if not (leaves := jax.tree.leaves_with_path(data)):
        return
    for (path, leaf), has_finite_sum in zip(leaves, _has_finite_sums(data), strict=True):
        if not (has_finite_sum or jnp.all(jnp.isfinite(leaf))):
            is_bad = ~jnp.all(jnp.isfinite(leaf), axis=tuple(range(1, leaf.ndim)))
            raise ValueError(
                f"data{jax.tree_util.keystr(path)} has a NaN or infinite value in row "
                f"{first_row + int(jnp.argmax(is_bad))}. Drop or fill such values, or pass "
                "check_inputs=False if the loss masks them."
            )
