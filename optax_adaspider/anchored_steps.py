"""Step rules that read the anchor, or that depend on when refreshes happen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider import _trees as trees
from optax_adaspider._trees import Tree
from optax_adaspider._validation import check_learning_rate
from optax_adaspider.estimators import Estimator, EstimatorState
from optax_adaspider.step_sizes import rate_at

_ADASVRG_PROBE_LENGTH = 1e-3


class StepContext(NamedTuple):
    """What a rule sees of one step. The anchor is the one that this step's estimate used."""

    estimate: Tree
    params: Tree
    anchor_gradient: Tree
    anchor_point: Tree
    is_refresh: jax.Array
    ends_epoch: jax.Array


class AnchoredRule(NamedTuple):
    """`step(context, state)` gives the signed update, the new state and "refresh next"."""

    init: Callable[[Tree], Any]
    step: Callable[[StepContext, Any], tuple[Tree, Any, jax.Array | bool]]


def chain_with_anchor(
    estimator: Estimator, rule: AnchoredRule
) -> optax.GradientTransformationExtraArgs:
    """Like `optax.chain`, but the rule reads the anchor and so needs no copy of it."""

    def init(params: Tree) -> tuple[EstimatorState, Any]:
        return estimator.init(params), rule.init(params)

    def update(
        updates: Tree, state: tuple[EstimatorState, Any], params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, tuple[EstimatorState, Any]]:
        anchor, rule_state = state
        next_anchor = estimator.record(updates, anchor, params)
        context = StepContext(
            estimate=trees.cast_like(updates, anchor.estimator),
            params=params,
            anchor_gradient=anchor.estimator,
            anchor_point=anchor.previous_params,
            is_refresh=anchor.steps_until_refresh == 0,
            ends_epoch=next_anchor.steps_until_refresh == 0,
        )
        step, rule_state, refresh_next = rule.step(context, rule_state)
        wait = jnp.where(refresh_next, 0, next_anchor.steps_until_refresh)
        next_anchor = next_anchor._replace(steps_until_refresh=wait)
        return trees.cast_like(step, params), (next_anchor, rule_state)

    return optax.GradientTransformationExtraArgs(init, update)


def probe_length(params: Tree, relative_length: float) -> jax.Array:
    """A first step's length, relative to 1 + ‖x‖, and never so short as to be rounded away."""
    relative_length = max(relative_length, 2 * trees.coarsest_epsilon(params))
    return relative_length * (1 + trees.safe_sqrt(trees.squared_norm(params)))


class AdaSVRGState(NamedTuple):
    """`accumulated_norm` is Σ‖v‖² in this epoch; `epoch_rate` is η_k, `smoothness` max L_i."""

    steps_taken: jax.Array
    accumulated_norm: jax.Array
    compensation: jax.Array
    smoothness: jax.Array
    epoch_rate: jax.Array
    step_size: jax.Array


def adasvrg_rule(learning_rate: optax.ScalarOrSchedule | None) -> AnchoredRule:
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
        probe = probe_length(context.params, _ADASVRG_PROBE_LENGTH)
        gradient_norm = trees.safe_sqrt(trees.squared_norm(context.estimate))
        return smoothness, trees.safe_divide(gradient_norm, 2**0.5 * smoothness, probe)

    def step(
        context: StepContext, state: AdaSVRGState
    ) -> tuple[Tree, AdaSVRGState, jax.Array | bool]:
        total, compensation = trees.compensated_add(
            jnp.where(context.is_refresh, 0, state.accumulated_norm),
            jnp.where(context.is_refresh, 0, state.compensation),
            trees.squared_norm(context.estimate),
        )
        smoothness, rate = state.smoothness, state.epoch_rate
        if learning_rate is None:
            smoothness, rate = jax.lax.cond(
                context.is_refresh,
                lambda: estimate_rate(context, state),
                lambda: (state.smoothness, state.epoch_rate),
            )
        else:
            rate = rate_at(learning_rate, state.steps_taken, total.dtype)
        step_size = trees.safe_divide(rate, trees.safe_sqrt(total))
        count = optax.safe_increment(state.steps_taken)
        is_probe = learning_rate is None and smoothness == 0
        state = AdaSVRGState(count, total, compensation, smoothness, rate, step_size)
        return trees.scale(-step_size, context.estimate), state, is_probe

    return AnchoredRule(init, step)


class KatyushaState(NamedTuple):
    """`epochs` is k, the finished epochs; `previous_epoch_end` is y_k."""

    steps_taken: jax.Array
    epochs: jax.Array
    previous_epoch_end: optax.Params
    step_size: jax.Array


def katyusha_xw_rule(learning_rate: optax.ScalarOrSchedule) -> AnchoredRule:
    check_learning_rate(learning_rate)

    def init(params: Tree) -> KatyushaState:
        count = jnp.zeros((), jnp.int32)
        step_size = rate_at(learning_rate, count, trees.real_dtype(params))
        start = trees.copy_like(params, trees.widen(params))
        return KatyushaState(count, jnp.zeros_like(count), start, step_size)

    def step(context: StepContext, state: KatyushaState) -> tuple[Tree, KatyushaState, bool]:
        step_size = rate_at(learning_rate, state.steps_taken, state.step_size.dtype)
        descent = trees.scale(-step_size, context.estimate)
        epochs = jnp.where(context.ends_epoch, optax.safe_increment(state.epochs), state.epochs)

        def extrapolate() -> tuple[Tree, Tree]:
            """Lands on x_{k+1}, because the next refresh must be taken there."""
            k = epochs.astype(step_size.dtype)
            start = trees.select(context.is_refresh, context.params, context.anchor_point)
            end = trees.add(context.params, descent)
            jump = trees.add(
                trees.scale((k + 1) / (2 * k + 4), trees.subtract(start, end)),
                trees.scale((k - 1) / (k + 2), trees.subtract(end, state.previous_epoch_end)),
            )
            return trees.add(descent, jump), end

        update, epoch_end = jax.lax.cond(
            context.ends_epoch, extrapolate, lambda: (descent, state.previous_epoch_end)
        )
        count = optax.safe_increment(state.steps_taken)
        return update, KatyushaState(count, epochs, epoch_end, step_size), False

    return AnchoredRule(init, step)
