"""Lets `minimize` learn the penalty of a ready transformation, however that is wrapped."""

import contextvars
from collections.abc import Callable
from typing import Any

from optax_adaspider.penalties.base import Penalty

_heard: contextvars.ContextVar[list[Penalty] | None] = contextvars.ContextVar("heard", default=None)


def check_is_penalty(penalty: Any) -> None:
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must come from optax_adaspider.penalties, as in penalties.l1(0.1), or "
            f"penalties.projection(function) for a projection; got {penalty!r}."
        )


def announce(penalty: Penalty) -> None:
    """A method calls this from its `init`."""
    if (heard := _heard.get()) is not None:
        heard.append(penalty)


def announced_by(initialise: Callable[[], Any]) -> Penalty | None:
    """The penalty of the method that `initialise()` initialises."""
    heard: list[Penalty] = []
    token = _heard.set(heard)
    try:
        initialise()
        return next(iter(heard), None)
    finally:
        _heard.reset(token)
