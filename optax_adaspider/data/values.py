"""Host arrays in a form that JAX takes without changing a value by more than a float's rounding."""

import warnings
from typing import Any

import jax
import numpy as np

_CURE = "or turn on jax_enable_x64"


def is_narrowed(leaf: Any) -> bool:
    """Whether JAX would hold it in fewer bits, as it does 64-bit numbers without x64."""
    is_number = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iufc"
    return is_number and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype


def refuse_non_numbers(array: np.ndarray, place: str, dtype: Any = None) -> None:
    if array.dtype.kind in "OSUTMm" or array.dtype.names:
        raise TypeError(
            f"{place} holds text, dates or objects ({dtype or array.dtype}), which JAX cannot "
            "compute with. Drop that column, or encode it as numbers, such as days since a start."
        )


def _column_of(place: str, is_bad: np.ndarray) -> str:
    return f"Column {np.argmax(is_bad)} of {place}" if is_bad.size > 1 else place


def _whole_numbers(array: np.ndarray, place: str) -> np.ndarray:
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    if limits.min <= array.min() and array.max() <= limits.max:
        return array
    fault = f"{place} is {array.dtype}, with values beyond {limits.dtype}"
    cure = f"Subtract an offset, recode ids from 0 or convert it to floats yourself, {_CURE}."
    if isinstance(array, np.memmap):
        raise ValueError(f"{fault}, which would wrap round. {cure}")
    # This only warns, because the loss may never read this leaf.
    message = f"{fault}, so it is rounded to float32, which keeps 7 digits. {cure}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return array.astype(np.float32)


def _check_range(array: np.ndarray, place: str) -> None:
    limits = np.finfo(jax.dtypes.canonicalize_dtype(array.dtype))
    columns = array.reshape(-1, array.shape[1]) if array.ndim == 2 else array.reshape(-1, 1)
    columns = np.abs(columns) if np.iscomplexobj(columns) else columns
    largest = np.fmax(np.fmax.reduce(columns), -np.fmin.reduce(columns))
    if np.isinf(largest).any():  # An infinity keeps its meaning.
        largest = np.max(np.abs(columns), axis=0, where=np.isfinite(columns), initial=0)
    # Beside larger values, a tiny one is below their rounding anyway.
    for is_bad, fate in (
        (largest > limits.max, "infinite"),
        ((largest > 0) & (largest < limits.tiny), "zero"),
    ):
        if is_bad.any():
            cure = f"Rescale it, {_CURE}." if limits.bits < 64 else "Rescale it."
            raise ValueError(
                f"{_column_of(place, is_bad)} reaches {largest[is_bad][0]:.3g}, which would become "
                f"{fate} in {limits.dtype}. {cure}"
            )


def as_plain_array(node: Any, place: str) -> np.ndarray:
    """Converts anything with `__array__` to a NumPy array, refusing values that JAX would lose."""
    if hasattr(node, "requires_grad"):  # A torch tensor.
        if "sparse" in str(getattr(node, "layout", "")):
            raise TypeError(f"{place} is a sparse tensor. Give it as a SciPy sparse matrix.")
        node = node.detach().cpu().resolve_conj()
        node = node.float() if "bfloat16" in str(node.dtype) else node
    if np.ma.is_masked(node):
        raise ValueError(
            f"{place} is a masked array, and JAX would read the values under its mask. Drop those "
            "rows, or use .filled(value) and pass the mask as a leaf of its own."
        )
    array = node if isinstance(node, np.memmap) else np.asarray(node)
    refuse_non_numbers(array, place)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.char in "gG":
        narrower = array.astype(float if array.dtype.char == "g" else complex)
        if np.any(np.isinf(narrower) != np.isinf(array)):
            raise ValueError(
                f"{place} has values that would become infinite in float64. Rescale it."
            )
        array = narrower
    if not (array.size and is_narrowed(array)):
        return array
    if array.dtype.kind in "iu":
        return _whole_numbers(array, place)
    _check_range(array, place)
    return array
