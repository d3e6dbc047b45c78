"""Upgrades the state in an earlier release's pickled result, whose method is not at hand."""

from typing import Any

import jax

from optax_adaspider._compat import layouts
from optax_adaspider._compat.upgrade import upgrade_state
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.optimizers import auto_spider, preconditioned_spider
from optax_adaspider.penalties import l1


def _is_earlier(node: Any) -> bool:
    kinds = layouts.AutoSpiderState, layouts.SelfTuningState
    return type(node) is tuple and len(node) == 2 and isinstance(node[1], kinds)


def _method_of(rule: Any, params: Tree) -> Any:
    """A method with the layout that this state upgrades to; None if that depends on the penalty."""
    if isinstance(rule, layouts.AutoSpiderState):
        return auto_spider(1)
    statistics, factors = rule.metric[:2]
    if isinstance(statistics, layouts.DenseStatistics):
        penalty = l1(0) if isinstance(factors, layouts.ActiveSetFactors) else None
        return preconditioned_spider(1, max_factor_size=real_size(params), penalty=penalty)
    if len({jax.tree.structure(statistics), jax.tree.structure(factors)}) > 1:
        return None
    longest = max((len(x) for x in jax.tree.leaves(factors) if x.ndim == 2), default=1)
    return preconditioned_spider(1, max_factor_size=longest)


def upgraded_alone(state: Tree) -> Tree:
    """Upgrades the states whose method can be inferred. The others are upgraded on resuming."""

    def upgraded(node: Any) -> Any:
        method = _method_of(node[1], node[0].previous_params) if _is_earlier(node) else None
        return node if method is None else upgrade_state(node, method.init(node[0].previous_params))

    is_current = not holds_earlier_state(state)
    return state if is_current else jax.tree.map(upgraded, state, is_leaf=_is_earlier)


def holds_earlier_state(state: Tree) -> bool:
    return any(map(_is_earlier, jax.tree.leaves(state, _is_earlier)))
