"""The full gradient of a large table, on all the cores of a CPU.

XLA runs a loop over chunks on about one core, and does not run two such loops side by side. So the
chunks are divided into segments, which host threads compute. The segments depend only on the data's
size and are added in order, so the result does not depend on the number of cores or on timing.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core import trees
from optax_adaspider._core.compile import ONE_THREAD, filtered_jit
from optax_adaspider._core.fingerprints import current_program
from optax_adaspider._core.programs import intermediate_bytes
from optax_adaspider._core.threads import map_on_cores
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers, is_under_jit
from optax_adaspider.data.rows import bytes_of, count_rows, is_indivisible, map_rows
from optax_adaspider.gradients import chunks, sharding
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.reduction import reduce_rows

# A segment must hold enough data to be worth the overhead of a call.
_SEGMENT_BYTES, _MOST_SEGMENTS = 2**22, 8
_CACHE_BYTES, _FEWEST_ROWS = 2**18, 64
# Each thread holds a chunk's intermediate values. XLA itself spreads a heavier one over the cores.
_MOST_CHUNK_BYTES = 2**24
_contexts = itertools.count()


def _share_of_segment(
    objective: Objective, params: Tree, data: Tree, chunk_size: int, bounds: jax.Array
) -> chunks.RowMeans:
    share = functools.partial(chunks.share_of_rows, objective, params, count_rows(data))
    zeros = chunks.zero_means(params)
    return reduce_rows(share, data, chunk_size, zeros, first=bounds[0], stop=bounds[1])


def _total(
    objective: Objective, params: Tree, data: Tree, chunk_size: int, shares: list[chunks.RowMeans]
) -> tuple[jax.Array, Tree]:
    """The segments' shares, and that of the rows after the last whole chunk."""
    rows, total = count_rows(data), functools.reduce(trees.add, shares)
    share = functools.partial(chunks.share_of_rows, objective, params, rows)
    total = reduce_rows(share, data, chunk_size, total, first=rows // chunk_size)
    return chunks.loss_and_gradient(objective, total)


@jax.jit
def _context_number() -> int:
    """JAX traces this once for each set of contexts that can change compiled code."""
    return next(_contexts)


_compiled_share_of_segment = filtered_jit(_share_of_segment, ONE_THREAD)
_compiled_total = filtered_jit(_total, ONE_THREAD)


def rows_that_fit_the_cache(data: Tree) -> int:
    """The rows of a chunk that stays in the cache between the forward and the backward pass."""
    return max(_CACHE_BYTES * count_rows(data) // max(bytes_of(data), 1), _FEWEST_ROWS)


def _count_segments(data: Tree, chunk_size: int) -> int:
    return min(bytes_of(data) // _SEGMENT_BYTES, count_rows(data) // chunk_size, _MOST_SEGMENTS)


def is_on_one_cpu(tree: Tree) -> bool:
    if jax.default_backend() != "cpu" or has_tracers(tree):
        return False
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return sharding.mesh_of(arrays).empty and all(len(leaf.devices()) == 1 for leaf in arrays)


def prepared(objective: Objective, params: Tree, data: Tree, chunk_size: int) -> Objective | None:
    """`objective` with its current `version`, for `mean_on_cores`; None if that is unsuitable."""
    if is_under_jit() or is_indivisible(data) or not is_on_one_cpu((objective, params, data)):
        return None
    if objective.axes or _count_segments(data, chunk_size) < 2:
        return None

    def shape_in_chunk(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct((chunk_size, *leaf.shape[1:]), dtype)

    chunk = map_rows(shape_in_chunk, data)
    program = current_program(chunks.means_of_chunk, objective, params, chunk)
    # Python callbacks may not be thread-safe, and batched factorisations at once can deadlock.
    if program.jaxpr.effects or not program.is_self_contained:
        return None
    is_heavy = intermediate_bytes(program.jaxpr) > _MOST_CHUNK_BYTES
    if is_heavy or not is_on_one_cpu(program.constants):
        return None
    return dataclasses.replace(objective, version=program.fingerprint)


def in_threads(compiled: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`compiled(item)` for each item, side by side. The caller's thread must have compiled it."""
    uses_x64, context = jax.dtypes.canonicalize_dtype(float) == np.float64, int(_context_number())

    def in_thread(item: Any) -> Any:
        # A thread lacks the caller's contexts. If any of them matters, the caller does the work.
        with enable_x64(uses_x64):
            is_alike = int(_context_number()) == context
            return jax.block_until_ready(compiled(item)) if is_alike else None

    found = zip(items, map_on_cores(in_thread, items), strict=True)
    return [compiled(item) if own is None else own for item, own in found]


def mean_on_cores(
    objective: Objective, params: Tree, data: Tree, chunk_size: int
) -> tuple[jax.Array, Tree]:
    """The mean loss and gradient. `objective` is from `prepared`, and `data` is on the device."""
    segments, whole_chunks = _count_segments(data, chunk_size), count_rows(data) // chunk_size
    edges = np.arange(segments + 1) * whole_chunks // segments
    bounds = [np.array(pair) for pair in itertools.pairwise(edges)]
    share = functools.partial(_compiled_share_of_segment, objective, params, data, chunk_size)
    share(np.zeros_like(bounds[0]))  # An empty segment compiles it.
    return _compiled_total(objective, params, data, chunk_size, in_threads(share, bounds))
