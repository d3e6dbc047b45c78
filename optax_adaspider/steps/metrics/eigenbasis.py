"""The metric for many params: the mean of z², in the eigenbasis of z's Kronecker factors."""

import string
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import one_at_a_time, only_if
from optax_adaspider._core.layout import contract
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.diagonal import proximal_update, where_moving
from optax_adaspider.steps.metrics.interface import (
    Coefficients,
    Epoch,
    Iterate,
    Norms,
    SecantPair,
    Sizes,
    centred_z,
    damping_floor,
    fraction_applied,
)

# For each stack of leaves and each axis, a stack of matrices; None stands for the identity.
ByAxis: TypeAlias = tuple[tuple[jax.Array | None, ...], ...]


class EigenbasisState(NamedTuple):
    """All but the bases are in the bases' coordinates.

    Attributes:
        bases: orthogonal matrices.
        scatters: the means of Z·Zᵀ along each axis.
        mean_square: each entry's mean z². The metric is 1 + mean_square/floor.
        inverse_floor: zero until the first refactorisation.
        mean_z, estimate, update: the running mean of z, and the last v and u.
    """

    bases: ByAxis
    scatters: ByAxis
    mean_square: Packed
    inverse_floor: jax.Array
    mean_z: Packed
    estimate: Packed
    update: Packed


def _letters(stack: jax.Array, axis: int) -> tuple[str, str]:
    """For `einsum`: the stack, and the stack with Z in place of a leaf's axis."""
    letters = string.ascii_lowercase[: stack.ndim]
    return letters, letters.replace(letters[axis + 1], "Z")


def _rotated(stack: jax.Array, bases: tuple[jax.Array | None, ...], is_back: bool) -> jax.Array:
    for axis, basis in enumerate(bases):
        if basis is not None:
            old, new = _letters(stack, axis)
            matrix = f"aZ{old[axis + 1]}" if is_back else f"a{old[axis + 1]}Z"
            operands = (basis, stack) if axis == 0 else (stack, basis)
            inputs = f"{matrix},{old}" if axis == 0 else f"{old},{matrix}"
            stack = contract(f"{inputs}->{new}", *operands, like=stack)
    return stack


def _scatter(stack: jax.Array, axis: int) -> jax.Array:
    old, new = _letters(stack, axis)
    return contract(f"{old},{new}->a{old[axis + 1]}Z", stack, stack)


def _qr_step(scatter: jax.Array) -> jax.Array:
    """One step of the QR algorithm. Unlike eigenvectors, it is smooth where eigenvalues meet."""
    shift = constants.QR_SHIFT * jnp.eye(len(scatter), dtype=scatter.dtype)
    # No entry of a scatter exceeds the largest on its diagonal.
    return jnp.linalg.qr(trees.safe_divide(scatter, jnp.max(scatter)) + shift)[0]


