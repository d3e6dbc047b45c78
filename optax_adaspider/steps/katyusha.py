"""The step rule of KatyushaXw: momentum between epochs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_learning_rate
from optax_adaspider.penalties import Penalty
from optax_adaspider.steps.proximal import update_to
from optax_adaspider.steps.rule import AnchoredRule, StepContext
from optax_adaspider.steps.scheduled import rate_at


class KatyushaState(NamedTuple):
    """`epochs` is k, the finished epochs; `previous_epoch_end` is y_k."""

    steps_taken: jax.Array
    epochs: jax.Array
    previous_epoch_end: optax.Params
    step_size: jax.Array


def katyusha_xw_rule(
    learning_rate: optax.ScalarOrSchedule, penalty: Penalty | None = None
) -> AnchoredRule:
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
            start = optax.tree.where(context.is_refresh, context.params, context.anchor_point)
            end = trees.add(context.params, descent)
            end = end if penalty is None else penalty.prox(end, step_size)
            jump = trees.add(
                trees.scale((k + 1) / (2 * k + 4), trees.subtract(start, end)),
                trees.scale((k - 1) / (k + 2), trees.subtract(end, state.previous_epoch_end)),
            )
            return trees.add(descent, jump), end

        update, epoch_end = only_if(
            context.ends_epoch, extrapolate, (descent, state.previous_epoch_end)
        )
        if penalty is not None:
            # The jump goes inside the proximal map, so that it too keeps zeros and bounds.
            target = penalty.prox(trees.add(context.params, update), step_size)
            update = update_to(target, context.params, penalty)
        count = optax.safe_increment(state.steps_taken)
        return update, KatyushaState(count, epochs, epoch_end, step_size), False

    return AnchoredRule(init, step)
