"""Keeps matrix products at full precision on GPUs and TPUs."""

import contextlib
from typing import Any

import jax


def precise_matmuls() -> contextlib.AbstractContextManager[Any]:
    """A context for full-precision products, unless the user has chosen a precision.

    In TF32 or bfloat16, the difference of two close gradients is mostly rounding error. Products
    with a BCOO need no such context: they gather, multiply entry by entry, and add.
    """
    is_chosen = jax.default_matmul_precision.value is not None
    return contextlib.nullcontext() if is_chosen else jax.default_matmul_precision("highest")
