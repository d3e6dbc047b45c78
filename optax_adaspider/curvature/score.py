"""The distance √(gᵀ·V⁻¹·g) from the rows' gradients alone, where that is as sure as the Hessian.

In a tail, all rows push the same way, so this distance is at least 1 however flat the loss. Along a
symmetry, on a plateau, and at a saddle that descent cannot leave, the rows' gradients vanish. So if
their covariance V is regular, a small distance shows a minimum. So it does if V is singular only
along lines on which all rows' losses change alike, such as a shift of all softmax logits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature.distance import LEAST_VARIANCE
from optax_adaspider.curvature.moments import chunk_of, for_each_row
from optax_adaspider.curvature.rows import by_chunk
from optax_adaspider.curvature.surface import Surface
from optax_adaspider.gradients.objective import Objective

# Scaled to a unit diagonal, V is regular if no eigenvalue is below this many rounding errors.
_ROUNDINGS = 100
# A probe is so long that, in an ordinary direction, it would change the rows' losses by this many
# times their spread. The first looks for a symmetry, and the second measures a curvature.
_LONG, _SHORT = 10.0, 0.1


class ScoreTest(NamedTuple):
    """`distance_at` takes a point and its gradient. Above `sure_within`, a tail is possible."""

    distance_at: Callable[[Any, Any], float]
    sure_within: float


@filtered_jit
def _row_losses(objective: Objective, like: Tree, batch: Tree, indices: Any, points: Any) -> Any:
    def of_row(x: jax.Array, row: Tree) -> jax.Array:
        return objective.value(from_vector(x, like), row)[0]

    chunk = chunk_of(batch, indices)
    return jax.lax.map(lambda x: for_each_row(lambda row: of_row(x, row), chunk), points)


def _signs(size: int) -> np.ndarray:
    """A random vector of unit length."""
    return np.random.default_rng(0).choice([-1, 1], size) / size**0.5


def _variance_along(
    whole: Surface, point: Any, start: Any, slope: Any, flat: Any, ordinary: Any, spread: float
) -> float:
    """What stands in for V along the columns of `flat`, or NaN if they are no symmetries.

    Those columns have unit length in the scale of V's diagonal, and `ordinary` in that of V. As in
    `distance.py`, the answer is a fraction of what a regulariser's curvature there would suggest.
    """
    (part, *others), count = whole.parts, flat.shape[1]
    if others or part.objective.weight_fn is not None:
        return np.nan
    unit = spread / whole.num_samples**0.5
    anywhere = _LONG * unit * flat @ _signs(count)
    pull = np.linalg.norm(slope @ flat)
    downhill = _LONG * unit * flat @ (slope @ flat) / pull if pull else anywhere
    # A tail that looks flat at the point is not flat at the start.
    bases = [start, point, point, point]
    moves = np.array([anywhere, anywhere, downhill, _SHORT * unit * ordinary])
    points = np.concatenate([[start, point], bases + moves, bases - moves])
    losses = np.hstack(list(by_chunk(part, whole.like, _row_losses, points)))
    changes = losses[2:].reshape(2, 4, -1) - losses[[0, 1, 1, 1]][None]
    rounding = _ROUNDINGS * whole.epsilon * (_LONG * spread + abs(losses[:2]).max())
    if not np.ptp(changes[:, :3], axis=2).max() <= _LONG * rounding:
        return np.nan
    *_, of_regulariser, of_data = changes.mean(2).sum(0)
    if of_regulariser <= rounding:
        return np.inf if abs(slope @ downhill) + abs(of_regulariser) <= rounding else np.nan
    ratio = of_regulariser / _LONG**2 / (of_data / _SHORT**2)
    return float(LEAST_VARIANCE * ratio) if of_data > 0 else np.nan


@np.errstate(all="ignore")
def score_test_at(
    surface: Surface, whole: Surface, point: Any, gradient: Any, start: Any, known: dict[Any, float]
) -> ScoreTest | None:
    """None if the Hessian is needed. `surface` may be a sample. Its penalty must have pieces.

    A linear symmetry holds everywhere, so `known` keeps what was found of it at earlier points.
    """
    from scipy import linalg  # JAX requires it, and it is slow to import.

    found, free = surface.read(point, None), surface.free_entries(point, gradient)
    own = np.flatnonzero(free.is_free)
    covariance = found.covariance[np.ix_(own, own)]
    units, least = covariance.diagonal() ** -0.5, _ROUNDINGS * surface.epsilon
    if not (len(own) and np.isfinite(units).all() and found.rows_average(point, surface.epsilon)):
        return None
    scaled = covariance * units[None] * units[:, None]
    root, order, rank, _ = linalg.lapack.dpstrf(scaled, tol=least, lower=True)
    own, units = own[order - 1], units[order - 1]
    whitening = linalg.lapack.dtrtri(np.tril(root[:rank, :rank]), lower=True)[0]
    if not np.sum(whitening**2) * least <= 1:
        return None
    metric = np.zeros((len(own), len(point)))
    metric[:rank, own[:rank]] = whitening * units[None, :rank]
    if rank < len(own):
        null = np.vstack([-whitening.T @ root[rank:, :rank].T, np.eye(len(own) - rank)])
        metric[rank:, own] = np.linalg.qr(null)[0].T * units[None]
        ordinary = _signs(rank) @ metric[:rank]
        sums = found.moments[0]
        square, mean = sums.products[-2, -2] / sums.count, sums.totals[-2] / sums.count
        # If all rows have one loss, the difference is rounding, and may be negative.
        spread = max(square - mean**2, surface.epsilon * square) ** 0.5
        if (key := (rank, free.is_free.tobytes())) not in known:
            known[key] = _variance_along(
                whole, point, start, free.slope, metric[rank:].T, ordinary, spread
            )
        if not (variance := known[key]) > 0:
            return None
        metric[rank:] /= variance**0.5

    def distance_at(point: Any, gradient: Any) -> float:
        # `einsum` does not wake BLAS's threads, which would then spin beside the next steps.
        whitened = np.einsum("ij,j", metric, surface.free_entries(point, gradient).slope)
        return float(np.linalg.norm(whitened))

    # A sample that happens to hold a tail's only row overrates its variance.
    shares = [
        own.count / x.num_samples for own, x in zip(found.moments, surface.parts, strict=True)
    ]
    return ScoreTest(distance_at, min(shares) ** 0.5 / 2)
