"""The dense metric under any penalty, by a splitting that needs only the Euclidean proximal map.

The step minimizes u·M·u/2 − push·u + gain·r(x + u) by the alternating direction method. Each step
goes on from the last one's subgradient, so a solution is a fixed point however early it stops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.dense import OnScatter, finite_or_still
from optax_adaspider.steps.metrics.interface import (
    Epoch,
    Move,
    Observation,
    Reading,
    Sizes,
)
from optax_adaspider.steps.metrics.scatter import Roots, Statistics, roots_of


class Coupling(NamedTuple):
    """A diagonal ρ, tied as the penalty needs, and a root of (M + ρ)⁻¹."""

    stiffness: jax.Array
    whitening: jax.Array


class SplittingState(NamedTuple):
    """`subgradient` is the penalty's at the end of the last update."""

    statistics: Statistics
    roots: Roots
    coupling: Coupling
    subgradient: jax.Array
    update: Packed


class _Iterate(NamedTuple):
    """`force` is the gain times a subgradient at `target`."""

    target: jax.Array
    force: jax.Array
    rounds: jax.Array
    is_close: jax.Array


class SplittingMetric(OnScatter):
    def __init__(self, packing: Packing, sizes: Sizes, penalty: PackedPenalty) -> None:
        super().__init__(packing, sizes)
        self._penalty = penalty

    def init(self) -> SplittingState:
        roots, zeros = Roots(self._identity(), self._identity()), self._packing.zeros
        coupling = Coupling(zeros()[0] + 1, self._identity() / 2**0.5)
        return SplittingState(self._scatter.init(), roots, coupling, zeros()[0], zeros())

    def _size(self, state: SplittingState, seen: Observation) -> jax.Array:
        """Any subgradient bounds what is left to gain, so the better of two is taken."""
        residuals = jnp.stack([seen.estimate[0] + state.subgradient, *seen.mapping], axis=1)
        return jnp.min(jnp.sum(product(state.roots.whitening, residuals) ** 2, axis=0))

    def measure(self, state: SplittingState, seen: Observation) -> tuple[SplittingState, Reading]:
        whitened = product(state.roots.root, *seen.s), product(state.roots.whitening, *seen.y)
        s_in_metric, y_in_metric = map(trees.squared_norm, whitened)
        return state, Reading(self._size(state, seen), s_in_metric, y_in_metric, seen.y)

    def _coupling(self, roots: Roots, update: jax.Array) -> Coupling:
        """The method converges fastest where ρ is the curvature that the steps meet."""
        metric = product(roots.root.T, roots.root)
        (diagonal,) = self._penalty.tie((jnp.diag(metric),))
        unit = jnp.sqrt(diagonal)
        pull, length = trees.norm(product(metric, update) / unit), trees.norm(unit * update)
        stiffness = trees.safe_divide(pull, length, 1.0) * diagonal
        return Coupling(stiffness, roots_of(metric + jnp.diag(stiffness), stiffness > 0).whitening)

    def rebuild(
        self, state: SplittingState, seen: Observation, epoch: Epoch, pairs: jax.Array
    ) -> tuple[SplittingState, jax.Array]:
        statistics, roots, is_usable = self._scatter.factorise(state.statistics, epoch)
        coupling = self._coupling(roots, *trees.select(seen.is_refresh, epoch.path, state.update))
        is_usable &= jnp.all(jnp.isfinite(coupling.whitening))
        roots, coupling = trees.select(is_usable, (roots, coupling), (state.roots, state.coupling))
        state = state._replace(statistics=statistics, roots=roots, coupling=coupling)
        return state, self._size(state, seen)

    def move(
        self, state: SplittingState, seen: Observation, reading: Reading, move: Move
    ) -> tuple[SplittingState, Packed]:
        (x,), (whitening, root), (stiffness, coupled) = seen.point, state.roots, state.coupling
        dual = product(product(root, *state.update), root)
        (push,) = move.after((dual,), move.ahead(seen.estimate, seen.y))

        def alternate(_: jax.Array, now: _Iterate) -> _Iterate:
            pull = push - now.force + stiffness * (now.target - x)
            trial = x + product(product(coupled, pull), coupled) + now.force / stiffness
            (target,) = self._penalty.prox((trial,), (move.gain / stiffness,))
            return now._replace(target=target, force=stiffness * (trial - target))

        def one_round(now: _Iterate) -> _Iterate:
            now = jax.lax.fori_loop(0, constants.SPLITTINGS_PER_ROUND, alternate, now)
            # In M's norm, this residual bounds the distance to the minimum.
            step = product(root, now.target - x)
            residual = step + product(whitening, now.force - push)
            allowed = constants.SPLITTING_ERROR**2 * jnp.sum(step**2)
            return now._replace(rounds=now.rounds + 1, is_close=~(jnp.sum(residual**2) > allowed))

        (guess,) = move.after(state.update, self._packing.zeros())
        found = jax.lax.while_loop(
            lambda now: ~now.is_close & (now.rounds < constants.MAX_SPLITTING_ROUNDS),
            one_round,
            _Iterate(x + guess, move.gain * state.subgradient, jnp.int32(0), move.gain == 0),
        )
        subgradient = trees.safe_divide(found.force, move.gain)
        subgradient = jnp.where(
            jnp.isfinite(subgradient) & (move.gain > 0), subgradient, state.subgradient
        )
        # A search that was cut short may have overshot, so it goes back to the model's least.
        step, rise = found.target - x, self._penalty.change((x,), (found.target,), seen.estimate)
        share = trees.safe_divide(
            jnp.sum(push * step) - move.gain * rise, jnp.sum(product(root, step) ** 2)
        )
        target = jnp.where(
            found.is_close | (share > 1 / 2), found.target, x + jnp.maximum(share, 0) * step
        )
        (target,) = finite_or_still(target, seen)
        return state._replace(subgradient=subgradient, update=(target - x,)), (target,)
