"""Full-batch L-BFGS steps in the metric that SPIDER has learned, and when to take them.

With about as many params as rows, the batches' variance limits SPIDER's steps however good the
metric is. An L-BFGS step is an epoch of one step, so the rule's acceptance test is its line search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed
from optax_adaspider.penalties.base import Pieces
from optax_adaspider.steps import constants, lbfgs
from optax_adaspider.steps.metrics.choice import Setup
from optax_adaspider.steps.metrics.eigenbasis import EigenbasisMetric
from optax_adaspider.steps.metrics.interface import Epoch, Iterate, Sizes
from optax_adaspider.steps.safeguard import Outcome


class PairRing(NamedTuple):
    """The secant pairs of recent epochs, each along a leading axis of slots."""

    s: Packed
    y: Packed


class Progress(NamedTuple):
    """The fall of the loss, in windows of a few passes.

    Attributes:
        is_active: the steps are now L-BFGS's.
        reduction, passes: of the window so far.
        previous_rate: the last window's reduction per pass.
        is_comparable: that window's steps were of the same kind.
        earlier_passes: of all the windows before this one.
    """

    is_active: jax.Array
    reduction: jax.Array
    passes: jax.Array
    previous_rate: jax.Array
    is_comparable: jax.Array
    earlier_passes: jax.Array


class FullBatchState(NamedTuple):
    """The `num_stored` slots before `next_slot` hold pairs."""

    ring: PairRing
    next_slot: jax.Array
    num_stored: jax.Array
    progress: Progress


def init(setup: Setup) -> FullBatchState | None:
    """None for a dense metric, which has BFGS updates of its own, and for most penalties."""
    metric, packing, _, penalty = setup
    if not isinstance(metric, EigenbasisMetric) or (penalty is not None and penalty.pieces is None):
        return None
    affordable = constants.PAIR_BUDGET // (2 * packing.size) - 1
    slots = min(max(affordable, constants.FEWEST_PAIRS), constants.MOST_PAIRS) + 1
    ring = PairRing(packing.zeros(), packing.zeros())
    ring = jax.tree.map(lambda x: jax.lax.broadcast(x, (slots,)), ring)
    dtypes = bool, packing.dtype, packing.dtype, packing.dtype, bool, packing.dtype
    progress = Progress(*(jnp.zeros((), dtype) for dtype in dtypes))
    return FullBatchState(ring, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), progress)


def rings_of(optimizer_state: Any) -> list[PairRing]:
    return trees.nodes_of(PairRing, optimizer_state)


def _measured(progress: Progress, now: Iterate, outcome: Outcome, sizes: Sizes) -> Progress:
    """At the end of a window, steps that have become slow give way to the other kind."""
    is_active, previous_rate = progress.is_active, progress.previous_rate
    passes = progress.passes + jnp.where(
        now.is_refresh, 1, 2 * sizes.batch_size / sizes.num_samples
    )
    reduction = progress.reduction + jax.lax.stop_gradient(outcome.reduction)
    length = constants.FULL_BATCH_WINDOW_SHARE * progress.earlier_passes
    length = jnp.maximum(length, constants.FULL_BATCH_WINDOW)
    is_over = outcome.is_accepted & (
        passes >= jnp.where(is_active, length, constants.SPIDER_WINDOW)
    )
    slow = jnp.where(is_active, constants.SLOW_FULL_BATCH, constants.SLOW_SPIDER)
    rate, zero = reduction / passes, jnp.zeros_like(passes)
    is_slow = progress.is_comparable & (rate >= slow * previous_rate)
    total = progress.earlier_passes + passes
    following = Progress(is_active ^ is_slow, zero, zero, rate, ~is_slow, total)
    return optax.tree.where(
        is_over, following, progress._replace(reduction=reduction, passes=passes)
    )


def after_step(
    state: FullBatchState, now: Iterate, epoch: Epoch, outcome: Outcome, sizes: Sizes
) -> FullBatchState:
    """Stores an accepted epoch's pair. A rollback casts doubt on all pairs, so it drops them."""
    slots, slot = len(jax.tree.leaves(state.ring)[0]), state.next_slot
    is_stored = outcome.is_accepted & (trees.inner(epoch.s, epoch.y) > 0)

    def written(ring: jax.Array, new: jax.Array) -> jax.Array:
        new = jnp.where(is_stored, new, jax.lax.dynamic_index_in_dim(ring, slot, keepdims=False))
        return jax.lax.dynamic_update_index_in_dim(ring, new, slot, 0)

    rolls_back = outcome.is_rejected & (outcome.step_fraction == 0)
    return FullBatchState(
        ring=jax.tree.map(written, state.ring, PairRing(epoch.s, epoch.y)),
        next_slot=(slot + is_stored) % slots,
        num_stored=jnp.where(rolls_back, 0, jnp.minimum(state.num_stored + is_stored, slots - 1)),
        progress=_measured(state.progress, now, outcome, sizes),
    )


