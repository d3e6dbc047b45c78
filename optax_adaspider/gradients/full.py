"""The exact mean gradient, in bounded memory."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider import _trees as trees
from optax_adaspider._compile import filtered_jit
from optax_adaspider._trees import Tree
from optax_adaspider._validation import check_count, check_params, has_tracers
from optax_adaspider.data.kinds import Dataset, as_dataset
from optax_adaspider.data.rows import count_rows, slice_rows
from optax_adaspider.gradients import nnx_models, sharding
from optax_adaspider.gradients.objective import LossFn, Objective

DEFAULT_CHUNK_SIZE = 1024


def mean_over_arrays(
    objective: Objective, params: Tree, data: Tree, chunk_size: int
) -> tuple[jax.Array, Tree]:
    """The mean loss and gradient over this device's part of `data`, one chunk at a time."""

    def evaluate(objective: Objective, chunk: Tree) -> tuple[jax.Array, Tree]:
        (loss, _), gradient = objective.value_and_grad(params, chunk)
        return loss.astype(trees.real_dtype(params)), gradient

    rows = count_rows(data)
    if rows <= chunk_size:
        return evaluate(objective, data)

    # Each chunk takes rows from every group, so that sharded data stays where it is.
    groups = sharding.row_groups(data, rows)
    grouped = jax.tree.map(lambda x: jnp.reshape(x, (groups, rows // groups, *x.shape[1:])), data)
    width = max(chunk_size // groups, 1)
    whole_chunks, ragged_width = divmod(rows // groups, width)

    def add_chunk(total: Tree, index: Any, size: int) -> Tree:
        def take(leaf: jax.Array) -> jax.Array:
            part = jax.lax.dynamic_slice_in_dim(leaf, index * width, size, axis=1)
            return part.reshape(groups * size, *leaf.shape[2:])

        mean = evaluate(objective.with_keys_folded(index), jax.tree.map(take, grouped))
        return trees.add(total, trees.scale(groups * size / rows, mean))

    total = (jnp.zeros((), trees.real_dtype(params)), trees.wide_zeros(params))
    total = sharding.make_varying(total, (*objective.axes, *sharding.varying_axes(params)))
    total = jax.lax.fori_loop(0, whole_chunks, lambda i, t: add_chunk(t, i, width), total)
    return add_chunk(total, whole_chunks, ragged_width) if ragged_width else total


_compiled_mean_over_arrays = filtered_jit(mean_over_arrays)


@filtered_jit
def _add_to_mean(
    objective: Objective, params: Tree, chunk: Tree, index: jax.Array, mean: Tree, weight: float
) -> Tree:
    part = mean_over_arrays(objective.with_keys_folded(index), params, chunk, count_rows(chunk))
    return trees.add(trees.scale(1 - weight, mean), trees.scale(weight, part))


def mean_over_stream(
    objective: Objective, params: Tree, batches: Iterator[Tree], chunk_size: int
) -> tuple[tuple[jax.Array, Tree], int]:
    """The mean loss and gradient over batches on the host, and the rows that they held."""
    mean = (jnp.zeros((), trees.real_dtype(params)), trees.wide_zeros(params))
    rows = 0
    chunks = (chunk for batch in batches for chunk in slice_rows(batch, chunk_size))
    for index, chunk in enumerate(chunks):
        size = count_rows(chunk)
        rows += size
        mean = _add_to_mean(objective, params, chunk, jnp.uint32(index), mean, size / rows)
        # Without the wait, chunks queue up in memory, and a loader may overwrite one in use.
        jax.block_until_ready(mean)
    return mean, rows


def dataset_for(objective: Objective, params: Tree, data: Any) -> Dataset:
    return as_dataset(data, lambda batch: objective.value(params, batch))


def refuse_streaming_under_jit(tracked: Tree) -> None:
    if has_tracers(tracked):
        raise ValueError(
            "A loader or a memory-mapped array cannot be read inside jit, scan or vmap. Call this "
            "helper outside them (it compiles its own work), and jit only tx.update."
        )


def exact_mean(
    objective: Objective, params: Tree, data: Any, chunk_size: int
) -> tuple[jax.Array, Tree]:
    objective = objective.within_shard_map()
    dataset = dataset_for(objective, params, data)
    if dataset.arrays is not None:
        mean = _compiled_mean_over_arrays(objective, params, dataset.arrays, chunk_size)
    else:
        if not has_tracers(data):
            refuse_streaming_under_jit(params)
        mean, _ = mean_over_stream(objective, params, dataset.sweep(chunk_size), chunk_size)
    return sharding.mean_over(mean, objective.axes)


def full_value_and_gradient(
    loss_fn: LossFn,
    params: Tree,
    data: Any,
    *args: Any,
    chunk_size: int = DEFAULT_CHUNK_SIZE,
    has_aux: bool = False,
    axis_name: sharding.AxisName = None,
) -> tuple[jax.Array, Tree]:
    """The mean loss and its gradient over all of `data`. See `full_gradient`."""
    check_count(chunk_size=chunk_size)
    objective = Objective(loss_fn, args, has_aux, sharding.data_axes(axis_name))
    objective, params, _ = nnx_models.bind(objective, params)
    check_params(params)
    return exact_mean(objective, params, data, int(chunk_size))


def full_gradient(
    loss_fn: LossFn,
    params: Tree,
    data: Any,
    *args: Any,
    chunk_size: int = DEFAULT_CHUNK_SIZE,
    has_aux: bool = False,
    axis_name: sharding.AxisName = None,
) -> Tree:
    """The exact mean gradient over all of `data`, in memory that does not grow with it.

    Args:
        loss_fn: `loss_fn(params, batch, *args)`, the mean loss of a batch.
        params: a pytree of arrays, or an NNX model, which is left unchanged.
        data: a pytree of arrays, which may be memory-mapped or sharded, or a loader of batches.
            Every chunk and batch is weighted by its size.
        *args: passed on to `loss_fn`. Each chunk gets its own version of any PRNG key.
        chunk_size: the most rows to differentiate at once.
        has_aux: `loss_fn` returns `(loss, aux)`; the aux is dropped.
        axis_name: the mesh axis over which the data is split; required inside `shard_map`.

    Example:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean((x - batch) ** 2)
        >>> float(oa.full_gradient(loss_fn, 0.0, jnp.arange(4.0), chunk_size=3))
        -3.0
    """
    return full_value_and_gradient(
        loss_fn, params, data, *args, chunk_size=chunk_size, has_aux=has_aux, axis_name=axis_name
    )[1]
