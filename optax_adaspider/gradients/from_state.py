"""The variance-reduced estimate that an optimizer state asks for."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import any_across_vmap
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.sizes import Rows
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_count, check_params, check_positive, has_tracers
from optax_adaspider.data.conversion import as_batch
from optax_adaspider.data.dataset import as_data, is_read_on_host
from optax_adaspider.estimators import note_as_read
from optax_adaspider.gradients import full, lengths, nnx_models, sharding
from optax_adaspider.gradients.corrected import Correction, corrected_estimate, read_correction
from optax_adaspider.gradients.differences import match_structure, mean_value_and_difference
from optax_adaspider.gradients.micro_steps import MicroStepWatch
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.shapes import warn_of_broadcast
from optax_adaspider.gradients.state_lookup import Location, require_anchor, tracked_params
from optax_adaspider.gradients.terms import (
    by_term,
    each_of,
    make_objective,
)


class Anchor(NamedTuple):
    """The anchor, in the params' containers.

    On a refresh under `MultiSteps`, the first micro-step computes the full gradient. The later
    ones find it here as `gradient`, with `needs_data` false.
    """

    gradient: Tree
    point: Tree
    is_refresh: jax.Array
    needs_data: jax.Array


def check_not_flattened(location: Location, params: Tree) -> None:
    shape = (sum(map(jnp.size, jax.tree.leaves(params))),)
    tracked = location.anchor.previous_params
    if getattr(tracked, "shape", None) == shape != getattr(params, "shape", None):
        raise ValueError(
            "The estimator holds all params as one vector, as inside optax.flatten. Put it first "
            "and flatten what follows: optax.chain(spider_estimator(n, b), optax.flatten(...))."
        )


def _check_dtypes(state: Any, params: Tree) -> None:
    is_guarded = trees.nodes_of(optax.ApplyIfFiniteState, state)
    if is_guarded and trees.coarsest_epsilon(params) > jnp.finfo(jnp.float32).eps:
        raise ValueError(
            "optax.apply_if_finite needs gradients and updates of one dtype, but 16-bit params "
            "have a float32 estimate. Skip non-finite steps with optax.MultiSteps(tx, 1, "
            "should_skip_update_fn=optax.skip_not_finite), or keep the params in float32."
        )


def read_anchor(location: Location, params: Tree) -> Anchor:
    check_not_flattened(location, params)
    _check_dtypes(location.wrappers, params)
    state = location.anchor
    note_as_read(state)
    point = match_structure(state.previous_params, params, "the optimizer state")
    gradient = match_structure(state.estimator, params, "the optimizer state")
    is_refresh = needs_data = state.steps_until_refresh == 0

    accumulation = location.wrapper(optax.MultiStepsState)
    if accumulation is not None:
        needs_data = is_refresh & (accumulation.mini_step == 0)
        accumulated = match_structure(accumulation.acc_grads, params, "the optimizer state")
        gradient = optax.tree.where(is_refresh, trees.cast_like(accumulated, gradient), gradient)
    return Anchor(gradient, point, is_refresh, needs_data)


def _estimate(
    objective: Objective, params: Tree, anchor: Anchor, batch: Tree, data: Tree, chunk_size: int
) -> tuple[tuple[jax.Array, Any], tuple[jax.Array, Tree]]:
    """Returns `((batch loss, aux), (full loss, estimate))`.

    With no `data`, the caller does the refresh.
    """
    whole = objective.within_shard_map()
    by_term(lambda own, rows: warn_of_broadcast(own, params, rows), whole, batch)

    def recurse() -> tuple[tuple[jax.Array, Any], Tree]:
        scaled = objective
        if objective.weight_fn is not None and objective.mean_weight is None:
            batches = full.dataset_for(whole, params, data).sweep(chunk_size)
            scaled = dataclasses.replace(objective, mean_weight=full.mean_weight(whole, batches))
        output, difference = mean_value_and_difference(scaled, params, anchor.point, batch)
        estimate = trees.add(difference, anchor.gradient)
        return output, optax.tree.where(anchor.is_refresh, anchor.gradient, estimate)

    def only_evaluate() -> tuple[tuple[jax.Array, Any], Tree]:
        loss, aux = whole.value(sharding.make_varying(params, whole.axes), batch)
        return (whole.loss_across_devices(loss, batch), aux), anchor.gradient

    def refresh(found: Tree) -> Tree:
        # Traced anew, like the steps: an inner cache would outlive the caller's own jit.
        exact = full.exact_mean(whole, params, data, chunk_size, is_traced_anew=True)
        return optax.tree.where(anchor.needs_data, exact, found)

    any_recurses = any_across_vmap(~anchor.is_refresh)
    output, estimate = jax.lax.cond(any_recurses, recurse, only_evaluate)
    found = output[0].astype(trees.real_dtype(params)), estimate
    if data is not None:
        any_refreshes = any_across_vmap(anchor.needs_data)
        found = jax.lax.cond(any_refreshes, refresh, lambda found: found, found)
    return output, found


_compiled_estimate = filtered_jit(_estimate)


def _corrected(objective: Objective, params: Tree, correction: Correction, batch: Tree) -> Any:
    by_term(lambda own, x: warn_of_broadcast(own, params, x), objective.within_shard_map(), batch)
    return corrected_estimate(objective, params, correction, batch)


_compiled_corrected = filtered_jit(_corrected)


def _without_refresh(
    objective: Objective, params: Tree, location: Location | None, batch: Tree
) -> tuple[tuple[jax.Array, Any], tuple[jax.Array, Tree]]:
    """`_estimate` for MARS and STORM. With no `location`, it gives the plain gradient."""
    correction = Correction()
    if location is not None:
        check_not_flattened(location, params)
        correction = read_correction(location.anchor, params)
    function = _corrected if has_tracers((params, correction, batch)) else _compiled_corrected
    output, estimate = function(objective, params, correction, batch)
    return output, (output[0], estimate)


class _Readable(NamedTuple):
    """`is_streamed` data must be read on the host. Other data may be a list of batches."""

    data: Any
    is_streamed: bool
    is_loader: bool = False

    @property
    def batches(self) -> list[Tree]:
        return list(self.data) if self.is_loader else [self.data]


def _readable(objective: Objective, params: Tree, data: Any, is_traced: bool) -> _Readable:
    try_as_batch = functools.partial(objective.value, params)
    if not is_traced:
        return _Readable(data, is_read_on_host(data, try_as_batch))
    dataset = as_data(data, try_as_batch, is_compiling=True)
    if dataset.arrays is not None:
        return _Readable(dataset.arrays, False)
    return _Readable(data, not has_tracers(data), dataset.loader is not None)


def value_and_grad_from_state(
    loss_fn: LossFn | Mapping[Any, LossFn],
    *,
    has_aux: bool = False,
    chunk_size: int = full.DEFAULT_CHUNK_SIZE,
    axis_name: sharding.AxisName = None,
    weight_fn: WeightFn | None = None,
    mean_weight: trees.Scalar | None = None,
    with_full_value: bool = False,
) -> Callable[..., tuple[Any, ...]]:
    """Like `jax.value_and_grad`, but gives the estimate that the optimizer's state asks for.

    At a refresh, the estimate v is the full gradient. At any other step it uses the batch B, and an
    earlier point w and its gradient estimate v_w, which the state holds:

        v = ∇f_B(x) − ∇f_B(w) + v_w

    Pass v to `tx.update` as it is, unscaled: it holds v_w, which must not be scaled again. For
    mixed precision, scale and unscale inside `loss_fn`, as with `optax.scale_gradient`.

    If `batch` or `data` contradicts the optimizer's `batch_size` or `num_samples`, the next
    `tx.update` gives a `RuntimeWarning`, also under `jit`.

    Called outside `jit`, it compiles its own work. As with `jax.jit`, the globals and closed-over
    values of `loss_fn` are then read only once: pass what changes in `args`.

    Args:
        loss_fn: `loss_fn(params, batch, *args)`, the mean loss of a batch; or a dict of such
            terms, with `batch` and `data` as dicts with the same keys.
        has_aux: `loss_fn` returns `(loss, aux)`.
        chunk_size: the most rows that a refresh differentiates at once.
        axis_name: the mesh axis over which batch and data are split. It is required inside
            `shard_map`. Under `jit` it is optional, and halves the communication of a step.
        weight_fn: for a loss that divides by its batch's own weight or token count,
            `weight_fn(batch)` is that denominator. Refreshes are then exact, and a step's
            difference is scaled by its batch's weight per row over the data's.
        mean_weight: the data's weight per row, `weight_fn(data) / n`. It saves summing the
            weights at each step, or for a loader at each refresh.
        with_full_value: return a third item, for `tx.update(v, state, params, full_value=...)`.
            At a refresh it is the exact mean loss, with which a self-tuning method tests its
            progress. At other steps it is the batch's loss, and is ignored.

    Returns:
        A function `fn(params, batch, *args, state, data)`, which returns `(loss, v)` or
        `((loss, aux), v)`. The loss and aux are those of `batch` at `params`. `params` may be an
        NNX model, and `state` a Flax `TrainState` or an `nnx.Optimizer`. Outside `jit`, `data` may
        be a loader or memory-mapped. MARS and STORM have no refresh, and need no `data`.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean((x - batch) ** 2)
        >>> data, x = jnp.arange(4.0), jnp.zeros(())
        >>> state = oa.adaspider(4).init(x)
        >>> loss, v = oa.value_and_grad_from_state(loss_fn)(x, data[:1], state=state, data=data)
        >>> float(loss), float(v)
        (0.0, -3.0)
    """
    check_count(chunk_size=chunk_size)
    chunk_size = int(chunk_size)
    if mean_weight is not None:
        check_positive(mean_weight=mean_weight)
        if weight_fn is None:
            raise ValueError("mean_weight only scales what weight_fn gives: pass weight_fn too.")
        mean_weight = mean_weight * 1.0  # An int would be static.
    streamed_weight = None
    watch = MicroStepWatch()

    def with_refreshes(
        objective: Objective, params: Tree, location: Location, batch: Tree, data: Any
    ) -> tuple[tuple[jax.Array, Any], tuple[jax.Array, Tree]]:
        nonlocal streamed_weight
        anchor = read_anchor(location, params)
        if data is None:
            raise ValueError(
                "This method needs full gradients, but data is empty. Pass it as data=."
            )
        # Inside the caller's own jit, Python floats among the args stay Python floats.
        is_compiling = has_tracers((params, anchor, batch))
        is_traced = is_compiling or has_tracers(data)
        found = by_term(lambda own, x: _readable(own, params, x, is_traced), objective, data)
        terms = each_of(objective, found)
        is_streamed = any(term.is_streamed for term in terms)
        data = by_term(lambda _, term: term.data, objective, found)
        if is_streamed:
            full.refuse_streaming_under_jit((params, anchor))
            if weight_fn is not None and mean_weight is None:
                if streamed_weight is None or anchor.needs_data:
                    dataset = full.dataset_for(objective, params, data)
                    batches = dataset.for_many_sweeps().sweep(chunk_size)
                    streamed_weight = full.mean_weight(objective.within_shard_map(), batches)
                objective = dataclasses.replace(objective, mean_weight=streamed_weight)
        output, found = (_estimate if is_compiling else _compiled_estimate)(
            objective, params, anchor, batch, None if is_streamed else data, chunk_size
        )
        counted = []
        if not is_streamed:
            counted = [lengths.rows_on_all_devices(objective, term.batches) for term in terms]
        elif anchor.needs_data:
            found = full.exact_mean(
                objective, params, data, chunk_size, note_rows=lambda n: counted.append(Rows(n, n))
            )
        lengths.report_lengths(objective, location, counted, batch)
        return output, found

    def value_and_grad(
        params: Tree, batch: Tree, *args: Any, state: Any, data: Any = None
    ) -> tuple[Any, ...]:
        location = require_anchor(state)
        if with_full_value and location and location.wrapper(optax.MultiStepsState) is not None:
            raise ValueError(
                "optax.MultiSteps hands on only its last micro-step's arguments, and the full "
                "value is found at the first. Leave with_full_value unset."
            )
        axes = sharding.data_axes(axis_name)
        objective = make_objective(loss_fn, args, has_aux, axes, weight_fn, mean_weight)
        objective, params, finish = nnx_models.bind(objective, params, tracked_params(state))
        check_params(params)
        batch = by_term(lambda _, rows: as_batch(rows), objective, batch, "batch")
        if location is not None:
            watch.check(location, params)
        if location is not None and location.has_refresh:
            found = with_refreshes(objective, params, location, batch, data)
        else:
            _check_dtypes(state, params)
            found = _without_refresh(objective, params, location, batch)
        (loss, aux), (full_value, estimate) = found
        aux = finish(aux)
        output = (loss, aux) if has_aux else loss
        return (output, estimate, full_value) if with_full_value else (output, estimate)

    return value_and_grad
