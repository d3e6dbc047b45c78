"""`preconditioned_spider` in plain NumPy float64, with its metrics as explicit matrices."""

import functools
import math

import numpy as np
from numpy.linalg import norm

from support.references import SMOOTH


class Dense:
    restarts, max_drift, stretch = True, 3, 1

    def __init__(self, size, n, b, m, rounding=2.0**-52):
        self.n, self.b, self.rounding, self.memory = n, b, rounding, 2 * m + 4 * size
        self.scatter, self.inverse_gains, self.gain = np.zeros((size, size)), 0, 0
        self.shared, self.sightings = np.full(size, np.nan), np.zeros(size)
        self.explained, self.exact_pairs = np.zeros(size, bool), []

    def absorb(self, keep, z, s, y, old_v, old_g):
        self.scatter = keep * self.scatter + np.outer(z, z)
        self.inverse_gains = keep * self.inverse_gains + abs(s @ y) / (old_g @ s) ** 2
        slack = 4 * self.rounding * abs(old_v)
        self.sightings += abs(y) > 1.1 * self.shared * abs(s) + slack
        self.shared = np.fmin(self.shared, (abs(y) + slack) / np.where(s == 0, np.nan, abs(s)))

    def inverse(self, seen, weight, gradient, path, change):
        size, n, b, mean = len(gradient), self.n, self.b, self.scatter / weight
        self.gain = max(self.gain, weight / self.inverse_gains)
        self.explained |= abs(change - self.shared * path) < abs(change) / 10
        if path @ change > 0:
            self.exact_pairs = [*self.exact_pairs, (path, change)][-8:]
        few = 1.5 * (size / (size + weight)) ** 2 * math.exp(-seen / (2 * size))
        unseen = n * gradient**2 / self.gain * np.exp(-self.sightings * (0.5 + 8 * b / n))
        floor = 3 * np.nan_to_num(self.shared) + unseen * ~self.explained
        metric = mean + np.diag((few + 1e-12) * np.diag(mean) + floor / b)
        metric += np.diag(np.diag(metric) == 0)
        for s, y in self.exact_pairs[-1:]:
            metric *= math.sqrt(y @ np.linalg.solve(metric, y) / (s @ metric @ s))
        for s, y in self.exact_pairs:
            pushed = metric @ s
            metric = metric - np.outer(pushed, pushed) / (s @ pushed) + np.outer(y, y) / (s @ y)
        return np.linalg.inv(metric)


class Kronecker:
    restarts, max_drift, stretch = False, 6, 1.3

    def __init__(self, shapes, limit, m):
        self.shapes, self.limit, self.memory, self.weighted = shapes, limit, 2 * m + 8, []

    def absorb(self, keep, z, s, y, old_v, old_g):
        self.weighted = [*(math.sqrt(keep) * each for each in self.weighted), z]

    def inverse(self, *unused):
        sizes, blocks, energies = [math.prod(shape) for shape in self.shapes], [], []
        parts = np.split(np.array(self.weighted), np.cumsum(sizes)[:-1], axis=1)
        for shape, part in zip(self.shapes, parts, strict=True):
            factors, energy = [], np.sum(part**2) / math.prod(shape)
            for axis in [a for a, size in enumerate(shape) if size > 1] or [0]:
                rows = np.moveaxis(part.reshape(-1, *shape), axis + 1, 0).reshape(shape[axis], -1)
                scatter = rows @ rows.T
                diagonal = np.diag(scatter)
                if len(scatter) > self.limit:
                    scatter = np.diag(diagonal)
                median = np.quantile(diagonal[diagonal > 0], 0.5, method="higher")
                excess = np.maximum(diagonal / (10 * median), 1)
                unit, level = np.diag(excess**-0.5), np.mean(diagonal / excess)
                values, vectors = np.linalg.eigh(unit @ scatter @ unit / level)
                factors.append(unit @ (vectors * (values + 5e-3) ** -0.75) @ vectors.T @ unit)
                energy *= level / diagonal.mean()
            blocks.append(functools.reduce(np.kron, factors))
            energies.append(energy)
        inverse, start = np.zeros((sum(sizes),) * 2), 0
        for block, energy in zip(blocks, energies, strict=True):
            own = slice(start, start + len(block))
            inverse[own, own], start = block * (energy / max(energies) + 1e-6) ** -0.75, own.stop
        return inverse


def on_face(inverse, is_free):
    """The inverse of the metric on the free entries, and of its diagonal on the pinned ones."""
    if is_free is None:
        return inverse
    return np.linalg.inv(
        np.linalg.inv(inverse) * (np.outer(is_free, is_free) | np.eye(len(inverse), dtype=bool))
    )


