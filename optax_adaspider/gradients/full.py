"""The exact mean gradient, in bounded memory."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import any_across_vmap
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_count, check_params, has_tracers, is_traced
from optax_adaspider.data.dataset import Data, as_data
from optax_adaspider.data.placement import on_device
from optax_adaspider.data.rows import count_rows, is_indivisible, slice_rows
from optax_adaspider.gradients import compressed, nnx_models, parallel, sharding
from optax_adaspider.gradients.chunks import (
    check_mean_weight,
    loss_and_gradient,
    means_of_chunk,
    share_of_chunk,
    share_of_rows,
    zero_means,
)
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.reduction import is_long_sum, reduce_rows
from optax_adaspider.gradients.terms import has_terms, make_objective, summed

DEFAULT_CHUNK_SIZE = 1024


def mean_over_arrays(
    objective: Objective, params: Tree, data: Tree, chunk_size: int, recomputes: bool = False
) -> tuple[jax.Array, Tree]:
    """This device's share of the mean loss and gradient over `data`, one chunk at a time."""
    if has_terms(objective):
        return summed(
            lambda own, x: mean_over_arrays(own, params, x, chunk_size, recomputes), objective, data
        )
    rows = count_rows(data)
    if rows <= chunk_size or is_indivisible(data) or objective.is_mean is False:
        return loss_and_gradient(objective, means_of_chunk(objective, params, data))
    if is_traced(objective.is_mean):
        known = dataclasses.replace(objective, is_mean=True)
        return jax.lax.cond(
            any_across_vmap(~objective.is_mean),
            lambda: mean_over_arrays(known, params, data, rows),
            lambda: mean_over_arrays(known, params, data, chunk_size, recomputes),
        )

    zeros = sharding.make_varying(
        zero_means(params), (*objective.axes, *sharding.varying_axes(params))
    )
    share = functools.partial(share_of_rows, objective, params, rows)
    options: dict[str, Any] = {"groups": sharding.row_groups(data, rows), "recomputes": recomputes}
    return loss_and_gradient(objective, reduce_rows(share, data, chunk_size, zeros, **options))


