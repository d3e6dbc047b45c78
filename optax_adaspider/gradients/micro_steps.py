"""Refuses params that move between the micro-steps of `optax.MultiSteps`.

The estimator records the mean of the micro-steps' estimates as the gradient at the last one's
params, which holds only if they all share that point.
"""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.gradients.state_lookup import Location

_MOVED = (
    "A transformation chained after optax.MultiSteps moves the params between its micro-steps, "
    "so their estimates belong to different points. Chain it inside instead: "
    "optax.MultiSteps(optax.chain(adaspider(n, b), ...), k)."
)
# These turn a zero update into a move.
_MOVING_STATES = (optax.TraceState, optax.EmaState, optax.AddNoiseState, optax.ScaleByAdamState)
_REMEMBERED_STEPS = 4096


@jax.jit
def _checksum(tree: Tree) -> jax.Array:
    """A sum of bit patterns, which does not depend on the order of summation."""
    parts = (part(leaf) for leaf in jax.tree.leaves(tree) for part in (jnp.real, jnp.imag))
    bits = (jax.lax.bitcast_convert_type(p.astype(jnp.float32), jnp.uint32) for p in parts)
    return sum((jnp.sum(each, dtype=jnp.uint32) for each in bits), jnp.uint32(0))


class MicroStepWatch:
    """Compares checksums of the params across the micro-steps of one step.

    The optimizer's state cannot show whether they move: weight decay and a harmless rescaling both
    have an empty state.
    """

    def __init__(self) -> None:
        # For each anchor, the params at which its micro-steps began. Runs may share an anchor.
        self._starts: OrderedDict[int, set[int]] = OrderedDict()

    def check(self, location: Location, params: Tree) -> None:
        if not location.after_accumulation:
            return
        later = jax.tree.leaves(location.after_accumulation, _is_moving)
        if any(map(_is_moving, later)):
            raise ValueError(_MOVED)
        anchor = (location.anchor.previous_params, location.anchor.estimator)
        micro_step = location.wrapper(optax.MultiStepsState).mini_step
        seen = micro_step, _checksum(anchor), _checksum(params)
        if has_tracers(seen):
            jax.debug.callback(self._compare, *seen)
        else:
            self._compare(*seen)

    def _compare(self, micro_step: Any, anchor: Any, point: Any) -> None:
        if micro_step == 0:
            self._starts.setdefault(int(anchor), set()).add(int(point))
            if len(self._starts) > _REMEMBERED_STEPS:
                self._starts.popitem(last=False)
        elif int(anchor) in self._starts and int(point) not in self._starts[int(anchor)]:
            raise ValueError(_MOVED)


def _is_moving(state: Any) -> bool:
    return isinstance(state, _MOVING_STATES)
