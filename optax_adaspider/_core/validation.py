"""Checks of settings and params. Traced values pass: they cannot be read."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.trees import Tree

MAX_COUNT = 2**31 - 1


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_under_jit() -> bool:
    """A new array is a tracer there, even where no argument is."""
    return is_traced(jax.device_put(np.float32(0)))


def has_tracers(tree: Tree) -> bool:
    return any(map(is_traced, jax.tree.leaves(tree, lambda node: isinstance(node, Iterator))))


def _concrete_numbers(settings: dict[str, Any], kind: str) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in settings.items():
        if not is_traced(value):
            number = np.asarray(value)
            if number.ndim or not jnp.issubdtype(number.dtype, jnp.number):
                raise TypeError(f"{name} must be {kind}, got {value!r}.")
            yield name, number


def check_positive(**settings: Any) -> None:
    for name, number in _concrete_numbers(settings, "one positive number"):
        if not (np.isfinite(number) and number.real > 0):
            raise ValueError(f"{name} must be positive and finite, got {number}.")


def check_within(lower: float, upper: float, includes_upper: bool = False, **settings: Any) -> None:
    for name, number in _concrete_numbers(settings, "one number"):
        if not (lower <= number.real < upper or (includes_upper and number.real == upper)):
            limit = f"at most {upper}" if includes_upper else f"below {upper}"
            raise ValueError(f"{name} must be at least {lower} and {limit}, got {number}.")


def check_count(**settings: Any) -> None:
    for name, number in _concrete_numbers(settings, "a positive integer"):
        if not (np.isfinite(number) and number >= 1 and number == np.floor(number)):
            raise ValueError(f"{name} must be a positive integer, got {number}.")


def check_learning_rate(learning_rate: Any) -> None:
    if not callable(learning_rate):
        check_positive(learning_rate=learning_rate)


def batches_per_pass(num_samples: Any, batch_size: Any) -> Any:
    """⌈n/b⌉, after checking both."""
    check_count(num_samples=num_samples, batch_size=batch_size)
    return -(-num_samples // batch_size)


def check_params(params: Tree) -> None:
    if params is None:
        raise ValueError(
            "params is None, but a variance-reduced method must record the point of each "
            "estimate. Pass the params: tx.init(params) and tx.update(grads, state, params)."
        )
    for path, leaf in jax.tree.leaves_with_path(params):
        dtype = np.dtype(type(leaf)) if isinstance(leaf, float | complex) else None
        dtype = getattr(leaf, "dtype", dtype)
        if dtype is None or not jnp.issubdtype(dtype, jnp.inexact):
            found = type(leaf).__name__ if dtype is None else dtype
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} is {found}, which has no gradient. Keep only "
                "floating-point arrays in params (in Equinox: "
                "eqx.partition(model, eqx.is_inexact_array)) and pass the rest as an argument."
            )
