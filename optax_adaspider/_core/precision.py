"""Keeps matrix products at full precision on GPUs and TPUs."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from optax_adaspider._core.trees import Tree

_SPARSE_PRODUCTS = ("bcoo_dot_general", "bcoo_dot_general_sampled", "bcoo_spdot_general")


def precise_matmuls() -> contextlib.AbstractContextManager[Any]:
    """A context for full-precision products, unless the user has chosen a precision.

    In TF32 or bfloat16, the difference of two close gradients is mostly rounding error.
    """
    is_chosen = jax.default_matmul_precision.value is not None
    return contextlib.nullcontext() if is_chosen else jax.default_matmul_precision("highest")


def _written_out(node: Any) -> Any:
    """A program, or a tuple of them, with each sparse product as the operations it lowers to."""
    if type(node) is tuple:
        return tuple(map(_written_out, node))
    if not hasattr(node, "eqns"):
        return node
    if getattr(node, "jaxpr", node) is not node:  # A closed jaxpr.
        return node.replace(jaxpr=_written_out(node.jaxpr))
    return node.replace(eqns=list(map(_equation_written_out, node.eqns)))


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


def _equation_written_out(equation: Any) -> Any:
    if (operations := _operations_of_sparse_products().get(equation.primitive)) is None:
        params = {name: _written_out(value) for name, value in equation.params.items()}
        return equation.replace(params=params)

    def sparse_product(*operands: Any) -> Any:
        return operations(*operands, **equation.params)

    with precise_matmuls():
        call = jax.make_jaxpr(jax.jit(sparse_product))(*(x.aval for x in equation.invars)).eqns[-1]
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def with_precise_sparse_products(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, for a function that multiplies by BCOO matrices.

    JAX picks the precision of such a product only when it lowers it, outside any context of ours.
    """
    others: list[Any] = []

    def arrays_only() -> list[Any]:
        leaves, structure = jax.tree.flatten(compute())
        others[:] = structure, [None if isinstance(x, jax.Array) else x for x in leaves]
        return [x for x in leaves if isinstance(x, jax.Array)]

    arrays = iter(core.jaxpr_as_fun(_written_out(jax.make_jaxpr(arrays_only)()))())
    return jax.tree.unflatten(others[0], [next(arrays) if x is None else x for x in others[1]])
