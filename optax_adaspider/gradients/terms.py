"""A dict of losses, each with data of its own. The objective is the sum of their means."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.conversion import as_arguments
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn, split_loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Terms:
    """The sum of the terms, as one loss of a dict of batches. Its aux is the dict of theirs."""

    losses: dict[Any, LossFn]
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, params: Tree, batch: Tree, *args: Any) -> Any:
        outputs = {
            name: split_loss(loss_fn(params, batch[name], *args), self.has_aux)
            for name, loss_fn in self.losses.items()
        }
        loss = functools.reduce(jnp.add, (own for own, _ in outputs.values()))
        return (loss, {name: aux for name, (_, aux) in outputs.items()}) if self.has_aux else loss


def make_objective(
    loss_fn: LossFn | Mapping[Any, LossFn],
    args: tuple[Any, ...],
    has_aux: bool = False,
    axes: tuple[Any, ...] = (),
    weight_fn: WeightFn | None = None,
    mean_weight: trees.Scalar | None = None,
) -> Objective:
    if not isinstance(args, tuple):
        raise TypeError("args must be a tuple: write args=(value,).")
    if isinstance(loss_fn, Mapping):
        if not (loss_fn and all(map(callable, loss_fn.values()))):
            raise TypeError("A dict as loss_fn must hold at least one loss, and only functions.")
        if weight_fn is not None:
            raise ValueError(
                "weight_fn cannot serve a dict of losses. Divide each term's weights by their mean "
                "beforehand, and take the plain mean of weight times loss."
            )
        loss_fn = Terms({name: loss_fn[name] for name in sorted(loss_fn)}, has_aux)
    return Objective(loss_fn, as_arguments(args), has_aux, axes, weight_fn, mean_weight)


def has_terms(objective: Objective) -> bool:
    return isinstance(objective.loss_fn, Terms)


def refuse_terms(objective: Objective, what: str) -> None:
    if has_terms(objective):
        raise TypeError(f"{what} takes one loss, not a dict of losses.")


def check_keys(objective: Objective, given: Any, name: str) -> None:
    assert isinstance(objective.loss_fn, Terms)
    wanted = list(objective.loss_fn.losses)
    if not isinstance(given, Mapping) or set(given) != set(wanted):
        found = (
            f"has {list(given)}" if isinstance(given, Mapping) else f"is a {type(given).__name__}"
        )
        raise ValueError(
            f"loss_fn has the terms {wanted}, so {name} needs those keys, but {found}."
        )


def by_term(
    function: Callable[[Objective, Any], Any], objective: Objective, given: Any, name: str = "data"
) -> Any:
    """Calls `function(objective, given)`; with terms, once for each, and returns a dict."""
    if not isinstance(objective.loss_fn, Terms):
        return function(objective, given)
    check_keys(objective, given, name)
    results = {}
    for term, loss_fn in objective.loss_fn.losses.items():
        try:
            results[term] = function(dataclasses.replace(objective, loss_fn=loss_fn), given[term])
        except (TypeError, ValueError) as error:
            error.add_note(f"This concerns the term {term!r}.")
            raise
    return results


def each_of(objective: Objective, results: Any) -> list[Any]:
    """What `by_term` gave, as a list."""
    return list(results.values()) if has_terms(objective) else [results]


def summed(function: Callable[[Objective, Any], Tree], objective: Objective, data: Any) -> Tree:
    return functools.reduce(trees.add, each_of(objective, by_term(function, objective, data)))
