"""A basis in which a Hessian is close to the identity."""

from typing import Any, NamedTuple

from optax_adaspider._core.branching import array_module
from optax_adaspider.solver.curvature.faces import Face

# An eigenvalue is not reliable below this many rounding errors of the largest.
_FLOOR_ROUNDINGS = 16


class Whitening(NamedTuple):
    """A basis, the matrix that gives a vector's coordinates in it, and the penalty's Hessian."""

    basis: Any
    inverse: Any
    of_penalty: Any


def whitening(hessian: Any, face: Face, epsilon: float, least: float = 0.0) -> Whitening:
    """A basis of the free directions in which the Hessian is diagonal, with entries near ±1.

    In the params' own coordinates, a badly scaled Hessian loses twice as many digits as its
    products with this basis do. There is one zero column, at the end, for each direction that the
    penalty holds fixed. A curvature below `least`, on a unit diagonal, is not scaled up to 1.
    """
    xp = array_module(hessian, face.directions)
    is_free, own = abs(face.directions).sum(0) > 0, xp.diag(face.curvature)
    matrix = face.directions.T @ hessian @ face.directions + own
    sizes = abs(matrix.diagonal()) ** 0.5
    # An entry with no curvature of its own may still be coupled to others, as at a saddle.
    coupling = (abs(matrix) / xp.where(sizes > 0, sizes, 1)[None]).max(1)
    units = 1 / xp.where(sizes > 0, sizes, xp.where(coupling > 0, coupling, 1))
    scaled = units[:, None] * matrix * units[None]
    largest = abs(scaled).sum(1).max()
    # This sets the held directions apart, as the eigenvectors of the largest eigenvalue.
    values, vectors = xp.linalg.eigh(scaled + xp.diag(~is_free * (2 * largest + 1)))
    is_needed = xp.arange(len(values)) < is_free.sum()
    floor = _FLOOR_ROUNDINGS * epsilon * xp.maximum(abs(values * is_needed).max(), 1)
    roots = xp.maximum(abs(values), floor + least) ** 0.5
    within = (is_free * units)[:, None] * vectors * (is_needed / roots)[None]
    inverse = (is_needed * roots)[:, None] * vectors.T / units[None] @ face.directions.T
    return Whitening(face.directions @ within, inverse, within.T @ own @ within)
