"""The kinds of covariance, from the chosen params' columns U of the inverse Hessian."""

import math
from typing import Any

from optax_adaspider._core.branching import array_module
from optax_adaspider.solver.curvature.rows import RowSums
from optax_adaspider.solver.curvature.system import System
from optax_adaspider.solver.problem import Problem


def total_weight(problem: Problem) -> Any:
    """For kind="hessian", in which weights count as rows."""
    weight = problem.objective.mean_weight
    return problem.num_samples * (1 if weight is None else weight)


def _centring(own: RowSums) -> Any:
    """The matrix that turns a row's scores (sᵢ, wᵢ) into (sᵢ − wᵢ·s)/Σ w, with s their mean."""
    xp, slopes, weight = array_module(own.products), own.scores[:-1], own.scores[-1]
    identity = xp.eye(len(slopes), dtype=slopes.dtype)
    return xp.concatenate([identity, -slopes[None] / weight]) / weight


def from_rows(
    kind: str, problem: Problem, system: System, columns: Any, sums: list[RowSums]
) -> tuple[Any, Any]:
    """The covariance of Uᵀ·g for the loss's gradient g, and its degrees of freedom."""
    own, xp = sums[0], array_module(system.point)
    if kind == "sandwich" and not own.by_cluster:  # Terms are independent.
        matrix: Any = sum(_centring(x).T @ x.products @ _centring(x) for x in sums)
        return matrix - xp.diag(xp.minimum(matrix.diagonal(), 0)), math.inf
    left = own.count - system.approximation.rank()
    if kind == "residual":  # The system's Hessian is the Gauss-Newton matrix.
        return 2 * system.loss / left * columns.T @ system.hessian(columns), left
    scores, counts = own.by_cluster[0] @ _centring(own), own.by_cluster[2]
    groups = len(counts) if problem.objective.weight_fn is None else (counts > 0).sum()
    return groups / (groups - 1) * (own.count - 1) / left * scores.T @ scores, groups - 1
