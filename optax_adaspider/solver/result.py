"""What `minimize` returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import optax

from optax_adaspider._core.trees import Tree
from optax_adaspider.solver.outcomes import StopReason
from optax_adaspider.solver.pickles import upgraded_alone


class Measurement(NamedTuple):
    passes: float
    loss: float
    gradient_norm: float
    step_size: float
    steps: int


class MeasurementsSoFar(Sequence[Measurement]):
    """A view of a log's present entries and one more. Copying would take quadratic time."""

    def __init__(self, log: list[Measurement], last: Measurement) -> None:
        self._log, self._logged, self._last = log, len(log), last

    def __len__(self) -> int:
        return self._logged + 1

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return tuple(self[each] for each in chosen)
        return self._last if chosen == self._logged else self._log[chosen]

    def __eq__(self, other: object) -> bool:
        return self[:] == other

    def __add__(self, other: Sequence[Measurement]) -> tuple[Measurement, ...]:
        return (*self, *other)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self[:],)


@dataclasses.dataclass(frozen=True)
class History:
    """One entry per exact measurement, as NumPy arrays. `history["loss"]` is `history.loss`.

    Attributes:
        passes: the work done so far, in units of n single-sample gradients.
        loss: the mean loss over all the data.
        gradient_norm: the norm of its gradient, not squared.
        step_size: the optimizer's last `step_size`, or NaN if its state has none.
        steps: the updates made so far.
        validation_loss: the mean loss over the validation data, or None without any.
    """

    passes: np.ndarray
    loss: np.ndarray
    gradient_norm: np.ndarray
    step_size: np.ndarray
    steps: np.ndarray
    validation_loss: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.passes)

    def __getitem__(self, name: str) -> np.ndarray:
        return vars(self)[name]


class Position(NamedTuple):
    """Where a run stands, beside its params and state: what resuming needs."""

    seed: tuple[int, ...]
    num_samples: int
    batch_size: int
    reshuffle: bool
    steps: int = 0
    # The work before the last measurement, which a resumed run repeats.
    sample_gradients: int = 0
    # The step whose iterate next replaces `random_iterate`, or None if none is kept.
    next_draw: int | None = None
    # With terms, each one's name and batch size.
    term_sizes: tuple[tuple[Any, int], ...] | None = None


class Best(NamedTuple):
    """The best point before a result's last measurement, and its row in the history."""

    params: Tree
    row: int


@dataclasses.dataclass(frozen=True)
class MinimizeResult:
    """The result of `fit` or `minimize`.

    It describes the last point at which the exact loss was measured. If a self-tuning method has
    not converged, it describes the best such point instead. With validation data, it describes the
    point with the lowest validation loss.

    Attributes:
        params: that point.
        state: the optimizer's state at the last point. It is empty after the L-BFGS of `fit`.
        random_iterate: on request, an iterate drawn uniformly from x_0 … x_{T−1}.
        stop_reason: "converged", "max_passes", "rounding_floor", "stalled", "early_stopping",
            "callback", "interrupted" or "non_finite"; a callback sees "running".
        message: the reason, and for a failed fit its likely cause and what to try.
        measurements: the rows of `history`.
        position: what `minimize(..., resume=result)` needs to continue.
        best: with a self-tuning method, the best earlier point, which resuming also needs.
        last_params: the last point, if that is not `params`.
        term_losses: with a dict of losses, each one's mean at `params`. A callback sees None.
        distance: the distance from `params` to a minimum in standard errors, or for all but small
            problems an upper bound on it. It is 0 if the data are fitted exactly, infinite at a
            saddle or on a plateau, and NaN where it was not measured.
        validated: with validation data, the best point on it before the last measurement.
        validation_losses: the loss on that data, by the number of steps.
    """

    params: Tree = dataclasses.field(repr=False)
    state: optax.OptState = dataclasses.field(repr=False)
    random_iterate: Tree = dataclasses.field(repr=False)
    stop_reason: StopReason
    message: str
    measurements: Sequence[Measurement] = dataclasses.field(repr=False)
    position: Position = dataclasses.field(repr=False)
    best: Best | None = dataclasses.field(default=None, repr=False)
    last_params: Tree = dataclasses.field(default=None, repr=False)
    term_losses: dict[Any, float] | None = dataclasses.field(default=None, repr=False)
    distance: float = dataclasses.field(default=math.nan, repr=False)
    validated: Best | None = dataclasses.field(default=None, repr=False)
    validation_losses: dict[int, float] | None = dataclasses.field(default=None, repr=False)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, state=upgraded_alone(fields["state"]))

    @property
    def _returned(self) -> Measurement:
        best = self.validated or self.best
        return self.measurements[-1 if best is None or self.last_params is None else best.row]

    @property
    def converged(self) -> bool:
        """Whether `stop_reason` is "converged"."""
        return self.stop_reason == "converged"

    @property
    def passes(self) -> float:
        """The work of the whole run, in units of n single-sample gradients."""
        return self.measurements[-1].passes

    @property
    def loss(self) -> float:
        """The mean loss at `params`, with the penalty."""
        return self._returned.loss

    @property
    def gradient_norm(self) -> float:
        """The norm of the gradient at `params`, or with a penalty of the gradient mapping."""
        return self._returned.gradient_norm

    @property
    def validation_loss(self) -> float:
        """The validation loss at `params`, or NaN without validation data."""
        return (self.validation_losses or {}).get(self._returned.steps, math.nan)

    @property
    def steps(self) -> int:
        """The number of updates in the whole run."""
        return self.measurements[-1].steps

    @property
    def history(self) -> History:
        """The loss, the gradient norm and more, at each measurement."""
        history = History(*map(np.array, zip(*self.measurements, strict=True)))
        if self.validation_losses is None:
            return history
        losses = [self.validation_losses.get(steps, math.nan) for steps in history.steps.tolist()]
        return dataclasses.replace(history, validation_loss=np.array(losses))
