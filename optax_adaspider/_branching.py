"""Branches that stay branches under `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_adaspider import _trees as trees
from optax_adaspider._trees import Tree


@jax.custom_batching.custom_vmap
def any_across_vmap(condition: jax.Array) -> jax.Array:
    """The identity; under `vmap`, whether any member holds.

    `lax.cond` on a batched condition runs both branches. On this one it stays a branch.
    """
    return condition


@any_across_vmap.def_vmap
def _(size: int, is_batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return any_across_vmap(jnp.any(condition)), False


def only_if(condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where the condition holds. Under `vmap` it runs only if some member needs it."""
    return jax.lax.cond(
        any_across_vmap(condition),
        lambda: trees.select(condition, compute(), otherwise),
        lambda: otherwise,
    )
