"""Finds, without the Hessian, params that run off to infinity: alone, together, or all of them."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if, repeat_while
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.programs import if_it_lowers
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature.conjugate import Search, Site, search
from optax_adaspider.curvature.faces import FreeEntries
from optax_adaspider.curvature.moments import on_host
from optax_adaspider.curvature.sketch import Sketch
from optax_adaspider.curvature.surface import Surface, array_module
from optax_adaspider.data.rows import without_rows
from optax_adaspider.gradients.objective import Objective

# The rows nearly all push a param in one direction if its slope is this many of its own errors.
ONE_SIDED = 0.7
_NEWTON_STEPS_INTO_TAIL, _TAIL_PROBES, _FAR = 10, 4, 1000.0
# These are in squared standard errors. By its params' own curvatures, a move along a tail is longer
# than the first. A search may leave the second of the Newton decrement, and a probe has the third
# as its length by the Hessian.
_SHORTEST_TAIL, _LEFT, _PROBE = 4.0, 0.02, 4.0
_SEARCHES = 3
# The slope at a probe's end, over what the Hessian predicts, stays below 3.2 even if one row alone
# resists it. In a tail it is below the first figure on one side, and above the second on the other.
_LEVEL, _STEEP = 2.0, 5.0
# A probe goes at most this many times as far as the params are from zero.
_MOST_REACH = 4.0
# The loss is about quadratic over this share of a move, and float32 still resolves the difference.
_SHORT = 0.02
# Rounding alone puts a secant and a product with the Hessian apart by up to √(this · ε).
_ROUNDINGS = 100


def is_one_sided(sketch: Sketch, free: FreeEntries) -> Any:
    """In a tail that flattens out, all rows push the same way, however small the slope."""
    return free.is_free & (free.slope**2 >= ONE_SIDED**2 * sketch.spreads)


def in_own_tails(site: Site, sketch: Sketch, free: FreeEntries, suspects: Any) -> Any:
    """The suspects whose slope only fades when they go much further.

    Those that a probe clears may have hidden others' slopes, so the rest are probed again.
    """
    xp, path, slope = array_module(free.slope), site.point - site.start, free.slope
    side = xp.where(slope == 0, xp.sign(path), -xp.sign(slope))
    newton = abs(slope) / xp.where(sketch.curvatures > 0, sketch.curvatures, xp.inf)
    move = side * xp.maximum(abs(path), _NEWTON_STEPS_INTO_TAIL * newton)

    def probe(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        moved, _, count = state
        there = site.exact_at(site.point + moved * move)[1]
        left = moved & (there * side <= 0) & (abs(there) <= abs(slope) / 2)
        return left, (left != moved).any(), count + 1

    first = suspects & free.is_open(move) & (path * side > 0), np.True_, np.int32(0)
    return repeat_while(lambda x: x[0].any() & x[1] & (x[2] < _TAIL_PROBES), probe, first)[0]


def keeps_falling(site: Site, free: FreeEntries, epsilon: float) -> Any:
    """Whether the loss has fallen along the path of the fit, and is no higher far beyond it."""
    path = site.point - site.start
    path = path * free.is_open(path)
    level = site.loss + epsilon**0.5 * abs(site.loss)
    is_level = site.exact_at(site.point + _FAR * path)[0] <= site.loss
    return only_if(is_level, lambda: site.exact_at(site.point - path)[0] > level, is_level)


@filtered_jit
def _gradient_on_no_rows(objective: Objective, like: Tree, point: Any, batch: Tree) -> jax.Array:
    """The gradient of the terms that read no row. It is zero if the loss refuses an empty batch."""

    def gradient() -> jax.Array:
        found = objective.value_and_grad(from_vector(point, like), without_rows(batch))[1]
        return to_vector(found, point.dtype)

    try:
        return if_it_lowers(gradient)
    except Exception:
        return jnp.zeros_like(point)


def is_regularised(surface: Surface, point: Any) -> Any:
    point, found = point.astype(trees.real_dtype(surface.like)), 0
    for part in surface.parts:
        (batch,) = collections.deque(part.batches(), 1)  # A loader must be read to its end.
        found += on_host(_gradient_on_no_rows(part.objective, surface.like, point, batch))
    return array_module(found).isfinite(found) & (found != 0)


class _Move(NamedTuple):
    """A direction to probe.

    Attributes:
        vector, push: the move, and the Hessian times it.
        count: the searches that have reduced it.
        is_promising: another search may take off what the last has left.
    """

    vector: Any
    push: Any
    count: Any = np.int32(0)
    is_promising: Any = np.True_

    @property
    def length(self) -> Any:
        """Its squared length by the Hessian."""
        return abs(self.vector @ self.push)


def _flat_part(site: Site, sketch: Sketch, epsilon: float, whole: _Move, mask: Any) -> _Move:
    """The move less the parts that the loss resists, or zero if little is left.

    Conjugate gradients take off those parts first, if their preconditioner overrates the curvature
    of a tail. The diagonal does. It overrates that of collinear columns too, but a sketch from
    further back tells the two apart, because there the tail is not yet flat.
    """

    def is_long(vector: Any) -> Any:
        return sketch.curvatures @ vector**2 > _SHORTEST_TAIL * sketch.variance

    def reduced(move: _Move, preconditioner: Sketch) -> _Move:
        def goes_on(now: Search) -> Any:
            return is_long(move.vector + now.step) & (now.size > _LEFT * sketch.variance)

        found = search(site, preconditioner, epsilon, move.push, mask, goes_on)
        rest = move.vector + found.step

        def push() -> Any:
            return mask * (site.exact_at(site.point + _SHORT * rest)[1] - site.gradient) / _SHORT

        is_promising = ~goes_on(found) | ((move.count == 0) & sketch.is_collinear)
        pushed = only_if(is_long(rest), push, 0 * rest)
        return _Move(is_long(rest) * rest, pushed, move.count + 1, is_promising)

    def is_resisted(move: _Move) -> Any:
        is_open = move.is_promising & (move.count < _SEARCHES)
        return is_open & (move.length > _PROBE * sketch.variance)

    def reduced_further() -> _Move:
        further_back = site.sketch_at(site.point - first.vector)
        return repeat_while(is_resisted, lambda move: reduced(move, further_back), first)

    first = reduced(whole, sketch.without_block())
    return only_if(is_resisted(first), reduced_further, first)


def joint_tail(surface: Surface, sketch: Sketch, site: Site, free: FreeEntries) -> Any:
    """A move of several params along which the loss is level, though it rises the other way.

    So an intercept and a treatment's effect part for ever if the control group has no event. The
    result is zero if there is no such move. Only params with no regulariser can take part. It is
    sought in the params' own vector, so it does not depend on where the run began.
    """
    mask = free.is_free & (free.may_rise | free.may_fall) & ~is_regularised(surface, site.point)
    own, epsilon, variance = mask * site.point, surface.epsilon, sketch.variance
    xp, extent = array_module(own, variance), sketch.curvatures @ own**2

    def probed(move: _Move, length: Any) -> Any:
        most = _MOST_REACH**2 * extent / (sketch.curvatures @ move.vector**2)
        probe = xp.minimum(length / move.length, most) ** 0.5 * move.vector
        probes = xp.stack([probe, -probe])
        rises = xp.stack([site.exact_at(site.point + x)[1] @ x for x in probes]) / length
        # A loss that overflows is steep too.
        runs = (abs(rises) <= _LEVEL) & ~(rises[::-1] < _STEEP)
        found = xp.where(runs[:, None], probes, 0).sum(0)
        return found * free.is_open(found)

    def sought(push: Any) -> Any:
        move = _flat_part(site, sketch, epsilon, _Move(own, push), mask)
        # Far into a tail, rounding limits how much the searches can take off.
        length = xp.maximum(_PROBE * variance, xp.minimum(move.length, epsilon * extent))
        is_flat = move.vector.any() & (move.length <= length)
        return only_if(is_flat, lambda: probed(move, length), 0 * own)

    def unless_quadratic() -> Any:
        push = mask * site.hessian_times(sketch, epsilon, own)
        bend = mask * (site.gradient - site.exact_at(site.point - own)[1]) - push
        scaled = sketch.without_block().preconditioner(mask)
        is_quadratic = bend @ scaled(bend) <= _ROUNDINGS * epsilon * (push @ scaled(push))
        return only_if(~is_quadratic, lambda: sought(push), 0 * own)

    return only_if((own != 0).sum() > 1, unless_quadratic, 0 * own)
