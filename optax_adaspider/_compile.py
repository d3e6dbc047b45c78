"""`jax.jit` for functions whose arguments mix arrays with functions, flags and sizes."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

_TRACED_TYPES = (jax.Array, np.ndarray, np.generic, float, complex)


def filtered_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `function`. Arrays and floats are traced; all other leaves are static."""

    @functools.wraps(function)
    def rebuild_and_call(traced: list[Any], static: tuple[Any, ...], structure: Any) -> Any:
        leaves = [
            leaf if entry is None else entry[1] for leaf, entry in zip(traced, static, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, leaves))

    del rebuild_and_call.__wrapped__  # jit must see this signature, not the wrapped one.
    compiled = jax.jit(rebuild_and_call, static_argnums=(1, 2))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        traced = [leaf if isinstance(leaf, _TRACED_TYPES) else None for leaf in leaves]
        for leaf in leaves:
            if not isinstance(leaf, (*_TRACED_TYPES, Hashable)):
                raise TypeError(
                    f"A {type(leaf).__name__} in loss_fn or its arguments is neither an array nor "
                    "hashable, so it cannot be compiled. Make it a pytree or a frozen dataclass."
                )
        # The type is part of the key, because True == 1.
        static = tuple(
            None if isinstance(leaf, _TRACED_TYPES) else (type(leaf), leaf) for leaf in leaves
        )
        return compiled(traced, static, structure)

    return call
