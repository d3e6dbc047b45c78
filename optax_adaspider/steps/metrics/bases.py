"""An orthogonal basis for one axis of a stack of leaves, which follows the eigenvectors of Z·Zᵀ.

A short axis has a full matrix. A long one has a thin basis: only its leading directions are
learned, and the rest of the standard basis is turned no further than it takes to make room.
"""

import string
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from optax_adaspider._core import trees
from optax_adaspider._core.branching import one_at_a_time, only_if
from optax_adaspider._core.layout import contract, explicit_spec, resharded
from optax_adaspider._core.trees import product
from optax_adaspider.steps import constants

# A median needs a sort, so the test for a table reads at most this many entries of the axis.
_SAMPLE = 256


class ThinBasis(NamedTuple):
    """For each member, Q = I − W·K·Wᵀ: a product of r reflections, whose first r columns are I − W.

    Attributes:
        vectors, mixing: W and K. W is zero for an axis that indexes a table.
        touched_share: the running share of the axis's entries that a batch touches.
        is_used: W is not zero.
    """

    vectors: jax.Array
    mixing: jax.Array
    touched_share: jax.Array
    is_used: jax.Array


# None stands for the standard basis.
Basis: TypeAlias = jax.Array | ThinBasis | None


def init(stack: jax.Array, axis: int, limit: int) -> tuple[Basis, jax.Array | None]:
    """The basis and its scatter matrix, each of at most `limit`² numbers for a member."""
    count, size = len(stack), stack.shape[axis + 1]
    if not stack.size:
        return None, None
    if size <= min(limit, constants.LONGEST_FULL_BASIS):
        identities = jnp.tile(jnp.eye(size, dtype=stack.dtype), (count, 1, 1))
        return identities, jnp.zeros_like(identities)
    if not (rank := min(constants.THIN_RANK, limit**2 // size)):
        return None, None
    shapes = (count, size, rank), (count, rank, rank), (count,)
    vectors, mixing, share = (jnp.zeros(shape, stack.dtype) for shape in shapes)
    return ThinBasis(vectors, mixing, share, jnp.zeros(count, bool)), jnp.zeros_like(vectors)


def _letters(stack: jax.Array, axis: int) -> tuple[str, str]:
    """For `einsum`: the stack, and the stack with Z in place of a leaf's axis."""
    letters = string.ascii_lowercase[: stack.ndim]
    return letters, letters.replace(letters[axis + 1], "Z")


def along(
    stack: jax.Array, axis: int, matrix: jax.Array, is_back: bool, like: jax.Array | None
) -> jax.Array:
    """Multiplies this axis by matrixᵀ, or with `is_back` by the matrix; sharded as `like`."""
    old, new = _letters(stack, axis)
    own = f"aZ{old[axis + 1]}" if is_back else f"a{old[axis + 1]}Z"
    operands = (matrix, stack) if axis == 0 else (stack, matrix)
    inputs = f"{own},{old}" if axis == 0 else f"{old},{own}"
    return contract(f"{inputs}->{new}", *operands, like=like)


def _reflected(stack: jax.Array, axis: int, basis: ThinBasis, is_back: bool) -> jax.Array:
    weights = along(stack, axis, basis.vectors, False, None)
    weights = along(weights, axis, basis.mixing, is_back, None)
    return stack - along(weights, axis, basis.vectors, True, stack)


def rotated(stack: jax.Array, bases: tuple[Basis, ...], is_back: bool = False) -> jax.Array:
    """The stack in its bases' coordinates, or with `is_back` out of them."""
    for axis, basis in enumerate(bases):
        stack = _rotated_axis(stack, axis, basis, is_back)
    return stack


def _rotated_axis(stack: jax.Array, axis: int, basis: Basis, is_back: bool) -> jax.Array:
    if isinstance(basis, ThinBasis):
        return only_if(basis.is_used.any(), lambda: _reflected(stack, axis, basis, is_back), stack)
    return stack if basis is None else along(stack, axis, basis, is_back, stack)


def _leading(like: jax.Array) -> jax.Array:
    """The first r columns of the identity, for each member of `like`."""
    return jnp.broadcast_to(jnp.eye(like.shape[1], like.shape[2], dtype=like.dtype), like.shape)


def scattered(scatter: Any, z: jax.Array, axis: int, rate: jax.Array) -> Any:
    """The running mean of Z·Zᵀ, or of as many of its leading columns as `scatter` has."""
    if scatter is None:
        return None
    leading, (_, size, rank) = z, scatter.shape
    if rank < size and explicit_spec(z) is None:
        leading = jax.lax.slice_in_dim(z, 0, rank, axis=axis + 1)
    elif rank < size:  # An explicit mesh cannot slice a sharded axis.
        leading = along(z, axis, _leading(scatter), False, None)
    old, new = _letters(z, axis)
    return trees.blend(scatter, contract(f"{old},{new}->a{old[axis + 1]}Z", z, leading), rate)


def is_dense(basis: ThinBasis) -> jax.Array:
    """For each member, whether the axis holds dense features, and so does not index a table."""
    return basis.touched_share > constants.TABLE_SHARE


def touched_share(
    stacks: tuple[jax.Array, ...], axis: int, epsilon: float, otherwise: jax.Array
) -> jax.Array:
    """The share of the axis on which y is not what an L2 penalty alone would give.

    `stacks` holds s, y, the params and the estimate. The median curvature stands for the penalty's,
    which it is if most of the axis is untouched. An entry that has hardly moved is left out.
    """
    s, y, point, estimate = jax.lax.stop_gradient(stacks)
    others, stride = (
        [x for x in range(1, s.ndim) if x != axis + 1],
        -(-s.shape[axis + 1] // _SAMPLE),
    )

    def sampled(products: jax.Array) -> jax.Array:
        sums = jnp.sum(products, others)
        return resharded(sums, sums, PartitionSpec())[:, ::stride]

    ss, sy, yy = sampled(s * s), sampled(s * y), sampled(y * y)
    has_moved = ss > epsilon * sampled(point**2)
    shared = jnp.nanmedian(jnp.where(has_moved, sy / ss, jnp.nan), axis=1, keepdims=True)
    allowed = (constants.TOUCH_MARGIN * shared) ** 2 * ss
    allowed += (constants.ROUNDINGS * epsilon) ** 2 * sampled(estimate**2)
    is_touched = has_moved & (yy - 2 * shared * sy + shared**2 * ss > allowed)
    touched, moved = (jnp.sum(each, 1, s.dtype) for each in (is_touched, has_moved))
    return trees.safe_divide(touched, moved, otherwise)


def _qr_step(scatter: jax.Array) -> jax.Array:
    """One step of the QR algorithm. Unlike eigenvectors, it is smooth where eigenvalues meet."""
    shift = constants.QR_SHIFT * jnp.eye(len(scatter), dtype=scatter.dtype)
    # No entry of a scatter exceeds the largest on its diagonal.
    return jnp.linalg.qr(trees.safe_divide(scatter, jnp.max(scatter)) + shift)[0]


def _reflections(columns: jax.Array) -> jax.Array:
    """W above K, for the basis whose leading directions span these columns of unit length.

    Cosines fill in the directions that the columns lack. They also keep a column from lying along
    an axis, so the signs that a QR factorisation chooses always make K well conditioned.
    """
    size, rank = columns.shape
    middles = (jnp.arange(size, dtype=columns.dtype) + 0.5) * (np.pi / size)
    cosines = jnp.cos(jnp.outer(middles, jnp.arange(rank, dtype=columns.dtype))) / size**0.5
    directions = jnp.linalg.qr(columns + constants.QR_SHIFT * cosines)[0]
    vectors = jnp.eye(size, rank, dtype=columns.dtype) - directions
    return jnp.concatenate([vectors, jnp.linalg.inv(vectors[:rank].T)])


def spanning(basis: ThinBasis, columns: jax.Array) -> ThinBasis:
    """The basis whose leading directions span these columns, or for a table the standard one."""
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1, keepdims=True))
    columns = trees.safe_divide(columns, largest)
    lengths = trees.safe_sqrt(jnp.sum(columns**2, axis=1, keepdims=True))
    joined = one_at_a_time(_reflections, trees.safe_divide(columns, lengths))
    is_used = is_dense(basis) & jnp.all(jnp.isfinite(joined), axis=(1, 2))
    vectors, mixing = jnp.split(jnp.where(is_used[:, None, None], joined, 0), [columns.shape[1]], 1)
    return ThinBasis(vectors, mixing, basis.touched_share, is_used)


def _advanced_thin(
    old: ThinBasis, scatter: jax.Array, mean_square: jax.Array, axis: int
) -> tuple[ThinBasis, jax.Array, jax.Array]:
    """One step of orthogonal iteration. Exchanges among the trailing directions are neglected."""
    new, leading = spanning(old, _reflected(scatter, 0, old, True)), _leading(scatter)
    new_in_old = _reflected(leading - new.vectors, 0, old, False)
    old_in_new = _reflected(leading - old.vectors, 0, new, False)
    is_trailing = 1 - jnp.sum(leading, axis=2, keepdims=True)
    spilled = is_trailing * old_in_new**2
    kept = jnp.maximum(is_trailing - jnp.sum(spilled, axis=2, keepdims=True), 0)
    shape = [size if each in (0, axis + 1) else 1 for each, size in enumerate(mean_square.shape)]
    sources = jnp.concatenate([new_in_old**2, leading], axis=2)
    moved = along(mean_square, axis, sources, False, None)
    moved = along(moved, axis, jnp.concatenate([leading, spilled], axis=2), True, mean_square)
    eigenvalues = jnp.abs(jnp.sum(new_in_old * scatter, axis=1, keepdims=True))
    return new, leading * eigenvalues, kept.reshape(shape) * mean_square + moved


def advanced(
    basis: Basis, scatter: jax.Array, mean_square: jax.Array, axis: int
) -> tuple[Basis, jax.Array, jax.Array]:
    """Turns the basis towards the scatter's eigenvectors, and takes the statistics along."""
    if basis is None:
        return basis, scatter, mean_square
    if isinstance(basis, ThinBasis):
        return only_if(
            jnp.any(basis.is_used | is_dense(basis)),
            lambda: _advanced_thin(basis, scatter, mean_square, axis),
            (basis, scatter, mean_square),
        )
    turn = one_at_a_time(_qr_step, scatter)
    mean_square = along(mean_square, axis, turn**2, False, mean_square)
    return product(basis, turn), product(turn.mT, product(scatter, turn)), mean_square
