"""What the self-tuning rule asks of a metric.

The metric M is a positive definite estimate of the Hessian, up to scale, and its inverse P is the
preconditioner. All vectors are packed; see `_core/packing.py`.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed
from optax_adaspider.steps import constants


class Sizes(NamedTuple):
    """The number of samples n, the batch size b and the refresh period m, as real numbers."""

    num_samples: jax.Array
    batch_size: jax.Array
    period: jax.Array


class Iterate(NamedTuple):
    """Where the current step begins.

    Attributes:
        point: the params x.
        estimate: the gradient estimate v.
        mapping: the vector that vanishes at a solution: v, or with a penalty the gradient mapping.
        is_refresh: v is the exact gradient.
        ends_epoch: the next step is scheduled to be a refresh.
        step_in_epoch: the steps taken since the last accepted refresh. Periodic work is timed by
            it, so that the members of a `vmap` do that work together.
    """

    point: Packed
    estimate: Packed
    mapping: Packed
    is_refresh: jax.Array
    ends_epoch: jax.Array
    step_in_epoch: jax.Array


class SecantPair(NamedTuple):
    """s = x_t − x_{t−1} and y = v_t − v_{t−1}, with sᵀy and the initial slope sᵀv_{t−1}."""

    s: Packed
    y: Packed
    s_dot_y: jax.Array
    slope: jax.Array


class Norms(NamedTuple):
    """Squared norms in the metric.

    Attributes:
        decrement: the squared Newton decrement vᵀPv.
        of_s: sᵀMs.
        of_y: yᵀPy.
        transformed_y: y in the metric's own coordinates, kept so that it is computed only once.
    """

    decrement: jax.Array
    of_s: jax.Array
    of_y: jax.Array
    transformed_y: Packed


class Epoch(NamedTuple):
    """The last accepted exact gradient, and the secant pair of the epoch that led to it.

    The pair is zero except at an accepted refresh.
    """

    gradient: Packed
    s: Packed
    y: Packed


class Coefficients(NamedTuple):
    """The update is u = momentum·u − rate·P·(v + look_ahead·y), followed by any proximal map."""

    momentum: jax.Array
    rate: jax.Array
    look_ahead: jax.Array

    def gradient_ahead(self, estimate: Packed, y: Packed) -> Packed:
        """v + β·y estimates the gradient one momentum step ahead, as Nesterov's method needs."""
        y = trees.zero_unless(self.look_ahead > 0, y)
        return trees.add(estimate, trees.scale(self.look_ahead, y))

    def next_update(self, previous: Packed, direction: Packed) -> Packed:
        """A rejected update may have overflowed, so it is not read when the momentum is zero."""
        carried = trees.scale(self.momentum, trees.zero_unless(self.momentum > 0, previous))
        return trees.subtract(carried, trees.scale(self.rate, direction))


class Metric(Protocol):
    """Its state holds the metric, and the last update in the metric's own coordinates.

    Attributes:
        constants: the step size's constants for this kind of metric.
        is_factorised: it changes only in `refactorise`. Otherwise it changes in `accumulate`.
        is_near_hessian: a step in it is close to a Newton step, so momentum from before a
            refactorisation would only overshoot.
    """

    constants: constants.MetricConstants
    is_factorised: bool
    is_near_hessian: bool

    def init(self) -> Any: ...

    def measure(self, state: Any, now: Iterate, pair: SecantPair) -> tuple[Any, Norms]: ...

    def accumulate(
        self,
        state: Any,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> Any:
        """Adds the pair to the statistics if it is usable. `num_pairs` then includes it."""

    def refactorise(
        self, state: Any, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[Any, jax.Array]:
        """The state with a metric computed from the statistics, and vᵀPv in that metric."""

    def update(
        self, state: Any, now: Iterate, pair: SecantPair, norms: Norms, step: Coefficients
    ) -> tuple[Any, Packed]:
        """The new state and the update. With a penalty it gives the new point instead."""


def odds_of_being_real(
    log_odds: jax.Array,
    gradient: jax.Array,
    change: jax.Array,
    largest: jax.Array,
    num_pairs: jax.Array,
    epsilon: float,
) -> jax.Array:
    """Tells a param that the loss does not depend on from a real one in tiny units.

    Both start with a gradient that is negligible beside the `largest`. Rounding then changes by its
    own size at every step, however short, while a real gradient is steady. A sequential probability
    ratio test sums the log-odds for that until they reach zero, and then leaves them as they are.
    """
    is_negligible = (num_pairs == 1) & (gradient <= epsilon**0.5 * largest)
    odds = jnp.where(is_negligible, -constants.STEADY_LOG_ODDS, log_odds)
    steadiness = trees.safe_divide(constants.STEADY_FRACTION * gradient, change, 1.0)
    steadiness = jnp.maximum(jax.lax.stop_gradient(steadiness), constants.STEADY_FRACTION)
    return jnp.where(odds < 0, jnp.minimum(odds + jnp.log(steadiness), 0), log_odds)


def scaled_change(y: Packed, s_dot_y: jax.Array, is_usable: jax.Array) -> Packed:
    """z = y/√|sᵀy|, or zero if the pair is not usable."""
    root = trees.safe_sqrt(jnp.abs(jnp.where(is_usable, s_dot_y, 1)))
    return trees.zero_unless(is_usable, trees.scale(1 / root, y))


def centred_z(
    mean: Packed, y: Packed, s_dot_y: jax.Array, is_usable: jax.Array
) -> tuple[Packed, Packed]:
    """z less its running mean, or zero if the pair is not usable; and the new mean."""
    z = trees.zero_unless(is_usable, trees.subtract(scaled_change(y, s_dot_y, is_usable), mean))
    return z, trees.add(mean, trees.scale(constants.CENTRING_RATE, z))


def fraction_applied(pair: SecantPair, update: Packed, previous_estimate: Packed) -> jax.Array:
    """The ratio of s to the last update: 1, unless rounding or a later transformation changed it.

    It is a ratio of slopes, which are the same in all coordinates, so the arguments may be in the
    metric's own.
    """
    return trees.safe_divide(pair.slope, trees.inner(update, previous_estimate), 1.0)
