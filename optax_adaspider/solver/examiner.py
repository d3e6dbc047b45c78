"""Measures in float64 how far a run's point is from a minimum, without moving the run.

A small problem gets its exact Hessian. In a larger one, L-BFGS goes on from the point until it has
bounded its own distance, and the fall of the loss on the way bounds that of the point.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from optax_adaspider._core.layout import real_size, to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.solver.curvature import distance, preconditioner
from optax_adaspider.solver.curvature.distance import Assessment, LocalModel
from optax_adaspider.solver.curvature.faces import NoDerivativeError
from optax_adaspider.solver.descent import Descent
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.verdict import Goal

# L-BFGS gives up after so many passes, or once the point is surely so many standard errors off.
_MOST_PASSES, _FAR = 1000, 10.0
# The test for a kink moves by this fraction of the Newton step. A smooth gradient then changes by
# about the same fraction.
_SHORT_STEP = 1e-3
# A Hessian of this much work takes milliseconds. Its three reads cost this many passes per param.
_NEGLIGIBLE_WORK, _PASSES_PER_PARAM = 2**22, 6


class Examiner:
    """Assesses points of one problem, and remembers the last.

    Attributes:
        uses_hessian: the Hessian is formed.
        obstacle: why the distance cannot be measured; empty if it can, as far as is known.
        last, model: the last assessment, and with the Hessian its quadratic model.
    """

    def __init__(self, problem: Problem, goal: Goal, uses_hessian: bool) -> None:
        self._problem, self._goal, self.uses_hessian = problem, goal, uses_hessian
        self.obstacle, self._point = problem.obstacle, np.zeros(0)
        self.last: Assessment | None = None
        self.model: LocalModel | None = None
        self._descent: Descent | None = None

    def adds_little_to(self, passes: float) -> bool:
        """Whether it forms a Hessian that would add little to a run of so many passes."""
        size = real_size(self._problem.like)
        is_negligible = self._problem.num_samples * size**2 <= _NEGLIGIBLE_WORK
        return self.uses_hessian and (is_negligible or 4 * _PASSES_PER_PARAM * size <= passes)

    def assess(self, point: np.ndarray) -> Assessment | None:
        if self.obstacle or np.array_equal(point, self._point):
            return self.last
        wide = self._problem.wide
        try:
            with wide.precision():
                self.last = self._by_hessian(wide, point) or self._by_descent(wide, point)
        except (np.linalg.LinAlgError, jax.errors.JaxRuntimeError) as error:
            # The last is a lack of memory, or an error in a callback.
            cause = str(error).splitlines()[0]
            self.obstacle, self.last = f"the Hessian could not be computed ({cause})", None
        except MemoryError:
            self.obstacle, self.last = "this machine has too little memory for that", None
        self._point = point
        return self.last

    def _by_hessian(self, wide: Problem, point: np.ndarray) -> Assessment | None:
        def losses_at(is_needed: Any, points: np.ndarray) -> np.ndarray:
            return np.array([wide.evaluate(x)[0] if is_needed else 0.0 for x in points])

        try:
            if self.uses_hessian:
                arguments = point, wide.evaluate(point)[1], wide.start, losses_at
                found, self.model = distance.assess(wide, *arguments)
                return found
        except NoDerivativeError:
            self.uses_hessian = False
        return None

    def _by_descent(self, wide: Problem, point: np.ndarray) -> Assessment:
        target = self._goal.max_distance or preconditioner.NEAR
        # Its own bound must leave room for the fall.
        descent = Descent(wide, point, self._goal._replace(max_distance=target / 2), _MOST_PASSES)
        widened = functools.partial(_from_afar, descent.now.value, point)
        if self._descent is not None and self._goal.is_met_by(found := widened(self._descent)):
            return found
        while not descent.is_finished and descent.advance():
            found = widened(descent)
            # An exact fit's standard errors are rounding, so a short step may be many of them.
            if (found.at_least or 0) > _FAR and not found.relative_step <= self._goal.epsilon**0.5:
                break
        descent.last_word()
        self._descent = descent if descent.is_finished and not descent.found.fault else None
        return widened(descent)

    @np.errstate(all="ignore")
    def estimate(self, params: Tree, gradient: Tree) -> float:
        """The distance as the last assessment suggests it, without reading the data; or NaN."""
        if self.model is None and self._descent is None:
            return math.nan
        point, slope = to_host_vector(params), to_host_vector(gradient)
        if self.model is not None:
            with self._problem.wide.precision():
                return float(self.model.distance_at(point, slope))
        assert self._descent is not None
        there, variance = self._descent.now, self._descent.found.variance
        return float(abs((slope - there.gradient) @ (point - there.point)) / variance) ** 0.5

    @np.errstate(all="ignore")
    def gradient_jumps(self) -> bool:
        """Whether a short step changes the gradient far more than the Hessian explains: a kink."""
        if self.model is None or self.last is None:
            return False
        wide, point, basis = self._problem.wide, self._point, self.model.basis
        ahead = point + _SHORT_STEP * self.model.step
        rounded = (1 - wide.params_epsilon) * point
        with wide.precision():
            here, *others = (wide.evaluate(each)[1] @ basis for each in (point, ahead, rounded))
            jump, noise = (np.linalg.norm(each - here) for each in others)
            if not jump > 100 * (_SHORT_STEP * self.last.decrement**0.5 + noise):
                return False
            first, second = (wide.read(each, basis).hessian for each in (point, ahead))
        return bool(np.abs(second - first).max() < 0.1)


@np.errstate(all="ignore")
def _from_afar(value: float, point: np.ndarray, descent: Descent) -> Assessment:
    """The assessment of a point with this loss, from that of the lower one which L-BFGS reached."""
    found, now = descent.found, descent.now
    if descent.metric is None:
        return found
    fall, metric = 2 * abs(value - now.value), descent.metric
    # Where the data are fitted exactly, the loss may be too small to show the step.
    step = (metric.diagonal @ (point - now.point) ** 2 / (metric.diagonal @ now.point**2)) ** 0.5
    squares = np.where(fall == 0, 0, np.float64(fall) / metric.variance)
    return found._replace(
        distance=(found.distance**2 + np.nan_to_num(fall / metric.least_variance)) ** 0.5,
        decrement=found.decrement + fall,
        relative_step=found.relative_step + np.nan_to_num(step),
        at_least=squares**0.5 * (value > now.value),
    )
