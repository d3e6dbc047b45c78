"""A problem's loss as a function of one flat vector, with its curvature and its noise."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced
from optax_adaspider.data.sparse import is_sparse
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.leafwise import as_it_stands
from optax_adaspider.solver.curvature.faces import Face, face_at, is_open_at, subgradient_at
from optax_adaspider.solver.curvature.moments import (
    Moments,
    hessian_products,
    on_host,
    summed_moments,
)

# An eigenvalue is not reliable below this many rounding errors of the largest.
_FLOOR_ROUNDINGS = 16
# This limits memory, because each row of a chunk has its own gradient.
MOST_ROWS_AT_ONCE = 4096


class Part(NamedTuple):
    """One term of a loss. `batches()` gives its rows."""

    objective: Objective
    batches: Callable[[], Iterable[Tree]]
    num_samples: int | None
    chunk_size: int


class Curvature(NamedTuple):
    """The mean loss's Hessian and gradient, and that gradient's covariance, in some basis.

    The covariance is over data sets of the same size. `moments` holds each term's sums.
    """

    hessian: Any
    gradient: Any
    covariance: Any
    moments: list[Moments]

    def rows_average(self, point: Any, epsilon: float, nearby: "Curvature | None" = None) -> Any:
        """Whether every term is a mean over its rows, as `Moments.rows_average` tests it."""
        others = [None] * len(self.moments) if nearby is None else nearby.moments
        found = [
            x.rows_average(point, epsilon, y) for x, y in zip(self.moments, others, strict=True)
        ]
        return array_module(*found).stack(found).all()


def array_module(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is traced, and NumPy otherwise."""
    return jnp if any(map(is_traced, arrays)) else np


def finite_or_zero(array: Any) -> Any:
    xp = array_module(array)
    return xp.where(xp.isfinite(array), array, 0)


@dataclasses.dataclass(frozen=True)
class Surface:
    """A loss and its penalty, as functions of one flat vector.

    `like` is a tree with the structure and dtypes of the params that the loss is given. The loss
    may compute in a coarser dtype, and the user may have given coarser params.
    """

    parts: Sequence[Part]
    like: Tree
    penalty: Penalty | None
    loss_epsilon: float = 0.0
    given_epsilon: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "penalty", as_it_stands(self.penalty, self.like))

    @functools.cached_property
    def epsilon(self) -> float:
        return max(trees.coarsest_epsilon(self.like), self.loss_epsilon)

    @property
    def params_epsilon(self) -> float:
        return max(self.epsilon, self.given_epsilon)

    @property
    def is_narrow(self) -> bool:
        return self.epsilon > np.finfo(float).eps.item()

    @property
    def finest_curvature(self) -> float:
        """Columns whose correlation is this close to 1 differ by no more than their rounding."""
        return (min(self.params_epsilon, np.finfo(np.float32).eps.item()) / 3.5) ** 2

    @functools.cached_property
    def dense_columns(self) -> int:
        """The most numbers that a term's dense leaves hold for one row."""
        firsts = (jax.tree.leaves(next(iter(part.batches())), is_sparse) for part in self.parts)
        return max(sum(math.prod(x.shape[1:]) for x in own if not is_sparse(x)) for own in firsts)

    @functools.cached_property
    def _dtype(self) -> Any:
        return trees.real_dtype(self.like)

    def cast(self, array: Any) -> Any:
        return array.astype(self._dtype, copy=False)

    @property
    def num_samples(self) -> int:
        return sum(part.num_samples or 0 for part in self.parts)

    def read(self, point: Any, basis: Any) -> Curvature:
        """The Hessian, the gradient and its covariance in `basis`, from one pass over the rows."""
        moments = [
            summed_moments(part.objective, self.like, basis, part.batches(), part.chunk_size, point)
            for part in self.parts
        ]
        hessian: Any = sum(own.hessian / own.weight for own in moments)
        return Curvature(
            (hessian + hessian.T) / 2,
            sum(own.gradient / own.weight for own in moments),
            sum(own.scatter / own.weight**2 for own in moments),
            moments,
        )

    def hessians_at(self, points: Any) -> Callable[[Any], Any]:
        """The Hessians at these points as one operator, which takes some columns for each point.

        A product is one pass over the rows, and needs no matrix of the params' size squared.
        """
        return lambda columns: sum(
            hessian_products(x.objective, self.like, points, columns, x.batches(), x.chunk_size)
            for x in self.parts
        )

    def slope(self, point: Any, gradient: Any) -> Any:
        """The gradient of loss and penalty together, as far as the penalty lets the params move."""
        if self.penalty is None:
            return gradient
        return on_host(
            subgradient_at(self.penalty, self.like, self.cast(point), self.cast(gradient))[1]
        )

    def is_open(self, point: Any, direction: Any) -> Any:
        if self.penalty is None:
            return np.ones(len(point), bool)
        found = is_open_at(self.penalty, self.like, self.cast(point), self.cast(direction))
        return found if is_traced(found) else np.asarray(found)

    def face(self, point: Any, gradient: Any, typical_curvature: Any) -> Face:
        if self.penalty is None:
            return Face(np.eye(len(point), dtype=point.dtype), 0 * point, gradient, 0 * point)
        arrays = point, gradient, typical_curvature
        dtype = trees.real_dtype(self.like)
        return on_host(face_at(self.penalty, self.like, *(each.astype(dtype) for each in arrays)))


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
