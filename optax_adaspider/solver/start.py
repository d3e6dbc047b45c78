"""Turns the arguments of `minimize` into the point from which a run starts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adaspider._compat.upgrade import upgrade_state
from optax_adaspider._core import boxes, trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import (
    MAX_COUNT,
    check_count,
    check_params,
    has_tracers,
    is_traced,
    is_under_jit,
)
from optax_adaspider.data.placement import with_own_memory
from optax_adaspider.gradients import nnx_models, sharding
from optax_adaspider.gradients.dtypes import to_float64
from optax_adaspider.gradients.state_lookup import find_estimator
from optax_adaspider.penalties.discovery import check_is_penalty
from optax_adaspider.penalties.leafwise import may_read_globals
from optax_adaspider.solver import driver
from optax_adaspider.solver.method import Method, check_method, is_transformation
from optax_adaspider.solver.pickles import holds_earlier_state
from optax_adaspider.solver.result import MinimizeResult, Position
from optax_adaspider.steps.full_batch import rings_of


def check_settings(max_passes: Any, tol: Any, method: Any, penalty: Any, **counts: Any) -> None:
    check_count(**{name: value for name, value in counts.items() if value is not None})
    if max_passes is not None and not is_traced(max_passes) and not float(max_passes) >= 1:
        raise ValueError(f"max_passes must be at least 1, one full gradient; got {max_passes}.")
    if tol is not None and not is_traced(tol) and not float(tol) >= 0:
        raise ValueError(f"tol must be zero or positive, got {tol}.")
    check_method(method)
    check_is_penalty(penalty)


def refuse_tracing(arguments: Tree) -> None:
    if has_tracers(arguments) or is_under_jit():
        raise TypeError(
            "minimize reads values as it goes, so it cannot run inside jit, vmap, grad or scan. "
            "Call it outside them: it compiles its own work. For a pure function, use solve."
        )


def prepare_params(params: Tree) -> Tree:
    if nnx_models.has_state(params):
        raise ValueError(
            "solve trains params only, and this model also has state, such as BatchNorm statistics "
            "or RNG streams. Use minimize, or value_and_grad_from_state with nnx.Optimizer."
        )
    check_params(params)
    if not jax.tree.leaves(params):
        raise ValueError("params holds no array, so there is nothing to minimize over.")
    params = with_own_memory(params)
    return trees.cast_like(params, params)


def built_for(method: Any, params: Tree) -> tuple[int | None, int | None]:
    """The `num_samples` and `batch_size` of a ready transformation with an estimator."""
    if not is_transformation(method):
        return None, None
    with jax.ensure_compile_time_eval():
        location = find_estimator(method.init(params))
    if location is None:
        return None, None
    num_samples, batch_size = np.asarray(location.anchor.problem_size).tolist()
    # Under MultiSteps that batch size is the sum of several steps' batches.
    is_accumulated = location.wrapper(optax.MultiStepsState) is not None
    return num_samples if num_samples < MAX_COUNT else None, None if is_accumulated else batch_size


def agreed(name: str, values: dict[str, Any]) -> Any:
    """The value that all sources give, or None if none gives one. Raises if they differ."""
    given = {origin: value for origin, value in values.items() if value is not None}
    if len(set(given.values())) > 1:
        listed = " and ".join(f"{value} {origin}" for origin, value in given.items())
        raise ValueError(f"{name} is {listed}. Make them agree.")
    return next(iter(given.values()), None)


def seed_of(key: jax.Array | int | None) -> tuple[int, ...] | None:
    if key is None:
        return None
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    return tuple(np.asarray(jax.random.key_data(key)).tolist())


def widened(result: MinimizeResult) -> MinimizeResult:
    parts = "params", "state", "last_params", "random_iterate"
    return dataclasses.replace(result, **{x: to_float64(getattr(result, x)) for x in parts})


def _checked_bounds(method: Method, resume: MinimizeResult) -> MinimizeResult:
    """The resumed run at its last point, which must be one that the penalty allows."""
    if resume.last_params is not None:
        resume = dataclasses.replace(resume, params=resume.last_params, last_params=None)
    if method.penalty is not None and not jnp.isfinite(method.penalty.value(resume.params)):
        raise ValueError(
            "The resumed run lies outside the penalty's bounds. Start anew from resume.params."
        )
    return resume


def _check_layout(wanted: Tree, given: Tree) -> None:
    def layout(state: Tree) -> Any:
        leaves, structure = jax.tree.flatten(boxes.bare(state))
        return structure, [jnp.shape(leaf) for leaf in leaves]

    if layout(wanted) != layout(given):
        raise ValueError(
            "resume holds the state of another method or model. Pass the method and params of "
            "the first call, or start anew from resume.params."
        )


def without_state(
    method: Method, params: Tree, position: Position, resume: MinimizeResult | None
) -> tuple[Method, MinimizeResult]:
    """As `starting_point`, for L-BFGS. Of the method, only its penalty is used."""
    if may_read_globals(method.penalty):
        method = method.as_it_stands(params)
    if resume is not None:
        _check_layout(params, resume.params)
        return method, _checked_bounds(method, resume)
    params = params if method.penalty is None else driver.projected(method, params)
    return method, MinimizeResult(params, optax.EmptyState(), None, "running", "", (), position)


def starting_point(
    method: Method, params: Tree, position: Position, resume: MinimizeResult | None
) -> tuple[Method, MinimizeResult]:
    """The method with its current `version`, and the result from which the run starts."""
    method = method.as_it_stands(params)
    if method.penalty is not None:
        params = driver.projected(method, params)
    if sharding.mesh_of(params).empty:
        state = driver.initial_state(method, params)
    else:  # Under jit, zeros would not follow the params' sharding.
        state = method.build().init(params)
    if resume is None:
        iterate = None if position.next_draw is None else params
        return method, MinimizeResult(params, state, iterate, "running", "", (), position)

    if holds_earlier_state(resume.state) or len(rings_of(resume.state)) != len(rings_of(state)):
        resume = dataclasses.replace(resume, state=upgrade_state(resume.state, state))
    _check_layout(state, resume.state)
    if position.next_draw is not None and resume.position.next_draw is None:
        raise ValueError("random_iterate must be requested from the first call on, not on resume.")
    return method, _checked_bounds(method, resume)
