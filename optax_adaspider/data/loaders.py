"""Reads a loader from start to end, also while a training loop is part-way through it."""

import collections
import inspect
import itertools
import warnings
from collections.abc import Iterable, Iterator

from optax_adaspider._core.trees import Tree


def read_batches(loader: Iterable[Tree]) -> Iterator[Tree]:
    """One sweep of a loader, which must be whole and not empty."""
    if inspect.isgenerator(loader) and inspect.getgeneratorstate(loader) == inspect.GEN_SUSPENDED:
        raise ValueError(
            "The generator is partly exhausted, so it would give only some of the data. Pass a "
            "re-iterable loader, such as a list of batches or a Grain dataset."
        )
    is_empty = True
    for batch in loader:
        is_empty = False
        yield batch
    if is_empty:
        raise ValueError(
            "The loader gave no batch: it is empty, or an exhausted generator or iterator. Pass a "
            "re-iterable loader, such as a list of batches or a Grain dataset."
        )


def rewinds_itself(loader: Iterable[Tree]) -> bool:
    """Whether it is its own iterator, with an `__iter__` that does more than `return self`.

    Calling that on the loader would lose its place, so it is tried on an empty object.
    """
    start, stand_in = type(loader).__iter__, object()
    if not (isinstance(loader, Iterator) and inspect.isfunction(start)):
        return False
    try:
        return start(stand_in) is not stand_in
    except Exception:  # It needs the loader's attributes.
        return True


def _count_unread(iterator: Iterator[Tree]) -> int:
    unread = 0
    try:
        while True:  # A `for` would call `__iter__`, and so rewind it.
            next(iterator)
            unread += 1
    except StopIteration:
        return unread
    except (AttributeError, TypeError):
        if unread:
            raise
        return 0  # It has never been started.


def sweep_beside_other_readers(loader: Iterable[Tree]) -> Iterator[Tree]:
    """One sweep, after which a loader that rewinds itself stands where it stood."""
    unread = 0
    if isinstance(loader, Iterator):
        unread = _count_unread(loader) if rewinds_itself(loader) else 0
    elif _shares_one_iterator(loader):
        warnings.warn(
            "The loader has one iterator for all its readers, as with persistent workers, so each "
            "full gradient cuts short any loop that is reading it. Give the steps and the full "
            "gradients a loader each, or turn persistent workers off.",
            RuntimeWarning,
            stacklevel=2,
        )
    total = 0
    for batch in read_batches(loader):
        total += 1
        yield batch
    if unread:
        collections.deque(itertools.islice(loader, max(total - unread, 0)), maxlen=0)


def _shares_one_iterator(loader: Iterable[Tree]) -> bool:
    """Whether each `iter(loader)` returns the same iterator.

    It first looks for a stored iterator, because starting two may start two sets of workers.
    """
    attributes = getattr(loader, "__dict__", {}).values()
    return any(isinstance(each, Iterator) for each in attributes) and iter(loader) is iter(loader)
