"""The dense metric under an L1 term or bounds, with its proximal step by an active-set method.

The step minimizes u·M·u/2 − push·u + gain·r(x + u). Entries at a kink or bound are pinned, and
the inverse of M on the others is kept from step to step. So correlated columns cost nothing, and
pinning or freeing an entry costs one rank-one update.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from optax_adaspider._core import trees
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties.base import Pieces
from optax_adaspider.steps.metrics.dense import DenseFactors, DenseForm, DenseStatistics
from optax_adaspider.steps.metrics.form import Epoch, Proposal, Tally, product

# Every iteration descends, so a step may stop early and leave the rest to the next.
_MOST_FREED_PER_STEP = 32


class ActiveSetFactors(NamedTuple):
    """`inverse` is that of `metric` on the free entries, and zero elsewhere."""

    history: DenseFactors
    metric: jax.Array
    inverse: jax.Array
    is_free: jax.Array


class _Search(NamedTuple):
    """`dual` is M·u. `side` is the sign that a free entry keeps. `flip` is next pinned or freed."""

    update: jax.Array
    dual: jax.Array
    side: jax.Array
    flip: jax.Array
    must_flip: jax.Array


@dataclasses.dataclass(frozen=True)
class ActiveSetForm:
    dense: DenseForm
    pieces: Pieces
    is_near_hessian = True

    def _vectors(self, *each: Tree) -> tuple[jax.Array, ...]:
        return tuple(to_vector(tree, self.dense.dtype) for tree in each)

    def _is_smooth_at(self, params: Tree) -> jax.Array:
        x, strength, lower, upper = self._vectors(params, *self.pieces)
        return ((x != 0) | (strength == 0)) & (lower < x) & (x < upper)

    def init(self, params: Tree) -> tuple[DenseStatistics, ActiveSetFactors]:
        statistics, factors = self.dense.init(params)
        is_free, identity = self._is_smooth_at(params), factors.whitening
        history = factors._replace(whitening=jnp.zeros((), identity.dtype))
        inverse = jnp.diag(is_free).astype(identity.dtype)
        return statistics, ActiveSetFactors(history, identity, inverse, is_free)

    def memory(self, period: jax.Array) -> jax.Array:
        return self.dense.memory(period)

    def absorb(self, *arguments: Tree) -> DenseStatistics:
        return self.dense.absorb(*arguments)

    def rebuild(
        self, statistics: DenseStatistics, factors: ActiveSetFactors, tally: Tally, epoch: Epoch
    ) -> ActiveSetFactors:
        history, root = self.dense.factorise(statistics, factors.history, tally, epoch)
        metric = product(root.T, root)
        metric += self.dense.rounding * jnp.diag(jnp.diag(metric))
        is_free = self._is_smooth_at(epoch.point)
        unit = jnp.where(is_free, jax.lax.rsqrt(jnp.diag(metric)), 0)
        padding = jnp.diag(~is_free).astype(metric.dtype)
        lower = jnp.linalg.cholesky(unit[:, None] * metric * unit[None] + padding)
        whitening = solve_triangular(lower, jnp.diag(unit), lower=True)
        history = history._replace(whitening=factors.history.whitening)
        return ActiveSetFactors(history, metric, product(whitening.T, whitening), is_free)

    def solve(self, factors: ActiveSetFactors, tree: Tree) -> Tree:
        (vector,) = self._vectors(tree)
        pinned = jnp.where(factors.is_free, 0, vector / jnp.diag(factors.metric))
        return from_vector(product(factors.inverse, vector) + pinned, tree)

    def dual(self, factors: ActiveSetFactors, update: Tree, carried: Tree) -> Tree:
        return carried  # A rebuild drops the momentum, and so this too.

    def _flipped(self, factors: ActiveSetFactors, entry: jax.Array) -> ActiveSetFactors:
        _, metric, inverse, is_free = factors
        is_entry = jnp.arange(len(metric)) == entry
        coupling = product(inverse, metric[entry])
        unexplained = metric[entry, entry] - jnp.sum(metric[entry] * coupling)
        unexplained = jnp.maximum(unexplained, self.dense.rounding * metric[entry, entry])
        column, pivot = trees.select(
            is_free[entry],
            (inverse[entry], -inverse[entry, entry]),
            (jnp.where(is_entry, -1, coupling), unexplained),
        )
        is_free ^= is_entry
        inverse += jnp.outer(column, trees.safe_divide(column, pivot))
        inverse = jnp.where(is_free[:, None] & is_free[None], inverse, 0)
        return factors._replace(inverse=inverse, is_free=is_free)

    def proximal_point(
        self, factors: ActiveSetFactors, proposal: Proposal
    ) -> tuple[ActiveSetFactors, Tree, Tree]:
        x, push, strength, lower, upper = self._vectors(
            proposal.params, proposal.push, *self.pieces
        )
        kink, diagonal = proposal.gain * strength, jnp.diag(factors.metric)
        least, most, entries = lower - x, upper - x, jnp.arange(len(x))

        def advance(factors: ActiveSetFactors, search: _Search) -> _Search:
            """Goes to the minimum over the free entries, or as far as their signs allow."""
            update, dual, side = search[:3]
            direction = product(factors.inverse, push - dual - kink * side)
            meets_kink = (strength > 0) & (side * direction < 0)
            end = jnp.where(meets_kink, -x, jnp.where(direction < 0, least, most))
            room = trees.safe_divide(end - update, direction, jnp.inf)
            first, length = jnp.argmin(room), jnp.clip(jnp.min(room), 0, 1)
            is_blocked = length < 1
            update = jnp.where(is_blocked & (entries == first), end, update + length * direction)
            dual = product(factors.metric, update)

            pull, sign = push - dual, jnp.sign(x + update)
            excess = jnp.where(sign == 0, pull - jnp.clip(pull, -kink, kink), pull - kink * sign)
            is_held = factors.is_free | jnp.where(excess < 0, update <= least, update >= most)
            promise = jnp.where(is_held, 0, jnp.abs(excess) * jax.lax.rsqrt(diagonal))
            side = jnp.where(factors.is_free, side, jnp.where(sign == 0, jnp.sign(pull), sign))
            flip = jnp.where(is_blocked, first, jnp.argmax(promise))
            return _Search(update, dual, side, flip, is_blocked | (jnp.max(promise) > 0))

        def goes_on(carry: tuple[ActiveSetFactors, _Search, jax.Array]) -> jax.Array:
            factors, search, freed = carry
            return search.must_flip & (
                factors.is_free[search.flip] | (freed < _MOST_FREED_PER_STEP)
            )

        def iterate(carry: tuple[ActiveSetFactors, _Search, jax.Array]) -> Tree:
            factors, search, freed = carry
            factors = self._flipped(factors, search.flip)
            freed += factors.is_free[search.flip].astype(freed.dtype)
            return factors, advance(factors, search), freed

        side = jnp.where(x == 0, jnp.where(push < 0, -1, 1), jnp.sign(x))
        nothing = jnp.zeros_like(x)
        search = advance(factors, _Search(nothing, nothing, side, entries[0], jnp.array(False)))
        factors, search, _ = jax.lax.while_loop(goes_on, iterate, (factors, search, jnp.int32(0)))
        target = jnp.where(search.update <= least, lower, x + search.update)
        target = jnp.clip(jnp.where(search.update >= most, upper, target), lower, upper)
        like = proposal.push
        return factors, from_vector(target, like), from_vector(search.dual, like)
