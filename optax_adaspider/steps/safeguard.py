"""The acceptance test, which keeps the loss at accepted refreshes from rising.

An epoch is treated as one step of a line search. Its path is the straight line from the
last accepted point to the current one, and a slope is a directional derivative along that path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import Iterate, SecantPair

_CONSTRAINT_UNIT = 256


class AcceptanceState(NamedTuple):
    """The last accepted refresh, and what is known of the steps since.

    Attributes:
        accepted_params, accepted_gradient, accepted_loss: that point, and the exact gradient and
            loss there.
        has_loss: the caller gave `accepted_loss`.
        is_active: the next refresh is tested. It is false until the first refresh, and after a
            rollback, which is a return all the way to the accepted point.
        follows_rollback: this epoch began with a refresh that was not tested.
        num_backtracks: how often this epoch's path has been shortened. After a rollback it is 1
            for as long as a second attempt to reach the accepted point is allowed. Between steps,
            its high bits hold what `with_constraint` stores.
        slope_sum: Σ vᵀs over the epoch's steps.
    """

    accepted_params: Packed
    accepted_gradient: Packed
    accepted_loss: jax.Array
    has_loss: jax.Array
    is_active: jax.Array
    follows_rollback: jax.Array
    num_backtracks: jax.Array
    slope_sum: jax.Array


class Outcome(NamedTuple):
    """Between tests both flags are false. A rejected epoch keeps `step_fraction` of its path.

    An accepted one has lowered the loss by `reduction`.
    """

    is_accepted: jax.Array
    is_rejected: jax.Array
    step_fraction: jax.Array
    reduction: jax.Array


def init(packing: Packing) -> AcceptanceState:
    def zero(dtype: jnp.dtype | type = packing.dtype) -> jax.Array:
        return jnp.zeros((), dtype)

    return AcceptanceState(
        accepted_params=packing.zeros(),
        accepted_gradient=packing.zeros(),
        accepted_loss=zero(),
        has_loss=zero(bool),
        is_active=zero(bool),
        follows_rollback=zero(bool),
        num_backtracks=zero(jnp.int32),
        slope_sum=zero(),
    )


def with_constraint(state: AcceptanceState, constraint: jax.Array) -> AcceptanceState:
    """Stores the kind of the caller's projection. A new field would break saved checkpoints."""
    return state._replace(num_backtracks=state.num_backtracks + _CONSTRAINT_UNIT * constraint)


def without_constraint(state: AcceptanceState) -> tuple[AcceptanceState, jax.Array]:
    constraint, num_backtracks = jnp.divmod(state.num_backtracks, _CONSTRAINT_UNIT)
    return state._replace(num_backtracks=num_backtracks), constraint


def acceptance_test(
    state: AcceptanceState,
    now: Iterate,
    pair: SecantPair,
    has_diverged: jax.Array,
    loss: jax.Array | None,
    penalty: PackedPenalty | None,
    epsilon: float,
    allowed_rise: jax.Array | float,
) -> tuple[AcceptanceState, Outcome]:
    """Tests the epoch at a refresh. Before that, it is rolled back if the estimate has diverged."""
    state = state._replace(slope_sum=state.slope_sum + pair.slope + pair.s_dot_y)
    zero, rolls_back = jnp.zeros_like(state.slope_sum), has_diverged & state.is_active
    between = state._replace(
        is_active=state.is_active & ~rolls_back,
        follows_rollback=state.follows_rollback & ~rolls_back,
        num_backtracks=jnp.where(rolls_back, 1, state.num_backtracks),
        slope_sum=jnp.where(rolls_back, 0, state.slope_sum),
    )
    untested = between, Outcome(jnp.array(False), rolls_back, zero, zero)
    arguments = state, now, pair, has_diverged, loss, penalty, epsilon, allowed_rise
    return only_if(now.is_refresh, lambda: _tested(*arguments), untested)


def backtracked(state: AcceptanceState, point: Packed, step_fraction: jax.Array) -> Packed:
    path = trees.zero_unless(step_fraction > 0, trees.subtract(point, state.accepted_params))
    return trees.add(state.accepted_params, trees.scale(step_fraction, path))


