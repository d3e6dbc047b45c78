"""Turns the arguments of `minimize` into the point from which a run starts."""

import inspect
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adaspider import _trees as trees
from optax_adaspider._state_lookup import find_estimator
from optax_adaspider._trees import Tree
from optax_adaspider._validation import MAX_COUNT, check_params
from optax_adaspider.gradients import nnx_models, sharding
from optax_adaspider.loop import kernels
from optax_adaspider.loop.result import MinimizeResult, Position

_DEFAULT_STEPS_PER_EPOCH, _LARGEST_DEFAULT_BATCH = 128, 128


def prepare_params(params: Tree) -> Tree:
    if nnx_models.is_model(params):
        nnx = sys.modules["flax.nnx"]
        if jax.tree.leaves(nnx.state(params, nnx.Not(nnx.Param))):
            raise ValueError(
                "minimize trains params only, and this model also has state, such as BatchNorm "
                "statistics or RNG streams. Use value_and_grad_from_state with nnx.Optimizer."
            )
    check_params(params)
    if not jax.tree.leaves(params):
        raise ValueError("params holds no array, so there is nothing to minimize over.")
    return trees.cast_like(params, params)


def check_method(method: Any) -> None:
    if kernels.is_transformation(method):
        return
    if not callable(method):
        raise TypeError(
            "method must be a factory such as adaspider, or an optax transformation such as "
            f"optax.adam(1e-3), not {method!r}."
        )
    if next(iter(inspect.signature(method).parameters), None) == "learning_rate":
        raise TypeError(
            "method is called with (num_samples, batch_size), which this factory would take as "
            "its learning rate. Pass it ready-made, as in method=optax.adam(1e-3)."
        )


def built_for(method: Any, params: Tree) -> tuple[int | None, int | None]:
    """The `num_samples` and `batch_size` of a ready transformation with an estimator."""
    location = find_estimator(method.init(params)) if kernels.is_transformation(method) else None
    if location is None:
        return None, None
    num_samples, batch_size = np.asarray(location.anchor.problem_size).tolist()
    # Under MultiSteps that batch size is the sum of several steps' batches.
    is_accumulated = location.wrapper(optax.MultiStepsState) is not None
    return num_samples if num_samples < MAX_COUNT else None, None if is_accumulated else batch_size


def agreed(name: str, values: dict[str, Any]) -> Any:
    """The one value that all who gave one agree on, or None."""
    given = {origin: value for origin, value in values.items() if value is not None}
    if len(set(given.values())) > 1:
        listed = " and ".join(f"{value} {origin}" for origin, value in given.items())
        raise ValueError(f"{name} is {listed}. Make them agree.")
    return next(iter(given.values()), None)


def default_batch_size(num_samples: int) -> int:
    """Small batches need the fewest passes, and so few steps per epoch take little time."""
    return min(-(-num_samples // _DEFAULT_STEPS_PER_EPOCH), _LARGEST_DEFAULT_BATCH)


def seed_of(key: jax.Array | int | None) -> tuple[int, ...] | None:
    if key is None:
        return None
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    return tuple(np.asarray(jax.random.key_data(key)).tolist())


def starting_point(
    method: Any, params: Tree, position: Position, resume: MinimizeResult | None
) -> MinimizeResult:
    sizes = (position.num_samples, position.batch_size)
    # Built here too, where the settings are concrete and so are checked.
    transformation = method if kernels.is_transformation(method) else method(*sizes)
    if not kernels.is_transformation(transformation):
        raise TypeError("method(num_samples, batch_size) must return an optax transformation.")
    if sharding.mesh_of(params).empty:
        state = kernels.initial_state(kernels.as_factory(method), sizes, params)
    else:  # Under jit, zeros would not follow the params' sharding.
        state = transformation.init(params)
    if resume is None:
        iterate = None if position.next_draw is None else params
        return MinimizeResult(params, state, iterate, "running", "", (), position)

    def layout(state: Tree) -> Any:
        return jax.tree.structure(state), [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]

    if layout(state) != layout(resume.state):
        raise ValueError(
            "resume holds the state of another method or model. Pass the method and params of "
            "the first call, or start anew from resume.params."
        )
    if position.next_draw is not None and resume.position.next_draw is None:
        raise ValueError("random_iterate must be requested from the first call on, not on resume.")
    return resume
