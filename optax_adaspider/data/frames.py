"""pandas and polars frames and series as NumPy arrays, by position. Neither library is imported."""

import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_adaspider.data.values import as_plain_array, refuse_non_numbers


def _is_instance(value: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_frame(value: Any) -> bool:
    return any(_is_instance(value, name, "DataFrame", "Series") for name in ("pandas", "polars"))


def _column(series: Any, place: str) -> np.ndarray:
    if _is_instance(series, "polars", "Series"):
        series = (
            series.cast(float)
            if series.dtype.is_decimal() or "128" in str(series.dtype)
            else series
        )
        is_missing = series.is_null().to_numpy()
    else:
        is_missing = series.isna().to_numpy()
    values = series.to_numpy()
    if values.dtype == object and not is_missing.any():
        are_numbers = all(isinstance(each, int | float | np.number | np.bool_) for each in values)
        values = np.array(values.tolist()) if are_numbers else values
    if values.dtype.kind == "f":
        is_missing = is_missing | np.isnan(values).any(axis=tuple(range(1, values.ndim)))
    column = place if series.name in (None, "") else f"Column {series.name!r} of {place}"
    if is_missing.any():
        raise ValueError(
            f"{column} has a missing value in row {np.argmax(is_missing)}, counting from 0. Drop "
            "or fill such values."
        )
    refuse_non_numbers(values, column, series.dtype)
    return as_plain_array(values, column)


def warn_if_out_of_order(data: Any, name: str, clusters: Any = None) -> None:
    """Rows are paired by position, which is wrong if only one of two frames was shuffled.

    With `clusters`, only those are compared with the data.
    """
    if "pandas" not in sys.modules:
        return
    indexes = [
        (name + jax.tree_util.keystr(path), leaf.index)
        for path, leaf in jax.tree.leaves_with_path(data)
        if _is_instance(leaf, "pandas", "DataFrame", "Series")
    ]
    if clusters is not None:
        is_series = _is_instance(clusters, "pandas", "Series")
        indexes = [*indexes[:1], ("clusters", clusters.index)] if is_series else []
    for (first, expected), (place, index) in itertools.pairwise(indexes):
        if len(index) == len(expected) and not index.equals(expected):
            warnings.warn(
                f"{first} and {place} have different indexes, but their rows are paired by "
                "position. Align them with .loc[other.index]; or, if the order is right, call "
                ".reset_index(drop=True) on both.",
                RuntimeWarning,
                stacklevel=2,
            )


def check_same_columns(data: Any, validation: Any) -> None:
    """Columns are read by position too, so a shared name must have the same place."""

    def columns_in(tree: Any) -> dict[str, list[Any]]:
        leaves = jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Iterator))
        frames = ((path, x) for path, x in leaves if is_frame(x) and len(x.shape) == 2)
        return {jax.tree_util.keystr(path): list(frame.columns) for path, frame in frames}

    known = list(columns_in(data).values())
    for place, found in columns_in(validation).items():
        for expected in () if found in known else known:
            pairs = zip(found, expected, strict=False)
            if moved := [own for own, other in pairs if own != other and own in expected]:
                raise ValueError(
                    f"validation{place} has the columns {moved} in other places than the data has, "
                    f"but columns are read by position. Select them in the order {expected}."
                )


def from_frame(frame: Any, place: str) -> np.ndarray:
    """A series gives a vector, and a frame a matrix of its columns' common type."""
    if len(frame.shape) == 1:
        return _column(frame, place)
    if _is_instance(frame, "polars", "DataFrame"):
        columns = frame.get_columns()
    else:
        columns = [series for _, series in frame.items()]
    if not columns:
        raise ValueError(f"{place} is a frame with no columns.")
    return np.column_stack([_column(series, place) for series in columns])
