"""Each method in plain NumPy float64, written from its formulas.

A reference is a generator: it yields an update and is sent the next point. `full(x)` is the
exact gradient, and `sampled(x)` that of the current step's batch.
"""

import itertools
import math

import numpy as np
from numpy.linalg import norm


class Smooth:
    """No penalty. `support.proximal_references` has the others."""

    def prox(self, z, step):
        return z

    def mapping(self, x, v):
        return v


SMOOTH = Smooth()


def spider_steps(x, full, sampled, period, update_of):
    previous = v = None
    for t in itertools.count():
        v = full(x) if t % period == 0 else sampled(x) - sampled(previous) + v
        previous = x
        x = yield update_of(v, t)


def svrg_steps(x, full, sampled, period, update_of):
    for t in itertools.count():
        if t % period == 0:
            snapshot, mu = x, full(x)
        x = yield update_of(sampled(x) - sampled(snapshot) + mu, t)


def rate_at(learning_rate, t):
    return float(learning_rate(t)) if callable(learning_rate) else learning_rate


def adaspider(
    x, full, sampled, n, b, beta0=1, g0=1, refresh_every=None, effective_samples=None, **early
):
    m = effective_samples or math.ceil(n / b)
    period, max_drift = refresh_every or math.ceil(n / b), early.get("max_drift", math.inf)
    total, age, previous = 0, period, None
    while True:
        if age >= period:
            v = exact = full(x)
            age, changes = 0, 0
        else:
            change = sampled(x) - sampled(previous)
            v, changes = v + change, changes + change @ change
        age = period if changes**0.5 > max_drift * min(norm(v), norm(exact)) else age + 1
        total, previous = total + v @ v, x
        x = yield -v / (m**0.25 * beta0 * math.sqrt(m**0.5 * g0**2 + total))


def spider(x, full, sampled, n, b, epsilon, smoothness, n0=1):
    def update_of(v, t):
        return -min(epsilon / (smoothness * n0 * norm(v)), 1 / (2 * smoothness * n0)) * v

    return spider_steps(x, full, sampled, math.ceil(n / b), update_of)


def spiderboost(x, full, sampled, n, b, learning_rate, refresh_every=None):
    period = refresh_every or math.ceil(n / b)
    return spider_steps(x, full, sampled, period, lambda v, t: -rate_at(learning_rate, t) * v)


def svrg(x, full, sampled, n, b, learning_rate, refresh_every=None):
    period = refresh_every or math.ceil(n / b)
    return svrg_steps(x, full, sampled, period, lambda v, t: -rate_at(learning_rate, t) * v)


def adasvrg(x, full, sampled, n, b, learning_rate=None, refresh_every=None, epsilon=0):
    clock, smoothness = itertools.count(), 0
    if learning_rate is None:
        snapshot, mu = x, full(x)
        x = yield -max(1e-3, 2 * epsilon) * (1 + norm(x)) * mu / norm(mu)
    while True:
        if learning_rate is None:
            smoothness = max(smoothness, norm(full(x) - mu) / norm(x - snapshot))
        snapshot, mu, total = x, full(x), 0
        for _ in range(refresh_every or math.ceil(n / b)):
            v = sampled(x) - sampled(snapshot) + mu
            total += v @ v
            rate = rate_at(learning_rate, next(clock)) or norm(mu) / (math.sqrt(2) * smoothness)
            x = yield -rate * v / math.sqrt(total)


def katyusha_xw(x, full, sampled, n, b, learning_rate, refresh_every=None):
    period, clock, previous_y = refresh_every or math.ceil(n / b), itertools.count(), x
    for k in itertools.count(1):
        x_k, mu = x, full(x)
        for t in range(period):
            y = x - rate_at(learning_rate, next(clock)) * (sampled(x) - sampled(x_k) + mu)
            target = y
            if t == period - 1:
                target = ((3 * k + 1) * y + (k + 1) * x_k - (2 * k - 2) * previous_y) / (2 * k + 4)
                previous_y = y
            x = yield target - x


def auto_spider(x, full, sampled, n, b, refresh_every=None, epsilon=0, penalty=SMOOTH):
    m, recency = refresh_every or math.ceil(n / (2 * b)), min(6, 1 + math.sqrt(b))
    profile, update, caution, eta = np.ones_like(x), np.zeros_like(x), 1, 0
    while True:  # Once at the start, and again after each rollback.
        ahead = v = full(x)
        exact = penalty.mapping(x, v)
        good_x, good_eta, caution = x, eta, min(1, caution * 2**0.25)
        eta = eta or max(1e-4, 2 * epsilon) * (1 + norm(x)) / norm(exact)
        beta = pairs = squared_smoothness = curvature = changes = age = 0
        while True:
            update = beta * update - eta * (1 - beta) * ahead / np.sqrt(profile)
            if penalty is not SMOOTH:
                update = penalty.prox(x + update, eta * (1 - beta) / np.sqrt(profile)) - x
            size = norm(penalty.mapping(x, v))
            previous, x = x, (yield update)
            age += 1
            is_refresh = age == m or changes**0.5 > 2 * min(size, norm(exact))
            if is_refresh:
                if penalty.mapping(x, full(x)) @ (x - good_x) > 10 * norm(exact) * norm(x - good_x):
                    break
                good_x, good_eta, caution = x, eta, min(1, caution * 2**0.25)
                exact, age, changes = penalty.mapping(x, full(x)), 0, 0
                y = full(x) - v
            else:
                y = sampled(x) - sampled(previous)
                changes += y @ y
            v, s = v + y, x - previous
            if not is_refresh or m == 1:
                pairs += 1
                weight = max(recency / (pairs + recency - 1), 1 / (m + 1))
                metric = 1 / np.sqrt(profile)
                length = s @ (s / metric)
                squared_smoothness += weight * (y @ (metric * y) / length - squared_smoothness)
                curvature += weight * (s @ y / length - curvature)
                if y.any():
                    share = len(x) * y**2 / (y @ y) + 16 * (s @ y / norm(s) / norm(y)) ** 2
                    profile = profile + (share - profile) / (2 * m + 8)
                eta = min(caution / math.sqrt(m * squared_smoothness), eta * (1 + math.sqrt(b)))
                beta = np.clip(1 - 2 * eta * abs(curvature), 0, 0.99)
            ahead = v if is_refresh else v + beta * y
        eta, caution = good_eta / 2, caution / 2
        x = yield good_x - x
