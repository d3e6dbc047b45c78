"""Measures the distance to a minimum where the Hessian is too large to form.

The run's trend says when to look, and a few Hessian-vector products confirm it.
"""

import math
from typing import Any

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature import iterative, sketch, tails
from optax_adaspider.curvature.conjugate import MOST_PRODUCTS, Site
from optax_adaspider.curvature.distance import Assessment
from optax_adaspider.curvature.surface import Surface
from optax_adaspider.loop.gauge import Gauge, cause_of
from optax_adaspider.loop.result import MinimizeResult
from optax_adaspider.penalties.base import Penalty, Pieces, flat_pieces

# The sketch is made at about the first distance. Beyond the second, a lower bound will do.
_SKETCHED_AT, _FAR = 1.0, 10.0
_LAST_PRODUCTS = 2 * iterative.FEWEST_PRODUCTS, MOST_PRODUCTS
# A sketch holds until the loss has fallen by this share of a row's variance over its curvature.
_MOST_FALL = 0.1
# A difference of two losses is trusted from this many rounding errors on.
_LOSS_ROUNDINGS = 1000
# After a test that failed, the run must grow by this factor; or after a fault, by the second.
_WAIT, _WAIT_AFTER_FAULT = 1.25, 2
# A Newton step that does not lower the loss is tried again at these shares of its length.
_STEP_SHARES = (1, 1 / 4, 1 / 16)
# After a step that gains this share of what it should, the next test need not wait.
_GOOD_SHARE = 0.25
# The products stop so far short of the budget, which leaves room for the probes and the step.
_RESERVE = sketch.MOST_PASSES + 8


@filtered_jit
def _pieces(penalty: Penalty, like: Tree) -> Pieces | None:
    return flat_pieces(penalty, like)


@filtered_jit
def _kept_on_face(penalty: Penalty, like: Tree, point: Any, gradient: Any, trial: Any) -> Any:
    pieces = flat_pieces(penalty, like)
    assert pieces is not None
    return pieces.within_orthant(point, pieces.least_subgradient(point, gradient), trial)


