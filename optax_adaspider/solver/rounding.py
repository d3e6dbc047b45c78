"""Rounds a minimum that was found in float64 to the params' dtypes, and measures what that costs.

Nearly collinear columns have large weights that cancel, and rounding each by itself spoils that.
But they also leave a long valley, in which some points round far better than others.
"""

import itertools
from typing import NamedTuple

import numpy as np

from optax_adaspider._core.layout import from_host_vector, to_host_vector
from optax_adaspider.solver.curvature.distance import Assessment
from optax_adaspider.solver.problem import Problem

# It tries this many points, which lie within about this many standard errors of the minimum.
_CANDIDATES, _SPREAD = 512, 0.01
# Params belong to different outputs if their noise leaves a gap of this factor between them.
_GAP = 2.0


class Rounding(NamedTuple):
    """A minimum as the params' dtypes hold it.

    Attributes:
        point, gradient_norm: the rounded params as a vector, and the norm of their slope.
        rise, distance: how far that is from the minimum, in the loss and in standard errors.
        blame: each entry's share in that.
    """

    point: np.ndarray
    gradient_norm: float
    rise: float
    distance: float
    blame: np.ndarray


def _variances(found: Assessment, size: int) -> np.ndarray:
    """Each entry's. Those of one output are equal, and a rare entry has the largest."""
    variances, ratios = np.full(size, float(found.variance)), found.noise_ratios
    if ratios is not None and (ratios > 0).any():
        order = np.argsort(ratios)[np.count_nonzero(ratios <= 0) :]
        gaps = np.flatnonzero(ratios[order[1:]] > _GAP * ratios[order[:-1]]) + 1
        for first, stop in itertools.pairwise([0, *gaps, len(order)]):
            own = order[first:stop]
            variances[own] *= ratios[own].mean() / ratios[order].mean()
    return variances


def _in_float32(point: np.ndarray, root: np.ndarray, spread: float, finest: float) -> np.ndarray:
    """Babai's rounding from many starts, for the Hessian rootᵀ·root.

    The entry whose last digit matters most is rounded first, and the others make up for it.
    """
    nearest, units = point.astype(np.float32).astype(float), np.linalg.norm(root, axis=0)
    if not spread < (error := np.linalg.norm(root @ (nearest - point))) < np.inf:
        return nearest
    sizes = units * abs(point)
    order = np.argsort(sizes)[np.count_nonzero(sizes == 0) :]
    point, root = point[order], root[:, order]
    damping = finest**0.5 * np.diag(units[order])  # Or a flat direction would be followed far.
    upper = np.asarray(np.linalg.qr(np.vstack([root, damping]), "r"))
    moves = (
        spread / len(order) ** 0.5 * np.random.default_rng(0).normal(size=(len(order), _CANDIDATES))
    )
    for index in reversed(range(len(order))):
        known = upper[index, index + 1 :] @ moves[index + 1 :]
        wanted = point[index] + (moves[index] - known) / upper[index, index]
        moves[index] = wanted.astype(np.float32) - point[index]
    if (errors := np.linalg.norm(root @ moves, axis=0)).min() < error:
        nearest[order] = (point + moves[:, errors.argmin()]).astype(np.float32)
    return nearest


def rounded(
    wide: Problem, point: np.ndarray, found: Assessment, entries: np.ndarray, root: np.ndarray
) -> Rounding:
    """On these `entries`, the Hessian is about rootᵀ·root."""
    problem, has_errors = wide, found.is_mean and not found.is_exact and found.variance > 0
    variances = _variances(found, len(point)) if has_errors else np.full(len(point), np.inf)
    nearest = to_host_vector(from_host_vector(point, wide.given))
    with wide.precision():
        is_open = problem.is_open(point, point**0) & problem.is_open(point, -(point**0))
        is_float32 = problem.params_epsilon == np.finfo(np.float32).eps
        for variance in np.unique(variances[entries]) if is_float32 else ():
            is_own = is_open[entries] & (variances[entries] == variance)
            own, spread = entries[is_own], _SPREAD * variance**0.5
            nearest[own] = _in_float32(
                point[own], root[:, is_own], spread, problem.finest_curvature
            )
        (loss, gradient), (new_loss, new_gradient) = map(wide.evaluate, (point, nearest))
        norm = np.linalg.norm(problem.slope(nearest, new_gradient))
    shares = (new_gradient - gradient) * (nearest - point) / variances
    by_output = np.bincount(np.unique(variances, return_inverse=True)[1], shares)
    return Rounding(nearest, float(norm), new_loss - loss, abs(by_output).sum() ** 0.5, abs(shares))
