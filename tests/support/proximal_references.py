"""Penalties and the proximal steps of the Euclidean methods, in plain NumPy float64."""

import itertools
import math

import numpy as np
from numpy.linalg import norm


class Separable:
    """Σ strength·|x|, with x ≥ lower."""

    def __init__(self, strength=0.0, lower=-np.inf):
        self.strength, self.lower = strength, lower

    def prox(self, z, step):
        return np.maximum(np.sign(z) * np.maximum(abs(z) - step * self.strength, 0), self.lower)

    def mapping(self, x, v, step=None):
        """With no step, its limit for short ones: the least subgradient."""
        if step is not None:
            return (x - self.prox(x - step * v, step)) / step
        least = np.where(
            x == 0, v - np.clip(v, -self.strength, self.strength), v + self.strength * np.sign(x)
        )
        return np.where(x == self.lower, np.minimum(least, 0), least)

    def change(self, start, end):
        return np.sum(self.strength * (abs(end) - abs(start)))

    def is_penalised(self, size):
        return np.broadcast_to((self.strength > 0) | np.isfinite(self.lower), size)

    def is_free(self, x):
        return ((x != 0) | (self.strength == 0)) & (x > self.lower)

    def prox_in(self, metric, z, step):
        """By coordinate descent."""
        x, diagonal = z.copy(), np.diag(metric)
        for _ in range(10_000):
            before = x.copy()
            for j in range(len(x)):
                x[j] = self.prox(x - metric @ (x - z) / diagonal, step / diagonal)[j]
            if norm(x - before) < 1e-16:
                break
        return x


def _steps(x, full, sampled, period, penalty, step_size_of, recursive=True):
    for t in itertools.count():
        if t % period == 0:
            point, anchor = x, full(x)
        v = sampled(x) - sampled(point) + anchor
        if recursive:
            point, anchor = x, v
        eta = step_size_of(x, v)
        x = yield penalty.prox(x - eta * v, eta) - x


def adaspider(x, full, sampled, n, b, penalty):
    m, total = math.ceil(n / b), 0

    def step_size_of(x, v):
        nonlocal total
        total += norm(penalty.mapping(x, v, 1 / (m**0.25 * math.sqrt(m**0.5 + total)))) ** 2
        return 1 / (m**0.25 * math.sqrt(m**0.5 + total))

    return _steps(x, full, sampled, m, penalty, step_size_of)


def spider(x, full, sampled, n, b, epsilon, smoothness, penalty):
    eta = 1 / (2 * smoothness)

    def step_size_of(x, v):
        nonlocal eta
        eta = min(epsilon / (smoothness * norm(penalty.mapping(x, v, eta))), 1 / (2 * smoothness))
        return eta

    return _steps(x, full, sampled, math.ceil(n / b), penalty, step_size_of)


def spiderboost(x, full, sampled, n, b, learning_rate, penalty):
    return _steps(x, full, sampled, math.ceil(n / b), penalty, lambda x, v: learning_rate)


def svrg(x, full, sampled, n, b, learning_rate, penalty):
    return _steps(x, full, sampled, math.ceil(n / b), penalty, lambda x, v: learning_rate, False)


def adasvrg(x, full, sampled, n, b, penalty, learning_rate=None):
    smoothness = 0
    if learning_rate is None:
        snapshot, mu = x, full(x)
        eta = 1e-3 * (1 + norm(x)) / norm(penalty.mapping(x, mu))
        x = yield penalty.prox(x - eta * mu, eta) - x
    while True:
        if learning_rate is None:
            smoothness = max(smoothness, norm(full(x) - mu) / norm(x - snapshot))
        snapshot, mu, total = x, full(x), 0
        rate = learning_rate or norm(penalty.mapping(x, mu)) / (math.sqrt(2) * smoothness)
        for _ in range(math.ceil(n / b)):
            v = sampled(x) - sampled(snapshot) + mu
            total += norm(penalty.mapping(x, v)) ** 2
            eta = rate / math.sqrt(total)
            x = yield penalty.prox(x - eta * v, eta) - x


def katyusha_xw(x, full, sampled, n, b, learning_rate, penalty):
    period, previous_y = math.ceil(n / b), x
    for k in itertools.count(1):
        x_k, mu = x, full(x)
        for t in range(period):
            z = x - learning_rate * (sampled(x) - sampled(x_k) + mu)
            if t == period - 1:
                y = penalty.prox(z, learning_rate)
                ahead = ((3 * k + 1) * y + (k + 1) * x_k - (2 * k - 2) * previous_y) / (2 * k + 4)
                z, previous_y = z + ahead - y, y
            x = yield penalty.prox(z, learning_rate) - x
