"""Differences of gradients at two points, on one batch."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec

from optax_adaspider._compat.versions import require_jax
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_count, check_params
from optax_adaspider.data.conversion import as_batch
from optax_adaspider.data.rows import map_rows
from optax_adaspider.gradients import nnx_models, sharding
from optax_adaspider.gradients.objective import Factors, LossFn, Objective
from optax_adaspider.gradients.terms import (
    by_term,
    make_objective,
    refuse_terms,
)


def match_structure(tree: Tree, params: Tree, name: str) -> Tree:
    """`tree` in the containers of `params`, after checking that their leaves correspond."""

    def layout(tree: Tree) -> dict[str, tuple[int, ...]]:
        # NNX boxes each array in a Variable, which adds `.value` to its path.
        return {
            jax.tree_util.keystr(path).removesuffix(".value"): jax.numpy.shape(leaf)
            for path, leaf in jax.tree.leaves_with_path(tree)
        }

    found, expected = layout(tree), layout(params)
    for place in {**expected, **found}:
        if found.get(place) != expected.get(place):
            raise ValueError(
                f"params and {name} do not match at params{place}: "
                f"{expected.get(place, 'absent')} against {found.get(place, 'absent')}. Both must "
                "describe the same model, with the same shapes."
            )
    by_place = dict(zip(found, jax.tree.leaves(tree), strict=True))
    return jax.tree.unflatten(jax.tree.structure(params), [by_place[place] for place in expected])


def _difference_by_shard(
    objective: Objective, params: Tree, point: Tree, batch: Tree, factors: Factors = None
) -> tuple[tuple[jax.Array, Any], Tree]:
    """Subtracts on each device before averaging. XLA would send both gradients."""
    axes, mesh = objective.axes, sharding.mesh_of(batch)
    if not set(axes) <= set(mesh.axis_names):
        raise ValueError(
            f"axis_name {axes} is not among the mesh's axes {mesh.axis_names}. Name an axis of "
            "the mesh on which the batch lies, or leave axis_name unset."
        )

    def local(shared: tuple[Any, ...], batch: Tree) -> tuple[jax.Array, Tree]:
        params, point, mean_weight, factors = shared
        own = dataclasses.replace(objective, mean_weight=mean_weight)
        own = own.with_keys_folded(jax.lax.axis_index(axes))
        (loss, _), difference = own.value_and_difference(params, point, batch, factors)
        return own.loss_across_devices(loss, batch), sharding.mean_over(difference, axes)

    loss, difference = jax.shard_map(
        local,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(axes)),
        out_specs=PartitionSpec(),
        axis_names=set(axes),
    )((params, point, objective.mean_weight, factors), batch)
    if objective.has_aux:  # Only the loss knows how the shards' aux values combine.
        whole = objective.within_shard_map()
        loss, aux = whole.value(params, batch)
        return (whole.loss_across_devices(loss, batch), aux), difference
    return (loss, None), difference


def mean_value_and_difference(
    objective: Objective, params: Tree, point: Tree, batch: Tree, factors: Factors = None
) -> tuple[tuple[jax.Array, Any], Tree]:
    """The loss, the aux and the gradient difference, averaged over the objective's axes."""
    if objective.within_shard_map().axes != objective.axes:
        return _difference_by_shard(objective, params, point, batch, factors)
    (loss, aux), difference = objective.value_and_difference(params, point, batch, factors)
    loss = objective.loss_across_devices(loss, batch)
    return (loss, aux), sharding.mean_over(difference, objective.axes)


def _prepare(
    objective: Objective, params: Tree, previous_params: Tree, batch: Tree
) -> tuple[Objective, Tree, Tree, Tree]:
    objective, params, _ = nnx_models.bind(objective, params)
    check_params(params)
    previous = match_structure(nnx_models.trainable(previous_params), params, "previous_params")
    return objective, params, previous, batch


@filtered_jit
def _difference(objective: Objective, params: Tree, previous_params: Tree, batch: Tree) -> Tree:
    return mean_value_and_difference(objective, params, previous_params, batch)[1]


@filtered_jit
def _per_sample_difference(
    objective: Objective, params: Tree, previous_params: Tree, batch: Tree, chunk_size: int | None
) -> Tree:
    def of_sample(indexed_sample: tuple[jax.Array, Tree]) -> Tree:
        index, sample = indexed_sample
        batch_of_one = jax.tree.map(lambda leaf: leaf[None], sample)
        folded = objective.with_keys_folded(index)
        return folded.value_and_difference(params, previous_params, batch_of_one)[1]

    if AxisType.Explicit in sharding.mesh_of(batch).axis_types:
        require_jax((0, 10), "per_sample_gradient_difference on an explicit mesh")
    samples = (sharding.row_indices(jax.tree.leaves(batch)[0]), batch)
    if chunk_size is None:
        return jax.vmap(of_sample)(samples)
    return jax.lax.map(of_sample, samples, batch_size=chunk_size)


def gradient_difference(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    previous_params: Tree,
    batch: Tree,
    *args: Any,
    has_aux: bool = False,
    axis_name: sharding.AxisName = None,
) -> Tree:
    """The difference of a batch's gradients at two points: ∇f_B(params) − ∇f_B(previous_params).

    It is compiled, and both points get the same `args`.

    The keywords are those of `full_gradient`. Like `jax.jit`, it reads the globals and closed-over
    values of `loss_fn` only when it compiles: pass what changes in `args`.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean(batch * x**2)
        >>> float(oa.gradient_difference(loss_fn, 2.0, 1.0, jnp.array([1.0, 3.0])))
        4.0
    """
    objective = make_objective(loss_fn, args, has_aux, sharding.data_axes(axis_name))
    batch = by_term(lambda _, rows: as_batch(rows), objective, batch, "batch")
    return _difference(*_prepare(objective, params, previous_params, batch))


def per_sample_gradient_difference(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    previous_params: Tree,
    batch: Tree,
    *args: Any,
    has_aux: bool = False,
    chunk_size: int | None = None,
) -> Tree:
    """Each sample's gradient difference, from the mean loss of a batch.

    If yours is the loss of one example, as for `vmap(grad)`, pass `batch_loss(example_loss)`.
    `loss_fn` is called on batches of one row, and every leaf of the result gains a leading axis.

    This is for clipping and diagnostics: it holds one copy of the params per sample, and is far
    slower than `gradient_difference`. `chunk_size` bounds the samples differentiated at once.
    Each sample gets its own version of any PRNG key in `args`, the same at both points.
    It is compiled, and caches `loss_fn` as `gradient_difference` does.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean(batch * x**2)
        >>> oa.per_sample_gradient_difference(loss_fn, 2.0, 1.0, jnp.array([1.0, 3.0])).tolist()
        [2.0, 6.0]
        >>> loss_fn = oa.batch_loss(lambda w, example: jnp.dot(w, example) ** 2)
        >>> w, batch = jnp.ones(2), jnp.eye(2)
        >>> oa.per_sample_gradient_difference(loss_fn, w, 0 * w, batch).tolist()
        [[2.0, 0.0], [0.0, 2.0]]
    """
    if chunk_size is not None:
        check_count(chunk_size=chunk_size)
        chunk_size = int(chunk_size)
    objective = make_objective(loss_fn, args, has_aux)
    refuse_terms(objective, "per_sample_gradient_difference")
    batch = map_rows(lambda leaf: leaf, as_batch(batch, must_pad=True))  # Refuses a flat BCOO.
    return _per_sample_difference(*_prepare(objective, params, previous_params, batch), chunk_size)
