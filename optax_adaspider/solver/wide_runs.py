"""The runs of `fit` that work in float64, and give results in the params' own dtypes."""

import dataclasses
import math

import jax
import numpy as np
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.layout import to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.dtypes import to_dtype
from optax_adaspider.solver.descent import Descent
from optax_adaspider.solver.method import Kind, Method
from optax_adaspider.solver.result import Measurement, MeasurementsSoFar, MinimizeResult
from optax_adaspider.solver.run import Run
from optax_adaspider.solver.verdict import Goal
from optax_adaspider.solver.wide import Wide


class NewtonRun(Run):
    """`method` and `start` are for the widened problem."""

    is_wide = True

    def __init__(
        self, wide: Wide, method: Method, start: MinimizeResult, max_passes: float | None
    ) -> None:
        self._wide, self._points = wide, dict[int, Tree]()
        with wide.precision():
            super().__init__(wide.problem, method, start, max_passes)

    def measure(self) -> tuple[MinimizeResult, bool]:
        with self._wide.precision():
            result, is_finite = super().measure()
        if is_finite:
            self._points = {result.steps: result.params}
        dtype = trees.real_dtype(self._wide.given_params)
        return dataclasses.replace(
            result,
            params=self._wide.rounded_params(to_host_vector(result.params)),
            state=jax.tree.map(lambda x: to_dtype(x, dtype), result.state),
            random_iterate=None
            if result.random_iterate is None
            else self._wide.rounded_params(to_host_vector(result.random_iterate)),
        ), is_finite

    def advance(self) -> bool:
        with self._wide.precision():
            return super().advance()

    def point_of(self, result: MinimizeResult) -> np.ndarray:
        return to_host_vector(self._points.get(result.steps, result.params))


class DescentRun:
    """L-BFGS as a run, in which each step ends in a measurement. It has no state to resume from.

    Its first measurement repeats, and so replaces, the last one of `start`.
    """

    kind, method_name, is_wide, gradient = Kind.OTHER, "L-BFGS", True, None

    def __init__(self, wide: Wide, start: MinimizeResult, goal: Goal, max_passes: float) -> None:
        self._wide, self._start, self.max_passes = wide, start, max_passes
        self._log = list(start.measurements[:-1])
        position = start.position
        self._earlier_passes = position.sample_gradients / position.num_samples
        with wide.precision():
            point, spare = to_host_vector(start.params), max_passes - self._earlier_passes
            self.descent = Descent(wide, point, goal, spare)

    def measure(self) -> tuple[MinimizeResult, bool]:
        descent, position = self.descent, self._start.position
        position = position._replace(
            steps=position.steps + descent.steps,
            sample_gradients=position.sample_gradients
            + (descent.passes - 1) * position.num_samples,
        )
        # `np.linalg.norm` would wake the threads of BLAS, which then compete with those of XLA.
        loss, norm = descent.now.value, float(np.sum(descent.now.slope**2) ** 0.5)
        passes = self._earlier_passes + descent.passes
        measurement = Measurement(passes, loss, norm, descent.step_size, position.steps)
        if self._log and self._log[-1].steps == position.steps:
            self._log.pop()
        result = dataclasses.replace(
            self._start,
            params=self._wide.rounded_params(descent.now.point),
            state=optax.EmptyState(),
            measurements=MeasurementsSoFar(self._log, measurement),
            position=position,
            best=None,
            last_params=None,
            stop_reason="running",
            message="",
            distance=math.nan,
        )
        self._log.append(measurement)
        return result, math.isfinite(loss) and math.isfinite(norm)

    def advance(self) -> bool:
        with self._wide.precision():
            return self.descent.advance()

    def point_of(self, result: MinimizeResult) -> np.ndarray:
        return self.descent.now.point

    def at_its_best(self, result: MinimizeResult) -> MinimizeResult:
        return result
