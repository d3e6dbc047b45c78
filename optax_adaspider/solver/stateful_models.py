"""Lets `minimize` train an NNX model with frozen or shared weights, statistics or RNG streams.

The run sees only the trained params. The rest is an extra argument of the loss, so each step gets
its own keys. The statistics are measured afterwards, at the params that are returned.
"""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import batches_per_pass
from optax_adaspider.gradients import nnx_models, sharding
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import MinimizeResult, Position

# Far above any statistic, so that a difference with it keeps its digits.
_FAR_AVERAGE = 2.0**60


def _nnx() -> Any:
    return sys.modules["flax.nnx"]


def _with_variables(objective: Objective, variables: Tree) -> Objective:
    """The objective with these variables replaced. Its first extra argument holds all of them."""
    others, *args = objective.args
    return dataclasses.replace(objective, args=(_nnx().merge_state(others, variables), *args))


def _after_forward_pass(objective: Objective, params: Tree, batch: Tree, kind: Any) -> Tree:
    """The new values of the variables of this kind, without any that the pass has created."""
    nnx = _nnx()
    old = nnx.filter_state(objective.args[0], kind)
    paths = {path for path, _ in nnx.to_flat_state(old)}
    _, (_, others) = objective.value(params, batch)
    return nnx.filter_state(others, lambda path, _: path in paths)


@filtered_jit
def _settled_statistics(objective: Objective, params: Tree, rows: Tree, indices: Any) -> Tree:
    """For each batch, the value at which its running averages would settle.

    A forward pass maps an average a to momentum·a + (1 − momentum)·statistic. Passes from two
    values of a give the momentum, and the fixed point follows. A frozen average has momentum 1.
    It keeps its value in those passes, because the layers after it depend on it.
    """
    old = _nnx().filter_state(objective.args[0], _nnx().BatchStat)

    def settled(old: Any, probed: Any, from_zero: Any, from_far: Any) -> jax.Array:
        momentum = jnp.where(probed == _FAR_AVERAGE, 1, (from_far - from_zero) / _FAR_AVERAGE)
        return trees.safe_divide(from_zero, 1 - momentum, old)

    def of_batch(step: jax.Array) -> Tree:
        batch, own = sharding.take_batch(rows, indices[step]), objective.with_keys_folded(step)

        def forward(averages: Tree) -> Tree:
            changed = _with_variables(own, averages)
            return _after_forward_pass(changed, params, batch, _nnx().BatchStat)

        probed = forward(jax.tree.map(lambda x: jnp.full_like(x, _FAR_AVERAGE), old))

        def live_ones_at(average: float) -> Tree:
            return jax.tree.map(lambda x, y: jnp.where(y == _FAR_AVERAGE, x, average), old, probed)

        ends = forward(live_ones_at(0.0)), forward(live_ones_at(_FAR_AVERAGE))
        return jax.tree.map(settled, old, probed, *ends)

    return jax.lax.map(of_batch, jnp.arange(len(indices), dtype=jnp.uint32))


@filtered_jit
def _two_passes(objective: Objective, params: Tree, rows: Tree, indices: Any) -> Tree:
    batch, kind = sharding.take_batch(rows, indices), _nnx().Not(_nnx().RngState)
    changed = _with_variables(objective, _after_forward_pass(objective, params, batch, kind))
    return objective.value(params, batch)[0], changed.value(params, batch)[0]


def stateful_model(objective: Objective, params: Tree, wrt: Any) -> "StatefulModel | None":
    """None if the params can be trained as the pytree that they are."""
    if not nnx_models.is_model(params):
        if wrt is not None:
            raise TypeError(
                "wrt picks params of a Flax NNX model, and params is not one. Pass only what "
                "should train as params, and the frozen weights in args."
            )
        return None
    is_plain = wrt is None and not (
        nnx_models.has_state(params) or nnx_models.shares_variables(params)
    )
    return None if is_plain else StatefulModel(objective, params, wrt)


class StatefulModel:
    """`objective` and `params` stand in for the user's loss and model."""

    def __init__(self, objective: Objective, model: Any, wrt: Any) -> None:
        self._wrt = wrt
        self.objective, self.params, _ = nnx_models.bind(objective, model, self._trained(model))
        self._graph = vars(self.objective.loss_fn)["graph"]
        self.has_statistics = bool(jax.tree.leaves(_nnx().state(model, _nnx().BatchStat)))

    def _trained(self, model: Any) -> Tree:
        return nnx_models.trainable(model, self._wrt)

    def without_models(self, result: MinimizeResult) -> MinimizeResult:
        params, iterate = map(self._trained, (result.params, result.random_iterate))
        return dataclasses.replace(result, params=params, random_iterate=iterate)

    def check(self, problem: Problem, position: Position) -> None:
        block = problem.source(position).block(0)
        losses = _two_passes(problem.objective, self.params, block.rows, block.indices[0])
        rounding = 64 * trees.coarsest_epsilon(losses)
        if not np.isclose(
            float(losses[0]), float(losses[1]), rtol=rounding, atol=0, equal_nan=True
        ):
            raise ValueError(
                "The loss reads a variable of the model that each forward pass changes, as with "
                "SpectralNorm, so it is not a fixed function of the params. Train this model in "
                "your own loop, with value_and_grad_from_state and nnx.Optimizer."
            )

    def _statistics_at(self, params: Tree, problem: Problem, position: Position) -> Tree:
        """The mean over one epoch of shuffled batches."""
        source = problem.source(position._replace(reshuffle=True, steps=0))
        steps, step = batches_per_pass(position.num_samples, position.batch_size), 0
        parts = []
        while step < steps:
            block = source.block(step)
            indices = block.indices[: min(block.stop, steps) - step]
            parts.append(_settled_statistics(problem.objective, params, block.rows, indices))
            step += len(indices)
        stacks = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
        # In this form, the mean of a frozen statistic is that statistic to the last bit.
        return jax.tree.map(lambda x: x[0] + (x - x[:1]).mean(0), stacks)

    def model_at(self, params: Tree, problem: Problem, position: Position) -> Any:
        objective = self.objective
        if self.has_statistics:
            objective = _with_variables(objective, self._statistics_at(params, problem, position))
        return self.merged(params, objective)

    def merged(self, params: Tree, objective: Objective) -> Any:
        return _nnx().merge(self._graph, {0: params}, objective.args[0], copy=True)[0]

    def for_evaluation(self, objective: Objective, model: Any) -> Objective:
        """The user's loss on a model from `model_at`, without dropout and with its statistics."""
        model.eval()
        return nnx_models.bind(objective, model, self._trained(model)).objective

    def with_models(self, result: MinimizeResult, problem: Problem) -> MinimizeResult:
        models = {
            name: self.model_at(params, problem, result.position)
            for name in ("params", "random_iterate")
            if (params := getattr(result, name)) is not None
        }
        return dataclasses.replace(result, **models)
