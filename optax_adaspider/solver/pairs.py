"""The secant pairs of L-BFGS on the host."""

from typing import Any

import numpy as np

from optax_adaspider.steps import lbfgs

# It keeps as many pairs as fit in `_PAIR_NUMBERS` numbers, within these limits.
_PAIRS, _PAIR_NUMBERS = (5, 60), 2**19
_RECENT_STEPS = 5


class Pairs:
    """The last secant pairs, in a ring."""

    def __init__(self, size: int) -> None:
        slots = int(np.clip(_PAIR_NUMBERS // size, *_PAIRS))
        self._s, self._y = np.zeros((2, slots, size))
        self._s_dot_y, self.ages = np.zeros((slots, slots)), np.full(slots, -1)

    def add(self, s: np.ndarray, y: np.ndarray) -> None:
        slot = np.argmin(self.ages) if self.ages.min() < 0 else np.argmax(self.ages)
        self.ages += self.ages >= 0
        self._s[slot], self._y[slot], self.ages[slot] = s, y, 0
        self._s_dot_y[:, slot] = self._s @ y  # The recursion reads only the older steps' products.

    def recent(self) -> np.ndarray:
        return ((self.ages >= 0) & (self.ages < _RECENT_STEPS)) @ self._s

    def times_inverse_hessian(
        self, slope: np.ndarray, is_free: Any, metric: Any, precondition: Any
    ) -> np.ndarray:
        s, y, s_dot_y = self._s, self._y, self._s_dot_y
        free = slice(None) if is_free is None or is_free.all() else np.flatnonzero(is_free)
        if not isinstance(free, slice):
            s, y = s.take(free, 1), y.take(free, 1)
            s_dot_y = lbfgs.products(s, y)

        def whole(vector: np.ndarray) -> np.ndarray:
            if isinstance(free, slice):
                return vector
            filled = np.zeros_like(slope)
            filled[free] = vector
            return filled

        scale, usable = 1.0, np.flatnonzero((self.ages >= 0) & (s_dot_y.diagonal() > 0))
        if len(usable):
            newest = usable[np.argmin(self.ages[usable])]
            change = whole(y[newest])
            bend = metric.decrement(change) if is_free is None else change @ precondition(change)
            scale = s_dot_y[newest, newest] / bend
        arguments = slope[free], s, y, s_dot_y, self.ages
        return whole(
            lbfgs.times_inverse_hessian(*arguments, lambda x: scale * precondition(whole(x))[free])
        )
