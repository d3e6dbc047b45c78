"""Detects a loss whose chunks or batches do not average to the whole, as a weighted mean's do not.

Swapping the second halves of two batches leaves the sum of their means unchanged. Each row keeps
its place in a batch of the same shape, so it also keeps its dropout mask and its rounding.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.dataset import Data
from optax_adaspider.data.rows import (
    count_rows,
    join_rows,
    map_rows,
    row_layout,
    slice_rows,
    with_room_for,
)
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.objective import Objective

_ROUNDING_ERRORS = 64


class _Part(NamedTuple):
    """The rows `own` of `pool`, and the rows `first` that every part is compared with."""

    pool: Tree
    own: np.ndarray
    first: np.ndarray


def _parts(dataset: Data, size: int) -> Iterator[_Part]:
    if dataset.arrays is not None:
        rows = np.arange(count_rows(dataset.arrays), dtype=np.uint32)
        # Scattered, because on several devices a chunk's rows are not consecutive.
        scattered = np.random.default_rng(0).choice(rows, min(size, len(rows)), replace=False)
        for start in range(0, len(rows), size):
            yield _Part(dataset.arrays, rows[start : start + size], scattered)
        return
    firsts: dict[object, Tree] = {}  # Batches padded to different lengths cannot be joined.
    for batch in dataset.sweep(size):
        for chunk in slice_rows(batch, size):
            first = firsts.setdefault(row_layout(chunk), map_rows(np.array, chunk))
            pool = join_rows([first, chunk])
            rows = np.arange(count_rows(pool), dtype=np.uint32)
            yield _Part(pool, rows[count_rows(first) :], rows[: count_rows(first)])


@filtered_jit
def _losses(
    objective: Objective, params: Tree, shift: float, pool: Tree, batches: jax.Array
) -> jax.Array:
    params = jax.tree.map(lambda leaf: leaf + shift, params)

    def loss_of(rows: jax.Array) -> jax.Array:
        batch = sharding.take_batch(pool, rows)
        loss = objective.value(params, batch)[0]
        return objective.weigh(loss, batch).astype(loss.dtype)

    return jax.lax.map(loss_of, batches)


def parts_average(objective: Objective, params: Tree, dataset: Data, size: int) -> bool:
    """Whether swapping rows between batches leaves their summed loss unchanged, on all the data."""
    # A second point is needed where all rows have the same loss, as at zero in a classifier.
    for shift in (0.0, 0.01):
        found = []
        for pool, own, first in _parts(dataset, size):
            own, first = (np.resize(rows, max(len(first), 2)) for rows in (own, first))
            is_swapped = np.arange(len(own)) >= len(own) // 2
            swapped = np.where(is_swapped, first, own), np.where(is_swapped, own, first)
            batches = np.stack([own, first, *swapped])
            pool = with_room_for(pool, batches)
            found.append(np.asarray(_losses(objective, params, shift, pool, batches)))
        losses = np.array(found).astype(float)
        rounding = _ROUNDING_ERRORS * float(jnp.finfo(found[0].dtype).eps) * np.abs(losses).max(1)
        if np.any(np.abs(losses @ [1, 1, -1, -1]) > rounding):
            return False
        if np.any(np.abs(losses[:, 0] - losses[:, 1]) > rounding):
            break
    return True


@filtered_jit
def _loss_and_gradient(objective: Objective, params: Tree, pool: Tree, rows: jax.Array) -> Tree:
    (loss, _), gradient = objective.value_and_grad(params, sharding.take_batch(pool, rows))
    return loss, gradient


def whole_gradient_norm(
    objective: Objective, params: Tree, dataset: Data, size: int, mapping: Callable[[Tree], Tree]
) -> float:
    """Estimates the gradient norm of the loss on all rows at once, in bounded memory.

    The weighted mean of two joined parts lies between their own means, and its position reveals
    their relative weight. Any remainder that no weight explains, as with batch statistics, is added
    to the norm.
    """

    def evaluate(pool: Tree, rows: np.ndarray) -> np.ndarray:
        pool = with_room_for(pool, rows)
        leaves = jax.tree.leaves(_loss_and_gradient(objective, params, pool, rows))
        return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in leaves])

    weights, weighted, unexplained, count = 0.0, np.zeros(1), np.zeros(1), 0
    for pool, own_rows, first_rows in _parts(dataset, max(size // 2, 1)):
        own, first = evaluate(pool, own_rows), evaluate(pool, first_rows)
        if np.isnan(own[0]):  # It has no weight.
            continue
        joined = evaluate(pool, np.concatenate([own_rows, first_rows]))
        apart, share = own - first, len(own_rows) / (len(own_rows) + len(first_rows))
        if np.linalg.norm(apart) > np.finfo(own.dtype).eps ** 0.5 * np.linalg.norm(own):
            share = max(float((np.vdot(apart, joined - first) / np.vdot(apart, apart)).real), 0)
        if not share < 1:
            return np.inf
        weight = share / (1 - share)
        weights, weighted = weights + weight, weighted + weight * own
        unexplained, count = unexplained + joined - first - share * apart, count + 1
    if not weights:
        return np.inf
    unravel = ravel_pytree(trees.widen(params))[1]
    whole = trees.norm(mapping(unravel(jnp.asarray(weighted[1:] / weights, own.dtype))))
    return float(whole + 2 * np.linalg.norm(unexplained[1:]) / count)
