"""Keeps a metric's steps right when the caller projects the params after each update.

A Euclidean projection of a preconditioned step leads to a wrong point. As in Bertsekas's two-metric
projection, the cure is to keep the metric away from the entries that the projection stops. They are
found by comparing the last update u with the move s that the params then made.

The invariant is that such an entry is sent down its own gradient. So the params can rest only where
projected gradient descent would rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.packing import Packed
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import (
    Coefficients,
    Epoch,
    Iterate,
    Metric,
    Norms,
    SecantPair,
)

# Bounds, like freezing, only shorten an entry's move, and the metric acts on the other entries.
# A set such as a ball couples its entries, and needs Euclidean steps.
NO_CONSTRAINT, BOUNDS, COUPLED = range(3)
_FLOAT32_EPSILON = float(jnp.finfo(jnp.float32).eps)


class Projection(NamedTuple):
    """What the moves have shown of the caller's projection.

    Attributes:
        constraint: one of the three kinds above. It never returns to the first.
        is_held: the entries that the last move left in place against their update.
        held_scale: the least ratio of a held entry to its gradient, among those that are not zero.
        loss_rounding: what the params' last digits change the loss by. A projection changes them
            however short the step is, so such a rise must not shrink the step size.
    """

    constraint: jax.Array
    is_held: Packed
    held_scale: jax.Array
    loss_rounding: jax.Array


def _kept_in(metric_state: Any) -> str:
    """The field that holds u when it must be kept, so that the state keeps its layout.

    A metric with coordinates of its own stores the last estimate, which is then computed anew at
    the next step. One without stores u anyway.
    """
    return "estimate" if hasattr(metric_state, "estimate") else "update"


def with_update_kept(metric_state: Any, update: Packed, condition: jax.Array) -> Any:
    if _kept_in(metric_state) == "update":
        return metric_state._replace(update=update)
    kept = optax.tree.where(condition, update, metric_state.estimate)
    return metric_state._replace(estimate=kept)


def _sizes(point: Packed, epsilon: float) -> Packed:
    return jax.tree.map(lambda x: jnp.maximum(abs(x), epsilon), point)


def _is_stopped(s: jax.Array, u: jax.Array, rounding: jax.Array) -> jax.Array:
    would_move = abs(u) > rounding / constants.ROUNDINGS
    return would_move & (abs(s) <= jnp.minimum(rounding, constants.NEGLIGIBLE * abs(u)))


def _beyond_shortening(s: jax.Array, u: jax.Array) -> jax.Array:
    return s - jnp.clip(s, jnp.minimum(u, 0), jnp.maximum(u, 0))


def _largest(values: Packed, where: Packed) -> jax.Array:
    parts = jax.tree.map(lambda x, own: jnp.max(x, initial=0, where=own), values, where)
    return jnp.max(jnp.stack(jax.tree.leaves(parts)))


def _shown(
    constraint: jax.Array,
    now: Iterate,
    pair: SecantPair,
    update: Packed,
    went_back: jax.Array,
    epsilon: float,
) -> Projection:
    sizes, last_digits = _sizes(now.point, epsilon), constants.ROUNDINGS * epsilon
    rounding = jax.tree.map(lambda x, u: last_digits * (x + abs(u)), sizes, update)

    def length(vector: Packed) -> jax.Array:
        excess = jax.tree.map(lambda x, own: jnp.maximum(abs(x) - own, 0), vector, rounding)
        return jnp.sqrt(trees.squared_norm(excess))

    def relative(vector: Packed) -> Packed:
        return jax.tree.map(lambda x, size: abs(x) / size, vector, sizes)

    # Momentum or decay that is chained after the method changes its steps too, but lets them gain.
    planned = trees.inner(update, trees.subtract(now.estimate, pair.y))
    has_stalled = (planned < 0) & (pair.slope > constants.NEGLIGIBLE * planned)
    stopped = jax.tree.map(_is_stopped, pair.s, update, rounding)
    # A later rescaling also stops an update of a few last digits, so the first sign must be longer.
    least = min(2 * last_digits, constants.CLEAR_UPDATE)
    is_bounded = has_stalled & (_largest(relative(update), stopped) > least)

    moved, sent = length(pair.s), length(update)
    aside = length(jax.tree.map(_beyond_shortening, pair.s, update))
    is_turned = has_stalled & (aside > constants.NEGLIGIBLE * moved) & (moved <= sent)
    is_inside = length(trees.subtract(update, pair.s)) == 0
    is_inside &= constants.NEGLIGIBLE * sent > jnp.sqrt(trees.squared_norm(rounding))
    # A step back is not the update that was stored, and tells nothing of the set.
    is_coupled = jnp.where(constraint == COUPLED, went_back | ~is_inside, is_turned & ~went_back)

    constraint = jnp.where(is_coupled, COUPLED, jnp.minimum(constraint, BOUNDS))
    constraint = jnp.where(is_bounded, jnp.maximum(constraint, BOUNDS), constraint)
    is_held = jax.tree.map(lambda own: own & (constraint != NO_CONSTRAINT), stopped)
    is_away_from_zero = jax.tree.map(lambda own, x: own & (x > epsilon), is_held, sizes)
    # Sixteen bits round so coarsely that this would excuse a real rise in any run.
    excused = jnp.where(constraint == NO_CONSTRAINT, min(epsilon, _FLOAT32_EPSILON), epsilon)
    sensitivity = trees.inner(sizes, jax.tree.map(abs, now.estimate))
    return Projection(
        constraint=constraint,
        is_held=is_held,
        held_scale=trees.safe_divide(1.0, _largest(relative(now.estimate), is_away_from_zero)),
        loss_rounding=constants.ROUNDINGS * excused * sensitivity,
    )


class ProjectedMetric:
    """A metric for one step, which sees no gradient in the entries that are held."""

    def __init__(self, metric: Metric, seen: Projection, epsilon: float) -> None:
        self._metric, self.seen, self._epsilon = metric, seen, epsilon
        self.constants, self.is_factorised = metric.constants, metric.is_factorised
        self.is_near_hessian = metric.is_near_hessian

    def on_free_entries(self, vector: Packed) -> Packed:
        return jax.tree.map(lambda held, x: jnp.where(held, 0, x), self.seen.is_held, vector)

    def _free_iterate(self, now: Iterate) -> Iterate:
        estimate = self.on_free_entries(now.estimate)
        return now._replace(estimate=estimate, mapping=estimate)

    def _free_pair(self, pair: SecantPair) -> SecantPair:
        return pair._replace(y=self.on_free_entries(pair.y))

    def _if_coupled(self, euclidean: Any, in_metric: Any) -> Any:
        return optax.tree.where(self.seen.constraint == COUPLED, euclidean, in_metric)

    def init(self) -> Any:
        return self._metric.init()

    def measure(self, state: Any, now: Iterate, pair: SecantPair) -> tuple[Any, Norms]:
        now, pair = self._free_iterate(now), self._free_pair(pair)
        state, norms = self._metric.measure(state, now, pair)
        euclidean = tuple(map(trees.squared_norm, (now.mapping, pair.s, pair.y)))
        return state, Norms._make((*self._if_coupled(euclidean, norms[:3]), norms.transformed_y))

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
        arguments = self._free_iterate(now), self._free_pair(pair), norms, is_usable, num_pairs
        return self._metric.accumulate(state, *arguments, accepted_gradient)

    def refactorise(
        self, state: Any, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[Any, jax.Array]:
        now, epoch = self._free_iterate(now), Epoch._make(map(self.on_free_entries, epoch))
        state, decrement = self._metric.refactorise(state, now, epoch, num_pairs)
        return state, self._if_coupled(trees.squared_norm(now.mapping), decrement)

    def _push(self, size: jax.Array, gradient: jax.Array) -> jax.Array:
        """A very short step downhill for a held entry, which is free again if it then moves.

        It is a multiple of the gradient, which a coupled set cancels only at its minimum, unless
        that might be lost to rounding.
        """
        least = (self._epsilon ** (2 / 3) + constants.ROUNDINGS * self._epsilon) * size
        length = self._epsilon ** (1 / 3) * self.seen.held_scale * abs(gradient)
        return -jnp.sign(gradient) * jnp.maximum(length, least)

    def update(
        self, state: Any, now: Iterate, pair: SecantPair, norms: Norms, step: Coefficients
    ) -> tuple[Any, Packed]:
        arguments = self._free_iterate(now), self._free_pair(pair), norms, step
        state, update = self._metric.update(state, *arguments)
        push = jax.tree.map(self._push, _sizes(now.point, self._epsilon), now.estimate)
        update = jax.tree.map(jnp.where, self.seen.is_held, push, update)
        euclidean = step.next_update(pair.s, step.gradient_ahead(now.estimate, pair.y))
        update = self._if_coupled(euclidean, update)
        return with_update_kept(state, update, self.seen.constraint != NO_CONSTRAINT), update


def under_projection(
    metric: Metric,
    state: Any,
    constraint: jax.Array,
    now: Iterate,
    pair: SecantPair,
    went_back: jax.Array,
    was_own: jax.Array,
    epsilon: float,
) -> tuple[ProjectedMetric, Any]:
    """The metric for this step in the light of the last move, and the state to give it.

    Until a constraint has shown, this looks only at refreshes, because finding u costs a product.
    Without `was_own`, another rule took the last step, and has called `with_update_kept`.
    """
    field, was_seen, zero = _kept_in(state), constraint != NO_CONSTRAINT, jnp.zeros_like(pair.slope)
    kept = getattr(state, field)

    def look() -> tuple[Projection, Packed]:
        repeat, norms = Coefficients(zero + 1, zero, zero), Norms(zero, zero, zero, pair.y)
        _, update = metric.update(state, now, pair, norms, repeat)
        update = optax.tree.where(was_seen | ~was_own, kept, update)
        inputs = jax.lax.stop_gradient((now, pair, update))
        seen = _shown(constraint, *inputs, went_back, epsilon)
        # The metric finds y from the last estimate, which must therefore lack the same entries.
        earlier = now._replace(estimate=trees.subtract(now.estimate, pair.y))
        measured, _ = ProjectedMetric(metric, seen, epsilon).measure(state, earlier, pair)
        is_stale = (seen.constraint != NO_CONSTRAINT) | ~was_own
        return seen, optax.tree.where(is_stale, getattr(measured, field), kept)

    unseen = Projection(constraint, optax.tree.zeros_like(now.point, bool), zero, zero)
    seen, ready = only_if(now.is_refresh | was_seen, look, (unseen, kept))
    return ProjectedMetric(metric, seen, epsilon), state._replace(**{field: ready})
