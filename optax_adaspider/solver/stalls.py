"""Two causes of a stall that the gradient alone shows: rounding, and leaves that are frozen."""

import math

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import MinimizeResult
from optax_adaspider.solver.verdict import WINDOW

# An update below half a rounding error is lost, so a short step stalls well above the floor.
_FLOOR_MARGIN, _FLOOR_MARGIN_AT_REST = 10.0, 1000.0


@filtered_jit
def _rounded_otherwise(params: Tree, gradient: Tree) -> Tree:
    def nudge(leaf: jax.Array, slope: jax.Array) -> jax.Array:
        return leaf - (jnp.sign(slope) * jnp.finfo(leaf.dtype).eps * jnp.abs(leaf))

    return trees.cast_like(jax.tree.map(nudge, params, gradient), params)


@filtered_jit
def _norm_of_difference(left: Tree, right: Tree) -> jax.Array:
    return trees.norm(trees.subtract(left, right))


def is_at_rounding_floor(
    problem: Problem, result: MinimizeResult, gradient: Tree, mapping: Tree
) -> bool:
    """Whether the params' last bits could explain the gradient norm of a stalled run."""
    norms = {each.gradient_norm for each in result.measurements[-WINDOW:]}
    margin = _FLOOR_MARGIN_AT_REST if len(norms) == 1 else _FLOOR_MARGIN
    _, nudged = problem.loss_and_gradient(_rounded_otherwise(result.params, mapping), result.steps)
    return result.gradient_norm <= margin * float(_norm_of_difference(nudged, gradient))


@filtered_jit
def _by_leaf(params: Tree, start: Tree, gradient: Tree) -> tuple[Tree, Tree]:
    return jax.tree.map(jnp.array_equal, params, start), jax.tree.map(trees.norm, gradient)


def frozen_leaves(result: MinimizeResult, start: Tree, mapping: Tree) -> list[str]:
    """The leaves that never moved, if they hold all the gradient that is left."""
    if len(jax.tree.leaves(start)) == 1:
        return []
    is_frozen, norms = jax.device_get(_by_leaf(result.params, start, mapping))
    leaves = list(zip(jax.tree.leaves_with_path(is_frozen), jax.tree.leaves(norms), strict=True))
    moving = [float(norm) for (_, frozen), norm in leaves if not frozen]
    if not moving or math.hypot(*moving) > result.gradient_norm / 100:
        return []
    return [
        f"params{jax.tree_util.keystr(path)}" for (path, frozen), norm in leaves if frozen and norm
    ]
