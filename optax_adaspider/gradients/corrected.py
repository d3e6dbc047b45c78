"""The estimate of a method that has no refresh, from one batch."""

import dataclasses
from typing import Any, NamedTuple

import jax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.corrections import CorrectionState
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.differences import match_structure, mean_value_and_difference
from optax_adaspider.gradients.objective import Objective


class Correction(NamedTuple):
    """A `CorrectionState` in the params' containers. With no `point` the gradient stays plain."""

    base: Tree = None
    point: Tree = None
    weight: Any = 0.0


def read_correction(state: CorrectionState, params: Tree) -> Correction:
    base, point = (
        None if tree is None else match_structure(tree, params, "the optimizer state")
        for tree in (state.estimator, state.previous_params)
    )
    return Correction(base, point, state.weight)


def corrected_estimate(
    objective: Objective, params: Tree, correction: Correction, batch: Tree
) -> tuple[tuple[jax.Array, Any], Tree]:
    """The batch's loss and aux, and g + weight·(base − g⁻), where the base is by default g."""
    if objective.weight_fn is not None and objective.mean_weight is None:
        # With no data set to average over, each batch is its own weighted mean.
        whole = objective.within_shard_map()
        own_weight = sharding.mean_over(whole.weight_per_row(batch), whole.axes)
        objective = dataclasses.replace(objective, mean_weight=own_weight)
    base, point, weight = correction
    factors = (1 + weight if base is None else 1.0), weight
    output, estimate = mean_value_and_difference(objective, params, point, batch, factors)
    return output, estimate if base is None else trees.add(estimate, trees.scale(weight, base))
