"""The dense estimate of the Hessian: the scatter of z = y/√(s·y), corrected by exact pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.packing import Packing
from optax_adaspider._core.trees import product
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import (
    Epoch,
    Lesson,
    Observation,
    Sizes,
    centred_z,
    damping_floor,
)


class Sums(NamedTuple):
    """Σ z·zᵀ, Σ s·y/(v·s)² and Σ 1, each weighted as of the pair numbered `learned`."""

    scatter: jax.Array
    inverse_gains: jax.Array
    weight: jax.Array
    learned: jax.Array


class Evidence(NamedTuple):
    """What the pairs tell of each coordinate, and of the loss.

    Attributes:
        shared_curvature: the least |y_j/s_j|, which every batch has, as from an L2 penalty.
            It is −1 until the coordinate has moved.
        sightings: how many batches showed more than that, and so held the feature. It is
            negative while the entry's gradient may be only rounding; see `_doubted`.
        is_explained: the shared curvature once predicted a whole epoch.
        gain: the most that a line search has been worth, which gives the loss a unit.
    """

    shared_curvature: jax.Array
    sightings: jax.Array
    is_explained: jax.Array
    gain: jax.Array


class Statistics(NamedTuple):
    """Each row of `waiting` is a z, its inverse gain and its number, or zeros.

    `exact_pairs` holds the latest epochs' paths and changes of the gradient, oldest first.
    """

    sums: Sums
    waiting: jax.Array
    mean_z: jax.Array
    evidence: Evidence
    exact_pairs: jax.Array


class Roots(NamedTuple):
    """M = Rᵀ·R and P = Wᵀ·W."""

    whitening: jax.Array
    root: jax.Array


def rounding_share(matrix: jax.Array) -> float:
    """The share of its diagonal that keeps a matrix positive definite as it is factorised."""
    return max(len(matrix) * float(jnp.finfo(matrix.dtype).eps) / 4, 1e-12)


def roots_of(matrix: jax.Array, is_used: jax.Array) -> Roots:
    """On the entries in use. Scaled to a unit diagonal, so that raw columns cost no precision."""
    is_diagonal = jnp.eye(len(matrix), dtype=bool)
    unit = jax.lax.rsqrt(jnp.where(is_used, jnp.diag(matrix), 1))
    scaled = jnp.where(is_used[:, None] & is_used[None], unit[:, None] * matrix * unit[None], 0)
    scaled = jnp.where(is_diagonal, 1 + rounding_share(matrix), scaled)
    lower = jax.lax.linalg.cholesky(scaled, symmetrize_input=False)
    whitening = solve_triangular(lower, jnp.where(is_diagonal, unit[None], 0), lower=True)
    return Roots(whitening, lower.T / unit[None])


def _with_exact_pairs(roots: Roots, pairs: jax.Array) -> Roots:
    """BFGS updates, made on both roots, so that M stays positive definite."""
    # M is first scaled to the latest pair: the geometric mean of the two usual choices.
    change, path = (trees.safe_sqrt(jnp.sum(x**2)) for x in map(product, roots, pairs[-1, ::-1]))
    scale = jnp.sqrt(trees.safe_divide(change, path, 1.0))

    def update(roots: Roots, pair: jax.Array) -> tuple[Roots, None]:
        (whitening, root), (s, y) = roots, pair
        step = product(root, s)
        length = jnp.sum(step**2)
        stretch = jnp.sqrt(trees.safe_divide(jnp.sum(s * y), length, 1.0))
        turn = trees.safe_divide(product(whitening, y) / stretch - step, length)
        root = root + jnp.outer(step, product(turn, root))
        return Roots(whitening - jnp.outer(turn, product(step, whitening) / stretch), root), None

    return jax.lax.scan(update, Roots(roots.whitening / scale, roots.root * scale), pairs)[0]


class Scatter:
    def __init__(self, packing: Packing, sizes: Sizes) -> None:
        self._size, self._dtype, self._sizes = packing.size, packing.dtype, sizes
        self._epsilon = packing.epsilon

    def init(self) -> Statistics:
        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros(shape, self._dtype)

        size = self._size
        return Statistics(
            Sums(zeros(size, size), zeros(), zeros(), zeros()),
            zeros(constants.BUFFERED_PAIRS, size + 2),
            zeros(size),
            Evidence(zeros(size) - 1, zeros(size), jnp.zeros(size, bool), zeros()),
            zeros(constants.EXACT_PAIRS, 2, size),
        )

    def absorb(self, statistics: Statistics, seen: Observation, lesson: Lesson) -> Statistics:
        (z,), (mean_z,) = centred_z((statistics.mean_z,), seen.y, seen, lesson)
        slope = trees.inner(seen.mapping, seen.s) - seen.product
        inverse_gain = trees.safe_divide(trees.safe_divide(jnp.abs(seen.product), slope), slope)
        inverse_gain = jnp.minimum(inverse_gain, jnp.finfo(self._dtype).max ** 0.75)
        row = jnp.where(lesson.counts, jnp.append(z, jnp.stack([inverse_gain, lesson.learned])), 0)

        sums, waiting = statistics[:2]
        slot = (lesson.age - 1) % len(waiting)
        is_due = (slot == 0) & ~seen.is_refresh
        sums = only_if(is_due, lambda: self._summed(sums, waiting), sums)
        is_slot = (jnp.arange(len(waiting)) == slot) & lesson.counts
        waiting = jnp.where(is_slot[:, None], row[None], waiting)
        evidence = self._sighted(
            self._doubted(statistics.evidence, seen, lesson), seen, lesson.counts
        )
        return Statistics(sums, waiting, mean_z, evidence, statistics.exact_pairs)

    def _summed(self, sums: Sums, waiting: jax.Array) -> Sums:
        """Weights rise with time, so that the pairs of a poor start soon fade."""
        z, inverse_gains, numbers = waiting[:, :-2], waiting[:, -2], waiting[:, -1]
        latest = jnp.maximum(jnp.max(numbers), sums.learned)
        memory = constants.MEMORY * self._sizes.period + constants.PAIRS_PER_PARAM * self._size

        def weight_of(number: jax.Array) -> jax.Array:
            return trees.safe_divide(number, latest) * jnp.exp((number - latest) / memory)

        weights = jnp.where(numbers > sums.learned, weight_of(numbers), 0)
        new = product(z.T * weights[None], z), jnp.sum(weights * inverse_gains), jnp.sum(weights)
        return Sums._make([*trees.add(trees.scale(weight_of(sums.learned), sums[:3]), new), latest])

    def _doubted(self, evidence: Evidence, seen: Observation, lesson: Lesson) -> Evidence:
        """Tells a param that the loss does not depend on from a real one in tiny units.

        Both start with a negligible gradient. Rounding then changes by its own size at every
        step, however short, while a real gradient is steady. A sequential probability ratio test
        sums the log-odds for that, and the entry stays damped until they reach zero.
        """
        gradient, change = jnp.abs(lesson.gradient[0]), jnp.abs(seen.y[0])
        is_negligible = (lesson.learned == 1) & (gradient <= self._epsilon**0.5 * jnp.max(gradient))
        odds = jnp.where(is_negligible, -constants.STEADY_LOG_ODDS, evidence.sightings)
        steadiness = trees.safe_divide(constants.STEADY_SHARE * gradient, change, 1.0)
        steadiness = jnp.maximum(jax.lax.stop_gradient(steadiness), constants.STEADY_SHARE)
        tested = jnp.minimum(odds + jnp.log(steadiness), 0)
        sightings = jnp.where(lesson.counts & (odds < 0), tested, evidence.sightings)
        return evidence._replace(sightings=sightings)

    def _sighted(self, evidence: Evidence, seen: Observation, counts: jax.Array) -> Evidence:
        s, y, shared = jnp.abs(seen.s[0]), jnp.abs(seen.y[0]), evidence.shared_curvature
        rounding = (
            constants.ROUNDINGS * jnp.finfo(self._dtype).eps * jnp.abs(seen.estimate[0] - seen.y[0])
        )
        is_sighted = (shared >= 0) & (y > (1 + constants.AGREEMENT) * shared * s + rounding)
        is_sighted &= evidence.sightings >= 0
        ratio = trees.safe_divide(y + rounding, s)
        is_least = counts & (s > 0) & ((shared < 0) | (ratio < shared))
        return evidence._replace(
            shared_curvature=jnp.where(is_least, ratio, shared),
            sightings=evidence.sightings + (counts & is_sighted).astype(self._dtype),
        )

    def _held_up(self, sums: Sums, evidence: Evidence, epoch: Epoch) -> jax.Array:
        """The mean of z·zᵀ, with more on the diagonal where the pairs do not yet say enough."""
        (samples, batch_size, _), size, (gradient,) = self._sizes, self._size, epoch.gradient
        mean = sums.scatter / jnp.maximum(sums.weight, 1)
        too_few_pairs = (size / (size + sums.weight)) ** 2 * jnp.exp(-sums.learned / (2 * size))
        # Until it is seen, a feature may promise no more than one row's share of the gain.
        worth = constants.SIGHTING + constants.SIGHTING_PER_SHARE * batch_size / samples
        unseen = samples * jnp.exp(-jnp.maximum(evidence.sightings, 0) * worth)
        unseen *= gradient * trees.safe_divide(gradient, evidence.gain)
        # An entry that has hardly moved only seems to have such curvature, and the floor would keep
        # it from moving for ever. So the floor ends once the pairs span all directions.
        fading = jnp.exp(-((sums.learned / (constants.PAIRS_PER_PARAM * size)) ** 2))
        floor = constants.SHARED_WEIGHT * fading * jnp.maximum(evidence.shared_curvature, 0)
        floor += jnp.where(evidence.is_explained, 0, unseen)
        # The mean is about H/b, so a floor under H is divided by b.
        shrinkage = constants.SHRINKAGE * too_few_pairs * jnp.diag(mean)
        damping = damping_floor(epoch.gradient, epoch.point, self._sizes)
        damping = jnp.where(evidence.sightings < 0, damping, 0)
        return mean + jnp.diag(shrinkage + floor / batch_size + damping)

    def factorise(
        self, statistics: Statistics, epoch: Epoch
    ) -> tuple[Statistics, Roots, jax.Array]:
        """The statistics with the epoch's pair, the metric's roots, and whether they are usable."""
        (path,), (change,) = epoch.path, epoch.change
        sums, evidence = self._summed(*statistics[:2]), statistics.evidence
        pushed = jnp.concatenate([statistics.exact_pairs[1:], jnp.stack([path, change])[None]])
        pairs = jnp.where(jnp.sum(path * change) > 0, pushed, statistics.exact_pairs)
        surprise = jnp.abs(change - evidence.shared_curvature * path)
        evidence = evidence._replace(
            is_explained=evidence.is_explained | (surprise < constants.AGREEMENT * jnp.abs(change)),
            gain=jnp.maximum(evidence.gain, trees.safe_divide(sums.weight, sums.inverse_gains)),
        )
        statistics = statistics._replace(sums=sums, evidence=evidence, exact_pairs=pairs)
        metric = self._held_up(sums, evidence, epoch)
        roots = _with_exact_pairs(roots_of(metric, jnp.diag(metric) > 0), pairs)
        return statistics, roots, (sums.learned > 0) & jnp.all(jnp.isfinite(roots.whitening))
