"""Names a `num_samples` or `batch_size` that the arrays contradict.

Under `jit`, only the gradient helper knows the arrays' lengths, and only `update` knows the
optimizer's sizes: the state's copy of them is traced. So the helper reports the lengths here, for
the next `update` of params of the same shapes. Both calls happen in Python, eagerly or while they
are traced, so compiled code holds nothing of this.
"""

import threading
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced


class Rows(NamedTuple):
    """The limits of a number of rows, which accumulation or an unknown sharding may multiply."""

    least: float = 0
    most: float = np.inf

    def allow(self, count: int) -> bool:
        return self.least <= count <= self.most


class _Reports(threading.local):
    """The `(data, batch)` lengths for the next update and for this one, by the params' shapes."""

    def __init__(self) -> None:
        self.waiting: dict[Any, set[tuple[Rows, Rows]]] = {}
        self.current: dict[Any, set[tuple[Rows, Rows]]] = {}


_reports = _Reports()


def _shapes(params: Tree) -> tuple[Any, ...]:
    return tuple(map(np.shape, jax.tree.leaves(params)))


def report(params: Tree, data: Rows, batch: Rows) -> None:
    _reports.waiting.setdefault(_shapes(params), set()).add((data, batch))


def forget(params: Tree) -> None:
    """A new run begins, so earlier reports are not about it."""
    shapes = _shapes(params)
    _reports.waiting.pop(shapes, None)
    _reports.current.pop(shapes, None)


def begin_update(params: Tree) -> None:
    """The estimator calls this, so that the rest of its chain can check the same reports."""
    shapes = _shapes(params)
    _reports.current[shapes] = _reports.waiting.pop(shapes, set())


class SizeCheck:
    """Warns if no report fits the sizes. There are several if models of one shape take turns."""

    def __init__(self, num_samples: Any, batch_size: Any) -> None:
        self._sizes, self._is_first = (num_samples, batch_size), True

    def _faults(self, data: Rows, batch: Rows, is_first: bool) -> list[str]:
        num_samples, batch_size = map(int, self._sizes)
        faults = []
        if not data.allow(num_samples):
            faults.append(f"num_samples={num_samples}, but the data has {data.least} rows")
        # Any later batch may be short, and a resumed run may begin with the last one of a pass.
        is_short = batch.most < batch_size and not batch.allow(num_samples % batch_size)
        if batch.least > batch_size or (is_short and is_first):
            faults.append(f"batch_size={batch_size}, but a batch has {batch.least} rows")
        return faults

    def __call__(self, params: Tree) -> None:
        is_first, self._is_first = self._is_first, False
        reports = _reports.current.get(_shapes(params))
        if not reports or any(map(is_traced, self._sizes)):
            return
        if faults := min((self._faults(*each, is_first) for each in reports), key=len):
            reports.clear()  # The rest of the chain would say the same.
            warnings.warn(
                f"The optimizer was built with {'; and with '.join(faults)}. Those sizes set its "
                "step size and its refresh period, so pass the true ones, as in "
                "adaspider(num_samples, batch_size). With several devices, they count the rows of "
                "all devices together.",
                RuntimeWarning,
                stacklevel=2,
            )
