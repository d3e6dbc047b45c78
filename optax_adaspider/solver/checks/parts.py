"""The rows that the probe compares: pairs of parts, which together cover all the data."""

import operator
from collections.abc import Iterator

import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.dataset import Data
from optax_adaspider.data.rows import count_rows, join_rows, map_rows, row_layout, slice_rows
from optax_adaspider.gradients import full

# The fewest and the most rows in a part.
_PART_ROWS = (15, 63)
# So many pairs have random rows, and a random loss gets at least so many keys.
RANDOM_PAIRS, LEAST_KEYS = 6, 32


def most_rows_in_a_part(is_random: bool, fewest_in_chunk: int, given_chunk_size: int | None) -> int:
    """A random loss is evaluated on many pairs, so they are small."""
    rows = max(_PART_ROWS[0 if is_random else 1], fewest_in_chunk // 2)
    return rows if given_chunk_size is None else min(rows, given_chunk_size // 2)


def pools_of(data: Data, batches: Iterator[Tree], rows_per_read: int) -> Iterator[Tree]:
    """All the rows. Of a stream, each chunk is joined to the first that has its layout."""
    if not data.is_streamed:
        yield data.rows
        return
    firsts: dict[object, Tree] = {}  # Batches padded to different lengths cannot be joined.
    size_of_first = max(rows_per_read * data.is_mapped, full.DEFAULT_CHUNK_SIZE)
    for batch in batches:
        batch, layout = map_rows(np.asarray, batch), row_layout(batch)
        if layout not in firsts:  # Only this chunk outlives its batch, so only it is copied.
            firsts[layout] = map_rows(np.array, next(slice_rows(batch, size_of_first)))
        first = firsts[layout]
        rows, size = count_rows(batch), count_rows(first)
        for start in range(0, rows, size):
            chosen = np.arange(start, start + size) % rows  # One shape, so one compilation.
            yield join_rows([first, map_rows(operator.itemgetter(chosen), batch)])


def pairs_in(rows: int, most_rows: int, is_random: bool) -> tuple[np.ndarray, int]:
    """The rows of each pair's two parts, and how many of the pairs cover all the rows.

    The first rows are paired with the last, which differ most if the data is sorted. For a random
    loss, each two pairs (A, B) and (C, D) are followed by (A, D) and (C, B).
    """
    size = int(np.clip(rows // 8, _PART_ROWS[0], max(_PART_ROWS[0], most_rows)))
    needed, indices = 2 * -(-rows // (4 * size)), np.arange(rows, dtype=np.uint32)
    first, last = (
        np.resize(own, (needed, size)) for own in (indices[: -(-rows // 2)], indices[rows // 2 :])
    )
    # Data with a period may give equal parts, so there are always some of random rows too.
    count = max(2 * LEAST_KEYS * is_random - needed, RANDOM_PAIRS)
    others = np.random.default_rng(0).integers(rows, size=(count, 2, size), dtype=np.uint32)
    pairs = np.concatenate([np.stack([first, last[::-1]], 1), others])
    if not is_random:
        return pairs, needed
    twos = pairs.reshape(-1, 2, 2, size)
    swapped = np.stack([twos[:, :, 0], twos[:, ::-1, 1]], 2)
    return np.concatenate([twos, swapped], 1).reshape(-1, 2, size), 2 * needed
