"""What a run's own progress says of how much further its loss will fall, and how soon.

This costs nothing, but it cannot tell a stall from a minimum.
"""

import bisect
import math
from collections.abc import Sequence

from optax_adaspider.loop.result import Measurement, Position

# The last two windows are compared, each this share of the run, and of at least so many passes.
# A long window evens out bursts of progress, and a short one sees progress slow down.
_WINDOWS, _FEWEST_PASSES = (1 / 4, 1 / 8, 1 / 16), 3
# A fall that is not slowing is taken to shrink by this factor in each window.
_SLOWEST_DECAY = 0.9


class Trend:
    """The falls of the least loss so far. Its passes leave out those of the stopping test."""

    def __init__(self, position: Position, earlier: Sequence[Measurement]) -> None:
        self._passes_per_step = 2 * position.batch_size / position.num_samples
        self._passes: list[float] = []
        # Kept one by one, because the last would be lost in a running total's rounding.
        self._falls: list[float] = []
        self.least = math.inf
        for measurement in earlier:
            self.add(measurement)

    def add(self, now: Measurement, fall: float | None = None) -> bool:
        """Returns whether this is the lowest point. A given `fall` replaces that of the losses."""
        count = len(self._passes)
        if fall is None:
            fall = self.least - now.loss if count else 0.0
        self._passes.append(count + self._passes_per_step * (now.steps - count))
        self._falls.append(max(fall, 0.0))
        self.least = now.loss if fall >= 0 else self.least
        return fall >= 0

    def _window(self, share: float) -> tuple[float, float, float] | None:
        """The last window's fall and passes, and its rate of fall over that of the one before."""
        passes = self._passes
        middle = (
            bisect.bisect_right(passes, passes[-1] - max(share * passes[-1], _FEWEST_PASSES)) - 1
        )
        if middle < 1:
            return None
        length = passes[-1] - passes[middle]
        first = max(bisect.bisect_right(passes, passes[middle] - length) - 1, 0)
        earlier, later = sum(self._falls[first + 1 : middle + 1]), sum(self._falls[middle + 1 :])
        earlier *= length / (passes[middle] - passes[first])
        return later, length, later / earlier if earlier else math.inf

    def decrement(self) -> float:
        """Twice the fall to come, as a geometric series. It is NaN until there are two windows."""
        windows = [window for share in _WINDOWS if (window := self._window(share))]
        decays = ((fall, min(decay, _SLOWEST_DECAY)) for fall, _, decay in windows)
        return max((2 * fall * decay / (1 - decay) for fall, decay in decays), default=math.nan)

    def distance(self, variance: float) -> float:
        """In standard errors, for this ratio of the gradient's variance to the curvature."""
        return (self.decrement() / variance) ** 0.5 if variance > 0 else math.nan

    def passes_to_gain(self, factor: float) -> float:
        """Until the distance has shrunk by this factor; infinite if it is not shrinking."""
        _, length, decay = self._window(_WINDOWS[0]) or (0, 0, math.inf)
        if not (0 < decay < 1 and 0 < factor < math.inf):
            return math.inf
        return length * max(2 * math.log(factor) / -math.log(decay), 0)
