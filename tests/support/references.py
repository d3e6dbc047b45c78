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

    def change(self, start, end):
        return 0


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


def mars(
    x,
    full,
    sampled,
    n,
    b,
    learning_rate,
    exact=False,
    weight_decay=0.0,
    max_norm=np.inf,
    leaves=(1,),
):
    """`leaves` are the places at which x is cut into leaves."""
    previous, old, first, second = x, None, 0, 0
    for t in itertools.count(1):
        g = sampled(x)
        old = g if t == 1 else sampled(previous) if exact else old
        c = g + 0.025 * 0.95 / (1 - 0.95) * (g - old)
        c = np.concatenate([leaf / max(norm(leaf) / max_norm, 1) for leaf in np.split(c, leaves)])
        first, second = 0.95 * first + 0.05 * c, 0.99 * second + 0.01 * c**2
        step = first / (1 - 0.95**t) / (np.sqrt(second / (1 - 0.99**t)) + 1e-8)
        previous, old = x, g
        x = yield -learning_rate * (step + weight_decay * x)


def storm(x, full, sampled, n, b, learning_rate, a=0.2):
    previous, d = x, 0
    for t in itertools.count():
        d = sampled(x) + ((1 - rate_at(a, t)) * (d - sampled(previous)) if t else 0)
        previous = x
        x = yield -learning_rate * d