class EigenbasisMetric:
    """The eigenbasis metric. Padding stays zero, because a QR step keeps diagonal blocks apart."""

    constants, is_factorised, is_near_hessian = constants.EIGENBASIS, True, False

    def __init__(
        self, packing: Packing, sizes: Sizes, penalty: PackedPenalty | None, longest_basis: int
    ) -> None:
        self._packing, self._sizes, self._penalty = packing, sizes, penalty
        self._longest_basis = longest_basis

    def init(self) -> EigenbasisState:
        def identities(stack: jax.Array) -> tuple[jax.Array | None, ...]:
            return tuple(
                jnp.tile(jnp.eye(size, dtype=stack.dtype), (len(stack), 1, 1))
                if 0 < size <= self._longest_basis and stack.size
                else None
                for size in stack.shape[1:]
            )

        mean_square, *vectors = (self._packing.zeros() for _ in range(4))
        bases = tuple(map(identities, self._packing.stacks(mean_square)))
        no_floor = jnp.zeros((), self._packing.dtype)
        return EigenbasisState(bases, trees.wide_zeros(bases), mean_square, no_floor, *vectors)

    def _rotate(self, packed: Packed, bases: ByAxis, is_back: bool = False) -> Packed:
        if not jax.tree.leaves(bases):
            return packed
        pairs = zip(self._packing.stacks(packed), bases, strict=True)
        return self._packing.from_stacks([_rotated(*pair, is_back) for pair in pairs])

    def _diagonal(self, state: EigenbasisState) -> Packed:
        metric = jax.tree.map(lambda x: 1 + x, trees.scale(state.inverse_floor, state.mean_square))
        return metric if self._penalty is None else self._penalty.tie(metric)

    def _decrement(self, state: EigenbasisState, now: Iterate) -> jax.Array:
        mapping = state.estimate if self._penalty is None else now.mapping
        return trees.inner(mapping, optax.tree.div(mapping, self._diagonal(state)))

    def measure(
        self, state: EigenbasisState, now: Iterate, pair: SecantPair
    ) -> tuple[EigenbasisState, Norms]:
        estimate, metric = self._rotate(now.estimate, state.bases), self._diagonal(state)
        y, s = trees.subtract(estimate, state.estimate), pair.s
        if jax.tree.leaves(state.bases):  # This spares rotating s.
            s = trees.scale(fraction_applied(pair, state.update, state.estimate), state.update)
        state = state._replace(estimate=estimate)
        of_s = trees.inner(s, optax.tree.mul(s, metric))
        noise = y if self._penalty is None else where_moving(pair, y)
        of_y = trees.inner(noise, optax.tree.div(noise, metric))
        return state, Norms(self._decrement(state, now), of_s, of_y, y)

    def accumulate(
        self,
        state: EigenbasisState,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        is_usable: jax.Array,
        num_pairs: jax.Array,
        accepted_gradient: Packed,
    ) -> EigenbasisState:
        z, mean_z = centred_z(state.mean_z, norms.transformed_y, pair.s_dot_y, is_usable)
        memory = self._sizes.period + constants.EXTRA_PAIRS
        # Weights rise with time, so that the pairs of a poor start soon fade.
        rate = jnp.where(is_usable, jnp.maximum(2 / (num_pairs + 1), 1 / memory), 0)

        def scattered() -> ByAxis:
            new = tuple(
                tuple(
                    None if old is None else _scatter(stack, axis) for axis, old in enumerate(own)
                )
                for stack, own in zip(self._packing.stacks(z), state.scatters, strict=True)
            )
            return trees.blend(state.scatters, new, 1 - (1 - rate) ** constants.SCATTER_EVERY)

        is_due = is_usable & ~now.ends_epoch & (now.step_in_epoch % constants.SCATTER_EVERY == 1)
        is_due |= is_usable & (now.step_in_epoch == 1)
        return state._replace(
            scatters=only_if(is_due, scattered, state.scatters),
            mean_square=trees.blend(state.mean_square, optax.tree.mul(z, z), rate),
            mean_z=mean_z,
        )

    def refactorise(
        self, state: EigenbasisState, now: Iterate, epoch: Epoch, num_pairs: jax.Array
    ) -> tuple[EigenbasisState, jax.Array]:
        rotations = jax.tree.map(lambda stack: one_at_a_time(_qr_step, stack), state.scatters)
        squares = jax.tree.leaves(state.mean_square)
        overall_mean = sum(jnp.sum(x, dtype=num_pairs.dtype) for x in squares) / self._packing.size
        gradient = epoch.gradient if self._penalty is None else now.mapping
        identity_weight = (
            jnp.exp(-num_pairs / constants.IDENTITY_PAIRS) + jnp.finfo(num_pairs.dtype).eps ** 2
        )
        floor = damping_floor(gradient, now.point, self._sizes) + identity_weight * overall_mean
        mean_z, estimate, update = self._rotate_together(
            (state.mean_z, state.estimate, state.update), rotations
        )
        state = EigenbasisState(
            bases=jax.tree.map(product, state.bases, rotations),
            scatters=jax.tree.map(
                lambda s, t: product(t.mT, product(s, t)), state.scatters, rotations
            ),
            mean_square=self._rotate(state.mean_square, jax.tree.map(jnp.square, rotations)),
            inverse_floor=jnp.where(overall_mean > 0, trees.safe_divide(1.0, floor), 0),
            mean_z=mean_z,
            estimate=estimate,
            update=update,
        )
        return state, self._decrement(state, now)

    def _rotate_together(self, vectors: tuple[Packed, ...], rotations: ByAxis) -> list[Packed]:
        """All in one product, which compiles once."""
        together = jax.tree.map(lambda *each: jnp.stack(each), *vectors)
        together = jax.vmap(lambda each: self._rotate(each, rotations))(together)
        return [jax.tree.map(itemgetter(index), together) for index in range(len(vectors))]

    def update(
        self,
        state: EigenbasisState,
        now: Iterate,
        pair: SecantPair,
        norms: Norms,
        step: Coefficients,
    ) -> tuple[EigenbasisState, Packed]:
        metric = self._diagonal(state)
        direction = optax.tree.div(step.gradient_ahead(state.estimate, norms.transformed_y), metric)
        update = step.next_update(state.update, direction)
        if self._penalty is None:
            return state._replace(update=update), self._rotate(update, state.bases, is_back=True)
        preconditioner = jax.tree.map(jnp.reciprocal, metric)
        update, target = proximal_update(self._penalty, now.point, update, step, preconditioner)
        return state._replace(update=update), target
