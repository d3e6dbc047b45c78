"""The one compiled loop that sums over a table's rows: in bounded memory, and in any order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import count_rows, map_rows

# With sorted rows, the error of one 32-bit sum grows as fast as their number.
_MOST_ROWS_IN_ONE_SUM = 4096
# Newton's method can use the last digits, which shorter sums keep.
NEWTON_CHUNK_SIZE = 256
# For a larger leaf, the extra additions would take a noticeable share of a chunk's time.
_LARGEST_COMPENSATED = 2**12


def is_long_sum(rows: int, params: Tree) -> bool:
    """Whether chunks would make a gradient over so many rows more accurate."""
    is_narrow = trees.real_dtype(params) == np.float32
    return is_narrow and rows > _MOST_ROWS_IN_ONE_SUM and real_size(params) <= _LARGEST_COMPENSATED


def _no_error(leaf: jax.Array) -> jax.Array | None:
    is_compensated = jnp.finfo(leaf.dtype).bits < 64 and leaf.size <= _LARGEST_COMPENSATED
    return jnp.zeros_like(leaf) if is_compensated else None


def _error_of_addition(old: jax.Array, term: jax.Array, new: jax.Array) -> jax.Array:
    """Knuth's two-sum."""
    added = new - old
    return jax.lax.stop_gradient((old - (new - added)) + (term - added))


def _where_compensated(function: Callable[..., Any], errors: Tree, *others: Tree) -> Tree:
    return jax.tree.map(function, errors, *others, is_leaf=lambda node: node is None)


def reduce_rows(
    function: Callable[[Tree, Any], Tree],
    data: Tree,
    chunk_size: int,
    start: Tree,
    *,
    first: Any = 0,
    stop: Any = None,
    groups: int = 1,
    recomputes: bool = False,
) -> Tree:
    """`start` plus the sum of `function(chunk, index)`, with the additions' rounding made up for.

    Args:
        function: what one chunk adds.
        data: the rows.
        chunk_size: the rows of a chunk. The last one may have fewer.
        start: the sum so far.
        first: the index of the first chunk to add.
        stop: the index before which to stop. By default that is after the last chunk.
        groups: each chunk takes rows from this many equal groups, so that shards stay in place.
        recomputes: a derivative of the sum keeps no chunk's intermediate values.
    """
    rows, width = count_rows(data) // groups, max(chunk_size // groups, 1)
    whole_chunks, last_width = divmod(rows, width)

    def add_chunk(index: Any, carry: tuple[Tree, Tree], size: int = width) -> tuple[Tree, Tree]:
        def take(leaf: jax.Array) -> jax.Array:
            grouped = jnp.reshape(leaf, (groups, rows, *leaf.shape[1:]))
            part = jax.lax.dynamic_slice_in_dim(grouped, index * width, size, axis=1)
            return part.reshape(groups * size, *leaf.shape[1:])

        (old, errors), term = carry, function(map_rows(take, data), index)
        new = trees.add(old, term)
        return new, _where_compensated(
            lambda sum_, *x: None if sum_ is None else sum_ + _error_of_addition(*x),
            *(errors, old, term, new),
        )

    body = jax.checkpoint(add_chunk, prevent_cse=False) if recomputes else add_chunk
    carry = start, jax.tree.map(_no_error, start)
    if stop is not None or first < whole_chunks:
        carry = jax.lax.fori_loop(first, whole_chunks if stop is None else stop, body, carry)
    if stop is None and last_width:
        carry = add_chunk(whole_chunks, carry, last_width)
    return _where_compensated(
        lambda error, total: total if error is None else total + jnp.nan_to_num(error),
        *reversed(carry),
    )
