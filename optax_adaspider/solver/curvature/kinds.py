"""The kinds of covariance. Each is B⁻¹·M·B⁻¹, with its own B (the bread) and M (the meat)."""

import math
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.branching import array_module, finite_or_zero
from optax_adaspider.solver.curvature import rows
from optax_adaspider.solver.problem import Problem


class Estimate(NamedTuple):
    """A covariance matrix, and what tells whether it can be trusted.

    Attributes:
        weakest, direction: the whitened Hessian's least eigenvalue, and its eigenvector.
        decrement, variance: gᵀ·H⁻¹·g, and what that is at one typical standard error.
        cluster_losses: each cluster's loss, by which a change of the rows' order shows.
        hessian, inverse: in the basis, the loss's Hessian, and the inverse with the penalty's.
    """

    matrix: Any
    degrees_of_freedom: Any
    weakest: Any
    direction: Any
    decrement: Any
    variance: Any
    cluster_losses: Any
    hessian: Any
    inverse: Any


def _inverse(matrix: Any) -> tuple[Any, Any, Any]:
    """The inverse, eigenvalues and eigenvectors. A singular matrix gives infinities."""
    xp = array_module(matrix)
    values, vectors = xp.linalg.eigh(finite_or_zero(matrix))
    return vectors / values[None] @ vectors.T, values, vectors


def estimate(
    problem: Problem,
    kind: str,
    codes: np.ndarray | None,
    point: Any,
    basis: Any,
    of_penalty: Any,
    slope: Any,
) -> Estimate:
    """The covariance of this kind, from sums over the rows in `basis`.

    `codes` numbers each row's cluster, `of_penalty` is the penalty's Hessian in the basis, and
    `slope` is the gradient of the loss and the penalty together.
    """
    curvature = problem.read(point, basis)
    xp, (moments, *_) = array_module(curvature.hessian, basis), curvature.moments
    is_held = abs(basis).sum(0) == 0
    # A held direction gets a curvature of 1, and its zero column of the basis then drops it.
    of_penalty, free = of_penalty + xp.diag(1 * is_held), (~is_held).sum()
    inverse, values, vectors = _inverse(curvature.hessian + of_penalty)
    bread, meat, degrees, cluster_losses = inverse, curvature.covariance, math.inf, None

    if codes is not None:
        totals = rows.cluster_totals(problem, point, basis, codes)
        scores = totals[:, :-3] - totals[:, -2:-1] * curvature.gradient[None]
        cluster_losses, counts = totals[:, -3], totals[:, -1]
        has_weights = problem.terms[0].objective.weight_fn is not None
        groups = (counts > 0).sum() if has_weights else len(totals)
        correction = groups / (groups - 1) * (counts.sum() - 1) / (counts.sum() - free)
        meat, degrees = correction * scores.T @ scores / moments.weight**2, groups - 1
    elif kind == "residual":
        found = rows.least_squares(problem, point, basis)
        degrees, gauss_newton = found.count - free, 2 * found.gram / moments.weight
        bread = _inverse(gauss_newton + of_penalty)[0]
        meat = 2 * found.squares / degrees * gauss_newton / moments.weight
    within = inverse / moments.weight if kind == "hessian" else bread @ meat @ bread
    matrix, slope = basis @ within @ basis.T, slope @ basis
    variance = xp.trace(inverse @ curvature.covariance) / xp.maximum(free, 1)
    direction = basis @ vectors[:, 0]
    found_matrix = (matrix + matrix.T) / 2
    return Estimate(
        found_matrix,
        degrees,
        values[0],
        direction,
        slope @ inverse @ slope,
        variance,
        cluster_losses,
        curvature.hessian,
        inverse,
    )
