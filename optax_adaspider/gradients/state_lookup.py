"""Finds the estimator in an optimizer state, and refuses places where it would be wrong."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._compat.versions import without_boxes
from optax_adaspider._core import trees
from optax_adaspider.corrections import ApproximateMarsState, CorrectionState
from optax_adaspider.estimators import MASKED_ESTIMATOR, EstimatorState

_WRONG_WRAPPERS = {
    optax.MaskedState: MASKED_ESTIMATOR,
    optax.contrib.SAMState: (
        "The estimator is inside optax.contrib.sam, which hands it gradients of other points than "
        "its params. Put it first, with sam in its transparent mode after it: "
        "optax.chain(spider_estimator(n, b), optax.contrib.sam(optax.sgd(...), adversary))."
    ),
}


class Location(NamedTuple):
    """An estimator's state, the optax wrappers around it, and whether it leads every chain.

    `after_accumulation` holds the states that are chained after a `MultiSteps` around it. The
    anchor is an `EstimatorState`, or for a method with no refresh a `CorrectionState`.
    """

    anchor: Any
    wrappers: tuple[Any, ...]
    is_first: bool
    after_accumulation: tuple[Any, ...] = ()

    @property
    def has_refresh(self) -> bool:
        return isinstance(self.anchor, EstimatorState)

    def wrapper(self, kind: type) -> Any:
        return next((each for each in self.wrappers if isinstance(each, kind)), None)


def _search(node: Any, wrappers: tuple[Any, ...], is_first: bool) -> Iterator[Location]:
    if isinstance(node, EstimatorState | CorrectionState):
        yield Location(node, wrappers, is_first)
    elif isinstance(node, tuple) and hasattr(node, "_fields"):
        for child in node:
            yield from _search(child, (*wrappers, node), is_first)
    elif isinstance(node, tuple | list | Mapping):
        # The state of `chain` is a tuple, that of `named_chain` an ordered mapping.
        children = list(node.values() if isinstance(node, Mapping) else node)
        for index, child in enumerate(children):
            for found in _search(child, wrappers, is_first and index == 0):
                inner_wrappers = found.wrappers[len(wrappers) :]
                if any(isinstance(each, optax.MultiStepsState) for each in inner_wrappers):
                    later = (*found.after_accumulation, *children[index + 1 :])
                    found = found._replace(after_accumulation=later)
                yield found


def _plain_state(state: Any) -> Any:
    """The optax state inside a Flax `TrainState` or `nnx.Optimizer`, without NNX's boxes."""
    if not isinstance(state, optax.contrib.SAMState):
        state = getattr(state, "opt_state", state)
    nnx = sys.modules.get("flax.nnx")
    if nnx is not None:
        leaves = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, nnx.Variable))
        if any(isinstance(leaf, nnx.OptState) for leaf in leaves):
            return without_boxes(nnx, state)
    return state


def find_anchor(state: Any) -> Location | None:
    """The one rightly placed estimator in `state`, or None if there is none."""
    found = list(_search(_plain_state(state), (), True))
    for kind, message in _WRONG_WRAPPERS.items():
        if any(location.wrapper(kind) is not None for location in found):
            raise ValueError(message)
    if len(found) > 1:
        raise ValueError(
            f"The optimizer state has {len(found)} estimators, and needs exactly one. Named "
            "methods such as adaspider already hold one: after spider_estimator, chain "
            "scale_by_adaspider and optax.scale(-1) instead."
        )
    if found and not found[0].is_first:
        raise ValueError(
            "A transformation is chained before the estimator. Its effect would be recorded in "
            "the anchor and compound at every step. Put the estimator first: "
            "optax.chain(spider_estimator(n, b), optax.clip_by_global_norm(1.0), "
            "scale_by_adaspider(n, b), optax.scale(-1))."
        )
    return found[0] if found else None


def find_estimator(state: Any) -> Location | None:
    """As `find_anchor`, but only an estimator that refreshes counts."""
    location = find_anchor(state)
    return location if location is not None and location.has_refresh else None


def require_anchor(state: Any) -> Location | None:
    """As `find_anchor`, but raises if there is none. Approximate MARS needs none: it gives None."""
    location = find_anchor(state)
    if location is None and not trees.nodes_of(ApproximateMarsState, _plain_state(state)):
        raise ValueError(
            "The optimizer state has no estimator. Pass the state of a method of this library, "
            "or start the chain with one: optax.chain(svrg_estimator(n, b), optax.adam(1e-3)). "
            "Restore a checkpoint into the structure of tx.init(params), not into plain dicts."
        )
    return location


def tracked_params(state: Any) -> Any:
    """A tree shaped like the params that the optimizer trains, or None if it cannot tell."""
    if (location := find_anchor(state)) is not None:
        return location.anchor.previous_params
    gradient = trees.nodes_of(ApproximateMarsState, _plain_state(state))[0].previous_gradient
    return None if trees.nodes_of(optax.MaskedNode, gradient) else gradient


def require_estimator(state: Any) -> Location:
    location = require_anchor(state)
    if location is None or not location.has_refresh:
        raise ValueError("The optimizer state is that of a method with no refresh.")
    return location


def needs_full_gradient(state: Any) -> jax.Array:
    """A boolean scalar: the next step is a refresh. For MARS and STORM it is always false.

    `state` is an optax state, a Flax `TrainState` or an `nnx.Optimizer`.
    """
    location = require_anchor(state)
    if location is None or not location.has_refresh:
        return jnp.array(False)
    return location.anchor.steps_until_refresh == 0
