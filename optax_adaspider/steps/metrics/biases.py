"""Treats a bias as one more row of its kernel, which a Cholesky step eliminates first.

The kernel's part of a secant pair is regressed on the bias's. The coefficients are the features'
means, weighted by curvature, so taking them out is the same as centring the features. No basis is
needed for that, so it serves sparse features and penalised kernels too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from optax_adaspider._core import trees
from optax_adaspider._core.layout import resharded, with_spare_index
from optax_adaspider._core.leaf_roles import Layer
from optax_adaspider._core.packing import Packed, Packing
from optax_adaspider.steps.metrics.interface import SecantPair, centred_z, scaled_change


class FeatureMeans(NamedTuple):
    """For the kernels of one stack. `means` is `covariance / variance` at the last refactorisation.

    Attributes:
        covariance, variance: the mean products of the bias's z with the kernel's, and with itself.
        mean_z: the running mean of the bias's z.
    """

    means: jax.Array
    covariance: jax.Array
    variance: jax.Array
    mean_z: jax.Array


class _Kernels(NamedTuple):
    """`places` broadcasts against the stack, and finds each bias in the flat vector.

    It is out of range for padding, and for a member with no bias along these `output_axes`.
    """

    stack: int
    output_axes: tuple[int, ...]
    places: np.ndarray

    def biases_in(self, packed: Packed, missing: float = 0) -> jax.Array:
        return packed[0].at[self.places].get(mode="fill", fill_value=missing)

    def sum_over_outputs(self, products: jax.Array) -> jax.Array:
        return jnp.sum(products, self.output_axes, keepdims=True)

    def sum_over_inputs(self, products: jax.Array) -> jax.Array:
        others = [axis for axis in range(1, products.ndim) if axis not in self.output_axes]
        total = jnp.sum(products, others, keepdims=True)
        return resharded(total, total, PartitionSpec())


def _grouped(layers: list[Layer], packing: Packing) -> list[_Kernels]:
    groups: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}
    for layer in layers:
        (stack, row), own = packing.place_of(layer.kernel), packing.flat_indices(layer.bias)
        shape = packing.shapes[stack]
        axes = () if len(own) == 1 else (1 if layer.has_outputs_first else len(shape) - 1,)
        kept = [size if axis in (0, *axes) else 1 for axis, size in enumerate(shape)]
        places = groups.setdefault((stack, axes), np.full(kept, packing.flat_size))
        places.reshape(len(places), -1)[row, : len(own)] = own
    return [_Kernels(*key, places) for key, places in groups.items()]


class Biases:
    """The change of coordinates T that takes μ·(the bias's gradient) from a kernel's gradient."""

    def __init__(self, layers: list[Layer], packing: Packing) -> None:
        self._packing, self._groups = packing, _grouped(layers, packing)

    def init(self) -> tuple[FeatureMeans, ...]:
        stacks = self._packing.stacks(self._packing.zeros())

        def zeros(group: _Kernels) -> FeatureMeans:
            bias = jnp.zeros(group.places.shape, self._packing.dtype)
            likes = *map(group.sum_over_outputs, (stacks[group.stack],) * 2 + (bias,)), bias
            return FeatureMeans(*(jnp.zeros_like(each, bias.dtype) for each in likes))

        return tuple(map(zeros, self._groups))

    def centred(self, state: tuple[FeatureMeans, ...], gradient: Packed, sign: int = 1) -> Packed:
        """T·gradient, or with `sign=-1` its inverse."""
        if not self._groups:
            return gradient
        stacks = self._packing.stacks(gradient)
        for group, own in zip(self._groups, state, strict=True):
            shared = sign * own.means * group.biases_in(gradient)
            stacks[group.stack] -= shared.astype(stacks[group.stack].dtype)
        return self._packing.from_stacks(stacks)

    def compensated(self, state: tuple[FeatureMeans, ...], step: Packed, sign: int = 1) -> Packed:
        """Tᵀ·step, in which each bias offsets its kernel's step; with `sign=-1` its inverse."""
        flat, stacks = step[0], self._packing.stacks(step)
        for group, own in zip(self._groups, state, strict=True):
            shift = group.sum_over_inputs(own.means * stacks[group.stack])
            places, values = with_spare_index(group.places, -sign * shift, len(flat))
            flat = flat.at[places].add(values, mode="drop")
        return flat, *step[1:]

    def accumulate(
        self,
        state: tuple[FeatureMeans, ...],
        pair: SecantPair,
        is_usable: jax.Array,
        rate: jax.Array,
    ) -> tuple[FeatureMeans, ...]:
        """Centring one factor of each product is enough to take out the direction of travel."""

        def updated(group: _Kernels, own: FeatureMeans) -> FeatureMeans:
            y = self._packing.stacks(pair.y)[group.stack], group.biases_in(pair.y)
            (z,), (mean_z,) = centred_z((own.mean_z,), y[1:], pair.s_dot_y, is_usable)
            changes = scaled_change(y, pair.s_dot_y, is_usable)
            products = tuple(group.sum_over_outputs(change * z) for change in changes)
            covariance, variance = trees.blend((own.covariance, own.variance), products, rate)
            return FeatureMeans(own.means, covariance, variance, mean_z)

        return tuple(map(updated, self._groups, state))

    def refactorise(
        self, state: tuple[FeatureMeans, ...], exceptions: list[Packed]
    ) -> tuple[FeatureMeans, ...]:
        """A bias that is marked in any of `exceptions` is not eliminated.

        A penalised one's proximal map must not see the kernel. And if its gradient is only
        rounding, as before BatchNorm, the regression's coefficients are huge.
        """

        def updated(group: _Kernels, own: FeatureMeans) -> FeatureMeans:
            is_used = own.variance > 0
            for marks in exceptions:
                is_used &= group.sum_over_outputs(group.biases_in(marks)) == 0
            means = trees.safe_divide(own.covariance, own.variance)
            return own._replace(means=jnp.where(is_used & jnp.isfinite(means), means, 0))

        return tuple(map(updated, self._groups, state))
