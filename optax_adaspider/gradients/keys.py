"""Gives each step, chunk or sample its own version of the PRNG keys among a loss's arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.programs import becomes_a_key
from optax_adaspider._core.trees import Tree


def _is_typed_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _may_be_raw_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and (leaf.dtype, leaf.shape) == ("uint32", (2,))


def _raw_key_positions(leaves: list[Any], use: Callable[[list[Any]], Any]) -> set[int]:
    """The leaves that `use` treats as PRNG keys. A raw key looks like any other pair of uint32."""
    pairs = {position: leaf for position, leaf in enumerate(leaves) if _may_be_raw_key(leaf)}
    if not pairs:
        return set()

    def with_pairs(pairs: dict[int, Any]) -> None:
        use([pairs.get(position, leaf) for position, leaf in enumerate(leaves)])

    program = jax.make_jaxpr(with_pairs)(pairs).jaxpr
    return {own for own in pairs if becomes_a_key(program, [each == own for each in pairs])}


def fold_keys(args: Tree, indices: Sequence[Any], use: Callable[..., Any]) -> Tree:
    """`args` with each index folded into every PRNG key. `use(*args)` evaluates the loss."""
    if not indices:
        return args
    leaves, structure = jax.tree.flatten(args)
    raw_keys = _raw_key_positions(
        leaves, lambda leaves: use(*jax.tree.unflatten(structure, leaves))
    )

    def fold(key: jax.Array) -> jax.Array:
        for index in indices:
            key = jax.random.fold_in(key, index)
        return key

    for position, leaf in enumerate(leaves):
        if _is_typed_key(leaf) and leaf.ndim:
            leaves[position] = jax.vmap(fold)(leaf.reshape(-1)).reshape(leaf.shape)
        elif _is_typed_key(leaf) or position in raw_keys:
            leaves[position] = fold(leaf)
    return jax.tree.unflatten(structure, leaves)


def may_hold_keys(args: Tree) -> bool:
    return any(_is_typed_key(leaf) or _may_be_raw_key(leaf) for leaf in jax.tree.leaves(args))
