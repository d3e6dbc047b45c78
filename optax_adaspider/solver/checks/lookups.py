"""Finds a read beyond the end of a table, which JAX clamps in the loss but drops from its gradient.

Such reads are made to give NaN. If a NaN appears, they get two different values in turn, which
leave the loss as it is if it masks them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from optax_adaspider._core.branching import array_module
from optax_adaspider._core.programs import as_call_of, is_unchecked_lookup
from optax_adaspider._core.validation import is_traced


def _filled(value: float, equation: Any) -> Any:
    if not is_unchecked_lookup(equation):
        return equation
    mode = jax.lax.GatherScatterMode.FILL_OR_DROP
    return equation.replace(params={**equation.params, "mode": mode, "fill_value": value})


NAN = functools.partial(_filled, np.nan)
# Both are in the domain of a logarithm and of a logit.
FILLS = functools.partial(_filled, 0.25), functools.partial(_filled, 0.75)


def _watched(found: list[str], equation: Any) -> Any:
    """The lookup, which also describes in `found` any index that is out of range."""
    if not is_unchecked_lookup(equation):
        return equation
    shape, settings = equation.invars[0].aval.shape, equation.params

    def note(indices: Any) -> Any:
        for column, axis in enumerate(settings["dimension_numbers"].start_index_map):
            own = np.asarray(indices)[..., column].astype(np.int64)
            is_beyond = (own < 0) | (own > shape[axis] - settings["slice_sizes"][axis])
            if is_beyond.any():
                index = own[is_beyond][0]
                index -= shape[axis] * (index < 0)  # JAX has added the length to a negative one.
                found.append(f"index {index} along axis {axis} of an array of shape {shape}")
        return indices

    def lookup(table: jax.Array, indices: jax.Array) -> Any:
        return equation.primitive.bind(table, jax.pure_callback(note, indices, indices), **settings)

    return as_call_of(lookup, equation)


def check(with_first_fill: Any, losses_under: Callable[[Any], Any]) -> Any:
    """Raises if such a read changes the losses. If they are traced, returns whether one does.

    `losses_under(rule)` gives them with the loss's equations rewritten by that rule.
    """
    first, second = with_first_fill, losses_under(FILLS[1])
    xp = array_module(first, second)
    is_beyond = ((first != second) & ~(xp.isnan(first) & xp.isnan(second))).any()
    if is_traced(is_beyond) or not is_beyond:
        return is_beyond
    found: list[str] = []
    losses_under(functools.partial(_watched, found))
    if found:  # Otherwise the loss has noise of its own, as from a callback.
        raise ValueError(
            f"loss_fn reads {found[0]}, which is out of range. JAX would read the nearest entry "
            "instead, and leave those rows out of the gradient. Number the ids from 0, or make the "
            'table longer. If this is meant, write table.at[ids].get(mode="clip") or mode="fill".'
        )
    return False
