"""The compiled parts of `minimize`. Refreshes happen between them, so no loop holds a branch."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_adaspider import _trees as trees
from optax_adaspider._compile import filtered_jit
from optax_adaspider._state_lookup import find_estimator, needs_full_gradient
from optax_adaspider._trees import Tree
from optax_adaspider.gradients import full, sharding
from optax_adaspider.gradients.from_state import read_anchor
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.loop.method import Method
from optax_adaspider.penalties.base import mapping_under


@filtered_jit
def initial_state(method: Method, params: Tree) -> Any:
    return method.build().init(params)


def _step_size(state: Any) -> jax.Array:
    found = optax.tree.get_all_with_path(state, "step_size")
    sizes = [value for _, value in found if isinstance(value, jax.Array) and value.ndim == 0]
    return sizes[-1].real if sizes else jnp.array(jnp.nan)


@filtered_jit
def loss_and_gradient(
    objective: Objective, params: Tree, data: Tree, chunk_size: int, step: jax.Array
) -> tuple[jax.Array, Tree]:
    return full.mean_over_arrays(objective.with_keys_folded(step), params, data, chunk_size)


@filtered_jit
def gradient_mapping(method: Method, params: Tree, gradient: Tree) -> Tree:
    return mapping_under(method.penalty, params, gradient)


@filtered_jit
def projected(method: Method, params: Tree) -> Tree:
    return params if method.penalty is None else method.penalty.project(params)


@filtered_jit
def summarise(
    method: Method, params: Tree, state: Any, loss: jax.Array, gradient: Tree
) -> jax.Array:
    """Loss, gradient norm, step size, whether the params are finite, and whether to refresh."""
    if method.penalty is not None:
        loss, gradient = (
            loss + method.penalty.value(params),
            method.penalty.mapping(params, gradient),
        )
    is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(params)]))
    is_due = find_estimator(state) is not None and needs_full_gradient(state)
    dtype = trees.real_dtype(params)
    summary = (loss, trees.norm(gradient), _step_size(state), is_finite, is_due)
    return jnp.stack([jnp.asarray(value, dtype) for value in summary])


@filtered_jit
def take_refresh_step(
    method: Method, params: Tree, state: Any, loss: jax.Array, gradient: Tree
) -> tuple[Tree, Any]:
    transformation = method.build()
    updates, state = transformation.update(gradient, state, params, value=loss)
    return optax.apply_updates(params, updates), state


@filtered_jit
def take_steps(
    method: Method,
    objective: Objective,
    params: Tree,
    state: Any,
    rows: Tree,
    indices: jax.Array,
    bounds: jax.Array,
) -> tuple[Tree, Any, jax.Array]:
    """Steps through `indices[first:stop]` until a refresh is due, and gives the index reached.

    `bounds` is `(first, stop, number of the step at index 0)`.
    """
    transformation = method.build()
    has_estimator = find_estimator(state) is not None
    first, stop, offset = bounds

    def step(carry: tuple[Tree, Any, jax.Array]) -> tuple[Tree, Any, jax.Array]:
        params, state, index = carry
        batch = sharding.take_batch(rows, indices[index])
        own = objective.with_keys_folded(offset + index)
        location = find_estimator(state)
        if location is None:
            (loss, _), gradient = own.value_and_grad(params, batch)
            loss, gradient = own.weigh((loss, gradient), batch)
            gradient = trees.cast_like(gradient, params)

            def value_fn(params: Tree) -> jax.Array:
                return own.weigh(own.value(params, batch)[0], batch)

            extra = {"grad": gradient, "value_fn": value_fn}
        else:
            anchor = read_anchor(location, params)
            (loss, _), difference = own.value_and_difference(params, anchor.point, batch)
            loss = own.loss_across_devices(loss, batch)
            gradient, extra = trees.add(difference, anchor.gradient), {}
        updates, new_state = transformation.update(gradient, state, params, value=loss, **extra)
        return optax.apply_updates(params, updates), new_state, index + 1

    def goes_on(carry: tuple[Tree, Any, jax.Array]) -> jax.Array:
        _, state, index = carry
        return (index < stop) & ~needs_full_gradient(state) if has_estimator else index < stop

    return jax.lax.while_loop(goes_on, step, (params, state, first))
