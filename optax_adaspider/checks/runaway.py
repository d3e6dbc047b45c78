"""Detects a loss that has no minimum, by following the way that the params have come.

It works on the host, so that it costs a full gradient or two and compiles nothing.
"""

from collections.abc import Callable

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree

# A convex loss that has not risen this many paths further on does not rise at all.
_FAR = 1000.0
# A leaf is named if it holds this share of the longest move.
_NAMED_SHARE = 0.01


@np.errstate(all="ignore")
def runaway_leaves(
    loss_at: Callable[[Tree], tuple[Tree, float, Tree]],
    start: Tree,
    params: Tree,
    loss: float,
    gradient: Tree,
) -> list[str]:
    """The leaves along which the loss keeps falling. `loss_at` is that of `Run`."""
    if not all(leaf.is_fully_addressable for leaf in jax.tree.leaves(params)):
        return []
    start, here, gradient = jax.device_get((start, params, gradient))
    highest = loss + 8 * trees.coarsest_epsilon(params) * abs(loss)

    def further(path: Tree, factor: float) -> tuple[Tree, float, Tree]:
        def moved(leaf: np.ndarray, step: np.ndarray, like: jax.Array) -> jax.Array:
            point = np.asarray(leaf + factor * step, like.dtype)
            return jax.device_put(point, like.sharding if like.committed else None)

        return jax.device_get(loss_at(jax.tree.map(moved, here, path, params)))

    path = jax.tree.map(np.subtract, here, start)
    _, doubled_loss, slopes = further(path, 1.0)
    if not doubled_loss <= highest:  # Then only some entries can run off: those that flatten out.
        path = jax.tree.map(lambda p, new, old: p * (abs(new) <= abs(old)), path, slopes, gradient)
    slope = sum(
        np.vdot(*pair).real for pair in zip(*map(jax.tree.leaves, (path, gradient)), strict=True)
    )
    if not any(map(np.any, jax.tree.leaves(path))) or not (slope < 0 or slope == 0 < loss):
        return []
    end, far_loss, _ = further(path, _FAR)
    moves = jax.tree.map(lambda new, old: np.max(abs(new - old), initial=0), end, here)
    longest = max(np.max(abs(leaf), initial=0) for leaf in jax.tree.leaves(path))
    return [
        f"params{jax.tree_util.keystr(place)}"
        for place, move in jax.tree.leaves_with_path(moves)
        if far_loss <= highest and move > _NAMED_SHARE * _FAR * longest
    ]
