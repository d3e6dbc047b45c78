"""Branches and loops that keep their form under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core.trees import Tree, cast_like
from optax_adaspider._core.validation import has_tracers, is_traced


@jax.custom_batching.custom_vmap
def any_across_vmap(condition: jax.Array) -> jax.Array:
    """Returns `condition`; under `vmap`, returns whether it holds for any member.

    `lax.cond` runs both branches if its condition is batched. This result is never batched, so only
    one branch runs.
    """
    return condition


@any_across_vmap.def_vmap
def _(size: int, is_batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return any_across_vmap(jnp.any(condition)), False


def only_if(condition: Any, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where the condition holds. Under `vmap` it runs only if some member needs it."""
    if not is_traced(condition):  # Outside `jit`, a `cond` would compile at every call.
        return compute() if condition else otherwise
    return jax.lax.cond(
        any_across_vmap(condition),
        lambda: optax.tree.where(condition, compute(), otherwise),
        lambda: otherwise,
    )


def repeat_while(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`, or if nothing is traced a Python loop, whose body may read a loader."""
    if has_tracers(state):
        return jax.lax.while_loop(condition, lambda x: cast_like(body(x), x), state)
    while condition(state):
        state = body(state)
    return state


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
    """The arguments, with the `vmap` axis added to each leaf that lacks it."""
    axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
    return jax.vmap(lambda *each: each, tuple(axes), axis_size=size)(*arguments)


@jax.custom_batching.custom_vmap
def unless_finished(is_running: jax.Array, new: Tree, old: Tree) -> Tree:
    """Returns `new`; under `vmap`, returns `old` for the members that have finished.

    It is meant for a loop on `any_across_vmap(is_running)`. That loop's counters stay unbatched, so
    all members share one batch of data.
    """
    return new


@unless_finished.def_vmap
def _(size: int, is_batched: list[Any], is_running: jax.Array, new: Tree, old: Tree) -> Any:
    if not is_batched[0]:
        stacked = _stacked(size, is_batched[1:], (new, old))
        return unless_finished(is_running, *stacked), jax.tree.map(lambda _: True, new)
    axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
    chosen = jax.vmap(optax.tree.where, tuple(axes))(is_running, new, old)
    return chosen, jax.tree.map(lambda _: True, new)
