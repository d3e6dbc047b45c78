"""Sums of each row's slope and curvature along a few directions, in one pass over the rows."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.compile import DENSE_ROWS, filtered_jit
from optax_adaspider._core.hessians import first_that_traces, on_columns
from optax_adaspider._core.layout import from_vector
from optax_adaspider._core.trees import Tree, product
from optax_adaspider._core.validation import has_tracers, is_traced
from optax_adaspider.data.rows import count_rows, with_largest_rows_known
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.curvature.moments import (
    evaluate,
    for_each_row,
    summed_over_batches,
    summed_over_chunks,
)
from optax_adaspider.solver.term import Term


class RowSums(NamedTuple):
    """One term's weighted sums. A row's scores are its slope along each direction, and its weight.

    Attributes:
        scores, products: Σ a and Σ a·aᵀ for those scores a.
        count: the rows that have weight.
        by_cluster: each cluster's scores, curvatures and count, or nothing without clusters.
        squares: of the rows' curvatures along each direction.
        over_move: their mean curvatures over a move along it, either way.
        squared_changes: of each row's difference between those two curvatures.
    """

    scores: Any
    products: Any
    count: Any
    by_cluster: tuple[Any, ...]
    squares: Any
    over_move: Any
    squared_changes: Any


def row_losses(objective: Objective, like: Tree, chunk: Tree, point: jax.Array) -> jax.Array:
    params = from_vector(point, like)
    found = for_each_row(lambda row: objective.weigh(objective.value(params, row)[0], row), chunk)
    return jnp.broadcast_to(found, count_rows(chunk)).astype(point.dtype)


@functools.partial(filtered_jit, cpu_options=DENSE_ROWS)
def _of_batch(
    objective: Objective, like: Tree, moves: tuple[Any, ...], rows: Tree, size: int, groups: int
) -> RowSums:
    """`rows` is a batch with its cluster codes."""
    point, columns, length = moves

    def of_chunk(labelled: Tree) -> RowSums:
        chunk, codes = labelled

        def in_forward_mode(at: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            def slopes(x: jax.Array) -> jax.Array:
                return jax.jvp(losses, (x,), (direction,))[1]

            return jax.jvp(slopes, (at,), (direction,))

        def from_gradients(at: jax.Array, direction: jax.Array) -> tuple[jax.Array, None]:
            each = for_each_row(lambda row: evaluate(objective, like, at, row)[:-2], chunk)
            return product(each, direction), None

        def along(derivatives: Any, direction: jax.Array) -> jax.Array:
            points = point[None] + length * jnp.stack([0 * direction, direction, -direction])
            slopes, curvatures = jax.lax.map(lambda x: derivatives(x, direction), points)
            over_move = (slopes[1] - slopes[2]) / (2 * length)
            return jnp.r_[slopes[0], over_move if curvatures is None else curvatures[0], over_move]

        losses = functools.partial(row_losses, objective, like, chunk)
        found = first_that_traces(
            lambda: on_columns(functools.partial(along, in_forward_mode), columns),
            lambda: jax.lax.map(functools.partial(along, from_gradients), columns.T).T,
        )
        slopes, curvatures, over_move = jnp.split(found, 3)
        weights = for_each_row(lambda row: objective.weigh(jnp.ones_like(length), row), chunk)
        scores, counts = jnp.c_[slopes, weights], (weights > 0).astype(point.dtype)
        each = (scores, curvatures, counts) if groups else ()
        by_cluster = tuple(jax.ops.segment_sum(x, codes, groups) for x in each)
        others = jnp.stack([curvatures**2, over_move, (over_move - curvatures) ** 2]).sum(1)
        return RowSums(scores.sum(0), product(scores.T, scores), counts.sum(), by_cluster, *others)

    return summed_over_chunks(of_chunk, rows, size)


def batches_of(term: Term) -> Iterator[Tree]:
    """Ragged sparse rows are padded for `vmap`, if possible only as far as the longest."""
    if term.data.rows is None or has_tracers(term.data.rows):
        return term.batches()
    data = dataclasses.replace(term.data, rows=with_largest_rows_known(term.data.rows))
    return data.sweep(term.hessian_chunk_size)


def row_sums(term: Term, like: Tree, moves: tuple[Any, ...], codes: np.ndarray | None) -> RowSums:
    """`moves` is a point, a column for each direction, and the length of a move along them."""
    size, first = term.chunk_size_for(moves[1].shape[1]), 0
    groups = 0 if codes is None else int(codes.max()) + 1

    def of_batch(batch: Tree) -> RowSums:
        nonlocal first
        own = None if codes is None else codes[first : (first := first + count_rows(batch))]
        found: RowSums = _of_batch(term.objective, like, moves, (batch, own), size, groups)
        return found

    total: RowSums = summed_over_batches(of_batch, batches_of(term))
    return total


def cluster_codes(clusters: Any) -> np.ndarray:
    """The labels as integers from zero."""
    if is_traced(clusters):
        raise TypeError(
            "clusters sets the shapes of arrays, so it cannot be traced. Close over it."
        )
    labels = np.asarray(clusters)
    if labels.ndim != 1:
        raise ValueError(f"clusters must hold one label per row, but has shape {labels.shape}.")
    try:
        names, codes = np.unique(labels, return_inverse=True)
        is_complete = all(name is not None and name == name for name in names.tolist())
    except TypeError:
        is_complete = False
    if not is_complete:
        raise ValueError("clusters has missing labels, or labels of several types.")
    if len(names) < 2:
        raise ValueError("clusters must name at least two groups.")
    return codes
