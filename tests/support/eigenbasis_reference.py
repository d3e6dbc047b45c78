"""The eigenbasis metric in NumPy float64, with every change of coordinates as a whole matrix.

A layer is (kernel's number, bias's number, the kernel's axis of outputs or None).
"""

import functools
import math

import numpy as np
import scipy.linalg
from numpy.linalg import inv, norm

from support.metric_references import Dense, Metric, tested_for_rounding
from support.references import SMOOTH


def unfolded(part, shape, axis):
    return np.moveaxis(part.reshape(shape), axis, 0).reshape(shape[axis], -1)


class Axis:
    """The standard basis. `turn` gives the matrix that takes the mean squares along."""

    def __init__(self, size):
        self.basis = np.eye(size)

    def learn(self, rows, rate, is_due, others):
        pass

    def turn(self):
        return np.eye(len(self.basis))


class FullAxis(Axis):
    """The scatter stays in the params' coordinates, and the basis turns by orthogonal iteration."""

    scatter = 0

    def learn(self, rows, rate, is_due, others):
        self.scatter += is_due * (1 - (1 - rate) ** 4) * (rows @ rows.T - self.scatter)

    def turn(self):
        old = self.basis
        if np.any(self.scatter):
            shift = 2.0**-17 * np.diag(old.T @ self.scatter @ old).max()
            self.basis = np.linalg.qr(self.scatter @ old + shift * old)[0]
        return (old.T @ self.basis) ** 2


class ThinAxis(Axis):
    def __init__(self, size, rank):
        super().__init__(size)
        self.rank, self.sketch, self.share, self.is_used = rank, np.zeros((size, rank)), 0, False

    def learn(self, rows, rate, is_due, others):
        s, y, x, v = others
        if is_due and (moved := norm(s, axis=1) > 2**-26 * norm(x, axis=1)).any():
            s, y, slack = s[moved], y[moved], 4 * 2.0**-52 * norm(v[moved], axis=1)
            ridge = np.median(np.sum(s * y, 1) / np.sum(s * s, 1))
            allowed = np.hypot(0.5 * ridge * norm(s, axis=1), slack)
            share = np.mean(norm(y - ridge * s, axis=1) > allowed)
            self.share += (1 - (1 - rate) ** 4) * (share - self.share)
        if self.share > 0.5:
            self.sketch += rate * (rows @ rows.T @ self.basis[:, : self.rank] - self.sketch)

    def turn(self):
        old, (size, rank) = self.basis, self.sketch.shape
        if not (self.is_used or self.share > 0.5):
            return np.eye(size)
        cosines = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(rank)) / size)
        lengths = norm(self.sketch, axis=0)
        columns = self.sketch / np.where(lengths, lengths, 1) + 2.0**-17 * cosines / size**0.5
        self.is_used = self.share > 0.5
        self.basis = np.linalg.qr(columns, "complete")[0] if self.is_used else np.eye(size)
        leading, moves = self.basis[:, :rank], (old.T @ self.basis) ** 2
        self.sketch = leading * abs(np.diag(leading.T @ self.sketch))
        moves[rank:, rank:] = np.diag(1 - moves[:rank, rank:].sum(0))
        return moves


