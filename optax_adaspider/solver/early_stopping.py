"""Keeps the measured point with the lowest loss on held-out data, and says when to give up."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.result import Best, MinimizeResult
from optax_adaspider.solver.terms import make_problem

# By default a run waits for this many measurements, or for half as many as its best point took.
_LEAST_PATIENCE = 10
_NOT_A_MEAN = (
    "The loss of the validation data's chunks or batches does not average to that of the whole, so "
    "the validation loss is wrong. If loss_fn divides by its batch's own weight or token count, "
    "pass that denominator as weight_fn. If it couples rows in another way, give arrays and a "
    "chunk_size that takes them all."
)


def held_out_loss(
    objective_at: Callable[[Tree], Objective], params: Tree, data: Any, options: dict[str, Any]
) -> Callable[[Tree], float]:
    """A function that gives the loss on the validation data at any params.

    `objective_at(params)` may vary only in its `args`, which hold a model's batch statistics.
    """
    objective = objective_at(params)
    try:
        problem = make_problem(objective, params, data, num_samples=None, **options)
    except (TypeError, ValueError) as error:
        error.add_note("This concerns the validation data.")
        raise
    if not problem.parts_average(params):
        warnings.warn(_NOT_A_MEAN, RuntimeWarning, stacklevel=3)

    def loss_at(params: Tree) -> float:
        problem.objective = dataclasses.replace(problem.objective, args=objective_at(params).args)
        return float(problem.loss_and_gradient(params, 0)[0])

    return loss_at


class EarlyStopping:
    """Tracks the validation loss. A result's `validated` is the best point before its last."""

    def __init__(
        self, loss_at: Callable[[Tree], float], patience: int | None, start: MinimizeResult
    ) -> None:
        self._loss_at, self._patience = loss_at, patience
        self._losses = dict(start.validation_losses or {})
        self._previous = dataclasses.replace(start, validation_losses=self._losses)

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
