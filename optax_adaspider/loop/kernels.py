"""The compiled parts of `minimize`. Refreshes happen between them, so no loop holds a branch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import optax

from optax_adaspider import _trees as trees
from optax_adaspider._compile import filtered_jit
from optax_adaspider._state_lookup import find_estimator, needs_full_gradient
from optax_adaspider._trees import Tree
from optax_adaspider.data.rows import count_rows
from optax_adaspider.gradients import full, sharding
from optax_adaspider.gradients.from_state import read_anchor
from optax_adaspider.gradients.objective import Objective

_UNCHUNKED_BYTES = 2**25


@dataclasses.dataclass(frozen=True)
class _Ready:
    """A factory that gives one ready transformation, and is equal to others that give it."""

    transformation: Any

    def __call__(self, num_samples: int, batch_size: int) -> Any:
        return self.transformation


def is_transformation(method: Any) -> bool:
    return hasattr(method, "init") and hasattr(method, "update")


def as_factory(method: Any) -> Callable[[int, int], Any]:
    """`method` as an argument for compiled code, equal across calls wherever that is safe."""
    if is_transformation(method):
        return _Ready(method)
    if type(method) is functools.partial:
        module = getattr(method.func, "__module__", None)
        if module == "optax_adaspider.optimizers":
            # These accept traced settings, so a sweep over floats compiles once.
            return jax.tree_util.Partial(method.func, *method.args, **method.keywords)
    return method


@filtered_jit
def initial_state(factory: Any, sizes: tuple[int, int], params: Tree) -> Any:
    return factory(*sizes).init(params)


def _step_size(state: Any) -> jax.Array:
    found = optax.tree.get_all_with_path(state, "step_size")
    sizes = [value for _, value in found if isinstance(value, jax.Array) and value.ndim == 0]
    return sizes[-1].real if sizes else jnp.array(jnp.nan)


def _intermediate_bytes(program: Any) -> int:
    values = (variable.aval for equation in program.eqns for variable in equation.outvars)
    own = sum(v.size * v.dtype.itemsize for v in values if isinstance(v, jax.core.ShapedArray))
    return own + sum(map(_intermediate_bytes, jax.extend.core.subjaxprs(program)))


@filtered_jit
def loss_and_gradient(
    objective: Objective, params: Tree, data: Tree, chunk_size: int | None, step: jax.Array
) -> tuple[jax.Array, Tree]:
    """With no `chunk_size`, a light loss takes all rows at once, which saves copying chunks."""
    if chunk_size is None:
        program = jax.make_jaxpr(objective.value_and_grad)(params, data).jaxpr
        is_light = _intermediate_bytes(program) <= _UNCHUNKED_BYTES
        chunk_size = count_rows(data) if is_light else full.DEFAULT_CHUNK_SIZE
    return full.mean_over_arrays(objective.with_keys_folded(step), params, data, chunk_size)


@filtered_jit
def summarise(params: Tree, state: Any, loss: jax.Array, gradient: Tree) -> jax.Array:
    """Loss, gradient norm, step size, whether the params are finite, and whether to refresh."""
    is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(params)]))
    is_due = find_estimator(state) is not None and needs_full_gradient(state)
    dtype = trees.real_dtype(params)
    # Dividing by the largest entry keeps the squares from overflowing or vanishing.
    entries = [jnp.max(jnp.abs(x), initial=0).astype(dtype) for x in jax.tree.leaves(gradient)]
    largest = jnp.maximum(jnp.max(jnp.array(entries)), jnp.finfo(dtype).tiny)
    norm = largest * jnp.sqrt(trees.squared_norm(trees.scale(1 / largest, gradient)))
    summary = (loss, norm, _step_size(state), is_finite, is_due)
    return jnp.stack([jnp.asarray(value, dtype) for value in summary])


@filtered_jit
def take_refresh_step(
    factory: Any, sizes: tuple[int, int], params: Tree, state: Any, loss: jax.Array, gradient: Tree
) -> tuple[Tree, Any]:
    transformation = optax.with_extra_args_support(factory(*sizes))
    updates, state = transformation.update(gradient, state, params, value=loss)
    return optax.apply_updates(params, updates), state


@filtered_jit
def take_steps(
    factory: Any,
    sizes: tuple[int, int],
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
    transformation = optax.with_extra_args_support(factory(*sizes))
    has_estimator = find_estimator(state) is not None
    first, stop, offset = bounds

    def step(carry: tuple[Tree, Any, jax.Array]) -> tuple[Tree, Any, jax.Array]:
        params, state, index = carry
        batch = jax.tree.map(lambda leaf: sharding.take_rows(leaf, indices[index]), rows)
        own = objective.with_keys_folded(offset + index)
        location = find_estimator(state)
        if location is None:
            (loss, _), gradient = own.value_and_grad(params, batch)
            gradient = trees.cast_like(gradient, params)
            extra = {"grad": gradient, "value_fn": lambda params: own.value(params, batch)[0]}
        else:
            anchor = read_anchor(location, params)
            (loss, _), difference = own.value_and_difference(params, anchor.point, batch)
            gradient, extra = trees.add(difference, anchor.gradient), {}
        updates, new_state = transformation.update(gradient, state, params, value=loss, **extra)
        return optax.apply_updates(params, updates), new_state, index + 1

    def goes_on(carry: tuple[Tree, Any, jax.Array]) -> jax.Array:
        _, state, index = carry
        return (index < stop) & ~needs_full_gradient(state) if has_estimator else index < stop

    return jax.lax.while_loop(goes_on, step, (params, state, first))
