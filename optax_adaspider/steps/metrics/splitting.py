"""The dense metric under any penalty, by a splitting that needs only the Euclidean proximal map.

The update u minimizes uᵀMu/2 − cᵀu + rate·r(x + u), where r is the penalty and the linear term c is
M times the update with no penalty. The solver is the alternating direction method of multipliers
(ADMM). It starts from the last step's subgradient, so a solution is a fixed point however early it
stops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.penalties.packed import PackedPenalty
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
from optax_adaspider.steps.metrics.scatter import Roots, Statistics, roots_of


class AdmmSystem(NamedTuple):
    """ADMM's diagonal ρ, equal wherever the penalty needs that, and a square root of (M + ρ)⁻¹."""

    rho: jax.Array
    whitening: jax.Array


class SplittingState(NamedTuple):
    """`subgradient` is the penalty's at the end of the last update."""

    statistics: Statistics
    roots: Roots
    admm_system: AdmmSystem
    subgradient: jax.Array
    update: Packed


class _AdmmIterate(NamedTuple):
    """`dual` is the step's rate times a subgradient of the penalty at `target`."""

    target: jax.Array
    dual: jax.Array
    rounds: jax.Array
    is_close: jax.Array


class SplittingMetric(DenseBase):
    def __init__(self, packing: Packing, sizes: Sizes, penalty: PackedPenalty) -> None:
        super().__init__(packing, sizes)
        self._penalty = penalty

    def init(self) -> SplittingState:
        roots, zeros = Roots(self._identity(), self._identity()), self._packing.zeros
        admm_system = AdmmSystem(zeros()[0] + 1, self._identity() / 2**0.5)
        return SplittingState(self._scatter.init(), roots, admm_system, zeros()[0], zeros())

    def _decrement(self, state: SplittingState, now: Iterate) -> jax.Array:
        """The smaller decrement of two subgradients. Each one bounds the reduction that remains."""
        residuals = jnp.stack([now.estimate[0] + state.subgradient, *now.mapping], axis=1)
        return jnp.min(jnp.sum(product(state.roots.whitening, residuals) ** 2, axis=0))

    def measure(
        self, state: SplittingState, now: Iterate, pair: SecantPair
    ) -> tuple[SplittingState, Norms]:
        whitened = product(state.roots.root, *pair.s), product(state.roots.whitening, *pair.y)
        of_s, of_y = map(trees.squared_norm, whitened)
        return state, Norms(self._decrement(state, now), of_s, of_y, pair.y)

    def _admm_system(self, roots: Roots, update: jax.Array) -> AdmmSystem:
        """Sets ρ to the curvature along the last update, at which ADMM converges fastest."""
        metric = product(roots.root.T, roots.root)
        (diagonal,) = self._penalty.tie((jnp.diag(metric),))
        unit = jnp.sqrt(diagonal)
        image, length = trees.norm(product(metric, update) / unit), trees.norm(unit * update)
        rho = trees.safe_divide(image, length, 1.0) * diagonal
        return AdmmSystem(rho, roots_of(metric + jnp.diag(rho), rho > 0).whitening)

    def refactorise(
        self, state: SplittingState, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[SplittingState, jax.Array]:
        statistics, roots, is_valid = self._scatter.factorise(state.statistics, now, epoch)
        (direction,) = optax.tree.where(now.is_refresh, epoch.s, state.update)
        system = self._admm_system(roots, direction)
        is_valid &= jnp.all(jnp.isfinite(system.whitening))
        old = state.roots, state.admm_system
        roots, system = optax.tree.where(is_valid, (roots, system), old)
        state = state._replace(statistics=statistics, roots=roots, admm_system=system)
        return state, self._decrement(state, now)

    def update(
        self,
        state: SplittingState,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        step: Coefficients,
    ) -> tuple[SplittingState, Packed]:
        (x,), (whitening, root), (rho, system) = now.point, state.roots, state.admm_system
        previous = product(product(root, *state.update), root)
        (linear,) = step.next_update((previous,), step.gradient_ahead(now.estimate, pair.y))

        def alternate(_: jax.Array, admm: _AdmmIterate) -> _AdmmIterate:
            right_side = linear - admm.dual + rho * (admm.target - x)
            trial = x + product(product(system, right_side), system) + admm.dual / rho
            (target,) = self._penalty.prox((trial,), (step.rate / rho,))
            return admm._replace(target=target, dual=rho * (trial - target))

        def one_round(admm: _AdmmIterate) -> _AdmmIterate:
            admm = jax.lax.fori_loop(0, constants.ADMM_ITERATIONS_PER_ROUND, alternate, admm)
            # In M's norm, this residual bounds the distance to the minimum.
            change = product(root, admm.target - x)
            residual = change + product(whitening, admm.dual - linear)
            allowed = constants.ADMM_TOLERANCE**2 * jnp.sum(change**2)
            return admm._replace(rounds=admm.rounds + 1, is_close=~(jnp.sum(residual**2) > allowed))

        (guess,) = step.next_update(state.update, self._packing.zeros())
        found = jax.lax.while_loop(
            lambda admm: ~admm.is_close & (admm.rounds < constants.MAX_ADMM_ROUNDS),
            one_round,
            _AdmmIterate(x + guess, step.rate * state.subgradient, jnp.int32(0), step.rate == 0),
        )
        subgradient = trees.safe_divide(found.dual, step.rate)
        subgradient = jnp.where(
            jnp.isfinite(subgradient) & (step.rate > 0), subgradient, state.subgradient
        )
        # A search that was cut short may have overshot, so it goes back to the model's minimum.
        change, rise = found.target - x, self._penalty.change((x,), (found.target,), now.estimate)
        fraction = trees.safe_divide(
            jnp.sum(linear * change) - step.rate * rise, jnp.sum(product(root, change) ** 2)
        )
        target = jnp.where(
            found.is_close | (fraction > 1 / 2), found.target, x + jnp.maximum(fraction, 0) * change
        )
        (target,) = finite_or_unmoved(target, now)
        return state._replace(subgradient=subgradient, update=(target - x,)), (target,)
