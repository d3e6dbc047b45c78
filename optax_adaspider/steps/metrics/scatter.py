"""The dense estimate of the Hessian, which all the dense metrics share.

It is the scatter matrix Σ z·zᵀ of z = y/√|sᵀy|. Its diagonal is raised where the pairs do not yet
say enough, and it is corrected by BFGS updates with the exact secant pairs of recent epochs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.interface import (
    Epoch,
    Iterate,
    SecantPair,
    Sizes,
    centred_z,
    odds_of_being_real,
)


class Sums(NamedTuple):
    """Sums over pairs, with the weights that they had once `num_pairs` pairs had arrived.

    Attributes:
        scatter: Σ z·zᵀ.
        inverse_reductions: Σ sᵀy/(vᵀs)². A term's inverse is twice the reduction in the loss that
            an exact line search along s would give.
        weight: the sum of the weights.
    """

    scatter: jax.Array
    inverse_reductions: jax.Array
    weight: jax.Array
    num_pairs: jax.Array


class FloorStatistics(NamedTuple):
    """What decides the floor under each diagonal entry of the metric.

    Attributes:
        shared_curvature: the least |y_j/s_j| so far. Every batch has this curvature, as from an L2
            penalty. It is −1 until the coordinate has moved.
        feature_counts: how many batches showed more curvature than that, and so held the feature.
            While the entry's gradient may be only rounding, it is instead negative: the log-odds
            that the gradient is real.
        best_reduction: the most that a line search has been worth, which gives the loss a unit.
    """

    shared_curvature: jax.Array
    feature_counts: jax.Array
    best_reduction: jax.Array


class Statistics(NamedTuple):
    """All that the dense metric is computed from.

    Attributes:
        buffer: recent pairs. Each row is a z, its inverse reduction and its number, or zeros.
        exact_pairs: the secant pairs (s, y) of the latest epochs, oldest first.
    """

    sums: Sums
    buffer: jax.Array
    mean_z: jax.Array
    floors: FloorStatistics
    exact_pairs: Any


class Roots(NamedTuple):
    """Square roots of the metric and its inverse: M = RᵀR and P = WᵀW, with W the `whitening`."""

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
    last_s, last_y = pairs[-1]
    s_norm = trees.safe_sqrt(jnp.sum(product(roots.root, last_s) ** 2))
    y_norm = trees.safe_sqrt(jnp.sum(product(roots.whitening, last_y) ** 2))
    scale = jnp.sqrt(trees.safe_divide(y_norm, s_norm, 1.0))

    def updated(roots: Roots, s: jax.Array, y: jax.Array) -> Roots:
        whitening, root = roots
        step = product(root, s)
        length = jnp.sum(step**2)
        stretch, change = trees.safe_divide(jnp.sum(s * y), length, 1.0), product(whitening, y)
        # P grows by the inverse of the pair's squared cosine. With a random loss, that compounds.
        is_used = stretch * jnp.sum(s * y) > jnp.finfo(s.dtype).eps * jnp.sum(change**2)
        stretch = jnp.sqrt(jnp.where(is_used, stretch, 1))
        turn = jnp.where(is_used, trees.safe_divide(change / stretch - step, length), 0)
        root = root + jnp.outer(step, product(turn, root))
        return Roots(whitening - jnp.outer(turn, product(step, whitening) / stretch), root)

    def unless_empty(roots: Roots, pair: jax.Array) -> tuple[Roots, None]:
        return only_if(jnp.any(pair != 0), lambda: updated(roots, *pair), roots), None

    return jax.lax.scan(unless_empty, Roots(roots.whitening / scale, roots.root * scale), pairs)[0]


class Scatter:
    """Over all the params, or over these `places` of the flat vector.

    The epochs' exact pairs also hold the effect of the other params, so a part keeps none.
    """

    def __init__(self, packing: Packing, sizes: Sizes, places: np.ndarray | None = None) -> None:
        self._size = packing.size if places is None else len(places)
        self._dtype, self._epsilon = packing.dtype, packing.epsilon
        self._sizes, self._places = sizes, places

    def _own(self, packed: Packed) -> jax.Array:
        return packed[0] if self._places is None else packed[0][self._places]

    def init(self) -> Statistics:
        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros(shape, self._dtype)

        size = self._size
        return Statistics(
            Sums(zeros(size, size), zeros(), zeros(), zeros()),
            zeros(constants.BUFFERED_PAIRS, size + 2),
            zeros(size),
            FloorStatistics(zeros(size) - 1, zeros(size), zeros()),
            zeros(constants.EXACT_PAIRS, 2, size) if self._places is None else None,
        )

    def accumulate(
        self,
        statistics: Statistics,
        now: Iterate,
        pair: SecantPair,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> Statistics:
        (z,), (mean_z,) = centred_z(
            (statistics.mean_z,), (self._own(pair.y),), pair.s_dot_y, is_usable
        )
        slope = trees.inner(now.mapping, pair.s) - pair.s_dot_y
        inverse_reduction = trees.safe_divide(
            trees.safe_divide(jnp.abs(pair.s_dot_y), slope), slope
        )
        inverse_reduction = jnp.minimum(inverse_reduction, jnp.finfo(self._dtype).max ** 0.75)
        row = jnp.where(is_usable, jnp.append(z, jnp.stack([inverse_reduction, num_pairs])), 0)

        sums, buffer = statistics.sums, statistics.buffer
        slot = (now.step_in_epoch - 1) % len(buffer)
        sums = only_if((slot == 0) & ~now.is_refresh, lambda: self._summed(sums, buffer), sums)
        is_slot = (jnp.arange(len(buffer)) == slot) & is_usable
        buffer = jnp.where(is_slot[:, None], row[None], buffer)
        floors = self._tested_for_rounding(
            statistics.floors, pair, is_usable, num_pairs, accepted_gradient
        )
        floors = self._with_features_counted(floors, now, pair, is_usable)
        return Statistics(sums, buffer, mean_z, floors, statistics.exact_pairs)

    def _summed(self, sums: Sums, buffer: jax.Array) -> Sums:
        """Adds the buffer's new rows. Weights rise with time, so that a poor start soon fades."""
        z, inverse_reductions, numbers = buffer[:, :-2], buffer[:, -2], buffer[:, -1]
        latest = jnp.maximum(jnp.max(numbers), sums.num_pairs)
        memory = self._sizes.period + constants.PAIRS_PER_PARAM * self._size

        def weight_of(number: jax.Array) -> jax.Array:
            return trees.safe_divide(number, latest) * jnp.exp((number - latest) / memory)

        weights = jnp.where(numbers > sums.num_pairs, weight_of(numbers), 0)
        decay = weight_of(sums.num_pairs)
        return Sums(
            scatter=decay * sums.scatter + product(z.T * weights[None], z),
            inverse_reductions=decay * sums.inverse_reductions
            + jnp.sum(weights * inverse_reductions),
            weight=decay * sums.weight + jnp.sum(weights),
            num_pairs=latest,
        )

    def _tested_for_rounding(
        self,
        floors: FloorStatistics,
        pair: SecantPair,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> FloorStatistics:
        gradient, y = (jnp.abs(self._own(each)) for each in (accepted_gradient, pair.y))
        largest = jnp.max(jnp.stack([jnp.max(jnp.abs(x)) for x in accepted_gradient]))
        counts = floors.feature_counts
        odds = odds_of_being_real(counts, gradient, y, largest, num_pairs, self._epsilon)
        return floors._replace(feature_counts=jnp.where(is_usable, odds, counts))

    def _with_features_counted(
        self, floors: FloorStatistics, now: Iterate, pair: SecantPair, is_usable: jax.Array
    ) -> FloorStatistics:
        s, y = (jnp.abs(self._own(each)) for each in (pair.s, pair.y))
        shared = floors.shared_curvature
        previous_estimate = jnp.abs(self._own(now.estimate) - self._own(pair.y))
        rounding = constants.ROUNDINGS * jnp.finfo(self._dtype).eps * previous_estimate
        is_present = y > shared * s + rounding
        is_present &= is_usable & (shared >= 0) & (floors.feature_counts >= 0)
        ratio = trees.safe_divide(y + rounding, s)
        is_least = is_usable & (s > 0) & ((shared < 0) | (ratio < shared))
        return floors._replace(
            shared_curvature=jnp.where(is_least, ratio, shared),
            feature_counts=floors.feature_counts + is_present.astype(self._dtype),
        )

    def _regularised(
        self, sums: Sums, floors: FloorStatistics, now: Iterate, epoch: Epoch
    ) -> jax.Array:
        """The mean of z·zᵀ, with more on the diagonal where the pairs do not yet say enough."""
        (samples, batch_size, _), size = self._sizes, self._size
        gradient = self._own(epoch.gradient)
        mean = sums.scatter / jnp.maximum(sums.weight, 1)
        too_few_pairs = (size / (size + sums.weight)) ** 2 * jnp.exp(-sums.num_pairs / (2 * size))
        shrinkage = constants.SHRINKAGE * too_few_pairs * jnp.diag(mean)
        # Until batches have held a feature, its step may predict only one row's share of the gain.
        decay = (
            constants.FLOOR_DECAY + constants.FLOOR_DECAY_PER_BATCH_FRACTION * batch_size / samples
        )
        unseen = samples * jnp.exp(-jnp.maximum(floors.feature_counts, 0) * decay)
        unseen *= gradient * trees.safe_divide(gradient, floors.best_reduction)
        # An entry that has hardly moved only seems to have shared curvature, and a lasting floor
        # would keep it from moving. So this floor fades once the pairs span all directions.
        fading = jnp.exp(-((sums.num_pairs / (constants.PAIRS_PER_PARAM * size)) ** 2))
        shared = constants.SHARED_WEIGHT * fading * jnp.maximum(floors.shared_curvature, 0)
        slope = trees.safe_divide(trees.norm(epoch.gradient), trees.norm(now.point))
        damping = jnp.where(floors.feature_counts < 0, constants.DAMPING_FLOOR * slope, 0)
        # The mean is about H/b, so a floor under the Hessian H is divided by b.
        return mean + jnp.diag(shrinkage + (shared + unseen + damping) / batch_size)

    def metric(
        self, statistics: Statistics, now: Iterate, epoch: Epoch
    ) -> tuple[Statistics, jax.Array]:
        """The statistics with their buffer summed, and the matrix that they give."""
        sums, floors = self._summed(statistics.sums, statistics.buffer), statistics.floors
        reduction = trees.safe_divide(sums.weight, sums.inverse_reductions)
        floors = floors._replace(best_reduction=jnp.maximum(floors.best_reduction, reduction))
        statistics = statistics._replace(sums=sums, floors=floors)
        return statistics, self._regularised(sums, floors, now, epoch)

    def factorise(
        self, statistics: Statistics, now: Iterate, epoch: Epoch
    ) -> tuple[Statistics, Roots, jax.Array]:
        """The statistics with the epoch's pair, the metric's roots, and whether those are valid."""
        (s,), (y,) = epoch.s, epoch.y
        statistics, metric = self.metric(statistics, now, epoch)
        appended = jnp.concatenate([statistics.exact_pairs[1:], jnp.stack([s, y])[None]])
        pairs = jnp.where(jnp.sum(s * y) > 0, appended, statistics.exact_pairs)
        roots = _with_exact_pairs(roots_of(metric, jnp.diag(metric) > 0), pairs)
        is_valid = (statistics.sums.num_pairs > 0) & jnp.all(jnp.isfinite(roots.whitening))
        return statistics._replace(exact_pairs=pairs), roots, is_valid
