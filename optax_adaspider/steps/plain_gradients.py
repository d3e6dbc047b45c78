"""Warns when a self-tuning method is given plain mini-batch gradients, on which it stalls.

If the params have not moved, a variance-reduced estimate does not change, but a new batch's
gradient does. So a rule whose steps have become very short skips one step now and then, and looks
at the next. None of this is compiled where `value_and_grad_from_state` has read the same state.
"""

import warnings

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.branching import any_across_vmap
from optax_adaspider._core.validation import is_traced
from optax_adaspider.steps.metrics.interface import Observation
from optax_adaspider.steps.rule import probe_length

_MESSAGE = (
    "This optimizer is being given plain mini-batch gradients, as from jax.grad, and will stall. "
    "It needs a variance-reduced estimate: compute the gradient with "
    "optax_adaspider.value_and_grad_from_state(loss_fn)(params, batch, state=state, data=data)."
)
# A stalled run's steps stay near the length of its first, which is a tenth of this.
_SHORT_STEP = 1e-3
# The first test comes after this many secant pairs, and another each time that they double.
_FIRST_TEST = 16
# A smaller relative change of the estimate may be rounding.
_LEAST_CHANGE = 1e-2


def is_test_due(seen: Observation, pairs: jax.Array, new_pairs: jax.Array) -> jax.Array:
    """Asked at a refresh. `new_pairs` of the `pairs` came since the one before."""
    power_of_two = jnp.exp2(jnp.floor(jnp.log2(pairs + 0.5)))
    has_doubled = (pairs >= _FIRST_TEST) & (pairs - new_pairs.astype(pairs.dtype) < power_of_two)
    return has_doubled & (trees.norm(seen.s) < probe_length(seen.point, _SHORT_STEP))


def is_plain(seen: Observation) -> jax.Array:
    has_changed = trees.norm(seen.y) > _LEAST_CHANGE * trees.norm(seen.estimate)
    return ~seen.is_refresh & (trees.norm(seen.s) == 0) & has_changed


class Alarm:
    """Warns once, also from compiled code."""

    def __init__(self) -> None:
        self._has_warned = False

    def _warn(self) -> bool:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(_MESSAGE, RuntimeWarning, stacklevel=2)
        return False

    def warn_if(self, condition: jax.Array) -> jax.Array | bool:
        """Returns False, which the caller must use, or JAX drops the callback.

        A `jax.debug.callback` would need no such care, but it slows the dispatch of every step.
        """
        if not is_traced(condition):
            return self._warn() if condition else False
        false = jnp.zeros((), bool)
        return jax.lax.cond(
            any_across_vmap(condition), lambda: jax.pure_callback(self._warn, false), lambda: false
        )
