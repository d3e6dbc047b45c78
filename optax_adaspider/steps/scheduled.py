"""A step size that the user gives, as a number or a schedule. It does not flip the sign."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import check_learning_rate


class StepSizeState(NamedTuple):
    """The steps taken, which saturate and drive schedules only, and the last step size."""

    steps_taken: jax.Array
    step_size: jax.Array


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Any, dtype: jnp.dtype) -> jax.Array:
    rate = learning_rate(count) if callable(learning_rate) else learning_rate
    return jnp.copy(trees.as_real(rate, dtype))


def scale_by_step_size(
    learning_rate: optax.ScalarOrSchedule, *, max_norm: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Multiplies by η · min(1, max_norm/‖v‖), and keeps that factor as `step_size`."""
    check_learning_rate(learning_rate)

    def init(params: Tree) -> StepSizeState:
        count = jnp.zeros((), jnp.int32)
        return StepSizeState(count, rate_at(learning_rate, count, trees.real_dtype(params)))

    def update(
        updates: Tree, state: StepSizeState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, StepSizeState]:
        dtype = state.step_size.dtype
        step_size = rate_at(learning_rate, state.steps_taken, dtype)
        if max_norm is not None:
            limit = trees.as_real(max_norm, dtype)
            norm = trees.safe_sqrt(trees.squared_norm(updates)).astype(dtype)
            step_size *= limit / jnp.maximum(norm, limit)
        state = StepSizeState(optax.safe_increment(state.steps_taken), step_size)
        return trees.scale_in_dtype(step_size, updates), state

    return optax.GradientTransformationExtraArgs(init, update)
