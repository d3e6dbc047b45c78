"""The two ways to step on the host: a transformation's compiled stretches, and L-BFGS."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import numpy as np
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.compile import is_little_work
from optax_adaspider._core.layout import real_size, to_host_vector
from optax_adaspider._core.threads import single_threaded_blas
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import batches_per_pass
from optax_adaspider.gradients.dtypes import to_dtype
from optax_adaspider.gradients.micro_steps import MicroStepWatch
from optax_adaspider.gradients.state_lookup import (
    find_estimator,
    needs_full_gradient,
    require_estimator,
)
from optax_adaspider.solver import stretches
from optax_adaspider.solver.descent import Descent
from optax_adaspider.solver.method import Kind, Method
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import (
    Best,
    Measurement,
    MeasurementsSoFar,
    MinimizeResult,
    Position,
)
from optax_adaspider.solver.verdict import Goal, is_as_low, is_better

# Up to this many rows, an epoch has at most 64 steps at the default batch size.
_MOST_QUICK_ROWS = 2**14


def _is_short(problem: Problem, start: MinimizeResult) -> bool:
    """Whether the run's steps take so little time that compiling them quickly matters more.

    This must not depend on the budget: the two builds round differently, and a resumed run has to
    take the same steps as an uninterrupted one.
    """
    rows = problem.num_samples
    if not is_little_work(rows, real_size(start.params)):
        return False
    has_cheap_steps = all(term.is_light for term in problem.terms) and rows <= _MOST_QUICK_ROWS
    kind = Kind.of(start.state)
    return kind is Kind.NEWTON or (kind.is_safeguarded and has_cheap_steps)


class Run:
    """A run in progress, which counts its work exactly, in single-sample gradients.

    With an estimator, each measurement is also the next refresh and costs a pass. Without one, a
    measurement follows each epoch and is not counted. On a widened problem it works in float64,
    and gives results in the params' own dtypes.
    """

    def __init__(
        self, problem: Problem, method: Method, start: MinimizeResult, max_passes: float | None
    ) -> None:
        self._problem, self._method, self.is_wide = problem, method, problem.is_widened
        self._unrounded: dict[int, Tree] = {}
        self._params, self._state = start.params, start.state
        self._random_iterate = start.random_iterate
        self._position: Position = start.position
        self._source = problem.source(start.position)
        self._epoch = batches_per_pass(*method.sizes)
        self._has_estimator = find_estimator(start.state) is not None
        self._measurement_cost = problem.num_samples if self._has_estimator else 0
        self.max_passes = max_passes or stretches.default_budget(start.state, start.params)
        self.kind = Kind.of(start.state)
        self.method_name = method.source.__name__ if method.is_named else ""
        self._gradients_per_row = stretches.gradients_per_row(start.state, start.params)
        has_dense_metric = self.kind is Kind.DENSE
        self._take_steps = stretches.take_small_steps if has_dense_metric else stretches.take_steps
        if _is_short(problem, start):
            self._take_steps = stretches.take_few_steps
        self._blas_threads = single_threaded_blas if has_dense_metric else contextlib.nullcontext
        # The first measurement of a resumed run repeats, and so replaces, its last one.
        self._log = list(start.measurements[:-1])
        self._exact: tuple[Any, Tree] = (None, None)
        self._is_refresh_due = False
        self._watch = MicroStepWatch()
        self._best, self._epsilon = start.best, trees.coarsest_epsilon(start.params)

    @property
    def gradient(self) -> Tree:
        """The exact gradient of the last measurement."""
        return self._exact[1]

    def mapping(self, params: Tree, gradient: Tree) -> Tree:
        """The gradient, or with a penalty the gradient mapping. `tol` applies to its norm."""
        if self._method.penalty is None:
            return gradient
        return stretches.gradient_mapping(self._method, params, gradient)

    def measure(self) -> tuple[MinimizeResult, bool]:
        """The result at the current point, and whether everything in it is finite."""
        with self._problem.precision():
            result, is_finite = self._measure()
        if not self.is_wide:
            return result, is_finite
        if is_finite:
            self._unrounded = {result.steps: result.params}
        dtype, iterate = trees.real_dtype(self._problem.given), result.random_iterate
        params, iterate = (
            None if x is None else self._problem.rounded_params(to_host_vector(x))
            for x in (result.params, iterate)
        )
        state = jax.tree.map(lambda x: to_dtype(x, dtype), result.state)
        return dataclasses.replace(
            result, params=params, state=state, random_iterate=iterate
        ), is_finite

    def _measure(self) -> tuple[MinimizeResult, bool]:
        position = self._position
        self._exact = self._problem.loss_and_gradient(self._params, position.steps)
        summary = stretches.summarise(self._method, self._params, self._state, *self._exact)
        measured, step_size, wait = jax.device_get(summary)
        (loss, norm), step_size, is_refresh_due = measured.tolist(), float(step_size), wait == 0
        passes = (position.sample_gradients + self._measurement_cost) / position.num_samples
        measurement = Measurement(passes, loss, norm, step_size, position.steps)
        measurements = MeasurementsSoFar(self._log, measurement)
        self._is_refresh_due = bool(is_refresh_due)
        # A measurement in mid-epoch only ends a run, so a run that goes on drops it.
        is_finite = math.isfinite(loss) and math.isfinite(norm)
        ends_epoch = is_refresh_due if self._has_estimator else position.steps % self._epoch == 0
        parts = self._params, self._state, self._random_iterate
        result = MinimizeResult(*parts, "running", "", measurements, position, self._best)
        if ends_epoch and is_finite:
            if self.kind.is_safeguarded and self._is_best(result):
                self._best = Best(self._params, len(self._log))
            self._log.append(measurement)
        return result, is_finite

    def _last_and_best(self, result: MinimizeResult) -> tuple[Any, Any]:
        rows = -1, -1 if result.best is None else result.best.row
        last, best = (result.measurements[row] for row in rows)
        return (last.loss, last.gradient_norm), (best.loss, best.gradient_norm)

    def _is_best(self, result: MinimizeResult) -> bool:
        return is_better(*self._last_and_best(result), self._epsilon)

    def is_lowest(self, result: MinimizeResult) -> bool:
        (last, _), (best, _) = self._last_and_best(result)
        return self._problem.objective.is_random or is_as_low(last, best, self._epsilon)

    def point_of(self, result: MinimizeResult) -> np.ndarray:
        """The result's params as a vector, before any rounding."""
        return to_host_vector(self._unrounded.get(result.steps, result.params))

    def at_its_best(self, result: MinimizeResult) -> MinimizeResult:
        if result.best is None or self._is_best(result):
            return result
        return dataclasses.replace(result, params=result.best.params, last_params=result.params)

    def advance(self) -> bool:
        """Steps until the next measurement is due. Returns False if the budget allows no step."""
        with self._problem.precision():
            return self._advance()

    def _advance(self) -> bool:
        steps_before, goes_on = self._position.steps, True
        if self._is_refresh_due:
            if self._spare_work() < self._measurement_cost:
                return False
            self._count(0, self._measurement_cost)
            goes_on = self._refresh()
        while goes_on:
            goes_on = self._take_stretch()
        return self._position.steps > steps_before

    def _refresh(self) -> bool:
        """Starts an epoch. Under `MultiSteps`, all the micro-steps share the full gradient."""
        if require_estimator(self._state).wrapper(optax.MultiStepsState) is None:
            return self._take_stretch(is_refresh=True)
        previous, micro_step = -1, self._checked_micro_step()
        while micro_step > previous:
            self._take_stretch(is_refresh=True, most_steps=1)
            previous, micro_step = micro_step, self._checked_micro_step()
        return True

    def _checked_micro_step(self) -> int:
        location = require_estimator(self._state)
        self._watch.check(location, self._params)
        return int(location.wrapper(optax.MultiStepsState).mini_step)

    def _take_stretch(self, is_refresh: bool = False, most_steps: float = math.inf) -> bool:
        """Runs one compiled loop of steps. Returns False once a measurement is due."""
        step = self._position.steps
        block = self._source.block(step)
        step_cost = sum(own.shape[1] for own in jax.tree.leaves(block.indices))
        step_cost *= self._gradients_per_row
        steps = int(min(block.stop - step, is_refresh + self._spare_work() / step_cost, most_steps))
        if not self._has_estimator:
            steps = min(steps, self._epoch - step % self._epoch)
        if steps <= 0:
            return False
        if self._position.next_draw is not None:
            if self._has_estimator and not is_refresh and needs_full_gradient(self._state):
                return False
            self._draw_iterate()
            steps = min(steps, self._position.next_draw - step)

        first = step - block.start
        bounds = np.array([first, first + steps, block.start % 2**32, is_refresh], np.uint32)
        with self._blas_threads():
            self._params, self._state, reached = self._take_steps(
                self._method,
                self._problem.objective,
                self._params,
                self._state,
                self._exact,
                block.rows,
                block.indices,
                bounds,
            )
            taken = int(reached) - first
        self._count(taken, (taken - is_refresh) * step_cost)
        return taken == steps if self._has_estimator else self._position.steps % self._epoch != 0

    def _spare_work(self) -> float:
        """The budget that is left, less the cost of the measurement that ends the run."""
        budget = self.max_passes * self._problem.num_samples
        return budget - self._position.sample_gradients - self._measurement_cost

    def _count(self, steps: int, work: int) -> None:
        self._position = self._position._replace(
            steps=self._position.steps + steps,
            sample_gradients=self._position.sample_gradients + work,
        )

    def _draw_iterate(self) -> None:
        """Keeps a uniformly random iterate, by reservoir sampling.

        Iterate t is still the chosen one after T steps with probability (t + 1)/T, so the step of
        the next replacement can be drawn in advance.
        """
        step = self._position.steps
        if step == self._position.next_draw:
            uniform = 1 - np.random.default_rng([*self._position.seed, 1, step]).random()
            self._random_iterate = self._params
            self._position = self._position._replace(next_draw=int((step + 1) / uniform))


