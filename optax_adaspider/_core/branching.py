"""Branches and loops that run on the host or traced, and keep their form under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adaspider._core.trees import Tree, cast_like
from optax_adaspider._core.validation import has_tracers, is_traced


def array_module(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is traced, and NumPy otherwise."""
    return jnp if any(map(is_traced, arrays)) else np


def finite_or_zero(array: Any) -> Any:
    xp = array_module(array)
    return xp.where(xp.isfinite(array), array, 0)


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


def repeat_for_each_member(
    advance: Callable[[Any, Tree], tuple[Any, Any, Tree]], count: Any, value: Tree
) -> tuple[Any, Tree]:
    """Repeats `goes_on, count, value = advance(count, value)`, and returns the last two.

    With an `int` as `count` it is a Python loop. Otherwise it is compiled, and under `vmap` each
    member keeps the value at which it stopped, while all share one count.
    """
    if isinstance(count, int):
        goes_on = True
        while goes_on:
            goes_on, count, value = advance(count, value)
        return count, value

    def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        is_running, count, old = carry
        goes_on, count, new = advance(count, old)
        return is_running & goes_on, count, unless_finished(is_running, new, old)

    carry = jnp.array(True), count, value
    return jax.lax.while_loop(lambda carry: any_across_vmap(carry[0]), body, carry)[1:]
