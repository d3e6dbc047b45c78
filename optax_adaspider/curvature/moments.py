"""A loss's Hessian and its per-sample gradients' scatter, one chunk of rows at a time."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.trees import Tree, product
from optax_adaspider.curvature.scaling import on_columns
from optax_adaspider.data.rows import count_rows, is_indivisible, is_ragged, map_rows
from optax_adaspider.data.sparse import PaddedRows, RaggedRows, is_jax_sparse, is_sparse
from optax_adaspider.gradients.objective import Objective


class Moments(NamedTuple):
    """Sums over the rows of Hᵢ, gᵢ·gᵢᵀ and gᵢ, in the coordinates of a basis."""

    hessian: jax.Array
    scatter: jax.Array
    gradient: jax.Array


def _with_padded_rows(chunk: Tree) -> Tree:
    """Only rows of equal length can be mapped over."""

    def padded(node: Tree) -> Tree:
        if not (isinstance(node, RaggedRows) or is_jax_sparse(node)):
            return node
        values = (node if is_jax_sparse(node) else node.as_bcoo()).todense()
        columns = jnp.broadcast_to(jnp.arange(values.shape[1], dtype=jnp.int32), values.shape)
        return PaddedRows(values, columns[..., None], values.shape[1:], is_unique=True)

    return jax.tree.map(padded, chunk, is_leaf=is_sparse)


def _of_chunk(objective: Objective, params: Tree, basis: jax.Array, chunk: Tree) -> Moments:
    def gradient(x: jax.Array, rows: Tree) -> jax.Array:
        point = trees.cast_like(from_vector(x, params), params)
        return to_vector(objective.value_and_grad(point, rows)[1], basis.dtype)

    x, chunk = to_vector(params, basis.dtype), _with_padded_rows(chunk)
    times_hessian = jax.linearize(lambda x: gradient(x, chunk), x)[1]
    hessian = count_rows(chunk) * product(basis.T, on_columns(times_hessian, basis))
    each = jax.vmap(lambda row: gradient(x, jax.tree.map(lambda leaf: leaf[None], row)))(chunk)
    each = product(each, basis)
    return Moments(hessian, product(each.T, each), jnp.sum(each, axis=0))


@filtered_jit
def _of_batch(
    objective: Objective, params: Tree, basis: jax.Array, batch: Tree, size: int
) -> Moments:
    rows = count_rows(batch)
    if rows <= size or is_ragged(batch) or is_indivisible(batch):
        return _of_chunk(objective, params, basis, batch)

    def of_rows(start: jax.Array | int, count: int) -> Moments:
        chunk = map_rows(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, count), batch)
        return _of_chunk(objective, params, basis, chunk)

    first = (rows - 1) % size + 1
    return jax.lax.fori_loop(
        0,
        (rows - first) // size,
        lambda index, total: trees.add(total, of_rows(first + index * size, size)),
        of_rows(0, first),
    )


def summed_moments(
    objective: Objective, params: Tree, basis: jax.Array, batches: Iterable[Tree], size: int
) -> Moments:
    total = None
    for batch in batches:
        own = jax.block_until_ready(_of_batch(objective, params, basis, batch, size))
        total = own if total is None else trees.add(total, own)
    assert total is not None  # A sweep refuses to be empty.
    return total
