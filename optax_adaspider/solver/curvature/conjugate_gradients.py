"""Conjugate gradients for several targets at once, on a matrix that may be singular.

A solution counts only if a new product with it leaves a small residual. No other test of rounding
is needed: a curvature that is only rounding does not give the same product twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.branching import array_module, repeat_while

# A direction is flat if its curvature is below so many rounding errors of the preconditioner's.
_FLAT_ROUNDINGS = 64
# A squared residual may be the root of the dtype's rounding, but must leave two digits.
_LARGEST_RESIDUAL = 1e-4
# A solve has met negative curvature if that gave this share of xᵀ·A·x.
_DOWNWARD_SHARE = 0.01


class Solutions(NamedTuple):
    """One column, or one flag, for each target.

    Attributes:
        columns: the solutions. Their part along flat directions is arbitrary.
        is_solved: the residual is small. It cannot be if the target has a part along those.
        has_run_out: the products were used up before the residual had fallen to rounding.
        curves_down: the solution rests on negative curvature.
    """

    columns: Any
    is_solved: Any
    has_run_out: Any
    curves_down: Any


class _Iterate(NamedTuple):
    """`size` is rᵀ·M⁻¹·r, and `length` is pᵀ·M·p. The solution `best` had the `least` size."""

    count: Any
    solution: Any
    residual: Any
    direction: Any
    size: Any
    length: Any
    best: Any
    least: Any
    downward: Any
    is_running: Any


def dots(left: Any, right: Any) -> Any:
    """The inner products of matching columns."""
    return array_module(left, right).einsum("dk,dk->k", left, right)


@np.errstate(all="ignore")
def conjugate_gradients(
    operator: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    targets: Any,
    tolerance: Any,
    most_products: int,
    epsilon: float,
) -> Solutions:
    """Both functions take columns. `precondition` is M⁻¹, which must be positive definite.

    `tolerance` is for the squared relative residual, as M⁻¹ measures it, so it has no units.
    """
    scales = abs(targets).max(0)[None]
    targets = targets / (scales + (scales == 0))
    first = precondition(targets)
    xp, first_size = array_module(first), dots(targets, first)
    epsilon = min(epsilon, np.finfo(np.float32).eps.item())

    def unit(solution: Any) -> Any:
        """xᵀ·A·x, unless it has grown along a flat direction and would excuse any residual."""
        return xp.minimum(first_size, abs(dots(targets, solution)))

    def advance(now: _Iterate) -> _Iterate:
        curved = operator(now.direction)
        bend = dots(now.direction, curved)
        goes_on = now.is_running & (abs(bend) > _FLAT_ROUNDINGS * epsilon * now.length)
        step = xp.where(goes_on, now.size / bend, 0)
        solution = now.solution + step[None] * now.direction
        residual = now.residual - step[None] * curved
        scaled = precondition(residual)
        size = dots(residual, scaled)
        ratio = xp.where(goes_on, size / now.size, 0)
        return _Iterate(
            count=now.count + 1,
            solution=solution,
            residual=residual,
            direction=scaled + ratio[None] * now.direction,
            size=size,
            length=size + ratio**2 * now.length,
            # Once only rounding is left of the residual, the steps run off along flat directions.
            best=xp.where((size < now.least)[None], solution, now.best),
            least=xp.minimum(size, now.least),
            downward=now.downward - xp.minimum(step, 0) * now.size,
            is_running=goes_on & (size > tolerance * unit(solution)),
        )

    zeros, sizes = xp.zeros_like(first), (first_size,) * 2
    start = _Iterate(
        0, zeros, targets, first, *sizes, zeros, first_size, 0 * first_size, first_size > 0
    )
    end = repeat_while(lambda x: x.is_running.any() & (x.count < most_products), advance, start)
    residual, allowed = targets - operator(end.best), min(epsilon**0.5, _LARGEST_RESIDUAL)
    is_small = dots(residual, precondition(residual)) <= allowed * unit(end.best)
    curves_down = end.downward > _DOWNWARD_SHARE * abs(dots(targets, end.best))
    has_run_out = end.is_running & (end.least > epsilon * unit(end.best))
    return Solutions(scales * end.best, is_small, has_run_out, curves_down)
