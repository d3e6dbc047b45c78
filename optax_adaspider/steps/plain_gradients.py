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
from optax_adaspider.steps.metrics.interface import Iterate, SecantPair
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


def is_test_due(now: Iterate, pair: SecantPair, num_pairs: jax.Array) -> jax.Array:
    """At a refresh: whether the number of pairs passed a power of two in a slow last epoch."""
    power_of_two = jnp.exp2(jnp.floor(jnp.log2(num_pairs + 0.5)))
    earlier_pairs = num_pairs - now.step_in_epoch.astype(num_pairs.dtype)
    has_doubled = (num_pairs >= _FIRST_TEST) & (earlier_pairs < power_of_two)
    is_slow = trees.norm(pair.s) < probe_length(now.point, _SHORT_STEP)
    return has_doubled & is_slow & ~now.ends_epoch


def is_plain(now: Iterate, pair: SecantPair) -> jax.Array:
    has_changed = trees.norm(pair.y) > _LEAST_CHANGE * trees.norm(now.estimate)
    return ~now.is_refresh & (trees.norm(pair.s) == 0) & has_changed


class OneWarning:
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
