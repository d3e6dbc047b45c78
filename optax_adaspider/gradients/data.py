"""What counts as data: a pytree of arrays, memory-mapped arrays, or a loader of batches."""

import inspect
import mmap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from optax_adaspider._trees import Tree


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def count_rows(data: Tree, name: str = "data") -> int:
    """The length of the leading axis that all leaves share."""
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        place = name + jax.tree_util.keystr(path)
        if not _is_array(leaf):
            raise TypeError(
                f"{place} is a {type(leaf).__name__}, not an array. Give a pytree of dense NumPy "
                "or JAX arrays, such as (features, labels), or a loader of such batches."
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


def _row_layout(batch: Tree) -> Any:
    leaves, structure = jax.tree.flatten(batch)
    return structure, tuple(np.shape(leaf)[1:] for leaf in leaves)


def is_loader(data: Any, try_as_batch: Callable[[Tree], Any]) -> bool:
    """Whether `data` yields batches. `try_as_batch` evaluates the loss on its argument."""
    if isinstance(data, Iterator):
        return True
    if not isinstance(data, list):
        is_leaf = jax.tree_util.all_leaves([data])
        return is_leaf and isinstance(data, Iterable) and not hasattr(data, "shape")
    if not data or not all(map(_is_array, jax.tree.leaves(data))):
        return False
    if not any(map(_is_array, data)):
        return len({jax.tree.structure(batch) for batch in data}) == 1
    if len(set(map(_row_layout, data))) > 1:
        return False
    # [a, b] may be two batches or one pair: only the loss knows whether it takes a list.
    try:
        jax.eval_shape(try_as_batch, data)
    except (TypeError, ValueError, AttributeError, IndexError):
        return True
    return False


def is_memory_mapped(data: Tree) -> bool:
    def is_mapped(leaf: Any) -> bool:
        while isinstance(leaf, np.ndarray):
            leaf = leaf.base
        return isinstance(leaf, mmap.mmap)

    return any(map(is_mapped, jax.tree.leaves(data)))


def slice_rows(data: Tree, chunk_size: int) -> Iterator[Tree]:
    for start in range(0, count_rows(data, "batch"), chunk_size):
        rows = slice(start, start + chunk_size)
        yield jax.tree.map(lambda leaf, rows=rows: leaf[rows], data)


def read_batches(loader: Iterable[Tree]) -> Iterator[Tree]:
    """One sweep of a loader, which must be whole and not empty."""
    if inspect.isgenerator(loader) and inspect.getgeneratorstate(loader) == inspect.GEN_SUSPENDED:
        raise ValueError(
            "The generator is partly exhausted, so it would give only some of the data. Pass a "
            "re-iterable loader, such as a list of batches or a Grain dataset."
        )
    is_empty = True
    for batch in loader:
        is_empty = False
        yield batch
    if is_empty:
        raise ValueError(
            "The loader gave no batch: it is empty, or an exhausted generator or iterator. Pass a "
            "re-iterable loader, such as a list of batches or a Grain dataset."
        )
