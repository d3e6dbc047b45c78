"""Branches and loops that keep their form under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced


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
    if not is_traced(condition):  # Outside `jit`, a `cond` would compile at every call.
        return compute() if condition else otherwise
    return jax.lax.cond(
        any_across_vmap(condition),
        lambda: trees.select(condition, compute(), otherwise),
        lambda: otherwise,
    )


def one_at_a_time(function: Callable[[jax.Array], jax.Array], stack: jax.Array) -> jax.Array:
    """`function` of each member of a stack, in a loop that stays a loop under `vmap`.

    On a CPU, jaxlib 0.10's batched factorisations each hold a pool thread while they wait for
    others. With as many at once as there are cores, the process hangs.
    """
    # A `sequential_vmap` alone has no reverse mode.
    looped = jax.custom_batching.sequential_vmap(function)
    each = jax.custom_jvp(lambda member: looped(member))
    each.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return each(stack[0])[None] if len(stack) == 1 else jax.lax.map(each, stack)


def _stacked(size: int, is_batched: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Every leaf with the members' axis."""
    axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
    return jax.vmap(lambda *each: each, tuple(axes), axis_size=size)(*arguments)


@jax.custom_batching.custom_vmap
def unless_finished(is_running: jax.Array, new: Tree, old: Tree) -> Tree:
    """`new`, in a loop on `any_across_vmap(is_running)`; `old` for members that have finished.

    Such a loop's counters stay unbatched, so all members share one batch of data.
    """
    return new


@unless_finished.def_vmap
def _(size: int, is_batched: list[Any], is_running: jax.Array, new: Tree, old: Tree) -> Any:
    if not is_batched[0]:
        stacked = _stacked(size, is_batched[1:], (new, old))
        return unless_finished(is_running, *stacked), jax.tree.map(lambda _: True, new)
    axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
    chosen = jax.vmap(trees.select, tuple(axes))(is_running, new, old)
    return chosen, jax.tree.map(lambda _: True, new)
