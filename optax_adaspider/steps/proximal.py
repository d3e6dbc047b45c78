"""Proximal steps, as updates that `optax.apply_updates` turns into exact zeros and bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_params
from optax_adaspider.penalties import Penalty


def update_to(target: Tree, params: Tree, penalty: Penalty) -> Tree:
    """The update that takes the params to `target`, without leaving the penalty's bounds.

    x + (0 − x) is exactly zero, but x + (bound − x) may round to a value outside the bound.
    """

    def rounded(tree: Tree) -> Tree:
        # XLA may skip a cast to 16 bits and back, but not this.
        def round_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
            kind = jnp.finfo(jnp.result_type(like))
            return leaf if kind.bits >= 32 else jax.lax.reduce_precision(leaf, 8, kind.nmant)

        return trees.cast_like(jax.tree.map(round_like, trees.widen(tree), params), params)

    def inwards(update: jax.Array, aim: jax.Array, hit: jax.Array, allowed: jax.Array) -> jax.Array:
        nudge = jnp.sign(allowed - hit) * (jnp.finfo(update.dtype).eps * jnp.abs(update))
        return update if jnp.iscomplexobj(update) else update + jnp.where(hit == aim, 0, nudge)

    target = rounded(target)
    update = rounded(trees.subtract(target, params))
    landed = rounded(trees.add(params, update))
    return rounded(jax.tree.map(inwards, update, target, landed, penalty.project(landed)))


def descend(params: Tree, gradient: Tree, step_size: jax.Array, penalty: Penalty | None) -> Tree:
    """The update that leads to prox(x − η·v)."""
    update = trees.scale(-step_size, gradient)
    if penalty is None:
        return update
    return update_to(penalty.prox(trees.add(params, update), step_size), params, penalty)


def with_penalty(
    scaling: optax.GradientTransformationExtraArgs, penalty: Penalty | None
) -> tuple[optax.GradientTransformation, ...]:
    """The end of a chain that descends by the `step_size` in the state of `scaling`."""
    if penalty is None:
        return scaling, optax.scale(-1)

    def update(updates: Tree, state: Any, params: Tree = None, **extra_args: Any) -> Any:
        check_params(params)
        # v does not vanish at a solution, so a step size that read it would decay for ever.
        mapping = penalty.mapping(penalty.project(params), updates, state.step_size)
        _, state = scaling.update(mapping, state, params)
        return descend(params, updates, state.step_size, penalty), state

    return optax.GradientTransformationExtraArgs(scaling.init, update), optax.identity()
