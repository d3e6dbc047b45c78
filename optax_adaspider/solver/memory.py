"""What a run must hold in memory, and the refusal of one that the machine cannot hold."""

import contextlib
import math
import os
from collections.abc import Iterator, MappingView
from typing import Any

import jax
import numpy as np

from optax_adaspider._core.trees import Tree
from optax_adaspider.data.dataset import is_memory_mapped

# L-BFGS holds about this many float64 copies of the params at its peak, while it measures their
# curvature. Any other method holds at least the second number, in the params' own dtype.
COPIES_FOR_DESCENT, _LEAST_COPIES = 56, 4


def machine_bytes() -> float:
    """The host's physical memory, where the system tells it."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _refuse_beyond_machine(needed: float, purpose: str, cure: str) -> None:
    if needed > (limit := machine_bytes()):
        raise MemoryError(
            f"{purpose} would take {needed / 2**30:.3g} GiB, but this machine has "
            f"{limit / 2**30:.3g} GiB. {cure}"
        )


def refuse_large_inputs(params: Tree, data: Any) -> None:
    """It reads only their sizes. An accelerator reports by itself what it cannot hold."""
    if jax.default_backend() != "cpu":
        return
    # A list may be a loader of batches, which is not copied.
    leaves = jax.tree.leaves(data, lambda node: isinstance(node, list | Iterator | MappingView))
    arrays = [leaf for leaf in leaves if isinstance(leaf, np.ndarray)]
    arrays = [] if is_memory_mapped(arrays) else arrays
    widest = jax.dtypes.canonicalize_dtype(float).itemsize
    of_data = sum(x.nbytes + x.size * min(x.itemsize, widest) for x in arrays)
    cure = 'Save the arrays with np.save, and pass np.load(path, mmap_mode="r") in their place.'
    _refuse_beyond_machine(of_data, "The data and JAX's copy of it", cure)
    of_params = _LEAST_COPIES * sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(params))
    purpose = f"The data and the {_LEAST_COPIES} copies of the params that any run needs"
    _refuse_beyond_machine(of_data + of_params, purpose, "Use fewer params.")


def refuse_large_descent(size: int) -> None:
    _refuse_beyond_machine(
        COPIES_FOR_DESCENT * 8 * size,
        f"L-BFGS holds {COPIES_FOR_DESCENT} float64 copies of the {size} params, which",
        "Use fewer params, or pass method=auto_spider, which holds far fewer copies.",
    )


@contextlib.contextmanager
def blaming_whole_data(is_taken_whole: bool) -> Iterator[None]:
    """Explains XLA's lack of memory, if the loss must take all the rows at once."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not (is_taken_whole and "out of memory" in str(error).lower()):
            raise
        raise MemoryError(
            "loss_fn is not a mean over rows, so it takes all of them at once, and there is too "
            f"little memory for that. Write it as a mean, or use fewer rows. XLA said: {error}"
        ) from error