def _times_inverse_hessian(
    state: FullBatchState, gradient: Packed, is_free: Packed | None, precondition: Any, scale: Any
) -> Packed:
    """On the free entries. With no pair, the initial matrix is scale·P."""
    slots = len(jax.tree.leaves(state.ring)[0])
    ages = (state.next_slot - 1 - jnp.arange(slots, dtype=jnp.int32)) % slots
    ages = jnp.where(ages < state.num_stored, ages, -1)
    s, y = state.ring
    if is_free is not None:
        s, y = (jax.tree.map(lambda x, free: x * free[None], each, is_free) for each in (s, y))
    s_dot_y = lbfgs.products(s, y)
    is_usable = (ages >= 0) & (s_dot_y.diagonal() > 0)
    newest = jnp.argmin(jnp.where(is_usable, ages, slots))
    last_y = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, newest, 0, False), y)

    def initial(vector: Packed) -> Packed:
        both = jax.vmap(precondition)(jax.tree.map(lambda *each: jnp.stack(each), vector, last_y))
        vector, image = (jax.tree.map(lambda x, index=index: x[index], both) for index in (0, 1))
        fitted = trees.safe_divide(s_dot_y[newest, newest], trees.inner(last_y, image))
        return trees.scale(jnp.where(is_usable.any() & (fitted > 0), fitted, scale), vector)

    return lbfgs.times_inverse_hessian(gradient, s, y, s_dot_y, ages, initial)


def proposal(
    state: FullBatchState, setup: Setup, metric_state: Any, now: Iterate, step_size: jax.Array
) -> Packed:
    """The L-BFGS update. With a penalty it gives the new point instead, as a metric does.

    Entries that the penalty holds stay where they are, as in a projected Newton method.
    """
    metric, _, _, penalty = setup
    assert isinstance(metric, EigenbasisMetric)

    def update(slope: Packed, is_free: Packed | None) -> Packed:
        def precondition(vector: Packed) -> Packed:
            return metric.precondition(metric_state, vector, is_free)

        return trees.scale(
            -1.0, _times_inverse_hessian(state, slope, is_free, precondition, step_size)
        )

    if penalty is None or (pieces := penalty.pieces) is None:
        return update(now.estimate, None)

    def by_array(function: Any, *vectors: Packed) -> Packed:
        return jax.tree.map(lambda *x: function(Pieces(*x[:3]), *x[3:]), *pieces, *vectors)

    slope = by_array(Pieces.least_subgradient, now.point, now.estimate)
    is_free = jax.tree.map(jnp.logical_not, by_array(Pieces.is_held, now.point, now.estimate))
    trial = trees.add(now.point, update(slope, is_free))
    target = by_array(Pieces.within_orthant, now.point, slope, trial)
    return metric.followed(metric_state, target, trees.subtract(target, trial))
