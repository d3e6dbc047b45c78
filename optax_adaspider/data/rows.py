"""Counts and reads the rows of a pytree of arrays."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_adaspider._trees import Tree


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def count_rows(data: Tree, name: str = "data") -> int:
    """The length of the leading axis that all leaves share."""
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        place = name + jax.tree_util.keystr(path)
        if not is_array(leaf):
            raise TypeError(
                f"{place} is a {type(leaf).__name__}, not an array. Give a pytree of dense NumPy "
                "or JAX arrays, such as (features, labels), or a loader of such batches."
            )
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSUTMm":
            raise TypeError(
                f"{place} holds text, dates or objects ({leaf.dtype}), which JAX cannot compute "
                "with. Drop that column, or encode it as numbers."
            )
        if leaf.ndim == 0:
            raise ValueError(
                f"{place} is a scalar, but every leaf needs a leading sample axis. Keep that axis "
                "for a single sample (x[i:i + 1]), and pass constants as extra arguments."
            )
        lengths[place] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{place} has {length}" for place, length in lengths.items())
        raise ValueError(
            f"The leaves of {name} have unequal lengths: {listed}. Every leaf needs one row per "
            "sample; pass anything else as an extra argument."
        )
    rows = next(iter(lengths.values()), 0)
    if rows == 0:
        raise ValueError(f"{name} is empty. Give at least one sample.")
    return rows


def slice_rows(data: Tree, chunk_size: int) -> Iterator[Tree]:
    for start in range(0, count_rows(data, "batch"), chunk_size):
        rows = slice(start, start + chunk_size)
        yield jax.tree.map(lambda leaf, rows=rows: leaf[rows], data)


def row_layout(batch: Tree) -> Any:
    leaves, structure = jax.tree.flatten(batch)
    return structure, tuple(np.shape(leaf)[1:] for leaf in leaves)
