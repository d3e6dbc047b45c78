"""The L-BFGS steps and the choice of when to take them, with BFGS's own matrix formula."""

import numpy as np

from support.references import SMOOTH


class Lbfgs:
    def __init__(self, n, b, penalty, memory=20):
        self.step_cost, self.penalty, self.memory = 2 * b / n, penalty, memory
        self.is_active, self.pairs, self.last_rate = False, [], None
        self.passes = self.reduction = self.earlier_passes = 0

    def count(self, is_refresh):
        self.passes += 1 if is_refresh else self.step_cost

    def accept(self, path, change, reduction):
        """Takes in an accepted epoch, and says whether the next step is an L-BFGS step."""
        if path @ change > 0:
            self.pairs = [*self.pairs, (path, change)][-self.memory :]
        self.reduction += reduction
        if self.passes >= (max(8, self.earlier_passes / 4) if self.is_active else 3.5):
            rate, slow = self.reduction / self.passes, 0.5 if self.is_active else 0.2
            if self.last_rate is not None and rate >= slow * self.last_rate:
                self.is_active, rate = not self.is_active, None
            self.last_rate, self.earlier_passes = rate, self.earlier_passes + self.passes
            self.passes = self.reduction = 0
        return self.is_active

    def step(self, x, v, metric, eta):
        slope = self.penalty.mapping(x, v)
        is_free = (slope != 0) | (self.penalty is SMOOTH or self.penalty.is_free(x))
        pairs = [(s * is_free, y * is_free) for s, y in self.pairs if (s * is_free) @ y > 0]
        inverse = metric.inverse_on(is_free)
        inverse *= next((s @ y / (y @ inverse @ y) for s, y in pairs[::-1]), eta)
        for s, y in pairs:
            projection = np.eye(len(x)) - np.outer(s, y) / (s @ y)
            inverse = projection @ inverse @ projection.T + np.outer(s, s) / (s @ y)
        trial = x - inverse @ slope
        if self.penalty is SMOOTH:
            return trial - x
        crosses = (self.penalty.strength > 0) & (trial * np.where(x, x, -slope) < 0)
        target = np.maximum(np.where(crosses, 0, trial), self.penalty.lower)
        return np.where(metric.is_penalised, target, metric.followed(target, trial)) - x
