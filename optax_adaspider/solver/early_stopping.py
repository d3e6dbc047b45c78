"""Keeps the measured point with the lowest loss on held-out data, and says when to give up."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.build import Reading, build_problem, refuse_parts
from optax_adaspider.solver.result import Best, MinimizeResult
from optax_adaspider.solver.start import is_same_loss

# By default a run waits for this many measurements, or for half as many as its best point took.
_LEAST_PATIENCE = 10


def held_out_loss(
    objective_at: Callable[[Tree], Objective], params: Tree, data: Any, reading: Reading
) -> Callable[[Tree], float]:
    """A function that gives the loss on the validation data at any params.

    `objective_at(params)` may vary only in its `args`, which hold a model's batch statistics.
    """
    try:
        problem = build_problem(objective_at(params), params, data, reading)
        refuse_parts(problem)
    except (TypeError, ValueError) as error:
        error.add_note("This concerns the validation data.")
        raise
    problem = problem.with_terms(lambda term: term.for_many_passes(params))

    def loss_at(params: Tree) -> float:
        args = objective_at(params).args
        current = problem.with_terms(
            lambda x: dataclasses.replace(x, objective=dataclasses.replace(x.objective, args=args))
        )
        return float(current.loss_and_gradient(params)[0])

    return loss_at


class EarlyStopping:
    """Tracks the validation loss. A result's `validated` is the best point before its last."""

    def __init__(
        self, loss_at: Callable[[Tree], float], patience: int | None, start: MinimizeResult
    ) -> None:
        self._loss_at, self._patience = loss_at, patience
        self._losses = dict(start.validation_losses or {})
        self._previous = dataclasses.replace(start, validation_losses=self._losses)

    def is_of_this_data(self, resumed: MinimizeResult, epsilon: float) -> bool:
        """Whether a resumed run's last validation loss, if it has one, still holds."""
        recorded = self._losses.get(resumed.steps)
        return recorded is None or is_same_loss(self._loss_at(resumed.params), recorded, epsilon)

    def _loss_of(self, result: MinimizeResult, row: int) -> float:
        loss = self._losses.get(result.measurements[row].steps, math.nan)
        return math.inf if math.isnan(loss) else loss

    def _best_of(self, result: MinimizeResult) -> Best:
        earlier = result.validated
        if earlier is not None and self._loss_of(result, earlier.row) < self._loss_of(result, -1):
            return earlier
        return Best(result.params, len(result.measurements) - 1)

    def observe(self, result: MinimizeResult) -> MinimizeResult:
        loss = self._losses[result.steps] = self._loss_at(result.params)
        if result.steps == 0 and not math.isfinite(loss):
            raise ValueError(f"The loss on the validation data is {loss} at the start.")
        # A measurement in mid-epoch, or one that a resumed run repeats, leaves the history.
        previous = self._previous
        is_kept = 0 < len(previous.measurements) < len(result.measurements)
        validated = self._best_of(previous) if is_kept else previous.validated
        self._previous = dataclasses.replace(
            result, validated=validated, validation_losses=self._losses
        )
        return self._previous

    def has_run_out(self, result: MinimizeResult) -> bool:
        row = self._best_of(result).row
        waited = len(result.measurements) - 1 - row
        return waited >= (self._patience or max(_LEAST_PATIENCE, row // 2))

    def at_its_best(self, result: MinimizeResult) -> MinimizeResult:
        best = self._best_of(result)
        if best is not result.validated:
            return result
        return dataclasses.replace(result, params=best.params, last_params=result.params)
