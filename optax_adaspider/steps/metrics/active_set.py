"""The dense metric under an L1 term and bounds, with its proximal step by an active-set method.

The update u minimizes uᵀMu/2 − cᵀu + rate·r(x + u), where r is the penalty and the linear term c is
M times the update with no penalty. Entries at a kink or bound are pinned, and a square root of M's
inverse on the free entries is kept from step to step. So correlated columns cost nothing, and
pinning or freeing an entry costs one rank-one update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import solve_triangular

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.penalties.base import Pieces
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.dense import DenseBase, finite_or_unmoved
from optax_adaspider.steps.metrics.interface import (
    Coefficients,
    Epoch,
    Iterate,
    Norms,
    SecantPair,
    Sizes,
)
from optax_adaspider.steps.metrics.scatter import Statistics


class Face(NamedTuple):
    """Fᵀ·F inverts the metric on the free entries. F's other columns are zero.

    Roots lose half the digits that the matrices would, which raw columns need in float32.
    """

    whitening: jax.Array
    is_free: jax.Array


class ActiveSetState(NamedTuple):
    """M = Rᵀ·R, and `dual` is M·u for the last update u."""

    statistics: Statistics
    root: jax.Array
    face: Face
    dual: Packed


class _Program(NamedTuple):
    """Minimize uᵀMu/2 − linearᵀu + Σ kink·|x + u|, with u from `least` to `most`."""

    root: jax.Array
    linear: jax.Array
    kink: jax.Array
    x: jax.Array
    least: jax.Array
    most: jax.Array


class _Search(NamedTuple):
    """`side` is the sign that a free entry keeps. `flip` is next pinned or freed."""

    face: Face
    update: jax.Array
    dual: jax.Array
    side: jax.Array
    flip: jax.Array
    must_flip: jax.Array
    freed: jax.Array


def _times_square(root: jax.Array, vector: jax.Array) -> jax.Array:
    return product(product(root, vector), root)


def _face_of(root: jax.Array, is_free: jax.Array) -> Face:
    padded = jnp.concatenate(
        [jnp.where(is_free[None], root, 0), jnp.diag(~is_free).astype(root.dtype)]
    )
    basis, triangle = jnp.linalg.qr(padded)
    whitening = solve_triangular(triangle, basis[: len(root)].T).T
    return Face(jnp.where(is_free[None], whitening, 0), is_free)


def _flipped(root: jax.Array, face: Face, entry: jax.Array) -> Face:
    """The face with this entry pinned if it was free, and free if it was pinned."""
    whitening, is_free = face
    is_entry = jnp.arange(len(root)) == entry
    # To pin is to project the entry's column out. To free is to add a conjugate direction.
    column = whitening[:, entry]
    conjugate = jnp.where(is_entry, 1, -_times_square(whitening, product(root[:, entry], root)))
    left, right = optax.tree.where(
        is_free[entry], (-column, product(column, whitening)), (product(root, conjugate), conjugate)
    )
    whitening += jnp.outer(trees.safe_divide(left, jnp.sum(left**2)), right)
    is_free ^= is_entry
    return Face(jnp.where(is_free[None], whitening, 0), is_free)


def _descend(program: _Program, search: _Search) -> _Search:
    """Goes to the minimum over the free entries, or to the first kink or bound on the way."""
    root, linear, kink, x, least, most = program
    direction = _times_square(search.face.whitening, linear - search.dual - kink * search.side)
    bound = jnp.where(direction < 0, least, most)
    meets_kink = (kink > 0) & (search.side * direction < 0) & (least <= -x) & (-x <= most)
    end = jnp.where(meets_kink, -x, bound)
    room = trees.safe_divide(end - search.update, direction, jnp.inf)
    first, length = jnp.argmin(room), jnp.clip(jnp.min(room), 0, 1)
    is_stopped = (length < 1) & (jnp.arange(len(x)) == first)
    update = jnp.where(is_stopped, end, search.update + length * direction)
    dual = _times_square(root, update)
    return search._replace(update=update, dual=dual, flip=first, must_flip=length < 1)


def _choose_to_free(program: _Program, search: _Search) -> _Search:
    """Unless an entry must be pinned: the pinned entry whose release would gain most."""
    root, linear, kink, x, least, most = program
    descent, sign, is_free = linear - search.dual, jnp.sign(x + search.update), search.face.is_free
    excess = jnp.where(sign == 0, descent - jnp.clip(descent, -kink, kink), descent - kink * sign)
    is_held = is_free | jnp.where(excess < 0, search.update <= least, search.update >= most)
    reduction = jnp.where(is_held, 0, jnp.abs(excess) * jax.lax.rsqrt(jnp.sum(root**2, axis=0)))
    may_free = (jnp.max(reduction) > 0) & (search.freed < constants.MAX_FREED_PER_STEP)
    return search._replace(
        side=jnp.where(is_free, search.side, jnp.where(sign == 0, jnp.sign(descent), sign)),
        flip=jnp.where(search.must_flip, search.flip, jnp.argmax(reduction)),
        must_flip=search.must_flip | may_free,
    )


def _minimum(program: _Program, face: Face) -> _Search:
    def flip_and_advance(search: _Search) -> _Search:
        face = _flipped(program.root, search.face, search.flip)
        freed = search.freed + face.is_free[search.flip].astype(search.freed.dtype)
        return _choose_to_free(program, _descend(program, search._replace(face=face, freed=freed)))

    side = jnp.where(program.x == 0, jnp.where(program.linear < 0, -1, 1), jnp.sign(program.x))
    nothing = jnp.zeros_like(program.x)
    search = _Search(face, nothing, nothing, side, *jnp.zeros(3, jnp.int32))
    search = _choose_to_free(program, _descend(program, search))
    return jax.lax.while_loop(lambda search: search.must_flip, flip_and_advance, search)


class ActiveSetMetric(DenseBase):
    def __init__(self, packing: Packing, sizes: Sizes, pieces: Pieces) -> None:
        super().__init__(packing, sizes)
        (self._strength,), (self._lower,), (self._upper,) = pieces

    def init(self) -> ActiveSetState:
        face = Face(self._identity(), jnp.ones(self._packing.size, bool))
        return ActiveSetState(self._scatter.init(), self._identity(), face, self._packing.zeros())

    def _squared(self, state: ActiveSetState, vector: jax.Array) -> jax.Array:
        """In the inverse metric of the free entries, and the inverse diagonal of the others."""
        pinned = jnp.where(state.face.is_free, 0, vector) * jax.lax.rsqrt(jnp.sum(state.root**2, 0))
        return trees.squared_norm((product(state.face.whitening, vector), pinned))

    def measure(
        self, state: ActiveSetState, now: Iterate, pair: SecantPair
    ) -> tuple[ActiveSetState, Norms]:
        decrement, of_y = (self._squared(state, *each) for each in (now.mapping, pair.y))
        of_s = trees.squared_norm(product(state.root, *pair.s))
        return state, Norms(decrement, of_s, of_y, pair.y)

    def refactorise(
        self, state: ActiveSetState, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[ActiveSetState, jax.Array]:
        statistics, (_, root), is_valid = self._scatter.factorise(state.statistics, now, epoch)
        root, (x,) = jnp.where(is_valid, root, state.root), now.point
        is_free = ((x != 0) | (self._strength == 0)) & (self._lower < x) & (x < self._upper)
        state = ActiveSetState(statistics, root, _face_of(root, is_free), state.dual)
        return state, self._squared(state, *now.mapping)

    def update(
        self,
        state: ActiveSetState,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        step: Coefficients,
    ) -> tuple[ActiveSetState, Packed]:
        (linear,) = step.next_update(state.dual, step.gradient_ahead(now.estimate, pair.y))
        (x,) = now.point
        least, most = self._lower - x, self._upper - x
        program = _Program(state.root, linear, step.rate * self._strength, x, least, most)
        found = _minimum(program, state.face)
        target = jnp.where(found.update <= least, self._lower, x + found.update)
        target = jnp.where(found.update >= most, self._upper, target)
        target = jnp.clip(target, self._lower, self._upper)
        return state._replace(face=found.face, dual=(found.dual,)), finite_or_unmoved(target, now)
