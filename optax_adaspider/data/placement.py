"""Copies arrays from the host to the device."""

from typing import Any

import jax
import numpy as np

from optax_adaspider._core.threads import map_on_cores

_LARGE_BYTES = 2**24
# XLA uses a host array in place if it starts at a multiple of this.
_ALIGNMENT = 64
# A Fortran-ordered matrix is transposed in blocks that fit the cache.
_BLOCK_BYTES = 2**20


def _aligned_copy(array: np.ndarray) -> np.ndarray:
    """A C-ordered copy in JAX's dtype, which XLA can use in place.

    It is faster than XLA's own copy, because NumPy asks for huge pages.
    """
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    size = array.size * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + size].view(dtype).reshape(array.shape)
    rows = max(_BLOCK_BYTES * len(array) // size, 1)

    def copy_blocks(first_rows: np.ndarray) -> None:
        for row in first_rows:
            copy[row : row + rows] = array[row : row + rows]

    map_on_cores(
        copy_blocks, np.array_split(np.arange(0, len(array), rows), array.nbytes // _LARGE_BYTES)
    )
    return copy


def with_own_memory(tree: Any) -> Any:
    """Copies the NumPy leaves: JAX may share their memory, which their owner may overwrite."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def on_device(leaf: Any) -> jax.Array:
    if isinstance(leaf, jax.Array):  # `device_put` refuses an array that spans hosts.
        return leaf
    is_large = leaf.nbytes >= _LARGE_BYTES and jax.default_backend() == "cpu"
    return jax.device_put(_aligned_copy(leaf) if is_large else leaf)
