"""The host's threads: ours for work that splits into parts, and those of the BLAS library."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any


def available_cores() -> int:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_on_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, in order. It gains only if the function releases the GIL."""
    workers = min(available_cores(), len(items))
    if workers < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))


@functools.cache
def _blas_controller() -> Any:
    try:
        import threadpoolctl
    except ImportError:
        return None
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """Limits BLAS to one thread, in the whole process, until the last caller has left."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0 and (controller := _blas_controller()) is not None:
                self._limit.enter_context(controller.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limit.close()


# After one factorisation, OpenBLAS's threads spin for longer than an epoch takes, and XLA's threads
# wait for their cores. This context does nothing unless `threadpoolctl` is installed.
single_threaded_blas = _BlasLimit()
