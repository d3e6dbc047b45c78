"""Keeps matrix products at full precision on GPUs and TPUs."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from optax_adaspider._core.programs import as_call_of, run_rewritten
from optax_adaspider._core.trees import Tree

_SPARSE_PRODUCTS = ("bcoo_dot_general", "bcoo_dot_general_sampled", "bcoo_spdot_general")


def precise_matmuls() -> contextlib.AbstractContextManager[Any]:
    """A context for full-precision products, unless the user has chosen a precision.

    In TF32 or bfloat16, the difference of two close gradients is mostly rounding error.
    """
    is_chosen = jax.default_matmul_precision.value is not None
    return contextlib.nullcontext() if is_chosen else jax.default_matmul_precision("highest")


@functools.cache
def _operations_of_sparse_products() -> dict[Any, Callable[..., Any]]:
    """These functions are private to JAX. Without them, an accelerator would round in silence."""
    from jax.experimental.sparse import bcoo

    try:
        return {getattr(bcoo, f"{x}_p"): getattr(bcoo, f"_{x}_impl") for x in _SPARSE_PRODUCTS}
    except AttributeError as error:
        if jax.default_backend() == "cpu":  # There, every product has full precision.
            return {}
        raise NotImplementedError(
            f"With jax {jax.__version__}, products with sparse data cannot be kept at full "
            "precision on this device. Make the data dense, or use an earlier JAX."
        ) from error


def _written_out(equation: Any) -> Any:
    """A sparse product as the operations that it lowers to."""
    if (operations := _operations_of_sparse_products().get(equation.primitive)) is None:
        return equation

    def sparse_product(*operands: Any) -> Any:
        return operations(*operands, **equation.params)

    with precise_matmuls():
        return as_call_of(sparse_product, equation)


def with_precise_sparse_products(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, for a function that multiplies by BCOO matrices.

    JAX picks the precision of such a product only when it lowers it, outside any context of ours.
    """
    return run_rewritten(compute, _written_out)
