"""What the loop assumes of the device that it runs on."""

import jax

# A step on a GPU or TPU launches some tens of kernels, in whose fixed time about this many values
# could be computed. The figure is a rough estimate, and has not been measured.
_VALUES_PER_STEP = 2**22
# Larger batches would make float32 sums inexact.
_MOST_FREE_ROWS = 2**16


def is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def has_float64() -> bool:
    """A TPU emulates only part of it."""
    return jax.default_backend() != "tpu"


def rows_within_overhead(work_per_row: float) -> int:
    """On an accelerator, fewer rows than this take hardly less time."""
    return min(int(_VALUES_PER_STEP / work_per_row), _MOST_FREE_ROWS)
