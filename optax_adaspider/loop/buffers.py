"""Lets the steps overwrite the optimizer's state, without breaking a result that holds it.

A run then has two states at most: the last result's, to return after Ctrl-C or a non-finite value,
and the one that the steps work in. The two even share their L-BFGS pairs, unless the result has
been lent to a caller, because a copy of those would cost as much as a pass.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider.steps.full_batch import PairRing, rings_of, with_rings

# For a smaller array, the extra call that copies it would cost more than its memory is worth.
_LEAST_BYTES = 2**20


@jax.jit
def _copied(tree: Any) -> Any:
    return jax.tree.map(jnp.copy, tree)


def _is_ring(node: Any) -> bool:
    return isinstance(node, PairRing)


def _is_large(node: Any) -> bool:
    return getattr(node, "nbytes", 0) >= _LEAST_BYTES


class Buffers:
    """Knows which arrays of a run's state something else still needs."""

    def __init__(self, is_lent: bool) -> None:
        self._is_in_result, self._is_lent = True, is_lent

    def keep_for_result(self) -> None:
        self._is_in_result = True

    def lend(self) -> None:
        self._is_lent = True

    def split(self, state: Any) -> tuple[Any, list[Any]]:
        """The state without its large arrays, for `joined`, and those arrays to give away."""
        nodes, structure = jax.tree.flatten(state, _is_ring)
        given = [x if _is_ring(x) or _is_large(x) else None for x in nodes]
        kept = [x if own is None else None for x, own in zip(nodes, given, strict=True)]
        needed = {
            place: x
            for place, x in enumerate(given)
            if x is not None and (self._is_lent if _is_ring(x) else self._is_in_result)
        }
        for place, copy in (_copied(needed) if needed else {}).items():
            given[place] = copy
        self._is_in_result = self._is_lent = False
        return (structure, kept), given


def joined(rest: Any, donated: list[Any]) -> Any:
    structure, kept = rest
    return structure.unflatten(
        x if own is None else own for x, own in zip(kept, donated, strict=True)
    )


def restored(state: Any, latest: Any) -> Any:
    """A result's state, with the L-BFGS pairs that later steps have taken over from it."""

    def is_lost(rings: Any) -> bool:
        return any(isinstance(x, jax.Array) and x.is_deleted() for x in jax.tree.leaves(rings))

    if not is_lost(rings_of(state)):
        return state
    rings = rings_of(latest)
    if is_lost(rings):  # Ctrl-C has struck within the steps.
        rings = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype, device=x.sharding), rings)
    return with_rings(state, rings)
