"""Measures on the host what a verdict rests on, from as few rows as will do."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_vector, real_size, to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature import distance
from optax_adaspider.curvature.distance import NEAR, Assessment
from optax_adaspider.curvature.faces import NoDerivativeError
from optax_adaspider.curvature.score import score_test_at
from optax_adaspider.curvature.surface import Surface
from optax_adaspider.loop.problem import Problem
from optax_adaspider.loop.result import MinimizeResult
from optax_adaspider.loop.trend import Trend
from optax_adaspider.loop.verdict import WINDOW, Goal
from optax_adaspider.penalties.base import Penalty, has_pieces

# The first sample has 2048 rows, or 8 per param if that is more. An inconclusive one grows 8-fold,
# while a pass over it costs at most `_MOST_WORK`: about m·d² for m rows and d params.
_FIRST_ROWS, _ROWS_PER_PARAM, _GROWTH, _MOST_WORK = 2048, 8, 8, 2**36
# A Hessian of this much work takes milliseconds. Its three reads cost this many passes per param.
_NEGLIGIBLE_WORK, _PASSES_PER_PARAM = 2**22, 6
# The test for a kink moves by this fraction of the Newton step. A smooth gradient then changes by
# about the same fraction.
_SHORT_STEP = 1e-3
# An update below half a rounding error is lost, so a short step stalls well above the floor.
_FLOOR_MARGIN, _FLOOR_MARGIN_AT_REST = 10.0, 1000.0

_from_vector = filtered_jit(from_vector)


def cause_of(error: Exception) -> str:
    return f"the Hessian could not be computed ({str(error).splitlines()[0]})"


class Gauge(abc.ABC):
    """Measures the distance to a minimum during a run.

    Attributes:
        obstacle: why the distance cannot be measured; empty if it can.
        trend: the progress of the run.
        last: the last assessment.
        passes: the work that counts against the budget, and that the run has not yet counted.
    """

    def __init__(
        self, problem: Problem, penalty: Penalty | None, start: Tree, goal: Goal, trend: Trend
    ) -> None:
        self._problem, self._penalty, self._start, self._goal = problem, penalty, start, goal
        self.obstacle = distance.obstacle_to(problem.objective, start, penalty)
        self.trend, self.passes = trend, 0
        self.last: Assessment | None = None
        self._assessed: Tree = None

    def _params_at(self, point: Any) -> Tree:
        return _from_vector(point.astype(trees.real_dtype(self._start)), self._start)

    def observe(self, result: MinimizeResult, gradient: Tree) -> None:
        self.trend.add(result.measurements[-1])

    def estimate(self, result: MinimizeResult, gradient: Tree) -> float:
        """A guess of the distance that does not read the data, or NaN.

        Until the gradient's variance is known, the scale of the loss stands in for it.
        """
        scale = max(abs(result.loss), result.measurements[0].loss - result.loss)
        return self.trend.distance(scale / self._problem.num_samples)

    @abc.abstractmethod
    def is_due(
        self, result: MinimizeResult, gradient: Tree, has_stalled: bool, spare_passes: float
    ) -> bool:
        """Whether the run may be finished, so that an assessment is worth its cost."""

    @abc.abstractmethod
    def assess(
        self,
        result: MinimizeResult,
        gradient: Tree,
        has_stalled: bool = False,
        is_last: bool = False,
    ) -> Assessment | None:
        """Assesses the result's params, or returns None if that is impossible."""

    def is_cheap(self, result: MinimizeResult) -> bool:
        """Whether an assessment would add little to this run."""
        return False

    def gradient_jumps(self, params: Tree) -> bool:
        return False

    def lower_point(self) -> tuple[Tree, tuple[jax.Array, Tree]] | None:
        """A point that the last assessment found to be lower, with its loss and gradient."""
        return None


