"""Upgrades the state in an earlier release's pickled result, whose method is not at hand."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._compat import layouts
from optax_adaspider._compat.upgrade import upgrade_state
from optax_adaspider._core.layout import real_shape, real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.optimizers import auto_spider, preconditioned_spider
from optax_adaspider.penalties import l1
from optax_adaspider.steps.safeguard import AcceptanceState
from optax_adaspider.steps.self_tuning import TuningState


def _is_earlier(node: Any) -> bool:
    if type(node) is not tuple or len(node) != 2:
        return False
    kinds = layouts.AutoSpiderState, layouts.SelfTuningState, layouts.SafeguardState
    return isinstance(getattr(node[1], "safeguard", node[1]), kinds)


def _eigenbasis_method(bases: Tree, params: Tree) -> Any:
    """None unless all settings that could have given these bases lead to the same layout."""
    lengths = {x.shape[-1] for x in jax.tree.leaves(bases) if x.ndim >= 2}
    if not lengths:  # There may have been a penalty.
        return None
    axes = (size for leaf in jax.tree.leaves(params) for size in real_shape(leaf))
    too_long = min((size for size in axes if size > max(lengths)), default=real_size(params))
    methods = [preconditioned_spider(1, max_factor_size=x) for x in (max(lengths), too_long - 1)]
    least, most = (jax.tree.flatten(jax.eval_shape(each.init, params)) for each in methods)
    return methods[0] if least == most else None


def _method_of(rule: Any, params: Tree) -> Any:
    """A method with the layout that this state upgrades to; None if that cannot be told."""
    if isinstance(rule, layouts.AutoSpiderState):
        return auto_spider(1)
    if isinstance(rule.metric, layouts.EigenbasisState):
        return _eigenbasis_method(rule.metric.bases, params)
    statistics, factors = rule.metric[:2]
    if isinstance(statistics, layouts.DenseStatistics):
        penalty = l1(0) if isinstance(factors, layouts.ActiveSetFactors) else None
        return preconditioned_spider(1, max_factor_size=real_size(params), penalty=penalty)
    is_penalised = len({jax.tree.structure(statistics), jax.tree.structure(factors)}) > 1
    return None if is_penalised else _eigenbasis_method(factors, params)


def _with_same_metric(rule: TuningState) -> TuningState:
    """Since 0.3.0, only the eigenbasis among the metrics has changed its layout."""
    kept = AcceptanceState(*(getattr(rule.safeguard, name) for name in AcceptanceState._fields))
    layout = jnp.array(layouts.CURRENT_LAYOUT, jnp.int32)
    return rule._replace(safeguard=kept, older_checkpoints_need_upgrade_state=layout)


def upgraded_alone(state: Tree) -> Tree:
    """Upgrades the states whose method can be inferred. The others are upgraded on resuming."""

    def upgraded(node: Any) -> Any:
        if not _is_earlier(node):
            return node
        anchor, rule = node
        if isinstance(rule, TuningState) and not isinstance(rule.metric, layouts.EigenbasisState):
            return anchor, _with_same_metric(rule)
        method = _method_of(rule, anchor.previous_params)
        return node if method is None else upgrade_state(node, method.init(anchor.previous_params))

    is_current = not holds_earlier_state(state)
    return state if is_current else jax.tree.map(upgraded, state, is_leaf=_is_earlier)


def holds_earlier_state(state: Tree) -> bool:
    return any(map(_is_earlier, jax.tree.leaves(state, _is_earlier)))