class LargeGauge(Gauge):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sketch: sketch.Sketch | None = None
        self._sketched_loss, self._suspects = math.inf, np.False_
        self._lowest: tuple[Tree, Tree] | None = None
        self._not_before = 0.0
        self._strengths: Any = None

    def _fall(self, old: tuple[Any, Any], new: tuple[Any, Any]) -> float:
        """From the slopes at two points, ½·(g₀ + g₁)ᵀ·(x₀ − x₁), in which nothing cancels."""
        fall = (old[1] + new[1]) @ (old[0] - new[0]) / 2
        if self._penalty is not None and self._strengths is None:
            self._strengths = to_host_vector(_pieces(self._penalty, self._start).strength)
        return float(
            fall + (0 if self._penalty is None else self._strengths @ (abs(old[0]) - abs(new[0])))
        )

    def observe(self, result: MinimizeResult, gradient: Tree) -> None:
        now, fall, here = result.measurements[-1], None, (result.params, gradient)
        rounding = _LOSS_ROUNDINGS * trees.coarsest_epsilon(self._start) * abs(now.loss)
        if self._lowest is not None and abs(now.loss - self.trend.least) <= rounding:
            old, new = ((to_host_vector(x), to_host_vector(g)) for x, g in (self._lowest, here))
            fall = self._fall(old, new)
        self._lowest = here if self.trend.add(now, fall) else self._lowest

    def estimate(self, result: MinimizeResult, gradient: Tree) -> float:
        if self._sketch is None:
            return super().estimate(result, gradient)
        return self.trend.distance(float(self._sketch.variance))

    def is_due(
        self, result: MinimizeResult, gradient: Tree, has_stalled: bool, spare_passes: float
    ) -> bool:
        self._most_products = int(min(spare_passes - _RESERVE, MOST_PRODUCTS))
        if result.passes < self._not_before or self._most_products < iterative.FEWEST_PRODUCTS:
            return False
        if (target := self._goal.max_distance) is None:
            return True
        target = target if self._has_sketch_for(result) else max(_SKETCHED_AT, target)
        return self.estimate(result, gradient) <= target

    def _has_sketch_for(self, result: MinimizeResult) -> bool:
        if self._sketch is None:
            return False
        most = _MOST_FALL * self._problem.num_samples * self._sketch.variance
        return bool(self._sketched_loss - result.loss <= most)

    def _exact_at(self, point: np.ndarray) -> tuple[Any, np.ndarray]:
        self.passes += 1
        loss, gradient = self._problem.loss_and_gradient(self._params_at(point), 0)
        return np.float64(loss), to_host_vector(gradient)

    def assess(
        self,
        result: MinimizeResult,
        gradient: Tree,
        has_stalled: bool = False,
        is_last: bool = False,
    ) -> Assessment | None:
        if not self.obstacle and result.params is not self._assessed:
            try:
                self.last = self._assessment(result, gradient, is_last)
            except jax.errors.JaxRuntimeError as error:  # A lack of memory, or a callback's error.
                self.obstacle, self.last = cause_of(error), None
        return self.last

    def _assessment(self, result: MinimizeResult, gradient: Tree, is_last: bool) -> Assessment:
        surface = Surface(self._problem.parts(), self._start, self._penalty)
        point, slope, start = map(to_host_vector, (result.params, gradient, self._start))
        loss = result.loss - (
            0 if self._penalty is None else float(self._penalty.value(result.params))
        )

        def sketch_at(point: np.ndarray) -> sketch.Sketch:
            found = sketch.sketch_at(surface, point)
            self.passes += int(found.passes)
            return found

        site = Site(point, start, loss, slope, self._exact_at, sketch_at)
        self._origin = point, slope  # Of the Newton step. Keeping the site would make a cycle.
        if self._sketch is None or not self._has_sketch_for(result):
            self._sketch, self._sketched_loss = sketch_at(point), result.loss
            self._suspects = tails.is_one_sided(self._sketch, surface.free_entries(point, slope))

        target = self._goal.max_distance or iterative.NEAR
        estimate = self.estimate(result, gradient)
        is_early = estimate > target and not is_last
        most_products = MOST_PRODUCTS if is_last else self._most_products
        expected = 0.0 if math.isnan(estimate) else self.trend.decrement()
        if not is_early and estimate > (believed := max(_SKETCHED_AT, 2 * target)):
            # This far out the trend is rough, so a few products give the last word.
            expected *= (believed / estimate) ** 2
            most_products = int(np.clip(result.passes / 4, *_LAST_PRODUCTS))
        found, self._step = iterative.assess(
            surface,
            self._sketch,
            site,
            target,
            expected=expected,
            most_products=0 if is_early else most_products,
            far=_FAR if is_last else math.inf,
            suspects=self._suspects,
        )
        if is_last and _FAR < found.distance < estimate:  # The products gave only a lower bound.
            found = found._replace(distance=estimate, decrement=self.trend.decrement())
        self._assessed = None if is_early else result.params
        if found.fault or not is_early:
            self._not_before = (_WAIT_AFTER_FAULT if found.fault else _WAIT) * result.passes
        return found

    def lower_point(self) -> tuple[Tree, tuple[jax.Array, Tree]] | None:
        if self.last is None or self.last.fault or not self._step.any():
            return None
        dtype = trees.real_dtype(self._start)
        for share in _STEP_SHARES:
            trial = (self._origin[0] + share * self._step).astype(dtype)
            if self._penalty is not None:
                known = (each.astype(dtype) for each in self._origin)
                trial = _kept_on_face(self._penalty, self._start, *known, trial)
            params, self.passes = self._params_at(trial), self.passes + 1
            exact = self._problem.loss_and_gradient(params, 0)
            new = to_host_vector(params), to_host_vector(exact[1])
            if (fall := self._fall(self._origin, new)) > 0:
                # The trend is to show the method's own progress, so it leaves this fall out.
                self._lowest, self.trend.least = (params, exact[1]), self.trend.least - fall
                if 2 * fall >= _GOOD_SHARE * self.last.decrement:
                    self._not_before = 0.0
                return params, exact
        return None
