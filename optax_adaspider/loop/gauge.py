"""Measures a run's distance to the minimum on the host, from as few rows as will do."""

from typing import Any

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_vector, real_size, to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature import distance, symmetry
from optax_adaspider.curvature.distance import Assessment
from optax_adaspider.curvature.surface import Surface
from optax_adaspider.loop.problem import Problem
from optax_adaspider.penalties import Penalty

# The first sample has 2048 rows, or 8 per param if that is more. An inconclusive one grows 8-fold,
# while a pass over it costs at most `_MOST_WORK`: about m·d² for m rows and d params.
_FIRST_ROWS, _ROWS_PER_PARAM, _GROWTH, _MOST_WORK = 2048, 8, 8, 2**36
# The test for a kink moves by this fraction of the Newton step. A smooth gradient then changes by
# about the same fraction.
_SHORT_STEP = 1e-3

_from_vector = filtered_jit(from_vector)


class Gauge:
    """Measures the distance to a minimum during a run, and keeps the last assessment.

    `obstacle` says why the distance cannot be measured, and is empty if it can.
    """

    def __init__(self, problem: Problem, penalty: Penalty | None, start: Tree) -> None:
        self._problem, self._penalty, self._start = problem, penalty, start
        self.obstacle = distance.obstacle_to(problem.objective, start)
        size = real_size(start)
        self._rows = max(_FIRST_ROWS, _ROWS_PER_PARAM * size)
        self._most_rows = min(problem.num_samples, _MOST_WORK // size**2)
        self._surface: Surface | None = None
        self._assessed: Tree = None
        self.last: Assessment | None = None

    @property
    def surface(self) -> Surface:
        if self._surface is None:
            self._surface = Surface(self._problem.parts(self._rows), self._start, self._penalty)
        return self._surface

    def _losses_at(self, is_needed: Any, points: np.ndarray) -> np.ndarray:
        def loss_at(point: np.ndarray) -> float:
            params = _from_vector(point.astype(trees.real_dtype(self._start)), self._start)
            return float(self._problem.loss_and_gradient(params, 0)[0])

        return np.array([loss_at(point) if is_needed else 0.0 for point in points])

    def _assess_once(self, params: Tree, gradient: Tree) -> Assessment:
        point, start = to_host_vector(params), to_host_vector(self._start)
        found = distance.assess(
            self.surface, point, to_host_vector(gradient), start, self._losses_at
        )
        if not found.is_near(self.surface.epsilon):
            return found
        return symmetry.with_symmetries_judged(found, self.surface, point, start)

    def assess(self, params: Tree, gradient: Tree, has_stalled: bool = False) -> Assessment | None:
        """Assesses the point, or returns None if that is impossible.

        A bad verdict may be due to the sample of rows, so it is checked on larger samples.
        """
        while not self.obstacle:
            if params is not self._assessed:
                try:
                    self.last, self._assessed = self._assess_once(params, gradient), params
                except (
                    TypeError,
                    ValueError,
                    NotImplementedError,
                    jax.errors.JaxRuntimeError,
                ) as e:
                    cause = f"{type(e).__name__}: {str(e).partition(chr(10))[0]}"
                    self.obstacle, self.last = f"the Hessian could not be computed ({cause})", None
                    break
            assert self.last is not None
            is_near = self.last.is_near(self.surface.epsilon)
            is_suspect = self.last.fault if is_near else has_stalled or np.isinf(self.last.distance)
            if not is_suspect or self._rows >= self._most_rows:
                break
            self._rows, self._surface, self._assessed = _GROWTH * self._rows, None, None
        return self.last

    @np.errstate(all="ignore")
    def screen(self, params: Tree, gradient: Tree) -> float:
        """Estimates the distance with the last assessment's curvature, without reading the data."""
        assert self.last is not None
        point, slope = to_host_vector(params), to_host_vector(gradient)
        slope = self.surface.face(point, slope, self.last.typical_curvature).slope
        return float(np.linalg.norm(self.last.metric @ slope))

    @np.errstate(all="ignore")
    def gradient_jumps(self, params: Tree) -> bool:
        """Whether a short step changes the gradient far more than the Hessian explains: a kink."""
        assert self.last is not None
        point, step, basis = to_host_vector(params), self.last.step, self.last.basis
        here, there = (self.surface.read(x, basis) for x in (point, point + _SHORT_STEP * step))
        jump = np.linalg.norm(there.gradient - here.gradient)
        is_alike = np.abs(there.hessian - here.hessian).max() < 0.1
        return bool(is_alike and jump > 100 * _SHORT_STEP * self.last.decrement**0.5)
