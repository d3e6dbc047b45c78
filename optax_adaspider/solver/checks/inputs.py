"""Checks that need the values of the data or the loss, so only `minimize` can make them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.compile import QUICK_BUILD, filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import count_rows, map_ragged, with_room_for
from optax_adaspider.data.sparse import PaddedRows, RaggedRows, is_sparse
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.objective import Objective

_PROBE_ROWS = 4


@jax.jit
def _has_finite_sums(data: Tree) -> list[jax.Array]:
    """Whether each leaf's sum is finite, which is much faster than testing each value."""
    return [jnp.isfinite(jnp.sum(leaf)) for leaf in jax.tree.leaves(data)]


@jax.jit
def _row_sizes(rows: RaggedRows) -> jax.Array:
    """One number for each ragged row, which is finite exactly if all the row's entries are."""
    matrix = rows.as_bcoo()
    return (
        jnp.zeros(rows.shape[0]).at[matrix.indices[:, 0]].add(jnp.abs(matrix.data * 0), mode="drop")
    )


def _is_surely_finite(leaf: Any) -> bool:
    """A quick test on the host, with nothing to compile. False means only that it cannot tell."""
    if not (isinstance(leaf, np.ndarray) and leaf.dtype.char in "fd"):
        return False
    if not leaf.flags.forc:  # A product would copy it.
        return float(np.maximum(leaf.max(), -leaf.min())) < float(np.finfo(np.float32).max)
    flat = leaf.ravel("K")
    with np.errstate(all="ignore"):
        return float(flat @ flat) < float(np.finfo(np.float32).max) ** 2


def check_finite_data(data: Tree, first_row: int = 0) -> None:
    """Raises if the data has a NaN or an infinity, also one caused by narrowing to float32."""
    data = jax.tree.map(
        lambda node: node.values if isinstance(node, PaddedRows) else node,
        map_ragged(_row_sizes, data),
        is_leaf=is_sparse,
    )
    data = jax.tree.map(
        lambda leaf: (
            leaf
            if jnp.issubdtype(leaf.dtype, jnp.inexact) and not _is_surely_finite(leaf)
            else None
        ),
        data,
    )
    if not (leaves := jax.tree.leaves_with_path(data)):
        return
    for (path, leaf), has_finite_sum in zip(leaves, _has_finite_sums(data), strict=True):
        if not (has_finite_sum or jnp.all(jnp.isfinite(leaf))):
            is_bad = ~jnp.all(jnp.isfinite(leaf), axis=tuple(range(1, leaf.ndim)))
            raise ValueError(
                f"data{jax.tree_util.keystr(path)} has a NaN or infinite value in row "
                f"{first_row + int(jnp.argmax(is_bad))}. Drop or fill such values, or pass "
                "check_inputs=False if the loss masks them."
            )


@functools.partial(filtered_jit, cpu_options=QUICK_BUILD)
def _losses_of_repeats(objective: Objective, params: Tree, data: Tree, shift: float) -> jax.Array:
    params = jax.tree.map(lambda leaf: leaf + shift, params)
    rows = np.arange(_PROBE_ROWS) % count_rows(data)

    def loss_of(repeats: int) -> jax.Array:
        indices = jnp.asarray(np.tile(rows, repeats))
        batch = sharding.take_batch(data, indices)
        return objective.value(params, batch)[0]

    return jnp.stack([loss_of(1), loss_of(4), loss_of(16)])


def _grows_like_a_sum(losses: jax.Array) -> bool:
    once, four, sixteen = np.asarray(losses).astype(float).tolist()
    growth, epsilon = sixteen - four, float(jnp.finfo(losses.dtype).eps)
    is_beyond_rounding = abs(growth) > epsilon**0.5 * abs(sixteen)
    slack = min(0.02 * abs(growth), 64 * epsilon * abs(sixteen))
    is_linear = abs(growth - 4 * (four - once)) <= slack
    # Dropout makes the growth less exactly linear, but a sum still grows.
    is_growing = abs(sixteen) > 2 * abs(four) > 4 * abs(once) > 0
    return is_beyond_rounding and (is_linear or is_growing)


def check_loss_is_mean(objective: Objective, params: Tree, data: Tree) -> None:
    """Raises if the loss sums over its batch, so that it grows when the rows are repeated."""
    data = with_room_for(data, np.tile(np.arange(_PROBE_ROWS) % count_rows(data), 16))
    # The second point catches a sum that happens to be zero at the first.
    for shift in (0.0, 0.01):
        # A random mean may grow once by chance, so the growth must recur under other keys.
        trials = (
            _losses_of_repeats(objective.with_keys_folded(trial), params, data, shift)
            for trial in range(3)
        )
        if all(map(_grows_like_a_sum, trials)):
            raise ValueError(
                "loss_fn sums over the batch: its value grows when the rows of a batch are "
                "repeated. Return the mean (jnp.mean, not jnp.sum). If it does, pass "
                "check_inputs=False."
            )
