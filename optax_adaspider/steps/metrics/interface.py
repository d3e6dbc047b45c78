"""What the self-tuning rule asks of a metric M, whose inverse is P. All vectors are packed."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed
from optax_adaspider.steps import constants


class Sizes(NamedTuple):
    """n, b and the refresh period m, as real numbers."""

    num_samples: jax.Array
    batch_size: jax.Array
    period: jax.Array


class Observation(NamedTuple):
    """x and v, and the pair s = x_t − x_{t−1} and y = v_t − v_{t−1}.

    Attributes:
        mapping: what vanishes at a solution: v, or with a penalty the gradient mapping.
        product: s·y.
        slope: s·v_{t−1}.
    """

    point: Packed
    estimate: Packed
    mapping: Packed
    s: Packed
    y: Packed
    product: jax.Array
    slope: jax.Array
    is_refresh: jax.Array


class Reading(NamedTuple):
    """v·P·v, s·M·s and y·P·y; and y in the metric's own coordinates."""

    size: jax.Array
    s_in_metric: jax.Array
    y_in_metric: jax.Array
    change: Packed


class Lesson(NamedTuple):
    """When a pair arrives. Timing work by `age` keeps the members of a `vmap` in step.

    Attributes:
        counts: the pair is a secant of one batch, and shows some curvature.
        learned: the pairs that have counted, this one included.
        age: the steps since the last accepted refresh, before this one.
        goes_on: the next step is not yet known to be a refresh.
        gradient: the exact gradient at the last accepted refresh.
    """

    counts: jax.Array
    learned: jax.Array
    age: jax.Array
    goes_on: jax.Array
    gradient: Packed


class Epoch(NamedTuple):
    """The current point, the latest exact gradient, and the exact pair that led to it.

    That pair is zero in mid-epoch.
    """

    point: Packed
    gradient: Packed
    path: Packed
    change: Packed


class Move(NamedTuple):
    """The update is u = momentum·u − gain·P·(v + lead·y), followed by any proximal map."""

    momentum: jax.Array
    gain: jax.Array
    lead: jax.Array

    def ahead(self, estimate: Packed, change: Packed) -> Packed:
        """v + β·y estimates the gradient one momentum step ahead, as Nesterov's method wants."""
        return trees.add(estimate, trees.scale(self.lead, trees.zero_unless(self.lead > 0, change)))

    def after(self, previous: Packed, descent: Packed) -> Packed:
        """What was undone may have overflowed, so with no momentum it is not read."""
        kept = trees.scale(self.momentum, trees.zero_unless(self.momentum > 0, previous))
        return trees.subtract(kept, trees.scale(self.gain, descent))


class Metric(Protocol):
    """The state holds the metric, and the momentum in the metric's own coordinates."""

    pace: constants.Pace
    # Otherwise it changes a little at each step, and only then.
    is_rebuilt: bool
    # If so, old momentum only overshoots after a rebuild.
    is_near_hessian: bool

    def init(self) -> Any: ...

    def measure(self, state: Any, seen: Observation) -> tuple[Any, Reading]: ...

    def learn(self, state: Any, seen: Observation, reading: Reading, lesson: Lesson) -> Any: ...

    def rebuild(
        self, state: Any, seen: Observation, epoch: Epoch, pairs: jax.Array
    ) -> tuple[Any, jax.Array]:
        """The new state, and v·P·v in it."""

    def move(
        self, state: Any, seen: Observation, reading: Reading, move: Move
    ) -> tuple[Any, Packed]:
        """The update; with a penalty, the point to which it must lead."""


def damping_floor(gradient: Packed, point: Packed, sizes: Sizes) -> jax.Array:
    """Levenberg and Marquardt's damping, which keeps a Newton step shorter than the params.

    The mean of z·zᵀ is about H/b, so a floor under H is divided by b.
    """
    pull = trees.safe_divide(trees.norm(gradient), trees.norm(point))
    return constants.CAUTION * pull / sizes.batch_size


def centred_z(mean: Packed, y: Packed, seen: Observation, lesson: Lesson) -> tuple[Packed, Packed]:
    """z = y/√|s·y| less its running mean, or zero if the pair does not count; and the new mean."""
    root = trees.safe_sqrt(jnp.abs(jnp.where(lesson.counts, seen.product, 1)))
    z = trees.zero_unless(lesson.counts, trees.subtract(trees.scale(1 / root, y), mean))
    return z, trees.add(mean, trees.scale(constants.CENTRING, z))


def share_taken(seen: Observation, update: Packed, previous_estimate: Packed) -> jax.Array:
    """s over u, which is 1 unless rounding or a later transformation changed the update.

    Slopes are the same in all coordinates, so u and v_{t−1} may be in the metric's own.
    """
    return trees.safe_divide(seen.slope, trees.inner(update, previous_estimate), 1.0)