def _tested(
    state: AcceptanceState,
    now: Iterate,
    pair: SecantPair,
    has_diverged: jax.Array,
    loss: jax.Array | None,
    penalty: PackedPenalty | None,
    epsilon: float,
    allowed_rise: jax.Array | float,
) -> tuple[AcceptanceState, Outcome]:
    path = trees.subtract(now.point, state.accepted_params)
    first_slope = trees.inner(state.accepted_gradient, path)
    last_slope = trees.inner(now.estimate, path)
    rise = _rise_from_slopes(state, pair, path, first_slope, last_slope)
    if loss is not None:
        measured = _rise_from_losses(state, loss, epsilon, first_slope, last_slope)
        rise = jnp.where(state.has_loss, measured, rise)
    offset = -allowed_rise
    if penalty is not None:  # It is convex, so its chord bounds it.
        offset += penalty.change(state.accepted_params, now.point, now.estimate)
    rise, first_slope, last_slope = rise + offset, first_slope + offset, last_slope + offset

    # A convex loss can have risen by as much as its last slope, and slopes alone cannot tell.
    is_measured = state.has_loss & (loss is not None)
    may_have_risen = ~is_measured & (last_slope > constants.MAX_UPHILL * jnp.abs(first_slope))
    is_finite = jnp.isfinite(rise + first_slope + last_slope)
    # A value that is still not finite after a rollback is the data's fault, and is passed on.
    is_rejected = state.is_active & (has_diverged | ~is_finite | (rise > 0) | may_have_risen)
    backtracks = is_rejected & is_finite & ~has_diverged & (first_slope < 0)
    backtracks &= state.num_backtracks < constants.MAX_BACKTRACKS
    rolls_back = is_rejected & ~backtracks
    may_roll_back_again = ~state.is_active & (state.num_backtracks > 0)
    is_rejected |= may_roll_back_again & _missed_accepted_point(state, path, epsilon)
    is_accepted = ~is_rejected
    step_fraction = jnp.where(backtracks, _step_fraction(rise, first_slope, last_slope), 0)
    reduction = jnp.where(is_accepted & state.is_active, -rise, 0)

    def if_accepted(new: Tree, old: Tree) -> Tree:
        return optax.tree.where(is_accepted, new, old)

    latest_loss = state.accepted_loss if loss is None else loss
    state = state._replace(
        accepted_params=if_accepted(now.point, state.accepted_params),
        accepted_gradient=if_accepted(now.estimate, state.accepted_gradient),
        accepted_loss=if_accepted(latest_loss, state.accepted_loss),
        has_loss=if_accepted(loss is not None, state.has_loss),
        is_active=is_accepted | backtracks,
        follows_rollback=~state.is_active,
        num_backtracks=jnp.where(
            backtracks, state.num_backtracks + 1, rolls_back.astype(jnp.int32)
        ),
        slope_sum=jnp.zeros_like(state.slope_sum),
    )
    return state, Outcome(is_accepted, is_rejected, step_fraction, reduction)


def _rise_from_slopes(
    state: AcceptanceState,
    pair: SecantPair,
    path: Packed,
    first_slope: jax.Array,
    last_slope: jax.Array,
) -> jax.Array:
    """The change of the loss when it is not given: the larger of two estimates.

    The trapezoid rule is exact for a quadratic. Σ vᵀs bounds a convex loss's change from above,
    once the error that the refresh has revealed in v is added along the whole path.
    """
    revealed_error = trees.inner(pair.y, path) - pair.s_dot_y
    summed = state.slope_sum + revealed_error
    # After one or two steps the sum equals the last slope. Were it taken for lower by a rounding
    # error, the tangents would meet at the start, and backtracking would keep none of the path.
    margin = float(jnp.finfo(summed.dtype).eps) ** 0.5 * (
        jnp.abs(first_slope) + jnp.abs(last_slope)
    )
    is_no_lower = (state.num_backtracks > 0) | (summed >= last_slope - margin)
    upper_bound = jnp.where(is_no_lower, last_slope, summed)
    return jnp.maximum((first_slope + last_slope) / 2, upper_bound)


def _rise_from_losses(
    state: AcceptanceState,
    loss: jax.Array,
    epsilon: float,
    first_slope: jax.Array,
    last_slope: jax.Array,
) -> jax.Array:
    """The change of the loss. Where that may be only rounding, the trapezoid rule replaces it."""
    rise, size = loss - state.accepted_loss, jnp.abs(state.accepted_loss)
    is_rounding = jnp.abs(rise) <= constants.ROUNDINGS * epsilon * size
    # A loss that cancels large terms rounds more. A convex one cannot rise beyond its last slope.
    is_rounding |= (last_slope < rise) & (jnp.abs(rise) <= epsilon**0.5 * size)
    return jnp.where(is_rounding, (first_slope + last_slope) / 2, rise)


def _step_fraction(rise: jax.Array, first_slope: jax.Array, last_slope: jax.Array) -> jax.Array:
    """The minimum of the interpolating cubic, but never past the point where its tangents meet."""
    unit = jnp.abs(first_slope) + jnp.abs(last_slope) + jnp.abs(rise)
    rise, first, last = (trees.safe_divide(x, unit) for x in (rise, first_slope, last_slope))
    skew = first + last - 3 * rise
    root = trees.safe_sqrt(jnp.maximum(skew**2 - first * last, 0))
    minimum = 1 - trees.safe_divide(last + root - skew, last - first + 2 * root)
    minimum = jnp.clip(minimum, constants.MIN_STEP_FRACTION, 1)
    tangents_meet = trees.safe_divide(last - rise, last - first)
    return jnp.where((rise < last) & (tangents_meet < minimum), tangents_meet, minimum)


def _missed_accepted_point(state: AcceptanceState, path: Packed, epsilon: float) -> jax.Array:
    """Whether a rollback ended away from the accepted point, in any entry.

    An update is added to the params, so a return from far away loses the digits of a small entry.
    A second update starts near that entry, and is exact.
    """
    tolerance = trees.scale(epsilon**0.5, state.accepted_params)
    excess = trees.subtract(*jax.tree.map(jnp.abs, (path, tolerance)))
    return jnp.any(jnp.stack([jnp.any(each > 0) for each in jax.tree.leaves(excess)]))
