"""The protocol of step rules that read the anchor, or that depend on when refreshes happen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.estimators import Estimator, EstimatorState, was_read
from optax_adaspider.penalties.base import mapping_under


class StepContext(NamedTuple):
    """What a rule sees of one step. The anchor is the one that this step's estimate used.

    `mapping` vanishes at a solution: it is the gradient mapping, or with no penalty the estimate.
    `full_value` is the exact loss if the caller gave it, and means something only at a refresh.
    `scheduled_period` is the length of the epoch that led here, if a schedule sets it.
    `may_be_plain` is true if the estimate is not known to come from a gradient helper.
    `may_be_projected` is true unless the update is known to reach the params as it is.
    """

    estimate: Tree
    params: Tree
    anchor_gradient: Tree
    anchor_point: Tree
    is_refresh: jax.Array
    ends_epoch: jax.Array
    mapping: Tree = None
    full_value: jax.Array | None = None
    scheduled_period: jax.Array | None = None
    may_be_plain: bool = False
    may_be_projected: bool = True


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
        estimate = trees.cast_like(updates, anchor.estimator)
        context = StepContext(
            estimate=estimate,
            params=params,
            anchor_gradient=anchor.estimator,
            anchor_point=anchor.previous_params,
            is_refresh=anchor.steps_until_refresh == 0,
            ends_epoch=next_anchor.steps_until_refresh == 0,
            mapping=mapping_under(estimator.penalty, params, estimate),
            full_value=extra_args.get("full_value"),
            scheduled_period=estimator.scheduled_period(anchor),
            may_be_plain=not was_read(anchor),
            may_be_projected=not extra_args.get("is_applied_as_it_is", False),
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
