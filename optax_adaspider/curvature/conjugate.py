"""Conjugate gradients for the Newton step, preconditioned by a sketch.

The products with the Hessian are differences of the full gradient, so each costs one pass and
compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.branching import repeat_while
from optax_adaspider.curvature.sketch import Sketch
from optax_adaspider.curvature.surface import array_module

MOST_PRODUCTS = 40


class Site(NamedTuple):
    """The point to assess. `exact_at(x)` gives the loss and its gradient, without the penalty."""

    point: Any
    start: Any
    loss: Any
    gradient: Any
    exact_at: Callable[[Any], tuple[Any, Any]]
    sketch_at: Callable[[Any], Sketch]

    def hessian_times(self, sketch: Sketch, epsilon: float, vector: Any, length: Any = None) -> Any:
        """`length` is the vector's squared norm in the preconditioner, by default the diagonal."""
        # As short a difference as rounding allows, so that the curvature is that of this point.
        reach = epsilon * (sketch.curvatures @ self.point**2 + len(vector) * sketch.variance)
        reach = array_module(reach).where(reach > 0, reach, epsilon * abs(self.loss))
        share = (reach / (sketch.curvatures @ vector**2 if length is None else length)) ** 0.5
        return (self.exact_at(self.point + share * vector)[1] - self.gradient) / share


class Search(NamedTuple):
    """The state of conjugate gradients. M is the preconditioner.

    Attributes:
        step: the Newton step so far.
        residual, size: the slope that is left there, and rᵀ·M⁻¹·r.
        direction, length: the next direction, and pᵀ·M·p.
        gains: what each product has added to the decrement.
        count: the products so far.
        bend: the last direction's pᵀ·H·p over its `length`.
    """

    step: Any
    residual: Any
    size: Any
    direction: Any
    length: Any
    gains: Any
    count: Any
    bend: Any

    @property
    def recent(self) -> Any:
        return (self.gains * (np.arange(MOST_PRODUCTS) >= self.count // 2)).sum()

    @property
    def decrement(self) -> Any:
        """What has been found, and an estimate of the rest."""
        return self.gains.sum() + array_module(self.size).maximum(self.recent, self.size)


def search(
    site: Site, sketch: Sketch, epsilon: float, slope: Any, mask: Any, goes_on: Callable[..., Any]
) -> Search:
    """Conjugate gradients on the entries of `mask`, for as long as the curvature is positive."""
    xp, flat = array_module(slope, sketch.curvatures), epsilon**0.5 / 10
    precondition = sketch.preconditioner(mask)

    def advance(now: Search) -> Search:
        image = mask * site.hessian_times(sketch, epsilon, now.direction, now.length)
        bend = now.direction @ image / now.length
        rate = now.size / (xp.maximum(abs(bend), flat) * now.length)
        gains = now.gains + (np.arange(MOST_PRODUCTS) == now.count) * rate * now.size
        # Without curvature there is no Newton step, and the gain is only a lower bound.
        rate = xp.where(bend > flat, rate, 0)
        residual = now.residual + rate * image
        scaled = precondition(residual)
        size = residual @ scaled
        memory = size / now.size
        direction, length = memory * now.direction - scaled, size + memory**2 * now.length
        step = now.step + rate * now.direction
        return Search(step, residual, size, direction, length, gains, now.count + 1, bend)

    def is_open(now: Search) -> Any:
        return (now.size > 0) & (now.bend > flat) & (now.count < MOST_PRODUCTS) & goes_on(now)

    scaled = precondition(slope)
    size, gains = slope @ scaled, np.zeros(MOST_PRODUCTS, slope.dtype)
    first = Search(0 * slope, slope, size, -scaled, size, gains, np.int32(0), 1 + 0 * size)
    return repeat_while(is_open, advance, first)