class DenseGauge(Gauge):
    """Forms the Hessian on a sample of the rows, unless their gradients alone are enough."""

    def __init__(self, *arguments: Any, uses_scores: bool) -> None:
        super().__init__(*arguments)
        size, penalty = real_size(self._start), self._penalty
        self._rows = max(_FIRST_ROWS, _ROWS_PER_PARAM * size)
        # A sample of more than half the rows takes them all.
        self._most_rows = min(self._problem.num_samples // 2 + 1, _MOST_WORK // size**2)
        self._uses_scores = uses_scores and (penalty is None or has_pieces(penalty, self._start))
        self._surface: Surface | None = None
        self._distance_at: Callable[[Any, Any], Any] | None = None
        self._assessed_after = 0  # Measurements.
        self._symmetries: dict[Any, float] = {}

    @property
    def surface(self) -> Surface:
        if self._surface is None:
            self._surface = Surface(self._problem.parts(self._rows), self._start, self._penalty)
        return self._surface

    def is_cheap(self, result: MinimizeResult) -> bool:
        samples, size = self._problem.num_samples, real_size(self._start)
        rows = min(self._rows, samples)
        is_small_share = _PASSES_PER_PARAM * size * rows / samples <= result.passes / 4
        return rows * size**2 <= _NEGLIGIBLE_WORK or is_small_share

    @np.errstate(all="ignore")
    def estimate(self, result: MinimizeResult, gradient: Tree) -> float:
        if self._distance_at is None:
            return super().estimate(result, gradient)
        return float(self._distance_at(to_host_vector(result.params), to_host_vector(gradient)))

    def is_due(
        self, result: MinimizeResult, gradient: Tree, has_stalled: bool, spare_passes: float
    ) -> bool:
        history, last, goal = result.measurements, self.last, self._goal
        if has_stalled:
            return True
        if last is None and goal.max_distance is not None:
            if self._uses_scores:  # Often one read is then enough.
                return self.estimate(result, gradient) <= goal.max_distance
            # Being one standard error from the minimum raises the loss by about 1/n of its scale.
            # The loss's fall so far stands in for that scale.
            fall, latest = history[0].loss - result.loss, history[-2:][0].loss - result.loss
            return len(history) > 1 and self._problem.num_samples * abs(latest) <= fall
        if last is None or math.isnan(last.distance):
            return True
        estimate, growth = self.estimate(result, gradient), len(history) / self._assessed_after
        # An old estimate may hide that the run is finished, but hardly one that still falls fast.
        if growth >= 2 and not (self._uses_scores and estimate <= last.distance / growth**2):
            return True
        is_settled = last.is_near(goal.epsilon) and last.fault
        return not is_settled and estimate <= (goal.max_distance or NEAR)

    def _losses_at(self, is_needed: Any, points: np.ndarray) -> np.ndarray:
        def loss_at(point: np.ndarray) -> float:
            return float(self._problem.loss_and_gradient(self._params_at(point), 0)[0])

        return np.array([loss_at(point) if is_needed else 0.0 for point in points])

    def _by_scores(self, point: Any, slope: Any, start: Any) -> Assessment | None:
        """None if the Hessian is needed after all."""
        whole = Surface(self._problem.parts(), self._start, self._penalty)
        if (
            test := score_test_at(self.surface, whole, point, slope, start, self._symmetries)
        ) is None:
            return None
        self._distance_at, found = test.distance_at, np.float64(test.distance_at(point, slope))
        # A far point only sets up the estimate. If the run is not closing in, it may be in a tail.
        is_closing_in = self.last is None or found < self.last.distance / 2
        if found <= test.sure_within or (
            is_closing_in and found > max(self._goal.max_distance or 0, NEAR)
        ):
            return Assessment(found, np.inf, np.inf)
        return None

    def assess(
        self,
        result: MinimizeResult,
        gradient: Tree,
        has_stalled: bool = False,
        is_last: bool = False,
    ) -> Assessment | None:
        """A fault or a symmetry may be due to the sample, so it is checked on larger samples."""
        self._assessed_after = len(result.measurements)
        params, vectors = result.params, (result.params, gradient, self._start)
        point, slope, start = map(to_host_vector, vectors)
        if params is not self._assessed and not self.obstacle and result.steps:
            self._uses_scores &= not (has_stalled or is_last)
            if self._uses_scores and (quick := self._by_scores(point, slope, start)) is not None:
                self.last, self._assessed = quick, params if quick.distance <= NEAR else None
                return quick
            self._uses_scores = False
        while not self.obstacle:
            if params is not self._assessed:
                try:
                    found = distance.assess(self.surface, point, slope, start, self._losses_at)
                except (NoDerivativeError, np.linalg.LinAlgError, jax.errors.JaxRuntimeError) as e:
                    # The last is a lack of memory, or an error in a callback.
                    self.obstacle, self.last = cause_of(e), None
                    break
                (self.last, self._model), self._assessed = found, params
                self._distance_at = self._model.distance_at
            assert self.last is not None
            is_suspect = has_stalled or np.isinf(self.last.distance)
            if self.last.is_near(self.surface.epsilon):
                is_suspect = self.last.fault or self.last.has_symmetries
            if not is_suspect or self._rows >= self._most_rows:
                break
            self._rows, self._surface, self._assessed = _GROWTH * self._rows, None, None
        return self.last

    @np.errstate(all="ignore")
    def gradient_jumps(self, params: Tree) -> bool:
        """Whether a short step changes the gradient far more than the Hessian explains: a kink."""
        assert self.last is not None
        point, (step, basis, _) = to_host_vector(params), self._model
        points = point, point + _SHORT_STEP * step, (1 - self.surface.epsilon) * point
        here, there, rounded = (self.surface.read(each, basis) for each in points)
        jump, noise = (np.linalg.norm(each.gradient - here.gradient) for each in (there, rounded))
        is_alike = np.abs(there.hessian - here.hessian).max() < 0.1
        return bool(is_alike and jump > 100 * (_SHORT_STEP * self.last.decrement**0.5 + noise))


@filtered_jit
def _rounded_otherwise(params: Tree, gradient: Tree) -> Tree:
    def nudge(leaf: jax.Array, slope: jax.Array) -> jax.Array:
        return leaf - (jnp.sign(slope) * jnp.finfo(leaf.dtype).eps * jnp.abs(leaf))

    return trees.cast_like(jax.tree.map(nudge, params, gradient), params)


@filtered_jit
def _norm_of_difference(left: Tree, right: Tree) -> jax.Array:
    return trees.norm(trees.subtract(left, right))


def is_at_rounding_floor(
    problem: Problem, result: MinimizeResult, gradient: Tree, mapping: Tree
) -> bool:
    """Whether the params' last bits could explain the gradient norm of a stalled run."""
    norms = {each.gradient_norm for each in result.measurements[-WINDOW:]}
    margin = _FLOOR_MARGIN_AT_REST if len(norms) == 1 else _FLOOR_MARGIN
    _, nudged = problem.loss_and_gradient(_rounded_otherwise(result.params, mapping), result.steps)
    return result.gradient_norm <= margin * float(_norm_of_difference(nudged, gradient))


@filtered_jit
def _by_leaf(params: Tree, start: Tree, gradient: Tree) -> tuple[Tree, Tree]:
    return jax.tree.map(jnp.array_equal, params, start), jax.tree.map(trees.norm, gradient)


def frozen_leaves(result: MinimizeResult, start: Tree, mapping: Tree) -> list[str]:
    """The leaves that never moved, if they hold all the gradient that is left."""
    if len(jax.tree.leaves(start)) == 1:
        return []
    is_frozen, norms = jax.device_get(_by_leaf(result.params, start, mapping))
    leaves = list(zip(jax.tree.leaves_with_path(is_frozen), jax.tree.leaves(norms), strict=True))
    moving = [float(norm) for (_, frozen), norm in leaves if not frozen]
    if not moving or math.hypot(*moving) > result.gradient_norm / 100:
        return []
    return [
        f"params{jax.tree_util.keystr(path)}" for (path, frozen), norm in leaves if frozen and norm
    ]
