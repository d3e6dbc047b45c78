"""Lets `minimize` learn the penalty of a ready transformation, however that is wrapped.

A method's `init` attaches the penalty to one operation of its jaxpr. The mark is part of the
traced program, so it is still there when JAX takes that program from its cache.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.ad_checkpoint import checkpoint_name

from optax_adaspider._core.programs import equations
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties.base import Penalty


class _Label(str):
    """A name for `checkpoint_name`, which JAX treats as any other string."""

    penalty: Penalty


def check_is_penalty(penalty: Any) -> None:
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must come from optax_adaspider.penalties, as in penalties.l1(0.1), or "
            f"penalties.projection(function) for a projection; got {penalty!r}."
        )


def marked_with(penalty: Penalty | None, array: jax.Array) -> jax.Array:
    """`array` unchanged. A method calls this from its `init`."""
    if penalty is None:
        return array
    label = _Label("optax_adaspider_penalty")
    label.penalty = penalty
    return checkpoint_name(array, label)


def _marks_in(program: Any) -> Iterator[Penalty]:
    for equation in equations(program):
        yield from (each.penalty for each in equation.params.values() if isinstance(each, _Label))


def penalty_of(init: Callable[[Tree], Any], params: Tree) -> Penalty | None:
    """The penalty of the method that `init(params)` initialises."""
    return next(_marks_in(jax.make_jaxpr(lambda x: init(x))(params).jaxpr), None)
