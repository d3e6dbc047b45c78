"""The protocol of step rules that read the anchor, or that depend on when refreshes happen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import any_across_vmap
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.estimators import Estimator, EstimatorState
from optax_adaspider.penalties.base import mapping_under

# With fewer params, compiling a rule twice costs more than it saves.
_SIZE_WORTH_A_BRANCH = 2**15


class StepContext(NamedTuple):
    """What a rule sees of one step. The anchor is the one that this step's estimate used.

    `mapping` vanishes at a solution: it is the gradient mapping, or with no penalty the estimate.
    """

    estimate: Tree
    params: Tree
    anchor_gradient: Tree
    anchor_point: Tree
    is_refresh: jax.Array
    ends_epoch: jax.Array
    mapping: Tree = None


class AnchoredRule(NamedTuple):
    """`step(context, state)` gives the signed update, the new state and "refresh next".

    A rule that `is_lighter_in_mid_epoch` is compiled a second time, knowing that there is no
    refresh, which spares large params several passes.
    """

    init: Callable[[Tree], Any]
    step: Callable[[StepContext, Any], tuple[Tree, Any, jax.Array | bool]]
    is_lighter_in_mid_epoch: bool = False


def _step(rule: AnchoredRule, context: StepContext, state: Any) -> tuple[Tree, Any, Any]:
    if not rule.is_lighter_in_mid_epoch or real_size(context.params) < _SIZE_WORTH_A_BRANCH:
        return rule.step(context, state)
    return jax.lax.cond(
        any_across_vmap(context.is_refresh),
        lambda: rule.step(context, state),
        lambda: rule.step(context._replace(is_refresh=jnp.array(False)), state),
    )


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
        )
        step, rule_state, refresh_next = _step(rule, context, rule_state)
        wait = jnp.where(refresh_next, 0, next_anchor.steps_until_refresh)
        next_anchor = next_anchor._replace(steps_until_refresh=wait)
        return trees.cast_like(step, params), (next_anchor, rule_state)

    return optax.GradientTransformationExtraArgs(init, update)


def probe_length(params: Tree, relative_length: float) -> jax.Array:
    """A first step's length, relative to 1 + ‖x‖, and never so short as to be rounded away."""
    relative_length = max(relative_length, 2 * trees.coarsest_epsilon(params))
    return relative_length * (1 + trees.safe_sqrt(trees.squared_norm(params)))
