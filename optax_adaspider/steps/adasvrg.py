"""The step rule of AdaSVRG: AdaGrad-Norm, restarted at each refresh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_learning_rate
from optax_adaspider.penalties import Penalty
from optax_adaspider.steps.proximal import descend
from optax_adaspider.steps.rule import AnchoredRule, StepContext, probe_length
from optax_adaspider.steps.scheduled import rate_at

_PROBE_LENGTH = 1e-3


class AdaSVRGState(NamedTuple):
    """`accumulated_norm` is Σ‖v‖² in this epoch; `epoch_rate` is η_k, `smoothness` max L_i."""

    steps_taken: jax.Array
    accumulated_norm: jax.Array
    compensation: jax.Array
    smoothness: jax.Array
    epoch_rate: jax.Array
    step_size: jax.Array


def adasvrg_rule(
    learning_rate: optax.ScalarOrSchedule | None, penalty: Penalty | None = None
) -> AnchoredRule:
    if learning_rate is not None:
        check_learning_rate(learning_rate)

    def init(params: Tree) -> AdaSVRGState:
        zeros = (jnp.zeros((), trees.real_dtype(params)) for _ in range(5))
        return AdaSVRGState(jnp.zeros((), jnp.int32), *zeros)

    def estimate_rate(context: StepContext, state: AdaSVRGState) -> tuple[jax.Array, jax.Array]:
        secant = trees.safe_divide(
            trees.squared_norm(trees.subtract(context.estimate, context.anchor_gradient)),
            trees.squared_norm(trees.subtract(context.params, context.anchor_point)),
        )
        smoothness = jnp.maximum(state.smoothness, trees.safe_sqrt(secant))
        smoothness = jnp.where(state.steps_taken == 0, 0, smoothness)
        probe = probe_length(context.params, _PROBE_LENGTH)
        gradient_norm = trees.safe_sqrt(trees.squared_norm(context.mapping))
        return smoothness, trees.safe_divide(gradient_norm, 2**0.5 * smoothness, probe)

    def step(
        context: StepContext, state: AdaSVRGState
    ) -> tuple[Tree, AdaSVRGState, jax.Array | bool]:
        total, compensation = trees.compensated_add(
            jnp.where(context.is_refresh, 0, state.accumulated_norm),
            jnp.where(context.is_refresh, 0, state.compensation),
            trees.squared_norm(context.mapping),
        )
        smoothness, rate = state.smoothness, state.epoch_rate
        if learning_rate is None:
            smoothness, rate = only_if(
                context.is_refresh, lambda: estimate_rate(context, state), (smoothness, rate)
            )
        else:
            rate = rate_at(learning_rate, state.steps_taken, total.dtype)
        step_size = trees.safe_divide(rate, trees.safe_sqrt(total))
        count = optax.safe_increment(state.steps_taken)
        is_probe = learning_rate is None and smoothness == 0
        state = AdaSVRGState(count, total, compensation, smoothness, rate, step_size)
        return descend(context.params, context.estimate, step_size, penalty), state, is_probe

    return AnchoredRule(init, step)
