"""The metric for many params: the mean of z², in coordinates that make it nearly diagonal.

A gradient reaches those coordinates in two moves. First the small leaves and the biases are
eliminated, as in a Cholesky factorisation. Then each axis of each other leaf is rotated into the
eigenbasis of z's Kronecker factor.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.leaf_roles import Roles
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics import bases
from optax_adaspider.steps.metrics.bases import Basis, ThinBasis
from optax_adaspider.steps.metrics.biases import Biases, FeatureMeans
from optax_adaspider.steps.metrics.diagonal import proximal_update, where_moving
from optax_adaspider.steps.metrics.interface import (
    Coefficients,
    Epoch,
    Iterate,
    Norms,
    SecantPair,
    Sizes,
    centred_z,
    fraction_applied,
)
from optax_adaspider.steps.metrics.leaf_floors import Floors, LeafFloors
from optax_adaspider.steps.metrics.small_leaves import DenseBlock, SmallLeaves

# An item for each axis of each stack of leaves.
ByAxis: TypeAlias = tuple[tuple[Any, ...], ...]


class EigenbasisMetricState(NamedTuple):
    """The scatters, `mean_square` and the three vectors are in the metric's own coordinates.

    Attributes:
        bases: for each stack of leaves, a basis for each axis.
        scatters: the means of Z·Zᵀ along those axes; for a thin basis, their leading columns.
        mean_square: each entry's mean z². The metric is this plus the leaf's floor.
        floors: those floors.
        mean_z, estimate, update: the running mean of z, and the last v and u.
        feature_means: what eliminates the biases.
        dense_block: the metric of the small leaves, if there are any.
    """

    bases: ByAxis
    scatters: ByAxis
    mean_square: Packed
    floors: Floors
    mean_z: Packed
    estimate: Packed
    update: Packed
    feature_means: tuple[FeatureMeans, ...]
    dense_block: DenseBlock | None


def _map_axes(function: Callable[..., Any], *items: ByAxis) -> ByAxis:
    """`function(stack's number, axis, *that axis's items)` for every axis."""
    return tuple(
        tuple(function(index, axis, *own) for axis, own in enumerate(zip(*stack, strict=True)))
        for index, stack in enumerate(zip(*items, strict=True))
    )


def _unzipped(pairs: ByAxis) -> tuple[ByAxis, ByAxis]:
    return _map_axes(lambda *x: x[-1][0], pairs), _map_axes(lambda *x: x[-1][1], pairs)


def _slow_statistic(index: int, axis: int, basis: Basis, scatter: Any) -> Any:
    return basis.touched_share if isinstance(basis, ThinBasis) else scatter


class EigenbasisMetric:
    """The eigenbasis metric. Padding stays zero, because a QR step keeps diagonal blocks apart."""

    constants, is_factorised, is_near_hessian = constants.EIGENBASIS, True, False

    def __init__(
        self,
        packing: Packing,
        sizes: Sizes,
        penalty: PackedPenalty | None,
        roles: Roles,
        basis_limit: int,
    ) -> None:
        self._packing, self._sizes, self._penalty = packing, sizes, penalty
        self._limits = [
            0 if set(members) <= set(roles.small) else basis_limit for members in packing.members
        ]
        self._biases, self._small = (
            Biases(roles.layers, packing),
            SmallLeaves(roles.small, packing, sizes),
        )
        self._floors = LeafFloors(packing, sizes, roles.small)

    def init(self) -> EigenbasisMetricState:
        mean_square, mean_z, estimate, update = (self._packing.zeros() for _ in range(4))
        own, scatters = _unzipped(
            tuple(
                tuple(bases.init(stack, axis, limit) for axis in range(stack.ndim - 1))
                for stack, limit in zip(
                    self._packing.stacks(mean_square), self._limits, strict=True
                )
            )
        )
        return EigenbasisMetricState(
            bases=own,
            scatters=scatters,
            mean_square=mean_square,
            floors=self._floors.init(),
            mean_z=mean_z,
            estimate=estimate,
            update=update,
            feature_means=self._biases.init(),
            dense_block=self._small.init(),
        )

    def _rotate(
        self, state: EigenbasisMetricState, packed: Packed, is_back: bool = False
    ) -> Packed:
        if not jax.tree.leaves(state.bases):
            return packed
        pairs = zip(self._packing.stacks(packed), state.bases, strict=True)
        return self._packing.from_stacks([bases.rotated(*pair, is_back) for pair in pairs])

    def _eliminated(self, state: EigenbasisMetricState, gradient: Packed) -> Packed:
        centred = self._biases.centred(state.feature_means, gradient)
        return self._small.eliminated(state.dense_block, centred)

    def _substituted(
        self, state: EigenbasisMetricState, step: Packed, is_inverse: bool = False
    ) -> Packed:
        step = self._small.substituted(state.dense_block, step, is_inverse)
        return self._biases.compensated(state.feature_means, step, -1 if is_inverse else 1)

    def _diagonal(self, state: EigenbasisMetricState) -> Packed:
        metric = self._floors.metric(state.floors, state.mean_square)
        return metric if self._penalty is None else self._penalty.tie(metric)

    def _decrement(self, state: EigenbasisMetricState, now: Iterate) -> jax.Array:
        mapping = state.estimate
        if self._penalty is not None:
            own = self._eliminated(state, now.mapping)
            mapping = jax.tree.map(lambda x, y: jnp.where(x == 0, 0, y), now.mapping, own)
        return trees.inner(mapping, optax.tree.div(mapping, self._diagonal(state)))

    def precondition(
        self, state: EigenbasisMetricState, gradient: Packed, is_free: Packed | None
    ) -> Packed:
        """P·gradient. With `is_free`, the inverse is that of the metric on the free entries."""
        own = self._rotate(state, self._eliminated(state, gradient))
        own = optax.tree.div(
            own if is_free is None else optax.tree.mul(is_free, own), self._diagonal(state)
        )
        return self._substituted(state, self._rotate(state, own, is_back=True))

    def followed(self, state: EigenbasisMetricState, target: Packed, change: Packed) -> Packed:
        """`target`, with the unpenalised entries moved to offset this change of the others."""
        return trees.add(target, trees.subtract(self._substituted(state, change), change))

    def measure(
        self, state: EigenbasisMetricState, now: Iterate, pair: SecantPair
    ) -> tuple[EigenbasisMetricState, Norms]:
        estimate = self._rotate(state, self._eliminated(state, now.estimate))
        y, metric = trees.subtract(estimate, state.estimate), self._diagonal(state)
        if jax.tree.leaves(state.bases):  # This spares rotating s.
            s = trees.scale(fraction_applied(pair, state.update, state.estimate), state.update)
        else:
            s = self._substituted(state, pair.s, is_inverse=True)
        state = state._replace(estimate=estimate)
        of_s = trees.inner(s, optax.tree.mul(s, metric))
        noise = y if self._penalty is None else where_moving(pair, y)
        of_y = trees.inner(noise, optax.tree.div(noise, metric))
        return state, Norms(self._decrement(state, now), of_s, of_y, y)

    def accumulate(
        self,
        state: EigenbasisMetricState,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> EigenbasisMetricState:
        y = self._small.replaced(norms.transformed_y, 0)
        z, mean_z = centred_z(state.mean_z, y, pair.s_dot_y, is_usable)
        memory = self._sizes.period + constants.EXTRA_PAIRS
        # Weights rise with time, so that the pairs of a poor start soon fade.
        rate = jnp.where(is_usable, jnp.maximum(2 / (num_pairs + 1), 1 / memory), 0)
        mean_square = trees.blend(state.mean_square, optax.tree.mul(z, z), rate)

        stacks, slow_rate = self._packing.stacks(z), 1 - (1 - rate) ** constants.SCATTER_EVERY

        def observed(index: int, axis: int, basis: Basis, old: Any) -> Any:
            if not isinstance(basis, ThinBasis):
                return bases.scattered(old, stacks[index], axis, slow_rate)
            vectors = pair.s, pair.y, now.point, now.estimate
            own = tuple(self._packing.stacks(each)[index] for each in vectors)
            return trees.blend(
                old, bases.touched_share(own, axis, self._packing.epsilon, old), slow_rate
            )

        def slow_statistics() -> tuple[Floors, ByAxis]:
            floors = self._floors.tested_for_rounding(
                state.floors, accepted_gradient, pair.y, num_pairs
            )
            return floors, _map_axes(observed, state.bases, slow)

        # What changes slowly takes only some of the pairs.
        is_due = ~now.ends_epoch & (now.step_in_epoch % constants.SCATTER_EVERY == 1)
        is_due = is_usable & (is_due | (now.step_in_epoch == 1) | (num_pairs == 1))
        slow = _map_axes(_slow_statistic, state.bases, state.scatters)
        floors, slow = only_if(is_due, slow_statistics, (state.floors, slow))

        def merged(index: int, axis: int, basis: Basis, scatter: Any, new: Any) -> Any:
            if not isinstance(basis, ThinBasis):
                return basis, new
            basis = basis._replace(touched_share=new)
            # A pair of a vector adds only one direction, so a thin basis needs them all.
            return basis, only_if(
                is_usable & bases.is_dense(basis).any(),
                lambda: bases.scattered(scatter, stacks[index], axis, rate),
                scatter,
            )

        own, scatters = _unzipped(_map_axes(merged, state.bases, state.scatters, slow))
        arguments = now, pair, is_usable, num_pairs, accepted_gradient
        return state._replace(
            bases=own,
            scatters=scatters,
            mean_square=self._small.kept(mean_square, state.mean_square),
            floors=floors,
            mean_z=mean_z,
            feature_means=self._biases.accumulate(state.feature_means, pair, is_usable, rate),
            dense_block=self._small.accumulate(state.dense_block, *arguments),
        )

    def _with_new_coordinates(
        self, state: EigenbasisMetricState, now: Iterate, epoch: Epoch
    ) -> EigenbasisMetricState:
        """The three vectors are left in the old coordinates."""
        squares = self._packing.stacks(state.mean_square)

        def advanced(index: int, axis: int, basis: Basis, scatter: Any) -> Any:
            basis, scatter, squares[index] = bases.advanced(basis, scatter, squares[index], axis)
            return basis, scatter

        own, scatters = _unzipped(_map_axes(advanced, state.bases, state.scatters))
        mean_square, block = self._packing.from_stacks(squares), state.dense_block
        is_penalised = None if self._penalty is None else self._penalty.is_penalised(now.point)
        if block is not None:
            block, mean_square = self._small.refactorise(
                block, now, epoch, mean_square, is_penalised
            )
        exceptions = [self._floors.may_be_rounding(state.floors), *filter(None, [is_penalised])]
        means = self._biases.refactorise(state.feature_means, exceptions)
        return state._replace(
            bases=own,
            scatters=scatters,
            mean_square=mean_square,
            feature_means=means,
            dense_block=block,
        )

    def refactorise(
        self, state: EigenbasisMetricState, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[EigenbasisMetricState, jax.Array]:
        mean_z, update = self._rotate_together(state, (state.mean_z, state.update), is_back=True)
        mean_z = self._biases.centred(state.feature_means, mean_z, sign=-1)
        update = self._substituted(state, update)
        state = self._with_new_coordinates(state, now, epoch)
        vectors = (
            self._biases.centred(state.feature_means, mean_z),
            self._eliminated(state, now.estimate),
            self._substituted(state, update, is_inverse=True),
        )
        mean_z, estimate, update = self._rotate_together(state, vectors)
        gradient = epoch.gradient if self._penalty is None else now.mapping
        gradient, y = (self._biases.centred(state.feature_means, x) for x in (gradient, epoch.y))
        floors = self._floors.refactorise(
            state.floors, now.point, Epoch(gradient, epoch.s, y), state.mean_square
        )
        state = state._replace(floors=floors, mean_z=mean_z, estimate=estimate, update=update)
        return state, self._decrement(state, now)

    def _rotate_together(
        self, state: EigenbasisMetricState, vectors: tuple[Packed, ...], is_back: bool = False
    ) -> list[Packed]:
        """All in one product, which compiles once."""
        together = jax.tree.map(lambda *each: jnp.stack(each), *vectors)
        together = jax.vmap(lambda each: self._rotate(state, each, is_back))(together)
        return [jax.tree.map(itemgetter(index), together) for index in range(len(vectors))]

    def update(
        self,
        state: EigenbasisMetricState,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        step: Coefficients,
    ) -> tuple[EigenbasisMetricState, Packed]:
        metric = self._diagonal(state)
        direction = optax.tree.div(step.gradient_ahead(state.estimate, norms.transformed_y), metric)
        update = step.next_update(state.update, direction)
        if self._penalty is None:
            own = self._rotate(state, update, is_back=True)
            return state._replace(update=update), self._substituted(state, own)
        preconditioner = jax.tree.map(jnp.reciprocal, metric)
        update, target = proximal_update(self._penalty, now.point, update, step, preconditioner)
        return state._replace(update=update), self.followed(state, target, update)
