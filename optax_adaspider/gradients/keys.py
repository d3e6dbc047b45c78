"""Gives each step, chunk or sample its own version of the PRNG keys among a loss's arguments.

An argument is a key if it is a typed key, or if the loss demands a key in its place. `jax.random`
takes a raw key only as uint32, while arithmetic and indexing take int32 just as well. So a uint32
array that is shaped like raw keys is offered to the loss as int32, and the loss's answer decides.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.trees import Tree


def _is_typed_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_shaped_like_raw_keys(leaf: Any) -> bool:
    if not (isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype == np.uint32):
        return False
    return leaf.shape[-1:] == jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0))).shape


def _key_positions(args: Tree, use: Callable[..., Any]) -> list[int]:
    leaves, structure = jax.tree.flatten(args)

    def trace_with(position: int, value: Any) -> None:
        def evaluate() -> None:
            use(
                *jax.tree.unflatten(structure, [*leaves[:position], value, *leaves[position + 1 :]])
            )

        jax.eval_shape(evaluate)

    def demands_a_key(position: int, leaf: Any) -> bool:
        try:
            trace_with(position, leaf.astype(np.int32))
        except Exception as refusal:
            if "key" in str(refusal).lower():
                return True
            trace_with(position, leaf)  # The loss may have a fault of its own.
            raise TypeError(
                f"An extra argument of the loss is uint32{list(leaf.shape)}, as a raw PRNG key is, "
                "and the loss does not show whether it is one. Pass a key as a typed key, from "
                "jax.random.key. Pass numbers in another dtype, and cast them in the loss."
            ) from refusal
        return False

    return [
        position
        for position, leaf in enumerate(leaves)
        if _is_typed_key(leaf) or (_is_shaped_like_raw_keys(leaf) and demands_a_key(position, leaf))
    ]


def holds_a_key(args: Tree, use: Callable[..., Any]) -> bool:
    """`use(*args)` evaluates the loss."""
    return bool(_key_positions(args, use))


def _folded(keys: jax.Array, indices: Sequence[Any]) -> jax.Array:
    if not _is_typed_key(keys):
        return jax.random.key_data(_folded(jax.random.wrap_key_data(keys), indices))
    if keys.ndim:
        return jax.vmap(lambda key: _folded(key, indices))(keys)
    return functools.reduce(jax.random.fold_in, indices, keys)


def fold_keys(args: Tree, indices: Sequence[Any], use: Callable[..., Any]) -> Tree:
    """`args` with each index folded into every PRNG key. `use(*args)` evaluates the loss."""
    if not indices:
        return args

    leaves, structure = jax.tree.flatten(args)
    for position in _key_positions(args, use):
        leaves[position] = _folded(leaves[position], indices)
    return jax.tree.unflatten(structure, leaves)
