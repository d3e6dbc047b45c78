"""Distinguishes a symmetry, such as that of a product a·b, from a plateau.

Along a symmetry no row's loss changes, at any point. So the rows' gradients fail to span the same
number of directions at an arbitrary point as at the minimum. On a plateau, they fail to span those
directions only there.
"""

from typing import Any

import jax
import numpy as np

from optax_adaspider._core.branching import array_module, finite_or_zero
from optax_adaspider.solver.curvature.faces import Face
from optax_adaspider.solver.curvature.whitening import whitening
from optax_adaspider.solver.problem import Problem

# In a whitened basis, a smaller spread than this is rounding.
_NO_SPREAD = 1e-4


def count_symmetries(problem: Problem, point: Any, start: Any, cancellation: Any) -> Any:
    """The directions that the rows' gradients span nowhere, without the unused params.

    At `point`, the terms that add up to the fitted values are `cancellation` times their size.
    """
    xp, identity = array_module(point, start), np.eye(len(point), dtype=point.dtype)

    def read(whitened: Any, each: Any) -> tuple[Any, Any]:
        """The first read at a point gives the basis for the second, which gives the count."""
        at, is_first = each
        basis = xp.where(is_first, identity, whitened)
        spreads = problem.read(at, basis).covariance
        is_finite, spreads = xp.isfinite(spreads).all(), finite_or_zero(spreads)
        count = (xp.linalg.eigvalsh(spreads) < _NO_SPREAD).sum() - (abs(basis).sum(0) == 0).sum()
        face = Face(identity * (spreads.diagonal() > 0)[None], *(0 * at,) * 3)
        whitened = xp.where(
            is_finite,
            whitening(spreads, face, problem.epsilon, problem.finest_curvature / _NO_SPREAD).basis,
            xp.nan,
        )
        return whitened, xp.where(is_finite, count, len(point))

    # The loss is defined near the start, and near zero no tail has begun. Both test points are
    # moved at random, so that no coincidence looks like a symmetry.
    shares = np.random.default_rng(0).uniform(0.05, 0.15, (2, len(point))).astype(point.dtype)
    near_zero = point * shares[1] / 100 / xp.where(cancellation > 1, cancellation, 1)
    points = xp.repeat(xp.stack([start * (1 + shares[0]), near_zero]), 2, axis=0)
    reads = points, np.array([True, False] * 2)
    if xp is not np:  # A loop compiles the read only once.
        return jax.lax.scan(read, identity, reads)[1][1::2].min()
    whitened, counts = identity, []
    for each in zip(*reads, strict=True):
        whitened, count = read(whitened, each)
        counts.append(count)
    return min(counts[1::2])
