"""The full gradient of sparse data on a CPU, from rows that are stored with their transpose."""

import functools
import math
from typing import Any

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import DENSE_ROWS, filtered_jit, trace
from optax_adaspider._core.programs import intermediate_bytes
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers, is_under_jit
from optax_adaspider.data.compressed import can_be_compressed, compressed_batches
from optax_adaspider.data.rows import bytes_of, count_rows
from optax_adaspider.data.sparse import PaddedRows, is_sparse, without_padding
from optax_adaspider.gradients import chunks
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.parallel import is_on_one_cpu

# Each chunk costs some passes over the params. So it may compute this many bytes, or this many
# copies of the params if that is more.
_CHUNK_BYTES, _COPIES_OF_PARAMS = 2**28, 64
_LARGE_MATRIX = 1024


def has_large_matrix(params: Tree) -> bool:
    return any(np.ndim(x) > 1 and np.size(x) > _LARGE_MATRIX for x in jax.tree.leaves(params))


def _gains(nodes: list[Any], params: Tree) -> bool:
    """Times a vector, rows with little padding are as fast as they are."""
    return has_large_matrix(params) or any(
        not isinstance(x, PaddedRows) or without_padding(x) is not x for x in nodes
    )


def compressed_chunks(
    objective: Objective, params: Tree, data: Tree, chunk_size: int | None
) -> list[Tree] | None:
    """All the rows on the device, for `mean_over_chunks`; None if this form does not suit them."""
    nodes, rows = list(filter(is_sparse, jax.tree.leaves(data, is_sparse))), count_rows(data)
    if is_under_jit() or objective.axes or not is_on_one_cpu((objective, params, data)):
        return None
    if not (nodes and all(map(can_be_compressed, nodes)) and _gains(nodes, params)):
        return None
    size = chunk_size or rows
    # Each chunk has an index of all the columns, which must not outgrow the data.
    if rows // size * sum(x.shape[1] for x in nodes) > max(bytes_of(nodes), bytes_of(params)):
        return None

    def in_chunks(size: int) -> list[Tree]:
        return compressed_batches(data, [np.s_[x : x + size] for x in range(0, rows, size)])

    found = in_chunks(size)
    try:
        program = trace(chunks.means_of_chunk, objective, params, found[0])
    except Exception:  # The loss does more than multiply by the rows, and so needs a BCOO.
        return None
    if has_tracers(program.consts):  # An enclosing `vmap` could not map these products.
        return None
    most_bytes = max(_CHUNK_BYTES, _COPIES_OF_PARAMS * bytes_of(params))
    if chunk_size is None and (count := intermediate_bytes(program.jaxpr) / most_bytes) > 1:
        found = in_chunks(math.ceil(rows / math.ceil(count)))
    return jax.device_put(found)


@functools.partial(filtered_jit, cpu_options=DENSE_ROWS)
def _with_chunk(
    objective: Objective, params: Tree, rows: int, chunk: Tree, index: Any, total: Any
) -> chunks.RowMeans:
    share = chunks.share_of_rows(objective, params, rows, chunk, index)
    return share if total is None else trees.add(total, share)


def mean_over_chunks(
    objective: Objective, params: Tree, data: list[Tree]
) -> tuple[jax.Array, Tree]:
    """The mean loss and gradient. The kernel of each product uses all the cores."""
    rows, total = sum(map(count_rows, data)), chunks.zero_means(params) if data[1:] else None
    for index, chunk in enumerate(data):
        total = _with_chunk(objective, params, rows, chunk, np.uint32(index), total)
    assert total is not None
    return chunks.loss_and_gradient(objective, total)
