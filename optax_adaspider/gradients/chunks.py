"""The loss and gradient of one chunk of rows, in a form that can be averaged over chunks."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import is_traced
from optax_adaspider.data.rows import count_rows
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.objective import Objective


class RowMeans(NamedTuple):
    """Weight × loss, weight × gradient and weight, each as a mean over the chunk's rows."""

    loss: jax.Array
    gradient: Tree
    weight: jax.Array


def zero_means(params: Tree) -> RowMeans:
    zero = jnp.zeros((), trees.real_dtype(params))
    return RowMeans(zero, trees.wide_zeros(params), zero)


def means_of_chunk(objective: Objective, params: Tree, chunk: Tree) -> RowMeans:
    dtype = trees.real_dtype(params)
    (loss, _), gradient = objective.value_and_grad(params, chunk)
    unscaled = dataclasses.replace(objective, mean_weight=None)
    loss, gradient = unscaled.weigh((loss.astype(dtype), gradient), chunk)
    return RowMeans(loss, gradient, objective.weight_per_row(chunk).astype(dtype))


def share_of_chunk(
    objective: Objective, params: Tree, chunk: Tree, index: Any, fraction: Scalar
) -> RowMeans:
    """What chunk number `index` adds to a mean, if it holds this fraction of the rows."""
    return trees.scale(fraction, means_of_chunk(objective.with_keys_folded(index), params, chunk))


def share_of_rows(
    objective: Objective, params: Tree, rows: int, chunk: Tree, index: Any
) -> RowMeans:
    """The same, for a mean over this many rows."""
    return share_of_chunk(objective, params, chunk, index, count_rows(chunk) / rows)


def loss_and_gradient(objective: Objective, means: RowMeans) -> tuple[jax.Array, Tree]:
    """Divides the means over all rows by the mean weight."""
    if objective.weight_fn is None:
        return means.loss, means.gradient
    weight = sharding.mean_over(means.weight, objective.axes)
    check_mean_weight(weight)
    return trees.scale(1 / weight, (means.loss, means.gradient))


def check_mean_weight(weight: Any) -> None:
    if not is_traced(weight) and not 0 < weight < jnp.inf:
        raise ValueError(
            f"weight_fn gives the data a mean weight of {weight}, so the loss has no mean. The "
            "weights must be finite, and not all zero."
        )
