"""The metrics of the self-tuning rule in NumPy float64, each with an explicit `inverse`."""

import math

import numpy as np
from numpy.linalg import inv, norm

from support.references import SMOOTH

# The precision of the params whose steps are to be matched.
EPSILON = 2.0**-52


def tested_for_rounding(log_odds, gradient, change, largest, seen):
    if seen == 1:
        log_odds = -10.0 * (gradient <= EPSILON**0.5 * largest)
    steadiness = np.divide(gradient / 10, change, out=np.ones(len(change)), where=change != 0)
    return np.minimum(log_odds + (log_odds < 0) * np.log(np.maximum(steadiness, 0.1)), 0)


class Metric:
    speed, is_rebuilt, restarts = 1, True, False

    def size(self, vector):
        return vector @ self.inverse @ vector

    def noise(self, s, y):
        return self.size(y if self.penalty is SMOOTH else y * (s != 0))

    def length(self, s, update, old_v):
        return s @ np.linalg.solve(self.inverse, s)

    def length_by_slope(self, s, update, old_v):
        """That of the update, scaled by the share of its slope that the step really had."""
        return Metric.length(self, update, update, old_v) * (s @ old_v / (update @ old_v)) ** 2

    def prox(self, z, step):
        return self.penalty.prox(z, step * np.diag(self.inverse))

    def moved_to(self, x):
        pass

    def centred(self, s, y):
        z = y / math.sqrt(abs(s @ y)) - self.mean_z
        self.mean_z = self.mean_z + z / 5
        return z


class Diagonal(Metric):
    damping, max_drift, is_rebuilt = 2, 4, False

    def __init__(self, size, m, penalty):
        self.profile, self.inverse, self.m, self.penalty = np.ones(size), np.eye(size), m, penalty

    def learn(self, s, y, *unused):
        share = len(y) * y**2 / (y @ y) + 16 * (s @ y / norm(s) / norm(y)) ** 2
        self.profile += (share - self.profile) / (2 * self.m + 8)
        self.inverse = np.diag(self.profile**-0.5)


class Dense(Metric):
    """On all entries, or on those that `own` selects."""

    damping, max_drift, restarts = 3, 3, True

    def __init__(self, size, n, b, m, penalty, own=slice(None)):
        self.own, self.log_odds = own, None
        self.n, self.b, self.memory, self.penalty = n, b, m + 4 * size, penalty
        self.inverse, self.is_free = np.eye(size), np.ones(size, bool)
        self.mean_z, self.pairs, self.exact_pairs, self.gain = 0, [], [], 0
        self.shared, self.sightings = np.full(size, np.nan), np.zeros(size)

    def size(self, vector):
        """In the metric of the free entries, and its diagonal on the pinned ones."""
        is_kept = np.outer(self.is_free, self.is_free) | np.eye(len(vector), dtype=bool)
        face = self.inverse if self.is_free.all() else inv(inv(self.inverse) * is_kept)
        return vector @ face @ vector

    def noise(self, s, y):
        return self.size(y)

    def length(self, *arguments):
        return (self.length_by_slope if self.penalty is SMOOTH else super().length)(*arguments)

    def prox(self, z, step):
        return self.penalty.prox_in(inv(self.inverse), z, step)

    def moved_to(self, x):
        self.is_free = self.is_free if self.penalty is SMOOTH else self.penalty.is_free(x)

    def learn(self, s, y, old_v, g, seen, age, goes_on, gradient, x):
        self.pairs.append((self.centred(s, y)[self.own], abs(s @ y) / ((g - y) @ s) ** 2))
        largest = abs(gradient).max()
        s, y, old_v, gradient = (abs(each[self.own]) for each in (s, y, old_v, gradient))
        self.log_odds = tested_for_rounding(self.log_odds, gradient, y, largest, seen)
        slack = 4 * 2.0**-52 * old_v
        self.sightings += (y > self.shared * s + slack) & (self.log_odds >= 0)
        self.shared = np.fmin(self.shared, (y + slack) / np.where(s == 0, np.nan, s))

    def from_batches(self, x, gradient, seen):
        size, n, b, numbers = len(self.shared), self.n, self.b, np.arange(1, seen + 1)
        weights = numbers / seen * np.exp((numbers - seen) / self.memory)
        z, inverse_gains = map(np.array, zip(*self.pairs, strict=True))
        mean = (z.T * weights) @ z / weights.sum()
        self.gain = max(self.gain, 1 / np.average(inverse_gains, weights=weights))
        few = 1.5 * (size / (size + weights.sum())) ** 2 * math.exp(-seen / (2 * size))
        unseen = n * gradient[self.own] ** 2 / self.gain
        unseen *= np.exp(-self.sightings * (0.5 + 8 * b / n))
        shared = 3 * math.exp(-((seen / (4 * size)) ** 2)) * np.nan_to_num(self.shared)
        metric = mean + np.diag(few * np.diag(mean) + (shared + unseen) / b)
        metric += np.diag((self.log_odds < 0) * 3 * norm(gradient) / (b * norm(x)))
        return metric + np.diag(1e-12 * np.diag(metric) + (np.diag(metric) == 0))

    def rebuild(self, x, g, gradient, path, change, seen):
        self.moved_to(x)
        if path @ change > 0:
            self.exact_pairs = [*self.exact_pairs, (path, change)][-8:]
        if not seen:
            return
        metric = self.from_batches(x, gradient, seen)
        for s, y in self.exact_pairs[-1:]:
            metric *= math.sqrt(y @ np.linalg.solve(metric, y) / (s @ metric @ s))
        for s, y in self.exact_pairs:
            pushed = metric @ s
            metric = metric - np.outer(pushed, pushed) / (s @ pushed) + np.outer(y, y) / (s @ y)
        self.inverse = inv(metric)
