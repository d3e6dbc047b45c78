"""Judges a fit by its gap to the exact minimum."""

import numpy as np

import optax_adaspider as oa
from benchmarks.convex.newton import Exact
from benchmarks.convex.problems import loss_fn

GAPS = {"float64": 1e-6, "float32": 1e-4}


class Judge:
    """The gap is (f − f*)/min(f(0) − f*, |f*|), in float64, and infinite outside the bounds."""

    def __init__(self, fit, first, least):
        self.fit, self.exact, self._first, self._least = fit, Exact(fit), first, least

    def gap(self, x):
        if self.fit.bounds and np.any(np.clip(x, *self.fit.bounds) != x):
            return np.inf
        return self.gap_of_loss(self.exact.value(x))

    def gap_of_loss(self, loss):
        return (loss - self._least) / max(min(self._first - self._least, abs(self._least)), 1e-300)

    def is_met(self, x):
        return self.gap(x) <= GAPS[self.fit.dtype]

    def outcome(self, x, passes):
        is_below_start = bool(self.exact.value(x) <= self._first)
        return {
            "passes": passes,
            "gap": self.gap(x),
            "met": bool(self.is_met(x)),
            "sound": is_below_start,
        }


def with_defaults(judge):
    """The call that a user makes, which must find its own place to stop."""
    start, data, args = judge.fit.arguments(judge.fit.dtype)
    result = oa.fit(loss_fn, start, data, args=args, penalty=judge.fit.penalty)
    outcome = judge.outcome(np.asarray(result.params), result.passes)
    return {**outcome, "claimed": result.converged, "message": result.message}
