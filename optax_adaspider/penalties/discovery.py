"""Lets `minimize` ask a ready transformation for its penalty, however that is wrapped.

The state cannot hold the penalty, which may be a function, and optax's wrappers pass on nothing
else. So `penalty_in` runs the transformation, and the method inside it answers by `declare`.
"""

import contextvars
from collections.abc import Callable
from typing import Any

import jax

from optax_adaspider.penalties.base import Penalty

_is_asked = contextvars.ContextVar("is_asked_for_the_penalty", default=False)


class _Answer(BaseException):
    """It ends the call, so JAX caches no trace that would later skip the method's own code."""


def check_is_penalty(penalty: Any) -> None:
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must come from optax_adaspider.penalties, as in penalties.l1(0.1), or "
            f"penalties.projection(function) for a projection; got {penalty!r}."
        )


def declare(penalty: Penalty | None) -> None:
    """Each method that takes a penalty calls this first, in `init` and in `update`."""
    if _is_asked.get():
        raise _Answer(penalty)


def penalty_in(call: Callable[[], Any]) -> Penalty | None:
    """The penalty of the first method that `call()` runs."""
    token = _is_asked.set(True)
    try:
        with jax.disable_jit():  # A jitted or checkpointed function then runs its Python again.
            call()
    except _Answer as answer:
        return answer.args[0]
    finally:
        _is_asked.reset(token)
    return None
