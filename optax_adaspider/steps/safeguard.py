"""Accepts or rejects each epoch, so that the loss at accepted refreshes never rises.

It also keeps the allowance: the most that an epoch may promise to gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import Observation


class SafeguardState(NamedTuple):
    """The last accepted refresh, and what is known of the path since.

    Attributes:
        good_params, good_gradient, good_loss: the point, and the exact gradient and loss there.
        knows_loss: `good_loss` was given.
        is_judging: false until the first refresh, and after an epoch was undone whole. The next
            refresh is then accepted as it is, once it is at the last accepted point.
        was_undone: this epoch began so.
        retreats: how often this epoch has been cut back. After it was undone whole, 1 while a
            second attempt to reach the last accepted point is allowed.
        path_sum: Σ v·s over the epoch's steps.
        promised: Σ η·v·P·v over them.
        allowance: the most that they may promise; zero while there is none.
    """

    good_params: Packed
    good_gradient: Packed
    good_loss: jax.Array
    knows_loss: jax.Array
    is_judging: jax.Array
    was_undone: jax.Array
    retreats: jax.Array
    path_sum: jax.Array
    promised: jax.Array
    allowance: jax.Array


class Verdict(NamedTuple):
    """If rejected, the next point lies the share `kept` along the path."""

    is_accepted: jax.Array
    is_rejected: jax.Array
    kept: jax.Array


def init(packing: Packing) -> SafeguardState:
    loss, *sums = (jnp.zeros((), packing.dtype) for _ in range(4))
    flags = *(jnp.zeros((), bool) for _ in range(3)), jnp.zeros((), jnp.int32)
    return SafeguardState(packing.zeros(), packing.zeros(), loss, *flags, *sums)


def _rise(
    state: SafeguardState, seen: Observation, path: Packed, first: jax.Array, last: jax.Array
) -> jax.Array:
    """With no exact loss: the larger of two estimates of its change, from slopes alone.

    The trapezoid rule is exact for a quadratic. Σ v·s bounds a convex loss's change from above,
    once the error that the refresh has revealed in v is added along the whole path.
    """
    revealed = trees.inner(seen.y, path) - seen.product
    bound = jnp.where(state.retreats > 0, last, jnp.minimum(state.path_sum + revealed, last))
    return jnp.maximum((first + last) / 2, bound)


def _measured_rise(
    state: SafeguardState, loss: jax.Array, epsilon: float, first: jax.Array, last: jax.Array
) -> jax.Array:
    """The loss's change, or where that is rounding, what the slopes make of it."""
    rise, size = loss - state.good_loss, jnp.abs(state.good_loss)
    is_rounding = jnp.abs(rise) <= constants.LOSS_ROUNDINGS * epsilon * size
    # A loss that cancels large terms rounds more. A convex one cannot outrun its last slope.
    is_rounding |= (last < rise) & (jnp.abs(rise) <= epsilon**0.5 * size)
    return jnp.where(is_rounding, (first + last) / 2, rise)


def _share_to_keep(rise: jax.Array, first: jax.Array, last: jax.Array) -> jax.Array:
    """The minimum of the cubic with these end slopes, but never past where its tangents meet."""
    unit = jnp.abs(first) + jnp.abs(last) + jnp.abs(rise)
    rise, first, last = (trees.safe_divide(each, unit) for each in (rise, first, last))
    skew = first + last - 3 * rise
    root = trees.safe_sqrt(jnp.maximum(skew**2 - first * last, 0))
    lowest = 1 - trees.safe_divide(last + root - skew, last - first + 2 * root)
    lowest = jnp.clip(lowest, constants.LEAST_KEPT, constants.MOST_KEPT)
    corner = trees.safe_divide(last - rise, last - first)
    return jnp.where((rise < last) & (corner < lowest), corner, lowest)


def _has_missed(state: SafeguardState, path: Packed, epsilon: float) -> jax.Array:
    """Whether the way back ended off the last accepted point, in any entry.

    An update is added to the params, so coming back from far away loses the digits of a small
    entry. A second update starts near that entry, and is exact.
    """
    excess = trees.subtract(
        *jax.tree.map(jnp.abs, (path, trees.scale(epsilon**0.5, state.good_params)))
    )
    return jnp.any(jnp.stack([jnp.any(each > 0) for each in jax.tree.leaves(excess)]))


def judge(
    state: SafeguardState,
    seen: Observation,
    penalty: PackedPenalty | None,
    has_blown_up: jax.Array,
    loss: jax.Array | None,
    epsilon: float,
) -> tuple[SafeguardState, Verdict]:
    """At a refresh, or when the estimate has blown up."""
    path = trees.subtract(seen.point, state.good_params)
    first, last = (trees.inner(each, path) for each in (state.good_gradient, seen.estimate))
    rise = _rise(state, seen, path, first, last)
    if loss is not None:
        rise = jnp.where(state.knows_loss, _measured_rise(state, loss, epsilon, first, last), rise)
    if penalty is not None:  # It is convex, so its chord bounds it.
        chord = penalty.change(state.good_params, seen.point, seen.estimate)
        rise, first, last = rise + chord, first + chord, last + chord

    # A convex loss has risen by at most its last slope, so slopes can vouch only for a small one.
    is_doubtful = (last > constants.MOST_UPHILL * jnp.abs(first)) & ~(
        state.knows_loss & (loss is not None)
    )
    is_finite = jnp.isfinite(rise + first + last)
    # What is not finite at the good point too is the data's fault, and must show.
    is_rejected = state.is_judging & (has_blown_up | ~is_finite | (rise > 0) | is_doubtful)
    may_retreat = is_finite & ~has_blown_up & (first < 0)
    may_retreat &= is_rejected & (state.retreats < constants.MAX_RETREATS)
    is_undone = is_rejected & ~may_retreat
    is_rejected |= ~state.is_judging & (state.retreats > 0) & _has_missed(state, path, epsilon)
    is_accepted = seen.is_refresh & ~is_rejected
    kept = jnp.where(may_retreat, _share_to_keep(rise, first, last), 0)

    delivered = jnp.where(first < 0, jnp.minimum(trees.safe_divide(rise, first), 1), 1)
    share = jnp.where(is_rejected, constants.LEAST_KEPT, constants.TRUST * delivered)
    here = seen.point, seen.estimate, state.good_loss if loss is None else loss
    point, gradient, good_loss, knows_loss = trees.select(
        is_accepted, (*here, loss is not None), state[:4]
    )
    state = SafeguardState(
        good_params=point,
        good_gradient=gradient,
        good_loss=good_loss,
        knows_loss=knows_loss,
        is_judging=is_accepted | may_retreat,
        was_undone=~state.is_judging,
        retreats=jnp.where(may_retreat, state.retreats + 1, is_undone.astype(jnp.int32)),
        path_sum=jnp.zeros_like(state.path_sum),
        promised=kept * state.promised,
        allowance=jnp.where(state.is_judging, share * state.promised, state.allowance),
    )
    return state, Verdict(is_accepted, is_rejected, kept)


def retreat(state: SafeguardState, point: Packed, kept: jax.Array) -> Packed:
    path = trees.zero_unless(kept > 0, trees.subtract(point, state.good_params))
    return trees.add(state.good_params, trees.scale(kept, path))
