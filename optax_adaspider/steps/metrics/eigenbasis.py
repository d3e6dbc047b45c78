"""The metric for many params: z's own mean square, in the eigenbasis of its Kronecker factors."""

import string
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.branching import one_at_a_time, only_if
from optax_adaspider._core.layout import contract
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider._core.trees import product
from optax_adaspider.penalties.packed import PackedPenalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.diagonal import proximal_move, where_moving
from optax_adaspider.steps.metrics.interface import (
    Epoch,
    Lesson,
    Move,
    Observation,
    Reading,
    Sizes,
    centred_z,
    damping_floor,
    share_taken,
)

# For each stack of leaves and each axis, a stack of matrices; None stands for the identity.
ByAxis: TypeAlias = tuple[tuple[jax.Array | None, ...], ...]


class EigenbasisState(NamedTuple):
    """All but the bases are in the bases' coordinates.

    Attributes:
        bases: orthogonal matrices.
        scatters: the means of Z·Zᵀ along each axis.
        energy: each entry's mean z². The metric is 1 + energy/floor.
        inverse_floor: zero until the first rebuild.
        mean_z, estimate, update: the running mean of z, and the last v and u.
    """

    bases: ByAxis
    scatters: ByAxis
    energy: Packed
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


def _turn(scatter: jax.Array) -> jax.Array:
    """One step of the QR algorithm. Unlike eigenvectors, it is smooth where eigenvalues meet."""
    shift = constants.TURN_SHIFT * jnp.eye(len(scatter), dtype=scatter.dtype)
    # No entry of a scatter exceeds the largest on its diagonal.
    return jnp.linalg.qr(trees.safe_divide(scatter, jnp.max(scatter)) + shift)[0]


class EigenbasisMetric:
    """Padding stays zero: a QR step keeps the blocks of a block-diagonal scatter apart."""

    pace, is_rebuilt, is_near_hessian = constants.EIGENBASIS_PACE, True, False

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

        energy, *vectors = (self._packing.zeros() for _ in range(4))
        bases = tuple(map(identities, self._packing.stacks(energy)))
        no_floor = jnp.zeros((), self._packing.dtype)
        return EigenbasisState(bases, trees.wide_zeros(bases), energy, no_floor, *vectors)

    def _rotate(self, packed: Packed, bases: ByAxis, is_back: bool = False) -> Packed:
        if not jax.tree.leaves(bases):
            return packed
        pairs = zip(self._packing.stacks(packed), bases, strict=True)
        return self._packing.from_stacks([_rotated(*pair, is_back) for pair in pairs])

    def _diagonal(self, state: EigenbasisState) -> Packed:
        metric = jax.tree.map(lambda x: 1 + x, trees.scale(state.inverse_floor, state.energy))
        return metric if self._penalty is None else self._penalty.tie(metric)

    def _size(self, state: EigenbasisState, seen: Observation) -> jax.Array:
        mapping = state.estimate if self._penalty is None else seen.mapping
        return trees.inner(mapping, trees.divide(mapping, self._diagonal(state)))

    def measure(self, state: EigenbasisState, seen: Observation) -> tuple[EigenbasisState, Reading]:
        estimate, metric = self._rotate(seen.estimate, state.bases), self._diagonal(state)
        change, s = trees.subtract(estimate, state.estimate), seen.s
        if jax.tree.leaves(state.bases):  # This spares rotating s.
            s = trees.scale(share_taken(seen, state.update, state.estimate), state.update)
        state = state._replace(estimate=estimate)
        s_in_metric = trees.inner(s, trees.multiply(s, metric))
        y = change if self._penalty is None else where_moving(seen, change)
        y_in_metric = trees.inner(y, trees.divide(y, metric))
        return state, Reading(self._size(state, seen), s_in_metric, y_in_metric, change)

    def learn(
        self, state: EigenbasisState, seen: Observation, reading: Reading, lesson: Lesson
    ) -> EigenbasisState:
        z, mean_z = centred_z(state.mean_z, reading.change, seen, lesson)
        memory = self._sizes.period + constants.EXTRA_PAIRS
        # Weights rise with time, so that the pairs of a poor start soon fade.
        rate = jnp.where(lesson.counts, jnp.maximum(2 / (lesson.learned + 1), 1 / memory), 0)

        def scattered() -> ByAxis:
            new = tuple(
                tuple(
                    None if old is None else _scatter(stack, axis) for axis, old in enumerate(own)
                )
                for stack, own in zip(self._packing.stacks(z), state.scatters, strict=True)
            )
            return trees.blend(state.scatters, new, 1 - (1 - rate) ** constants.SCATTER_EVERY)

        is_due = lesson.counts & lesson.goes_on & (lesson.age % constants.SCATTER_EVERY == 1)
        is_due |= lesson.counts & (lesson.age == 1)
        return state._replace(
            scatters=only_if(is_due, scattered, state.scatters),
            energy=trees.blend(state.energy, trees.multiply(z, z), rate),
            mean_z=mean_z,
        )

    def rebuild(
        self, state: EigenbasisState, seen: Observation, epoch: Epoch, pairs: jax.Array
    ) -> tuple[EigenbasisState, jax.Array]:
        turns = jax.tree.map(lambda stack: one_at_a_time(_turn, stack), state.scatters)
        energies = jax.tree.leaves(state.energy)
        mean_energy = sum(jnp.sum(x, dtype=pairs.dtype) for x in energies) / self._packing.size
        gradient = epoch.gradient if self._penalty is None else seen.mapping
        blindness = jnp.exp(-pairs / constants.BLIND_PAIRS) + jnp.finfo(pairs.dtype).eps ** 2
        floor = damping_floor(gradient, seen.point, self._sizes) + blindness * mean_energy
        state = EigenbasisState(
            bases=jax.tree.map(product, state.bases, turns),
            scatters=jax.tree.map(lambda s, t: product(t.mT, product(s, t)), state.scatters, turns),
            energy=self._rotate(state.energy, jax.tree.map(jnp.square, turns)),
            inverse_floor=jnp.where(mean_energy > 0, trees.safe_divide(1.0, floor), 0),
            **dict(zip(state._fields[4:], self._turned(state[4:], turns), strict=True)),
        )
        return state, self._size(state, seen)

    def _turned(self, vectors: tuple[Packed, ...], turns: ByAxis) -> list[Packed]:
        """All in one product, which compiles once."""
        together = jax.tree.map(lambda *each: jnp.stack(each), *vectors)
        together = jax.vmap(lambda each: self._rotate(each, turns))(together)
        return [jax.tree.map(itemgetter(index), together) for index in range(len(vectors))]

    def move(
        self, state: EigenbasisState, seen: Observation, reading: Reading, move: Move
    ) -> tuple[EigenbasisState, Packed]:
        metric = self._diagonal(state)
        descent = trees.divide(move.ahead(state.estimate, reading.change), metric)
        update = move.after(state.update, descent)
        if self._penalty is None:
            return state._replace(update=update), self._rotate(update, state.bases, is_back=True)
        gains = jax.tree.map(jnp.reciprocal, metric)
        update, target = proximal_move(self._penalty, seen.point, update, move, gains)
        return state._replace(update=update), target