class DescentRun:
    """L-BFGS as a run, in which each step ends in a measurement. It has no state to resume from.

    Its first measurement repeats, and so replaces, the last one of `start`.
    """

    kind, method_name, is_wide, gradient = Kind.OTHER, "L-BFGS", True, None

    def __init__(
        self, problem: Problem, start: MinimizeResult, goal: Goal, max_passes: float
    ) -> None:
        # A `tol` is met by a step's own gradient, which must then be exact.
        wide, in_float32 = problem.wide, None if goal.tol else problem.in_float32()
        self._wide, self._start, self.max_passes = wide, start, max_passes
        self._log = list(start.measurements[:-1])
        position = start.position
        self._earlier_passes = position.sample_gradients / position.num_samples
        with wide.precision():
            point, spare = to_host_vector(start.params), max_passes - self._earlier_passes
            self.descent = Descent(wide, point, goal, spare, in_float32)

    def measure(self) -> tuple[MinimizeResult, bool]:
        descent, position = self.descent, self._start.position
        position = position._replace(
            steps=position.steps + descent.steps,
            sample_gradients=position.sample_gradients
            + (descent.passes - 1) * position.num_samples,
        )
        # `np.linalg.norm` would wake the threads of BLAS, which then compete with those of XLA.
        loss, norm = descent.now.value, float(np.einsum("d,d", *[descent.now.slope] * 2) ** 0.5)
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

    def is_lowest(self, result: MinimizeResult) -> bool:
        return True

    def point_of(self, result: MinimizeResult) -> np.ndarray:
        return self.descent.now.point

    def at_its_best(self, result: MinimizeResult) -> MinimizeResult:
        return result
