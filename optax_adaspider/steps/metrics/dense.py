"""One dense metric across all leaves, for few params."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from optax_adaspider._core import trees
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.steps.metrics.form import Epoch, Sample, Tally, product

_EXACT_PAIRS = 8
_SHRINKAGE, _SHARED_WEIGHT = 1.5, 3.0
# Two slopes agree if they differ by less than this share.
_AGREEMENT = 0.1


class DenseStatistics(NamedTuple):
    """Weighted sums over the pairs, and what they tell of each coordinate.

    Attributes:
        scatter: Σ z·zᵀ.
        inverse_gains: Σ s·y/(v·s)², the inverse of what a line search along s would gain.
        shared_curvature: the least |y_j/s_j|, which every batch has, as from an L2 penalty.
            It is −1 until the coordinate has moved.
        sightings: how many batches showed more than that, and so held the feature.
    """

    scatter: jax.Array
    inverse_gains: jax.Array
    shared_curvature: jax.Array
    sightings: jax.Array


class DenseFactors(NamedTuple):
    """The inverse metric, and what is kept from one rebuild to the next.

    Attributes:
        whitening: W, where Wᵀ·W is the inverse metric.
        paths, changes: the latest epochs' exact secant pairs, oldest first.
        gain: the largest mean gain so far, which gives the loss a unit.
        is_explained: the coordinates whose shared curvature once predicted a whole epoch.
    """

    whitening: jax.Array
    paths: jax.Array
    changes: jax.Array
    gain: jax.Array
    is_explained: jax.Array


@dataclasses.dataclass(frozen=True)
class DenseForm:
    size: int
    dtype: jnp.dtype
    is_near_hessian = True

    @property
    def rounding(self) -> float:
        """The share of its diagonal that keeps a matrix positive definite as it is factorised."""
        return max(self.size * float(jnp.finfo(self.dtype).eps) / 4, 1e-12)

    def init(self, params: Tree) -> tuple[DenseStatistics, DenseFactors]:
        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros(shape, self.dtype)

        size, unknown = self.size, jnp.full(self.size, -1, self.dtype)
        paths, changes = zeros(_EXACT_PAIRS, size), zeros(_EXACT_PAIRS, size)
        return (
            DenseStatistics(zeros(size, size), zeros(), unknown, zeros(size)),
            DenseFactors(
                jnp.eye(size, dtype=self.dtype), paths, changes, zeros(), jnp.zeros(size, bool)
            ),
        )

    def memory(self, period: jax.Array) -> jax.Array:
        return 2 * period + 4 * self.size

    def absorb(
        self, statistics: DenseStatistics, sample: Sample, keep: jax.Array
    ) -> DenseStatistics:
        z, s, y, v, mapping = (
            to_vector(each, self.dtype)
            for each in (*sample[:3], sample.previous_estimate, sample.previous_mapping)
        )
        slope = jnp.where(sample.counts, jnp.sum(mapping * s), 0)
        inverse_gain = trees.safe_divide(trees.safe_divide(jnp.abs(sample.product), slope), slope)
        inverse_gain = jnp.minimum(inverse_gain, jnp.finfo(self.dtype).max ** 0.75)

        rounding = 4 * jnp.finfo(self.dtype).eps * jnp.abs(v)
        shared, moved = statistics.shared_curvature, sample.counts & (s != 0)
        is_sighted = (shared >= 0) & (
            jnp.abs(y) > (1 + _AGREEMENT) * shared * jnp.abs(s) + rounding
        )
        ratio = trees.safe_divide(jnp.abs(y) + rounding, jnp.abs(s))
        return DenseStatistics(
            scatter=keep * statistics.scatter + jnp.outer(z, z),
            inverse_gains=keep * statistics.inverse_gains + inverse_gain,
            shared_curvature=jnp.where(moved & ((shared < 0) | (ratio < shared)), ratio, shared),
            sightings=statistics.sightings + is_sighted.astype(self.dtype),
        )

    def _held_up(
        self, statistics: DenseStatistics, factors: DenseFactors, tally: Tally, gradient: jax.Array
    ) -> jax.Array:
        """The mean of z·zᵀ, with more on the diagonal where the pairs do not yet say enough."""
        mean, size = statistics.scatter / tally.weight, self.size
        too_few_pairs = (size / (size + tally.weight)) ** 2 * jnp.exp(-tally.seen / (2 * size))
        # Until it is seen, a feature may promise no more than one row's share of the gain.
        evidence = statistics.sightings * (1 / 2 + 8 * tally.batch_size / tally.num_samples)
        unseen = tally.num_samples * jnp.exp(-evidence) * gradient
        unseen *= trees.safe_divide(gradient, factors.gain)
        floor = _SHARED_WEIGHT * jnp.maximum(statistics.shared_curvature, 0)
        floor += jnp.where(factors.is_explained, 0, unseen)
        shrinkage = (_SHRINKAGE * too_few_pairs + self.rounding) * jnp.diag(mean)
        # The mean is about H/b, so a floor under H is divided by b.
        return mean + jnp.diag(shrinkage + floor / tally.batch_size)

    def rebuild(
        self, statistics: DenseStatistics, factors: DenseFactors, tally: Tally, epoch: Epoch
    ) -> DenseFactors:
        return self.factorise(statistics, factors, tally, epoch)[0]

    def factorise(
        self, statistics: DenseStatistics, factors: DenseFactors, tally: Tally, epoch: Epoch
    ) -> tuple[DenseFactors, jax.Array]:
        """The new factors, and an R such that Rᵀ·R is the metric."""
        path, change, gradient = (to_vector(each, self.dtype) for each in epoch[:3])
        pushed = (
            jnp.concatenate([kept[1:], new[None]])
            for kept, new in ((factors.paths, path), (factors.changes, change))
        )
        paths, changes = trees.select(jnp.sum(path * change) > 0, tuple(pushed), factors[1:3])
        surprise = jnp.abs(change - statistics.shared_curvature * path)
        factors = factors._replace(
            paths=paths,
            changes=changes,
            gain=jnp.maximum(
                factors.gain, trees.safe_divide(tally.weight, statistics.inverse_gains)
            ),
            is_explained=factors.is_explained | (surprise < _AGREEMENT * jnp.abs(change)),
        )
        metric = self._held_up(statistics, factors, tally, gradient)
        # Scaled to a unit diagonal, so that the columns' units cost no precision.
        is_known = jnp.diag(metric) > 0
        unit = jax.lax.rsqrt(jnp.where(is_known, jnp.diag(metric), 1))
        padding = jnp.diag(~is_known).astype(self.dtype)
        root = jnp.linalg.cholesky(unit[:, None] * metric * unit[None] + padding)
        whitening = solve_triangular(root, jnp.diag(unit), lower=True)
        whitening, root = _with_exact_pairs(whitening, root.T / unit[None], paths, changes)
        return factors._replace(whitening=whitening), root

    def solve(self, factors: DenseFactors, tree: Tree) -> Tree:
        whitened = product(factors.whitening, to_vector(tree, self.dtype))
        return from_vector(product(whitened, factors.whitening), tree)


def _with_exact_pairs(
    whitening: jax.Array, root: jax.Array, paths: jax.Array, changes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """BFGS updates of M = Rᵀ·R, made on R and on W = R⁻ᵀ, so that M stays positive definite."""
    # M is first scaled to the latest pair: the geometric mean of the two usual choices.
    lengths = (jnp.sum(x**2) for x in (product(whitening, changes[-1]), product(root, paths[-1])))
    change_length, path_length = map(trees.safe_sqrt, lengths)
    scale = jnp.sqrt(trees.safe_divide(change_length, path_length, 1.0))

    def update(both: tuple[jax.Array, jax.Array], pair: tuple[jax.Array, jax.Array]) -> Tree:
        (whitening, root), (s, y) = both, pair
        step = product(root, s)
        length = jnp.sum(step**2)
        stretch = jnp.sqrt(trees.safe_divide(jnp.sum(s * y), length, 1.0))
        turn = trees.safe_divide(product(whitening, y) / stretch - step, length)
        root = root + jnp.outer(step, product(turn, root))
        return (whitening - jnp.outer(turn, product(step, whitening) / stretch), root), None

    return jax.lax.scan(update, (whitening / scale, root * scale), (paths, changes))[0]
