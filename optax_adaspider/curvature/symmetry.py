"""Distinguishes a symmetry, such as that of a product a·b, from a plateau.

Along a symmetry no row's loss changes, at any point. So the rows' gradients fail to span the same
number of directions at an arbitrary point as at the minimum. On a plateau, they fail to span those
directions only there.
"""

import numpy as np

from optax_adaspider.curvature.distance import Assessment, Fault
from optax_adaspider.curvature.faces import Face
from optax_adaspider.curvature.surface import Surface, whitening

# In a whitened basis, a smaller spread than this is rounding.
_NO_SPREAD = 1e-4


def _unspanned(surface: Surface, point: np.ndarray) -> int:
    """The number of directions that the rows' gradients do not span, without unused params."""
    raw = surface.read(point, np.eye(len(point))).covariance
    if not np.isfinite(raw).all():
        return len(point)
    is_used = raw.diagonal() > 0
    face = Face(np.diag(is_used * 1.0), *np.zeros((3, len(point))))
    spreads = surface.read(point, whitening(raw, face, surface.epsilon).basis).covariance
    return int((np.linalg.eigvalsh(spreads) < _NO_SPREAD).sum() - (~is_used).sum())


@np.errstate(all="ignore")
def with_symmetries_judged(
    found: Assessment, surface: Surface, point: np.ndarray, start: np.ndarray
) -> Assessment:
    """Clears the fault if symmetries explain all the doubtful directions, and else sets one."""
    has_few_rows = surface.num_samples <= len(point)
    if found.fault == Fault.SADDLE or has_few_rows or (found.is_exact and not found.fault):
        return found
    # The probes have already judged the params that have no effect.
    doubtful = found.doubtful - (0 if found.fault else found.unused)
    if doubtful <= 0:
        return found
    # The test points lie near the start and the end of the run, where the loss is defined. They are
    # moved at random, so that no coincidence at those two points looks like a symmetry.
    shares = np.random.default_rng(0).uniform(0.05, 0.15, (2, len(point)))
    near_start = start * (1 + shares[0]) + shares[1] * (start == 0) * point
    symmetries = min(_unspanned(surface, each) for each in (near_start, point * (1 - shares[1])))
    is_harmless = doubtful <= symmetries < len(point)
    return found._replace(fault=Fault.NONE if is_harmless else found.fault or Fault.PLATEAU)
