"""pandas and polars frames and series as NumPy arrays, by position. Neither library is imported."""

import sys
from typing import Any

import numpy as np


def _is_instance(value: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_frame(value: Any) -> bool:
    return any(_is_instance(value, name, "DataFrame", "Series") for name in ("pandas", "polars"))


def _column(series: Any, place: str) -> np.ndarray:
    if _is_instance(series, "polars", "Series"):
        series = series.cast(float) if series.dtype.is_decimal() else series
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
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"{column} holds text, dates or objects ({series.dtype}), which JAX cannot compute "
            "with. Drop that column, or encode it as numbers."
        )
    return values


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
