"""Gives each step, chunk or sample its own version of the PRNG keys among a loss's arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_adaspider._compat.versions import programs_called_by
from optax_adaspider._core.trees import Tree

_TAKES_RAW_KEYS = ("random_wrap", "threefry2x32")


def _is_typed_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _may_be_raw_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and (leaf.dtype, leaf.shape) == ("uint32", (2,))


def _becomes_a_key(program: Any, variables: Sequence[Any]) -> bool:
    """Whether one of the variables reaches `jax.random` as a key, still as a uint32 array."""
    reached = set(variables)
    for equation in program.eqns:
        is_reached = [isinstance(v, core.Var) and v in reached for v in equation.invars]
        if not any(is_reached):
            continue
        if equation.primitive.name in _TAKES_RAW_KEYS:
            return True
        for inner in programs_called_by(equation):
            # Calls, branches and loop bodies take the equation's last operands.
            pairs = zip(reversed(inner.invars), reversed(is_reached), strict=False)
            if _becomes_a_key(inner, [variable for variable, holds in pairs if holds]):
                return True
        reached.update(v for v in equation.outvars if getattr(v.aval, "dtype", None) == "uint32")
    return False


def _raw_key_positions(leaves: list[Any], use: Callable[[list[Any]], Any]) -> set[int]:
    """The leaves that `use` treats as PRNG keys. A raw key looks like any other pair of uint32."""
    pairs = {position: leaf for position, leaf in enumerate(leaves) if _may_be_raw_key(leaf)}
    if not pairs:
        return set()

    def with_pairs(pairs: dict[int, Any]) -> None:
        use([pairs.get(position, leaf) for position, leaf in enumerate(leaves)])

    program = jax.make_jaxpr(with_pairs)(pairs).jaxpr
    inputs = zip(pairs, program.invars, strict=True)
    return {position for position, variable in inputs if _becomes_a_key(program, [variable])}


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