def axis_of(size, limit):
    if 1 < size <= min(limit, 256):
        return FullAxis(size)
    rank = min(128, limit**2 // size)
    return ThinAxis(size, rank) if size > 1 and rank else Axis(size)


class Eigenbasis(Metric):
    speed, damping, max_drift = 1.5, 0.6, 6

    def __init__(self, shapes, layers, small, limit, n, b, m, penalty):
        self.shapes, self.layers, self.b, self.memory = shapes, layers, b, m + 8
        sizes = [math.prod(shape) for shape in shapes]
        size, self.penalty = sum(sizes), penalty
        self.places = np.split(np.arange(size), np.cumsum(sizes)[:-1])
        self.large = [leaf for leaf in range(len(shapes)) if leaf not in small]
        self.axes = [
            [axis_of(each, limit * (leaf in self.large)) for each in shape]
            for leaf, shape in enumerate(shapes)
        ]
        self.is_small = np.repeat([leaf in small for leaf in range(len(shapes))], sizes)
        self.is_penalised = (
            np.zeros(size, bool) if penalty is SMOOTH else penalty.is_penalised(size)
        )
        self.block = np.eye(self.is_small.sum())
        self.dense = Dense(len(self.block), n, b, m, penalty, self.is_small) if small else None
        self.centring, self.moments = np.eye(size), [(0, 0) for _ in layers]
        self.energy, self.floors = np.zeros((2, size))
        self.mean_z, self.log_odds = 0, None

    @property
    def basis(self):
        blocks = (functools.reduce(np.kron, [x.basis for x in own], np.eye(1)) for own in self.axes)
        return scipy.linalg.block_diag(*blocks)

    def inverse_on(self, is_free):
        diagonal = is_free / np.where(self.floors > 0, self.floors + self.energy, 1)
        inner = self.basis * diagonal @ self.basis.T
        inner[np.ix_(self.is_small, self.is_small)] = inv(self.block) * is_free[self.is_small]
        return self.centring.T @ inner @ self.centring

    @property
    def inverse(self):
        return self.inverse_on(np.ones(len(self.energy)))

    def size(self, vector):
        return (
            vector
            @ self.inverse_on(vector != 0 if self.is_penalised.any() else 1 + 0 * vector)
            @ vector
        )

    def noise(self, s, y):
        return y @ self.inverse_on((s != 0) | (self.penalty is SMOOTH)) @ y

    def length(self, *arguments):
        has_basis = any(type(axis) is not Axis for own in self.axes for axis in own)
        return (self.length_by_slope if has_basis else super().length)(*arguments)

    def followed(self, target, trial):
        return trial + self.centring.T @ (target - trial) if self.layers else target

    def prox(self, z, step):
        target = super().prox(z, step)
        return np.where(self.is_penalised, target, self.followed(target, z))

    def by_output(self, kernel, axis):
        """The kernel's places, with one column for each entry of its bias."""
        places = self.places[kernel]
        return places[:, None] if axis is None else unfolded(places, self.shapes[kernel], axis).T

    def learn(self, s, y, old_v, g, seen, age, goes_on, gradient, x):
        raw, rate = self.centred(s, y), max(2 / (seen + 1), 1 / self.memory)
        z, uncentred = self.centring @ raw, y / math.sqrt(abs(s @ y))
        self.energy += rate * ((z @ self.basis) ** 2 - self.energy)
        is_due = age == 1 or seen == 1 or (goes_on and age % 4 == 1)
        for shape, own, axes in zip(self.shapes, self.places, self.axes, strict=True):
            for number, axis in enumerate(axes):
                rows, *others = (unfolded(v[own], shape, number) for v in (z, s, y, x, old_v + y))
                axis.learn(rows, rate, is_due, others)
        for number, (kernel, bias, axis) in enumerate(self.layers):
            places = self.by_output(kernel, axis), self.places[bias]
            new = (uncentred[each] @ raw[self.places[bias]] for each in places)
            pairs = zip(self.moments[number], new, strict=True)
            self.moments[number] = [old + rate * (own - old) for old, own in pairs]
        if is_due:
            size, change = (
                np.array([norm(v[self.places[i]]) for i in self.large]) for v in (gradient, y)
            )
            odds = tested_for_rounding(self.log_odds, size, change, size.max(), seen)
            self.log_odds = np.maximum(odds, -10)
        if self.dense:
            self.dense.learn(s, y, old_v, g, seen, age, goes_on, gradient, x)

    def floor(self, own, x, gradient, path, change):
        damping = 3 * norm(gradient[own]) / norm(x[own]) if x[own].any() else math.inf
        travelled = 2 * path[own] @ change[own] / norm(path[own]) ** 2 if path[own].any() else 0
        typical = self.energy[own].mean()
        return np.clip(max(damping, travelled) / self.b, 2.0**-104 * typical, 300 * typical)

    def rebuild(self, x, g, gradient, path, change, seen):
        turns = ([axis.turn() for axis in own] for own in self.axes)
        turns = (functools.reduce(np.kron, own, np.eye(1)) for own in turns)
        self.energy = self.energy @ scipy.linalg.block_diag(*turns)
        if not seen:
            return
        for (kernel, bias, axis), (covariance, variance) in zip(
            self.layers, self.moments, strict=True
        ):
            is_used = variance > 0 and not self.is_penalised[self.places[bias]].any()
            means = is_used * covariance / variance
            self.centring[self.by_output(kernel, axis), self.places[bias]] = -means[:, None]
        if self.dense:
            is_free = ~self.is_penalised[self.is_small]
            is_kept = np.outer(is_free, is_free) | np.eye(len(is_free), dtype=bool)
            self.block = is_kept * self.dense.from_batches(x, gradient, seen)
        vectors = x, self.centring @ (gradient if self.penalty is SMOOTH else g), path
        pooled = self.floor(~self.is_small, *vectors, self.centring @ change)
        for leaf, odds in zip(self.large, self.log_odds, strict=True):
            own = self.floor(self.places[leaf], *vectors, self.centring @ change)
            near = np.clip(pooled, own / 30, own * 30)
            self.floors[self.places[leaf]] = max(near, pooled) if odds < 0 or not own else near
