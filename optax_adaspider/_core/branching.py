"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree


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


def _stacked(size: int, is_batched: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Every leaf with the members' axis."""
    axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
    return jax.vmap(lambda *each: each, tuple(axes), axis_size=size)(*arguments)


def only_for_each(condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """As `only_if`, for heavy work: under `vmap` the members that need it take turns."""
    # A batching rule sees only explicit arguments, so what `compute` closes over is made one.
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr, structure = program.jaxpr, jax.tree.structure(shapes)

    def run(closed_over: list[Any]) -> Tree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, closed_over))

    def branch(condition: jax.Array, closed_over: list[Any], otherwise: Tree) -> Tree:
        return jax.lax.cond(condition, lambda: run(closed_over), lambda: otherwise)

    def in_turn(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Tree, Tree]:
        condition, closed_over, otherwise = _stacked(size, is_batched, arguments)
        members = jnp.flatnonzero(condition, size=size)

        def take_turn(turn: jax.Array, results: Tree) -> Tree:
            own = run([each[members[turn]] for each in closed_over])
            return jax.tree.map(lambda stack, new: stack.at[members[turn]].set(new), results, own)

        results = jax.lax.fori_loop(0, jnp.sum(condition), take_turn, otherwise)
        return results, jax.tree.map(lambda _: True, results)

    batchable = jax.custom_batching.custom_vmap(branch)
    batchable.def_vmap(in_turn)
    # A custom batching rule has no reverse derivative.
    differentiable = jax.custom_jvp(batchable)
    differentiable.defjvp(lambda primals, tangents: jax.jvp(branch, primals, tangents))
    return differentiable(condition, list(program.consts), otherwise)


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