def preconditioned_spider(
    x,
    full,
    sampled,
    n,
    b,
    refresh_every=None,
    max_factor_size=1024,
    shapes=None,
    epsilon=0,
    penalty=SMOOTH,
):
    m = refresh_every or math.ceil(n / (2 * b))
    if len(x) <= max_factor_size:
        form = Dense(len(x), n, b, m)
    else:
        form = Kronecker(shapes or [(1,), (len(x) - 1,)], max_factor_size * (penalty is SMOOTH), m)
    inverse, (update, dual, mean_z, y, v, good_v) = np.eye(len(x)), np.zeros((6, len(x)))
    eta = pairs = squared_smoothness = curvature = seen = weight = 0
    caution, next_rebuild, previous, good_x, is_refresh, is_fresh = 1, 4, x, x, True, True
    age = drift = size_at_refresh = good_eta = 0
    while True:
        old_v, v = v, full(x) if is_refresh else v + sampled(x) - sampled(previous)
        s, y, path, previous = x - previous, v - old_v, (x - good_x) * (not is_fresh), x

        g, is_free = penalty.mapping(x, v), None if penalty is SMOOTH else penalty.is_free(x)
        face = on_face(inverse, is_free)
        slope, first = g @ path, abs(penalty.mapping(good_x, good_v) @ path)
        is_sane = abs(g @ face @ g) <= 1e6 * size_at_refresh and (seen or slope <= -first / 2)
        is_sane = is_sane and (not is_refresh or slope <= 1e3 * first)
        if not is_fresh and (not is_sane or (is_refresh and slope > min(m, 3) * first)):
            eta, caution = (
                good_eta / 2 if is_sane else eta / 1e3,
                caution / (1 + (is_sane or pairs > 0)),
            )
            if not is_sane:
                seen, mean_z, next_rebuild = 0, 0 * x, 4
            pairs = squared_smoothness = curvature = 0
            is_refresh = is_fresh = True
            x = yield -path
            continue
        change = 0 * v
        if is_refresh:
            good_x, good_v, change, good_eta = x, v, v - good_v, eta
            caution, age, drift = min(1, caution * 2**0.25), 0, 0

        is_pair = not is_fresh and (not is_refresh or m == 1)
        if is_pair:
            length, pairs = (s @ dual) ** 2 / abs(update @ dual), pairs + 1
            rate = max(6 / (pairs + 5), 1 / (m + 1))
            squared_smoothness += rate * (y @ face @ y / length - squared_smoothness)
            curvature += rate * (s @ y / length - curvature)
            drift += 0 if is_refresh else y @ face @ y
            cost = math.sqrt(m * squared_smoothness)
            held = min(cost, max(1 / good_eta if good_eta else cost, m * abs(curvature) / 4))
            cost = max(held, cost / form.stretch, m * abs(curvature) / 7)
            eta = min(eta * (1.5 + math.sqrt(b) / m), caution / cost if cost else math.inf)
        eta = eta or max(1e-4, 2 * epsilon) * (1 + norm(x)) / norm(g)
        if is_pair and s @ y:
            z = y / math.sqrt(abs(s @ y)) - mean_z
            keep = math.exp(-1 / form.memory) * seen / (seen + 1)
            mean_z, seen, weight = mean_z + z / 5, seen + 1, keep * weight + 1
            form.absorb(keep, z, s, y, old_v, penalty.mapping(x - s, old_v))

        is_rebuilt = is_refresh or seen >= next_rebuild
        if is_rebuilt and seen:
            inverse = form.inverse(seen, weight, good_v, path, change)
            old, face = face, on_face(inverse, is_free)
            factor = (g @ old @ g) / (g @ face @ g)
            eta, good_eta, dual = factor * eta, factor * good_eta, factor * dual
            squared_smoothness, curvature = squared_smoothness / factor**2, curvature / factor
            drift, size_at_refresh = drift / factor, size_at_refresh / factor
        pairs = min(pairs, 2) if is_rebuilt else pairs
        next_rebuild = 1.3125 * seen + 1 if seen >= next_rebuild else next_rebuild
        size_at_refresh = g @ face @ g if is_refresh else size_at_refresh

        cap = min(0.99, max(seen - 1, 0) / (seen + 2)) if pairs else 0
        beta = np.clip(1 - 3 * eta * abs(curvature), 0, cap)
        kept = 0 if is_rebuilt and form.restarts else beta
        push = -eta * (1 - beta) * (v if is_rebuilt else v + beta * y)
        update, dual, age = kept * update + inverse @ push, kept * dual + push, age + 1
        if penalty is not SMOOTH:
            metric = np.linalg.inv(inverse)
            update = penalty.prox_in(metric, x + update, eta * (1 - beta)) - x
            dual = metric @ update
        is_refresh, is_fresh = (
            age == m or drift > form.max_drift * min(g @ face @ g, size_at_refresh),
            False,
        )
        x = yield update
