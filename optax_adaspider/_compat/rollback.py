"""The rollback of releases 0.1.0 and 0.2.0, for programs that import it. No method uses it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree

MAX_DRIFT = 2.0


class RollbackState(NamedTuple):
    good_params: Tree
    good_gradient_norm: jax.Array
    good_step_size: jax.Array
    caution: jax.Array
    went_back: jax.Array


def init_rollback(params: Tree) -> RollbackState:
    numbers = (jnp.full((), value, trees.real_dtype(params)) for value in (0, 0, 1))
    return RollbackState._make([trees.copy_like(params, params), *numbers, jnp.zeros((), bool)])


def judge_epoch(
    state: RollbackState, context: Any, estimate_norm: jax.Array, step_size: jax.Array
) -> RollbackState:
    """Rejects an epoch whose last slope is over 10 times the gradient norm at its start."""
    path = trees.subtract(context.params, state.good_params)
    slope = trees.inner(context.estimate if context.mapping is None else context.mapping, path)
    is_rejected = (step_size > 0) & (slope > 10 * state.good_gradient_norm * trees.norm(path))
    point, caution = trees.cast_like(context.params, state.good_params), 2**0.25 * state.caution
    accepted = point, estimate_norm, step_size, jnp.minimum(caution, 1), False
    rejected = *state[:2], state.good_step_size / 2, state.caution / 2, True
    judged = optax.tree.where(is_rejected, rejected, accepted)
    return RollbackState(*optax.tree.where(context.is_refresh, judged, (*state[:4], False)))
