"""A metric per leaf, with one factor for each axis, for many params."""

import dataclasses
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.layout import from_real, real_shape, to_real
from optax_adaspider._core.trees import Tree
from optax_adaspider.steps.metrics.form import Epoch, Sample, Tally, product

# Between whitening (½), which is safe, and Newton's (1), which trusts the Kronecker form too far.
_POWER = 0.75
# Relative to a factor's mean eigenvalue, and to the largest leaf's mean z².
_DAMPING, _LEAF_DAMPING = 5e-3, 1e-6
_OUTSIZED = 10.0

# For each leaf, for each axis, a matrix or a diagonal.
Factors: TypeAlias = tuple[tuple[jax.Array, ...], ...]


def _axes(leaf: jax.Array) -> tuple[int, ...]:
    return tuple(size for size in real_shape(leaf) if size != 1) or (1,)


def _as_tensor(leaf: jax.Array) -> jax.Array:
    return to_real(leaf, trees.real_dtype(leaf)).reshape(_axes(leaf))


def _scatter_along(tensor: jax.Array, axis: int, is_diagonal: bool) -> jax.Array:
    others = tuple(other for other in range(tensor.ndim) if other != axis)
    if is_diagonal:
        return jnp.sum(tensor**2, others)
    return jnp.tensordot(tensor, tensor, (others, others), precision="highest")


def _times_along(tensor: jax.Array, axis: int, factor: jax.Array) -> jax.Array:
    if factor.ndim == 1:
        return tensor * jnp.expand_dims(factor, [a for a in range(tensor.ndim) if a != axis])
    if axis == 0:
        return jnp.tensordot(factor, tensor, 1, precision="highest")
    return jnp.moveaxis(product(jnp.moveaxis(tensor, axis, -1), factor), -1, axis)


def _diagonal(scatter: jax.Array) -> jax.Array:
    return scatter if scatter.ndim == 1 else jnp.diag(scatter)


def _damped_spectrum(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    values = jnp.maximum(values, 0) + _DAMPING
    return values, vectors, product(vectors * (values**-_POWER)[None], vectors.T)


@jax.custom_jvp
def _damped_power(matrix: jax.Array) -> jax.Array:
    return _damped_spectrum(matrix)[2]


@_damped_power.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """By divided differences, because `eigh` has no derivative where eigenvalues coincide."""
    values, vectors, power = _damped_spectrum(*primals)
    left, right = values[:, None], values[None]
    is_close = jnp.abs(left - right) < jnp.finfo(values.dtype).eps ** (1 / 3) * left
    secants = (left**-_POWER - right**-_POWER) / jnp.where(is_close, 1, left - right)
    slopes = jnp.where(is_close, -_POWER * ((left + right) / 2) ** (-_POWER - 1), secants)
    rotated = product(vectors.T, product(*tangents, vectors))
    return power, product(vectors, product(slopes * rotated, vectors.T))


def _inverse_power(scatter: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A factor of the inverse metric, and the share of the trace that outsized columns leave."""
    diagonal = _diagonal(scatter)
    # The median of the entries above zero.
    outsized = _OUTSIZED * jnp.sort(diagonal)[-1 - jnp.maximum(jnp.sum(diagonal > 0) - 1, 0) // 2]
    # A column in large units is divided out whole, or it would set the damping for all.
    excess = jnp.maximum(trees.safe_divide(diagonal, outsized), 1)
    level = jnp.mean(diagonal / excess)
    if scatter.ndim == 1:
        factor = (trees.safe_divide(diagonal / excess, level) + _DAMPING) ** -_POWER / excess
    else:
        unit = jax.lax.rsqrt(excess)
        relative = trees.safe_divide(unit[:, None] * scatter * unit[None], level)
        factor = unit[:, None] * _damped_power(relative) * unit[None]
    return factor, trees.safe_divide(level, jnp.mean(diagonal))


@dataclasses.dataclass(frozen=True)
class KroneckerForm:
    max_factor_size: int
    is_near_hessian = False

    def init(self, params: Tree) -> tuple[Factors, Factors]:
        def identity(size: int, dtype: jnp.dtype) -> jax.Array:
            is_long = size > self.max_factor_size
            return jnp.ones(size, dtype) if is_long else jnp.eye(size, dtype=dtype)

        factors = tuple(
            tuple(identity(size, trees.real_dtype(leaf)) for size in _axes(leaf))
            for leaf in jax.tree.leaves(params)
        )
        return jax.tree.map(jnp.zeros_like, factors), factors

    def memory(self, period: jax.Array) -> jax.Array:
        return 2 * period + 8

    def absorb(self, statistics: Factors, sample: Sample, keep: jax.Array) -> Factors:
        return tuple(
            tuple(
                keep.astype(old.dtype) * old + _scatter_along(tensor, axis, old.ndim == 1)
                for axis, old in enumerate(scatters)
            )
            for scatters, tensor in zip(
                statistics, map(_as_tensor, jax.tree.leaves(sample.z)), strict=True
            )
        )

    def rebuild(self, statistics: Factors, factors: Factors, tally: Tally, epoch: Epoch) -> Factors:
        shapes, energies = [], []
        for scatters in statistics:
            shape, shares = zip(*map(_inverse_power, scatters), strict=True)
            entries = math.prod(len(scatter) for scatter in scatters)
            shapes.append(shape)
            energies.append(jnp.sum(_diagonal(scatters[0])) / entries * math.prod(shares))
        largest = jnp.max(jnp.array(energies))
        scales = (
            (trees.safe_divide(each, largest) + _LEAF_DAMPING) ** -_POWER for each in energies
        )
        return tuple(
            (scale.astype(first.dtype) * first, *others)
            for scale, (first, *others) in zip(scales, shapes, strict=True)
        )

    def solve(self, factors: Factors, tree: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(tree)

        def solved(leaf: jax.Array, own: tuple[jax.Array, ...]) -> jax.Array:
            tensor = _as_tensor(leaf)
            for axis, factor in enumerate(own):
                tensor = _times_along(tensor, axis, factor)
            return from_real(tensor, leaf)

        return jax.tree.unflatten(structure, map(solved, leaves, factors))
