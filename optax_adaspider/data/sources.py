"""Where `minimize` gets its batches: arrays on the device, memory-mapped arrays, or a loader.

A source hands out blocks of consecutive batches, each consumed by one compiled loop. The batch
of a step depends only on the seed and the step's number, so a resumed run sees the same ones.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.conversion import as_batch
from optax_adaspider.data.loaders import read_batches
from optax_adaspider.data.rows import count_rows, join_rows, map_rows, row_layout, with_room_for
from optax_adaspider.data.sparse import entries_per_row

_INDICES_PER_PAGE = 2**15
_BYTES_PER_BLOCK = 2**22


class Block(NamedTuple):
    """For `start <= step < stop`, the batch of a step is `rows[indices[step - start]]`.

    With terms, `rows` and `indices` are dicts.
    """

    rows: Tree
    indices: Any
    start: int
    stop: int


class Source(Protocol):
    def block(self, step: int) -> Block:
        """The block that holds this step. Steps are asked for in rising order."""


class Sampling(Protocol):
    """How a run draws its batches, and the step at which it stands."""

    @property
    def seed(self) -> tuple[int, ...]: ...
    @property
    def num_samples(self) -> int: ...
    @property
    def batch_size(self) -> int: ...
    @property
    def reshuffle(self) -> bool: ...
    @property
    def steps(self) -> int: ...


def _steps_per_block(data: Tree, batch_size: int) -> int:
    row_bytes = sum(leaf[:1].nbytes for leaf in jax.tree.leaves(data)) + 12 * int(
        entries_per_row(data)
    )
    return max(1, min(_BYTES_PER_BLOCK // max(row_bytes, 1), _INDICES_PER_PAGE) // batch_size)


def _consecutive_indices(steps: int, batch_size: int) -> np.ndarray:
    return np.arange(steps * batch_size, dtype=np.uint32).reshape(steps, batch_size)


class ArraySource:
    """Samples with replacement, or reshuffles. NumPy draws the indices, a page at a time."""

    def __init__(self, data: Tree, sampling: Sampling) -> None:
        self._data = data
        self._sampling = sampling
        self._page: Block | None = None

    def _draw_page(self, step: int) -> Block:
        samples, size = self._sampling.num_samples, self._sampling.batch_size
        if size >= samples:  # The whole data set, not a bootstrap sample of it.
            steps = -(-_INDICES_PER_PAGE // samples)
            indices = np.tile(np.arange(samples, dtype=np.uint32), (steps, 1))
            return Block(self._data, indices, step, step + steps)
        steps = -(-(samples if self._sampling.reshuffle else _INDICES_PER_PAGE) // size)
        page = step // steps
        generator = np.random.default_rng([*self._sampling.seed, 0, page])
        if self._sampling.reshuffle:
            # A short last batch is filled from the start of the permutation.
            indices = np.resize(generator.permutation(samples).astype(np.uint32), (steps, size))
        else:
            indices = generator.integers(samples, size=(steps, size), dtype=np.uint32)
        return Block(self._data, indices, page * steps, (page + 1) * steps)

    def block(self, step: int) -> Block:
        if self._page is None or step >= self._page.stop:
            page = self._draw_page(step)
            self._data = with_room_for(self._data, page.indices)
            self._page = page._replace(rows=self._data)
        return self._page


class MemoryMappedSource:
    """The batches of `ArraySource`, gathered on the host a few megabytes at a time."""

    def __init__(self, data: Tree, sampling: Sampling) -> None:
        self._pages = ArraySource(data, sampling)
        self._steps = _steps_per_block(data, sampling.batch_size)
        self._block: Block | None = None

    def block(self, step: int) -> Block:
        if self._block is None or step >= self._block.stop:
            page = self._pages.block(step)
            chosen = page.indices[step - page.start :][: self._steps]
            indices = _consecutive_indices(self._steps, chosen.shape[1])
            padded = np.resize(chosen, indices.size)  # One shape, so one compilation.
            rows = jax.device_put(map_rows(lambda leaf: np.asarray(leaf[padded]), page.rows))
            self._block = Block(rows, indices, step, step + len(chosen))
        return self._block


class LoaderSource:
    """A loader's own batches in its own order, sweep after sweep."""

    def __init__(self, loader: Iterable[Tree], sampling: Sampling, batches_per_sweep: int) -> None:
        self._batches_per_sweep = batches_per_sweep
        self._next_step = sampling.steps - sampling.steps % batches_per_sweep
        sweeps = itertools.chain.from_iterable(map(read_batches, itertools.repeat(loader)))
        # Copied at once, because a loader may reuse its buffers.
        copies = (jax.tree.map(np.array, as_batch(batch)) for batch in sweeps)
        self._blocks = self._stack(copies)
        self._block: Block | None = None

    def _stack(self, batches: Iterator[Tree]) -> Iterator[Block]:
        def layout(batch: Tree) -> Any:
            return count_rows(batch, "batch"), row_layout(batch)

        for _, group in itertools.groupby(batches, layout):
            alike = iter(group)
            while (first := next(alike, None)) is not None:
                size = count_rows(first, "batch")
                steps = min(_steps_per_block(first, size), self._batches_per_sweep)
                taken = [first, *itertools.islice(alike, steps - 1)]
                padded = taken + [first] * (steps - len(taken))
                start, self._next_step = self._next_step, self._next_step + len(taken)
                indices = _consecutive_indices(steps, size)
                rows = with_room_for(join_rows(padded), indices)
                yield Block(jax.device_put(rows), indices, start, self._next_step)

    def block(self, step: int) -> Block:
        while self._block is None or step >= self._block.stop:
            self._block = next(self._blocks)
        return self._block


class JointSource:
    """A dict of sources, each of which gives one batch to every step."""

    def __init__(self, sources: dict[Any, Source]) -> None:
        self._sources = sources

    def block(self, step: int) -> Block:
        blocks = {name: source.block(step) for name, source in self._sources.items()}
        start = max(block.start for block in blocks.values())
        rows = {name: block.rows for name, block in blocks.items()}
        indices = {name: np.roll(b.indices, b.start - start, axis=0) for name, b in blocks.items()}
        return Block(rows, indices, start, min(block.stop for block in blocks.values()))
