"""The result from which a run starts: a new one, or that of the run which it resumes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._compat.upgrade import upgrade_state
from optax_adaspider._core import boxes
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients import sharding
from optax_adaspider.solver import stretches
from optax_adaspider.solver.method import Method
from optax_adaspider.solver.pickles import holds_earlier_state
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import MinimizeResult, Position
from optax_adaspider.steps.full_batch import rings_of

# A loss is the same if it differs by no more than this many times what rounding changes in it.
_NOISE_MARGIN = 30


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


def starting_point(
    problem: Problem,
    method: Method,
    position: Position,
    resume: MinimizeResult | None,
    has_state: bool,
) -> MinimizeResult:
    """Without `has_state` it is for L-BFGS, and only the method's penalty is used."""
    params = problem.like if method.penalty is None else stretches.projected(method, problem.like)
    if not has_state:
        state = optax.EmptyState()
    elif sharding.mesh_of(params).empty:
        state = stretches.initial_state(method, params)
    else:  # Under jit, zeros would not follow the params' sharding.
        state = method.build().init(params)
    if resume is None:
        iterate = None if position.next_draw is None else params
        return MinimizeResult(params, state, iterate, "running", "", (), position)

    parts = "params", "state", "last_params", "random_iterate"
    resume = dataclasses.replace(resume, **{x: problem.widened(getattr(resume, x)) for x in parts})
    if has_state:
        if holds_earlier_state(resume.state) or len(rings_of(resume.state)) != len(rings_of(state)):
            resume = dataclasses.replace(resume, state=upgrade_state(resume.state, state))
        _check_layout(state, resume.state)
    _check_layout(params, resume.params)
    if position.next_draw is not None and resume.position.next_draw is None:
        raise ValueError("random_iterate must be requested from the first call on, not on resume.")
    return _checked_bounds(method, resume)


def is_of_this_problem(problem: Problem, resumed: MinimizeResult) -> bool:
    """Whether the loss at a resumed run's last point is still the one that the run has recorded."""
    epsilon, steps = problem.params_epsilon, resumed.position.steps
    with problem.precision():
        params = problem.widened(resumed.params)
        smooth, recorded = (
            float(problem.loss_and_gradient(params, steps)[0]),
            resumed.measurements[-1].loss,
        )
        loss = smooth + (0 if problem.penalty is None else float(problem.penalty.value(params)))
        if is_same_loss(loss, recorded, epsilon):
            return True
        # The params may have been rounded since, and the loss of an exact fit is all rounding.
        nudged = jax.tree.map(lambda x: (x * (1 - 4 * epsilon)).astype(x.dtype), params)
        noise = abs(float(problem.loss_and_gradient(nudged, steps)[0]) - smooth)
    return abs(loss - recorded) <= _NOISE_MARGIN * noise < float("inf")


def is_same_loss(loss: float, recorded: float, epsilon: float) -> bool:
    return bool(abs(loss - recorded) <= epsilon ** (2 / 3) * abs(recorded))