def loss_in_chunks(
    objective: Objective, data: Tree, chunk_size: int
) -> Callable[[Tree], jax.Array]:
    """The mean loss as a function of the params, whose derivatives are summed in chunks too."""

    def exact(params: Tree) -> tuple[jax.Array, Tree]:
        return mean_over_arrays(objective, params, data, chunk_size, recomputes=True)

    def with_slope(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[jax.Array, jax.Array]:
        loss, gradient = exact(*primals)
        return loss, trees.inner(gradient, *tangents).astype(loss.dtype)

    loss_at = jax.custom_jvp(lambda params: exact(params)[0])
    loss_at.defjvp(with_slope)
    return loss_at


_compiled_mean_over_arrays = filtered_jit(mean_over_arrays)


@filtered_jit
def _add_to_mean(
    objective: Objective, params: Tree, rows: Tree, size: int, first: Any, mean: Tree, weight: float
) -> Tree:
    """`rows` has chunks of this size, whose numbers start at `first`."""

    def share(chunk: Tree, index: Any) -> Tree:
        fraction, number = count_rows(chunk) / count_rows(rows), first + jnp.uint32(index)
        return share_of_chunk(objective, params, chunk, number, weight * fraction)

    is_whole = count_rows(rows) <= size
    own = share(rows, 0) if is_whole else reduce_rows(share, rows, size, zero_means(params))
    return trees.add(trees.scale(1 - weight, mean), own)


def mean_over_stream(
    objective: Objective,
    params: Tree,
    batches: Iterator[Tree],
    chunk_size: int,
    rows_per_call: int | None = None,
) -> tuple[tuple[jax.Array, Tree], int]:
    """The mean loss and gradient over batches on the host, and the rows that they held."""
    mean, rows, chunks = zero_means(params), 0, 0
    for part in (x for batch in batches for x in slice_rows(batch, rows_per_call or chunk_size)):
        size, earlier = count_rows(part), mean
        first, rows, chunks = np.uint32(chunks), rows + size, chunks + -(-size // chunk_size)
        mean = _add_to_mean(objective, params, part, chunk_size, first, mean, size / rows)
        # The next part is fetched while this one computes. With no wait, parts would pile up.
        jax.block_until_ready(earlier)
    return loss_and_gradient(objective, mean), rows


def mean_weight(objective: Objective, batches: Iterable[Tree]) -> jax.Array:
    """The weight per row of all the batches, on all devices."""
    total, rows = jnp.zeros(()), 0
    for batch in batches:
        size = count_rows(batch, "batch")
        total, rows = total + size * objective.weight_per_row(batch), rows + size
        jax.block_until_ready(total)
    return sharding.mean_over(total / rows, objective.axes)


def dataset_for(objective: Objective, params: Tree, data: Any) -> Data:
    return as_data(data, lambda batch: objective.value(params, batch), has_tracers((params, data)))


def refuse_streaming_under_jit(tracked: Tree) -> None:
    if has_tracers(tracked):
        raise ValueError(
            "A loader or a memory-mapped array cannot be read inside jit, scan or vmap. Call this "
            "helper outside them (it compiles its own work), and jit only tx.update."
        )


def as_it_stands(
    objective: Objective, params: Tree, first_batch: Tree, chunk_size: int
) -> Objective:
    """`objective` with a `version` that identifies what a refresh currently computes."""
    return objective.as_it_stands(mean_over_arrays, params, first_batch, chunk_size)


def exact_mean(
    objective: Objective,
    params: Tree,
    data: Any,
    chunk_size: int,
    is_traced_anew: bool = False,
    note_rows: Callable[[int], None] = lambda rows: None,
) -> tuple[jax.Array, Tree]:
    """`note_rows` is told each term's number of rows, which a loader shows only as it is read."""
    if has_terms(objective):
        options = chunk_size, is_traced_anew, note_rows
        return summed(lambda own, x: exact_mean(own, params, x, *options), objective, data)
    objective = objective.within_shard_map()
    dataset = dataset_for(objective, params, data)
    if dataset.rows is not None:
        note_rows(count_rows(dataset.rows))
    if dataset.arrays is None and not has_tracers(data):
        refuse_streaming_under_jit(params)
    if dataset.arrays is not None and has_tracers((params, data)):
        mean = mean_over_arrays(objective, params, dataset.arrays, chunk_size)
        return sharding.mean_over(mean, objective.axes)
    if is_traced_anew and (found := _compressed_chunks(objective, params, dataset, chunk_size)):
        objective = objective.as_it_stands(means_of_chunk, params, found[0])
        return compressed.mean_over_chunks(objective, params, found)
    if dataset.arrays is not None:
        mean = _mean_in_memory(objective, params, dataset.arrays, chunk_size, is_traced_anew)
        return sharding.mean_over(mean, objective.axes)
    batches = dataset.sweep(chunk_size)
    first = next(batches)
    count_rows(first, "batch")
    if is_traced_anew:
        objective = as_it_stands(objective, params, first, chunk_size)
    mean, rows = mean_over_stream(objective, params, itertools.chain([first], batches), chunk_size)
    if dataset.rows is None:
        note_rows(rows)
    return sharding.mean_over(mean, objective.axes)


def _compressed_chunks(
    objective: Objective, params: Tree, dataset: Data, chunk_size: int
) -> list[Tree] | None:
    """For a single pass, compressing the rows pays only if they multiply a large matrix."""
    if dataset.is_streamed or not compressed.has_large_matrix(params):
        return None
    if is_long_sum(count_rows(dataset.rows), params):
        return None
    return compressed.compressed_chunks(objective, params, dataset.rows, chunk_size)


def _mean_in_memory(
    objective: Objective, params: Tree, data: Tree, chunk_size: int, is_traced_anew: bool
) -> tuple[jax.Array, Tree]:
    for_cores = parallel.prepared(objective, params, data, chunk_size) if is_traced_anew else None
    if for_cores is not None:
        data = jax.tree.map(on_device, data)
        loss, gradient = parallel.mean_on_cores(for_cores, params, data, chunk_size)
    else:
        if is_traced_anew:
            objective = as_it_stands(objective, params, data, chunk_size)
        loss, gradient = _compiled_mean_over_arrays(objective, params, data, chunk_size)
    if objective.weight_fn is not None and not is_traced(loss) and jnp.isnan(loss):
        check_mean_weight(mean_weight(objective, [data]))
    return loss, gradient


def full_value_and_gradient(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *args: Any,
    chunk_size: int = DEFAULT_CHUNK_SIZE,
    has_aux: bool = False,
    axis_name: sharding.AxisName = None,
    weight_fn: WeightFn | None = None,
) -> tuple[jax.Array, Tree]:
    """The mean loss and its gradient over all of `data`. See `full_gradient`."""
    check_count(chunk_size=chunk_size)
    objective = make_objective(loss_fn, args, has_aux, sharding.data_axes(axis_name), weight_fn)
    objective, params, _ = nnx_models.bind(objective, params)
    check_params(params)
    return exact_mean(objective, params, data, int(chunk_size), is_traced_anew=True)


def full_gradient(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *args: Any,
    chunk_size: int = DEFAULT_CHUNK_SIZE,
    has_aux: bool = False,
    axis_name: sharding.AxisName = None,
    weight_fn: WeightFn | None = None,
) -> Tree:
    """The exact mean gradient over all of `data`, in memory that does not grow with it.

    Each call traces `loss_fn`, so it sees globals and closed-over arrays as they now are, and
    compiles only if something has changed. Outside `jit`, a large table uses all cores of a CPU.

    Args:
        loss_fn: `loss_fn(params, batch, *args)`, the mean loss of a batch.
        params: a pytree of arrays, or an NNX model, which is left unchanged.
        data: a pytree of arrays, sparse matrices and frames, or a loader of such batches.
            Every chunk and batch is weighted by its size, or by `weight_fn`.
        *args: passed on to `loss_fn`. Each chunk gets its own version of any PRNG key.
        chunk_size: the most rows to differentiate at once.
        has_aux: `loss_fn` returns `(loss, aux)`; the aux is dropped.
        axis_name: the mesh axis over which the data is split; required inside `shard_map`.
        weight_fn: for a loss that divides by its batch's own weight or token count,
            `weight_fn(batch)` is that denominator. Without it, such a loss is averaged wrongly
            over more than one chunk.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean((x - batch) ** 2)
        >>> float(oa.full_gradient(loss_fn, 0.0, jnp.arange(4.0), chunk_size=3))
        -3.0
    """
    return full_value_and_gradient(
        loss_fn,
        params,
        data,
        *args,
        chunk_size=chunk_size,
        has_aux=has_aux,
        axis_name=axis_name,
        weight_fn=weight_fn,
    )[1]
