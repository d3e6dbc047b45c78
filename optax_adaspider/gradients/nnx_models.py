"""Presents a loss of an NNX model as a pure loss of its trainable variables.

Flax is never imported here: whoever passes an NNX model has already imported it.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.objective import LossFn, Objective, split_loss
from optax_adaspider.gradients.terms import (
    refuse_terms,
)


class Binding(NamedTuple):
    """A pure objective and its params. `finish(aux)` stores what changed and gives the aux."""

    objective: Objective
    params: Tree
    finish: Callable[[Any], Any]


def is_model(value: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(value, nnx.Module)


def has_state(value: Any) -> bool:
    """Whether this is an NNX model with more than params, such as BatchNorm statistics."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and is_model(value) and bool(nnx.state(value, nnx.Not(nnx.Param)))


def shares_variables(tree: Tree) -> bool:
    """Whether an NNX variable occurs in it twice. As a pytree, it would become two params."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return False
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, nnx.Variable))
    variables = [id(node) for node in nodes if isinstance(node, nnx.Variable)]
    return len(set(variables)) < len(variables)


def refuse_shared_variables(params: Tree) -> None:
    if shares_variables(params):
        raise ValueError(
            "params holds an NNX variable that is shared between layers, and its copies would be "
            "treated as separate params. Call graph, state = nnx.split(params), pass state, and "
            "call nnx.merge(graph, state) in the loss."
        )


def trainable(params: Tree, wrt: Any = None) -> Tree:
    """A model's variables that match `wrt`, by default its params. Other trees pass through."""
    if not is_model(params):
        return params
    nnx = sys.modules["flax.nnx"]
    if wrt is None:
        return nnx.state(params, nnx.Param)
    # A filter by path also matches a layer's statistics and keys, which are never trained.
    chosen = nnx.state(params, nnx.All(wrt, nnx.Not(nnx.Any(nnx.BatchStat, nnx.RngState))))
    if not jax.tree.leaves(chosen):
        raise ValueError(f"wrt={wrt!r} matches none of the model's params, so nothing would train.")
    return chosen


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["loss_fn"],
    meta_fields=["has_aux", "graph", "stateful_positions", "trainable_paths"],
)
@dataclasses.dataclass(frozen=True)
class _PureLoss:
    """Merges a fresh model for each evaluation, so every one starts from the same RNG counts."""

    loss_fn: LossFn
    has_aux: bool
    graph: Any
    stateful_positions: tuple[int, ...]
    trainable_paths: frozenset[Any]

    def __call__(self, params: Tree, batch: Tree, others: Tree, *args: Any) -> tuple[Any, Any]:
        nnx = sys.modules["flax.nnx"]
        nodes = nnx.merge(self.graph, {0: params}, others, copy=True)
        stateful = dict(zip(self.stateful_positions, nodes[1:], strict=True))
        args = tuple(stateful.get(position, arg) for position, arg in enumerate(args))
        loss, aux = split_loss(self.loss_fn(nodes[0], batch, *args), self.has_aux)
        _, others = nnx.state(nodes, lambda path, _: path in self.trainable_paths, ...)
        return loss, (aux, others)


def bind(objective: Objective, params: Tree, anchor_point: Tree = None) -> Binding:
    """Splits an NNX model, training what the optimizer tracks; other params pass through."""
    if not is_model(params) or is_model(anchor_point):
        return Binding(objective, params, lambda aux: aux)
    refuse_terms(objective, "With an NNX model as params (nnx.split gives plain ones), a helper")
    nnx = sys.modules["flax.nnx"]
    tracked = anchor_point if isinstance(anchor_point, Mapping) else trainable(params)
    paths = frozenset((0, *path) for path, _ in nnx.to_flat_state(nnx.State(tracked)))
    stateful_types = (nnx.Module, nnx.Rngs, nnx.RngStream)
    positions = tuple(i for i, arg in enumerate(objective.args) if isinstance(arg, stateful_types))
    nodes = [params, *(objective.args[position] for position in positions)]
    graph, trained, others = nnx.split(nodes, lambda path, _: path in paths, ...)
    if not trained:
        raise ValueError("The model has none of the optimizer's params: pass the same model.")

    def finish(aux_and_others: tuple[Any, Tree]) -> Any:
        aux, new_others = aux_and_others
        nnx.update(nodes, new_others)
        return aux

    loss_fn = _PureLoss(objective.loss_fn, objective.has_aux, graph, positions, paths)
    plain_args = (None if i in positions else arg for i, arg in enumerate(objective.args))
    pure = dataclasses.replace(objective, loss_fn=loss_fn, args=(others, *plain_args), has_aux=True)
    return Binding(pure, trained[0], finish)
