"""A run on the host as the loop sees it, with the callback, the validation data and the bar."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider.solver.curvature.distance import UNMEASURED, Assessment
from optax_adaspider.solver.early_stopping import EarlyStopping
from optax_adaspider.solver.examiner import Examiner
from optax_adaspider.solver.loop import LoopState, Progress, Traits, run_to_the_end
from optax_adaspider.solver.method import Kind
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import MinimizeResult
from optax_adaspider.solver.run import DescentRun, Run
from optax_adaspider.solver.verdict import DEFAULT_TOL, WINDOW, Goal, Standing, Trend, judge

# An update below half a rounding error is lost, so a short step stalls well above the floor.
_FLOOR_MARGIN, _FLOOR_MARGIN_AT_REST = 10.0, 1000.0
ZERO_WEIGHT_HINT = "If the loss divides by a batch's weight, which may be zero, pass weight_fn."


class Monitor:
    """Follows one run after another, and always holds a result that can be returned.

    Attributes:
        result: at the last finite measurement. Before the first, it is the resumed one or None.
        gradient: the exact gradient there, if it is known.
        run: the run that it follows.
    """

    run: Run | DescentRun

    def __init__(
        self,
        problem: Problem,
        examiner: Examiner,
        early: EarlyStopping | None,
        callback: Callable[[MinimizeResult], Any] | None,
        bar: Any,
        resumed: MinimizeResult | None,
    ) -> None:
        self.problem, self.examiner, self.early = problem, examiner, early
        self._callback, self._bar = callback, bar
        self.result: Any = resumed
        self.gradient: Tree = None

    def follow(self, run: Run | DescentRun, goal: Goal, hands_over: bool = False) -> Outcome:
        """Runs the loop. With `hands_over`, it also ends once the steps have slowed down."""
        self.run, self._goal, self._hands_over = run, goal, hands_over
        self._known_steps = -1 if self.result is None else self.result.steps
        self._may_overflow, self.gradient = False, None
        return Outcome.numbered(run_to_the_end(self, goal).outcome)

    def go_to_best(self, ranking: EarlyStopping | Run | DescentRun) -> None:
        last = self.result
        if last.last_params is not None:  # It has gone there before.
            last = dataclasses.replace(last, params=last.last_params, last_params=None)
        best = ranking.at_its_best(last)
        self.result, self.gradient = best, self.gradient if best is self.result else None

    @property
    def traits(self) -> Traits:
        examiner, is_newton = self.examiner, self.run.kind is Kind.NEWTON
        is_cheap = examiner.adds_little_to(math.inf if is_newton else self.result.passes)
        return Traits(
            num_samples=self.problem.num_samples,
            can_measure=not examiner.obstacle,
            uses_hessian=examiner.uses_hessian,
            is_cheap=is_cheap,
            is_deterministic=is_newton,
            is_wide=self.run.is_wide,
            assesses_itself=isinstance(self.run, DescentRun),
        )

    def advance(self, epoch: int, carry: None) -> tuple[None, Progress]:
        run, is_first = self.run, epoch == 0
        while True:
            if not (is_first or run.advance()):
                return None, self._nothing_new(Outcome.MAX_PASSES)
            (result, is_finite), is_first = run.measure(), False
            if is_finite:
                break
            if self.result is None:
                raise ValueError(
                    f"The loss ({result.loss}), its gradient (norm {result.gradient_norm}) or the "
                    "params are not finite at the start. Check the starting params, and look for "
                    "log(0), a division by zero or the gradient of sqrt at 0. " + ZERO_WEIGHT_HINT
                )
            if not self._may_overflow:
                return None, self._nothing_new(Outcome.NON_FINITE)
            self._may_overflow = False  # A second one in a row was not the step's fault.
        if run.kind.is_safeguarded and result.steps == 0:
            _refuse_overflowing_start(result)
        self.result = result if self.early is None else self.early.observe(result)
        self.gradient, self._may_overflow = run.gradient, run.kind.is_safeguarded
        trend = Trend.of(result.measurements)
        progress = Progress(trend, np.bool_(run.is_lowest(result)), self._request(trend))
        self._show()
        return None, progress

    def _nothing_new(self, request: Outcome) -> Progress:
        return Progress(Trend.of(self.result.measurements), np.False_, request, np.False_)

    def _request(self, trend: Trend) -> Outcome:
        result, goal, verdict = self.result, self._goal, Outcome.NONE
        if isinstance(self.run, DescentRun) and self.run.descent.is_finished:
            found = self.run.descent.found
            now = Standing(result.gradient_norm, has_stalled=True, is_deterministic=True)
            is_near = found.is_near(goal.epsilon) and not found.fault
            verdict = Outcome.numbered(judge(goal, now, found))
            verdict = verdict or (Outcome.ROUNDING if is_near else Outcome.STALLED)
        is_asked = self._callback and result.steps > self._known_steps and self._callback(result)
        if verdict.stop_reason == "converged":
            return verdict
        if is_asked:
            return Outcome.CALLBACK
        if self.early is not None and self.early.has_run_out(result):
            return Outcome.EARLY_STOPPING
        is_slow = self._hands_over and (
            trend.has_slowed(self.problem.num_samples) or trend.has_stalled(goal.epsilon)
        )
        return Outcome.SLOWED if is_slow else verdict

    def assess(self, carry: None, is_over: Any) -> Assessment:
        found = self.examiner.assess(self.run.point_of(self.result))
        self._show()
        return found or UNMEASURED

    def estimate(self, state: LoopState | None = None) -> float:
        if isinstance(self.run, DescentRun):
            return float(self.run.descent.found.distance)
        return self.examiner.estimate(self.result.params, self.gradient)

    def is_at_floor(self, trend: Trend) -> bool:
        # A norm that hovers just above `tol` may yet dip below it, so that run goes on.
        goal, run, result = self._goal, self.run, self.result
        above = 2 * (goal.tol or DEFAULT_TOL) if goal.max_distance is None else 0
        if goal.tol == 0 or not trend.has_stalled(goal.epsilon, above):
            return False
        if isinstance(run, DescentRun) or run.is_wide:
            return True
        margin = _FLOOR_MARGIN_AT_REST if len(set(trend.norms[-WINDOW:])) == 1 else _FLOOR_MARGIN
        nudged = _rounded_otherwise(result.params, run.mapping(result.params, self.gradient))
        gradient = self.problem.loss_and_gradient(nudged, result.steps)[1]
        return bool(
            result.gradient_norm <= margin * float(_norm_of_difference(gradient, self.gradient))
        )

    def _show(self) -> None:
        bar, result = self._bar, self.result
        if bar.disable:
            return
        shown = {
            "loss": result.loss,
            "gradient_norm": result.gradient_norm,
            "distance": self.estimate(),
            "validation_loss": result.validation_loss,
        }
        bar.total = None if math.isinf(self.run.max_passes) else self.run.max_passes
        bar.set_postfix({name: x for name, x in shown.items() if not math.isnan(x)}, refresh=False)
        bar.update(result.passes - bar.n)


@filtered_jit
def _rounded_otherwise(params: Tree, gradient: Tree) -> Tree:
    def nudge(leaf: jax.Array, slope: jax.Array) -> jax.Array:
        return leaf - (jnp.sign(slope) * jnp.finfo(leaf.dtype).eps * jnp.abs(leaf))

    return trees.cast_like(jax.tree.map(nudge, params, gradient), params)


@filtered_jit
def _norm_of_difference(left: Tree, right: Tree) -> jax.Array:
    return trees.norm(trees.subtract(left, right))


def _refuse_overflowing_start(result: MinimizeResult) -> None:
    """Raises if the first gradient's square, which the self-tuning rule needs, would overflow."""
    dtype = trees.real_dtype(result.params)
    if result.gradient_norm > float(jnp.finfo(dtype).max) ** 0.5 / 10:
        raise ValueError(
            f"The gradient at the start (norm {result.gradient_norm:.3g}) is too large: its square "
            f"would overflow {dtype}. Rescale the largest columns, such as timestamps, or the "
            "loss; or use float64 with jax_enable_x64."
        )
