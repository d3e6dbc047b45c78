"""A loss's Hessian and the spread of its rows' gradients, one chunk of rows at a time.

The stopping distance and the linear solves rest on these. What follows the compiled sums takes
NumPy arrays as well as traced ones, so that on the host it runs in float64 and compiles nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module
from optax_adaspider._core.compile import DENSE_ROWS, QUICK_BUILD, filtered_jit, is_little_work
from optax_adaspider._core.hessians import OTHER_SCALE, first_that_traces, hessian_times
from optax_adaspider._core.layout import from_vector, resharded, to_host, to_vector
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.trees import Tree, product
from optax_adaspider._core.validation import is_traced
from optax_adaspider.data.rows import count_rows, is_indivisible, is_ragged
from optax_adaspider.data.sparse import PaddedRows, RaggedRows, is_jax_sparse, is_sparse
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.full import mean_over_arrays
from optax_adaspider.gradients.objective import Objective, split_loss
from optax_adaspider.gradients.reduction import reduce_rows

# The mean over single rows may differ from the batch's own gradient and loss by these fractions of
# a row's, as when an adaptive solver takes different steps for one row. It may also differ by the
# effect of this many rounding errors in the params.
_GRADIENT_SLACK, _LOSS_SLACK, _ROUNDINGS = 1e-3, 1e-4, 16
# A mismatch is rounding if it is within this factor of the change that rounding causes in it.
_UNSTEADY = 100


class Moments(NamedTuple):
    """Sums over rows, in the coordinates of a basis. Each row has aᵢ = (gᵢ, ℓᵢ, wᵢ).

    Those are its gradient and its loss, both weighted, and its weight.

    Attributes:
        hessian, gradient, loss, weight: those of whole chunks, times their rows.
        products, totals: Σ aᵢ·aᵢᵀ and Σ aᵢ.
        mismatch: by how much Σ (gᵢ, ℓᵢ) misses the chunks' own gradient and loss, in no basis.
        rounding: for each param, the error in its row of the Hessian.
        changes: for each param, the rows whose gradient is not that of the row before.
        count: the rows.
    """

    hessian: Any
    gradient: Any
    loss: Any
    weight: Any
    products: Any
    totals: Any
    mismatch: Any
    rounding: Any
    changes: Any
    count: Any

    @property
    def scatter(self) -> Any:
        """Σ (gᵢ − wᵢ·g)·(gᵢ − wᵢ·g)ᵀ, with g the weighted mean."""
        mean, weighted = self.totals[:-2] / self.totals[-1], self.products[:-2, -1]
        cross = weighted[:, None] * mean[None]
        centring = self.products[-1, -1] * mean[:, None] * mean[None] - cross - cross.T
        return self.products[:-2, :-2] + centring

    def cancels(self, epsilon: float) -> Any:
        """The params whose derivatives are all rounding, such as a shift of all softmax logits.

        The basis must be the identity.
        """
        is_flat = epsilon**0.25 * abs(self.hessian).max(1) <= self.rounding
        return is_flat & (epsilon**0.25 * abs(self.gradient) <= self.mismatch[:-1])

    def rows_add_up(self, point: Any, epsilon: float, nearby: "Moments | None" = None) -> Any:
        """Whether single rows' gradients are exact enough to show the noise, in the identity basis.

        Terms that cancel cause a mismatch too. But that changes with the point's last digit, which
        the `nearby` moments reveal, or else it is in the gradient alone, and the loss denies it.
        """
        sizes, rounding = (self.count * self.products.diagonal()) ** 0.5, _ROUNDINGS * epsilon
        mismatch, is_denied = self.mismatch, False
        if nearby is not None:
            in_loss = mismatch[-1] + epsilon * sizes[-2]
            has_size = sizes[-2] > 0  # Losses whose squares underflow deny nothing.
            is_denied = has_size & (mismatch[:-1] * abs(point) > _UNSTEADY * in_loss)
            mismatch = mismatch * ~(mismatch <= _UNSTEADY * abs(mismatch - nearby.mismatch))
        allowed = _GRADIENT_SLACK * sizes[:-2] + rounding * (abs(self.hessian) @ abs(point))
        is_close = is_denied | (mismatch[:-1] <= allowed) | self.cancels(epsilon)
        allowed_loss = _LOSS_SLACK * sizes[-2] + rounding * (sizes[:-2] @ abs(point))
        # Sizes that have overflowed allow any finite mismatch.
        return is_close.all() & ~(mismatch[-1] > allowed_loss) & (mismatch[-1] < np.inf)


class Curvature(NamedTuple):
    """The mean loss's Hessian and gradient, and that gradient's covariance, in some basis.

    The covariance is over data sets of the same size. `moments` holds each term's sums.
    """

    hessian: Any
    gradient: Any
    covariance: Any
    moments: list[Moments]

    def rows_add_up(self, point: Any, epsilon: float, nearby: "Curvature | None" = None) -> Any:
        """`Moments.rows_add_up`, for every term."""
        others = [None] * len(self.moments) if nearby is None else nearby.moments
        found = [
            x.rows_add_up(point, epsilon, y) for x, y in zip(self.moments, others, strict=True)
        ]
        return array_module(*found).stack(found).all()


def on_host(tree: Tree) -> Tree:
    """The tree as float64 NumPy arrays. Traced leaves stay as they are."""
    return jax.tree.map(lambda x: x if is_traced(x) else to_host(x).astype(float, copy=False), tree)


def _with_padded_rows(chunk: Tree) -> Tree:
    """The chunk with its sparse rows padded to one length, so that `vmap` can take them."""

    def padded(node: Tree) -> Tree:
        if isinstance(node, RaggedRows):
            return node.padded()
        if not is_jax_sparse(node):
            return node
        columns = jnp.broadcast_to(jnp.arange(node.shape[1], dtype=jnp.int32), node.shape)
        return PaddedRows(node.todense(), columns[..., None], node.shape[1:], is_unique=True)

    return jax.tree.map(padded, chunk, is_leaf=is_sparse)


def evaluate(objective: Objective, like: Tree, point: jax.Array, rows: Tree) -> jax.Array:
    """The weighted gradient and loss of these rows, and their weight per row, as one vector."""
    (loss, _), gradient = objective.value_and_grad(from_vector(point, like), rows)
    weighted = objective.weigh((gradient, loss, jnp.ones_like(loss)), rows)
    return to_vector(weighted, point.dtype)


def _rounded_otherwise(objective: Objective, like: Tree, point: jax.Array, rows: Tree) -> jax.Array:
    """As `evaluate`, with other rounding errors, even where a mean divides by a power of two."""

    def scaled_loss(*arguments: Any) -> jax.Array:
        return OTHER_SCALE * split_loss(objective.loss_fn(*arguments), objective.has_aux)[0]

    scaled = dataclasses.replace(objective, loss_fn=scaled_loss, has_aux=False)
    found = evaluate(scaled, like, point, rows)
    return jnp.concatenate([found[:-1] / OTHER_SCALE, found[-1:]])


def for_each_row(function: Callable[[Tree], jax.Array], chunk: Tree) -> jax.Array:
    """Applies `function` to each row as a batch of one; NaN if the loss refuses such a batch."""

    def of_row(row: Tree) -> jax.Array:
        return function(jax.tree.map(lambda leaf: leaf[None], row))

    return first_that_traces(
        lambda: jax.vmap(of_row)(chunk),
        lambda: jax.lax.map(of_row, chunk),
        lambda: jnp.nan * jnp.stack([function(chunk)]),
    )


def chunk_of(batch: Tree, indices: Any = None) -> Tree:
    """The chosen rows, or all of them, padded for `vmap` and replicated on every device."""
    chunk = batch if indices is None else sharding.take_batch(batch, indices)
    return _with_padded_rows(jax.tree.map(lambda x: resharded(x, x, PartitionSpec()), chunk))


def summed_over_chunks(function: Callable[[Tree], Tree], batch: Tree, size: int) -> Tree:
    if (rows := count_rows(batch)) <= size or is_indivisible(batch):
        return function(chunk_of(batch))
    # Jitted, so that finding the sum's shapes does not trace the loss once more.
    of_chunk = jax.jit(lambda chunk: function(chunk))
    shapes = jax.eval_shape(lambda: of_chunk(chunk_of(batch, jnp.arange(size))))
    zeros, groups = jax.tree.map(jnp.zeros_like, shapes), sharding.row_groups(batch, rows)
    return reduce_rows(lambda x, _: of_chunk(chunk_of(x)), batch, size, zeros, groups=groups)


def _of_batch(
    objective: Objective, like: Tree, point: jax.Array, basis: Any, batch: Tree, size: int
) -> Moments:
    def of_chunk(chunk: Tree) -> Moments:
        on_chunk = jax.jit(lambda x: evaluate(objective, like, x, chunk))
        count, whole = count_rows(chunk), on_chunk(point)
        each = for_each_row(lambda row: _rounded_otherwise(objective, like, point, row), chunk)
        mismatch = jnp.abs(jnp.sum(each, axis=0) - count * whole)[:-1]
        changes = jnp.sum(each[1:, :-2] != each[:-1, :-2], axis=0, dtype=point.dtype)
        columns = jnp.c_[basis, OTHER_SCALE * basis.sum(1)]
        curved = hessian_times(lambda x: on_chunk(x)[:-2], point, columns)
        curved, rounding = curved[:, :-1], abs(curved[:, -1] / OTHER_SCALE - curved[:, :-1].sum(1))
        gradient, hessian = product(count * whole[:-2], basis), count * product(basis.T, curved)
        each = jnp.concatenate([product(each[:, :-2], basis), each[:, -2:]], axis=1)
        products, totals = product(each.T, each), jnp.sum(each, axis=0)
        loss, weight = count * whole[-2:]
        sums = products, totals, mismatch, count * rounding, changes
        return Moments(hessian, gradient, loss, weight, *sums, jnp.array(count, point.dtype))

    with precise_matmuls():  # In the context of `hessian_times`, which then reuses a trace.
        return summed_over_chunks(of_chunk, batch, size)


_compiled_of_batch = filtered_jit(_of_batch)
_quickly_compiled_of_batch = filtered_jit(_of_batch, QUICK_BUILD)


def summed_over_batches(function: Callable[[Tree], Tree], batches: Iterable[Tree]) -> Tree:
    total = None
    for batch in batches:
        own = on_host(function(batch))
        total = own if total is None else jax.tree.map(lambda a, b: a + b, total, own)
    return total


def summed_moments(
    objective: Objective,
    params: Tree,
    basis: Any,
    batches: Iterable[Tree],
    size: int,
    point: Any = None,
) -> Moments:
    """The moments over all batches, at the flat vector `point` or by default at `params`."""
    dtype = trees.real_dtype(params)
    point = to_vector(params, dtype) if point is None else point.astype(dtype)
    basis = basis.astype(dtype)

    def of_batch(batch: Tree) -> Moments:
        arguments = objective, params, point, basis, batch, size
        is_quick = is_little_work(count_rows(batch), len(point))
        return (_quickly_compiled_of_batch if is_quick else _compiled_of_batch)(*arguments)

    return summed_over_batches(of_batch, batches)


@functools.partial(filtered_jit, cpu_options=DENSE_ROWS)
def weighted_products(
    objective: Objective, like: Tree, point: Any, columns: Any, batch: Tree, size: int
) -> tuple[jax.Array, jax.Array]:
    """The batch's weight times its Hessian times the columns, and that weight."""
    size = count_rows(batch) if is_ragged(batch) else size  # A chunk would take the room of all.

    def gradient(x: jax.Array) -> jax.Array:
        found = mean_over_arrays(objective, from_vector(x, like), batch, size, recomputes=True)
        return to_vector(found[1], point.dtype)

    weight = count_rows(batch) * objective.weight_per_row(batch).astype(point.dtype)
    return jnp.where(weight == 0, 0, weight * hessian_times(gradient, point, columns)), weight
