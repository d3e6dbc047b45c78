"""Coordinates in which a Hessian is near the identity, so that no measure depends on units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.hessians import Operator

# A singular value is not reliable below this many rounding errors of the largest.
_FLOOR_ROUNDINGS = 16
# Each round about halves the orders of magnitude by which the units are wrong.
_BALANCING_ROUNDS, _PROBES = 24, 4


class Whitening(NamedTuple):
    """`left`·A·`right` is the identity, as far as A's rounding allows."""

    left: jax.Array
    right: jax.Array


def whitening_of(matrix: jax.Array, is_symmetric: bool) -> Whitening:
    """Whitens by an SVD. The matrix is first scaled to a unit diagonal, to keep its precision."""
    unit = jax.lax.rsqrt(jnp.where(jnp.diag(matrix) == 0, 1, jnp.abs(jnp.diag(matrix))))
    scaled = unit[:, None] * matrix * unit[None]
    outputs, values, inputs = jnp.linalg.svd(scaled, hermitian=is_symmetric)
    floor = _FLOOR_ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.maximum(values[0], 1)
    gains = jax.lax.rsqrt(jnp.maximum(values, floor))[:, None] * unit[None]
    return Whitening(gains * outputs.T, (gains * inputs).T)


def balancing_units(operator: Operator, like: jax.Array) -> jax.Array:
    """A diagonal D such that the rows of D·A·D have equal norms, from products with A alone."""

    def balanced(unit: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        probes = unit[None] * jax.random.normal(key, (_PROBES, len(like)), like.dtype)
        norms = jnp.mean(jnp.abs(unit[None] * jax.vmap(operator)(probes)), axis=0)
        unit *= jnp.sqrt(trees.safe_divide(1.0, norms, 1.0))
        return unit, unit

    keys = jax.random.split(jax.random.key(0), _BALANCING_ROUNDS)
    units = jax.lax.scan(balanced, jnp.ones_like(like), keys)[1]
    # The last rounds differ only by their probes' noise.
    return jnp.exp(jnp.mean(jnp.log(units[_BALANCING_ROUNDS // 2 :]), axis=0))
