"""The metrics of the self-tuning rule in NumPy float64, each with an explicit `inverse`."""

import functools
import math

import numpy as np
import scipy.linalg
from numpy.linalg import inv, norm

from support.references import SMOOTH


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
    damping, max_drift, restarts = 3, 3, True

    def __init__(self, size, n, b, m, penalty):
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

    def learn(self, s, y, old_v, g, seen, age, goes_on, gradient):
        if seen == 1:
            self.log_odds = -10.0 * (abs(gradient) <= 2**-26 * abs(gradient).max())
        steadiness = np.divide(abs(gradient) / 10, abs(y), out=np.ones(len(y)), where=y != 0)
        self.log_odds += (self.log_odds < 0) * np.log(np.maximum(steadiness, 0.1))
        self.pairs.append((self.centred(s, y), abs(s @ y) / ((g - y) @ s) ** 2))
        slack = 4 * 2.0**-52 * abs(old_v)
        self.sightings += (abs(y) > self.shared * abs(s) + slack) & (self.log_odds >= 0)
        self.shared = np.fmin(self.shared, (abs(y) + slack) / np.where(s == 0, np.nan, abs(s)))

    def rebuild(self, x, g, gradient, path, change, seen):
        self.moved_to(x)
        if path @ change > 0:
            self.exact_pairs = [*self.exact_pairs, (path, change)][-8:]
        if not seen:
            return
        size, n, b, numbers = len(x), self.n, self.b, np.arange(1, seen + 1)
        weights = numbers / seen * np.exp((numbers - seen) / self.memory)
        z, inverse_gains = map(np.array, zip(*self.pairs, strict=True))
        mean = (z.T * weights) @ z / weights.sum()
        self.gain = max(self.gain, 1 / np.average(inverse_gains, weights=weights))
        few = 1.5 * (size / (size + weights.sum())) ** 2 * math.exp(-seen / (2 * size))
        unseen = n * gradient**2 / self.gain * np.exp(-self.sightings * (0.5 + 8 * b / n))
        shared = 3 * math.exp(-((seen / (4 * size)) ** 2)) * np.nan_to_num(self.shared)
        metric = mean + np.diag(few * np.diag(mean) + (shared + unseen) / b)
        metric += np.diag((self.log_odds < 0) * 3 * norm(gradient) / (b * norm(x)))
        metric += np.diag(1e-12 * np.diag(metric) + (np.diag(metric) == 0))
        for s, y in self.exact_pairs[-1:]:
            metric *= math.sqrt(y @ np.linalg.solve(metric, y) / (s @ metric @ s))
        for s, y in self.exact_pairs:
            pushed = metric @ s
            metric = metric - np.outer(pushed, pushed) / (s @ pushed) + np.outer(y, y) / (s @ y)
        self.inverse = inv(metric)


class Eigenbasis(Metric):
    """Scatters stay in the params' coordinates, and the bases turn by orthogonal iteration."""

    speed, damping, max_drift = 1.5, 0.6, 6

    def __init__(self, shapes, limit, b, m, penalty):
        self.shapes, self.limit, self.b, self.memory, self.penalty = (
            shapes,
            limit,
            b,
            m + 8,
            penalty,
        )
        self.bases = [[np.eye(size) for size in shape] for shape in shapes]
        self.scatters = [[0 * basis for basis in own] for own in self.bases]
        self.energy, self.mean_z, self.floor = np.zeros(len(self.basis)), 0, math.inf

    @property
    def basis(self):
        return scipy.linalg.block_diag(*(functools.reduce(np.kron, own) for own in self.bases))

    @property
    def inverse(self):
        return self.basis / (1 + self.energy / self.floor) @ self.basis.T

    def length(self, *arguments):
        has_basis = any(1 < size <= self.limit for shape in self.shapes for size in shape)
        return (self.length_by_slope if has_basis else super().length)(*arguments)

    def learn(self, s, y, old_v, g, seen, age, goes_on, gradient):
        z, rate = self.centred(s, y), max(2 / (seen + 1), 1 / self.memory)
        self.energy += rate * ((z @ self.basis) ** 2 - self.energy)
        if age == 1 or (goes_on and age % 4 == 1):
            parts = np.split(z, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
            for shape, part, own in zip(self.shapes, parts, self.scatters, strict=True):
                for axis, scatter in enumerate(own):
                    rows = np.moveaxis(part.reshape(shape), axis, 0).reshape(shape[axis], -1)
                    scatter += (1 - (1 - rate) ** 4) * (rows @ rows.T - scatter)

    def rebuild(self, x, g, gradient, path, change, seen):
        old = self.basis
        for bases, scatters in zip(self.bases, self.scatters, strict=True):
            for axis, (basis, scatter) in enumerate(zip(bases, scatters, strict=True)):
                if len(basis) <= self.limit and scatter.any():
                    shift = 2.0**-17 * np.diag(basis.T @ scatter @ basis).max()
                    bases[axis] = np.linalg.qr(scatter @ basis + shift * basis)[0]
        self.energy = self.energy @ (old.T @ self.basis) ** 2
        if self.energy.any():
            pull = norm(gradient if self.penalty is SMOOTH else g) / norm(x)
            self.floor = 3 * pull / self.b + (math.exp(-seen / 20) + 2.0**-104) * self.energy.mean()
