"""The self-tuning rule and its safeguard in plain NumPy float64, in the params' own coordinates."""

import math

import numpy as np
from numpy.linalg import norm

from support import eigenbasis_reference, full_batch_reference, metric_references
from support.references import SMOOTH


def share_to_keep(rise, first, last):
    """The minimum of the cubic through both ends, but not past where their tangents meet."""
    cubic = np.polynomial.Polynomial(
        [0, first, 3 * rise - 2 * first - last, first + last - 2 * rise]
    )
    lowest = next(t.real for t in cubic.deriv().roots() if cubic.deriv(2)(t.real) > 0)
    lowest = np.clip(lowest, 0.01, 1)
    return min(lowest, (last - rise) / (last - first)) if rise < last else lowest


class Safeguard:
    def __init__(self, penalty, value):
        self.penalty, self.value = penalty, value
        self.is_judging, self.retreats = False, 0
        self.path_sum = self.reduction = 0
        self.may_try_again = False

    def rise(self, x, v, s, y):
        """The change of the loss along the path, and the slopes at its two ends."""
        path = x - self.x
        first, last = self.v @ path, v @ path
        bound = self.path_sum + y @ (path - s)
        if self.retreats or bound >= last - 2**-26 * (abs(first) + abs(last)):
            bound = last
        rise = max((first + last) / 2, bound)
        if self.value is not None:
            rise, size = self.value(x) - self.value(self.x), abs(self.value(self.x))
            if abs(rise) <= 4 * 2**-52 * size or (last < rise and abs(rise) <= 2**-26 * size):
                rise = (first + last) / 2
        return np.array([rise, first, last]) + self.penalty.change(self.x, x)

    def judge(self, x, v, s, y, has_blown_up):
        """None if the epoch is accepted, and otherwise the point to go back to."""
        self.reduction, self.kept, self.was_undone = 0, 0, not self.is_judging
        if self.is_judging:
            rise, first, last = self.rise(x, v, s, y)
            is_doubtful = self.value is None and last > abs(first) / 5
            if has_blown_up or is_doubtful or not rise <= 0:
                self.is_judging = not has_blown_up and first < 0 and self.retreats < 4
                kept = self.kept = share_to_keep(rise, first, last) if self.is_judging else 0
                self.retreats = self.retreats + 1 if self.is_judging else 0
                self.may_try_again = not self.is_judging
                return self.x + kept * (x - self.x)
            self.reduction = -rise
        elif self.may_try_again and np.any(abs(x - self.x) > 2**-26 * abs(self.x)):
            self.may_try_again = False
            return self.x
        self.x, self.v, self.is_judging, self.retreats, self.path_sum = x, v, True, 0, 0
        return None


def self_tuning(x, full, sampled, b, m, metric, epsilon=0, penalty=SMOOTH, value=None, lbfgs=None):
    guard, is_refresh, previous = Safeguard(penalty, value), True, x
    update, v = np.zeros((2, len(x)))
    eta = good_eta = pairs = squared_smoothness = curvature = drift = size_at_refresh = 0
    seen = age = 0
    while True:
        old_v, v = v, full(x) if is_refresh else v + sampled(x) - sampled(previous)
        s, y, g, previous = x - previous, v - old_v, penalty.mapping(x, v), x
        size, guard.path_sum = metric.size(g), guard.path_sum + v @ s
        was_lbfgs = lbfgs is not None and lbfgs.is_active
        if lbfgs is not None:
            lbfgs.count(is_refresh)
        is_pair = not is_refresh or (m == 1 and guard.is_judging and not guard.retreats)
        is_pair = is_pair and not was_lbfgs
        path = change = 0 * x
        has_blown_up = not is_refresh and not size <= 1e6 * size_at_refresh
        is_retry = not is_refresh and age == 1 and guard.was_undone and seen
        if is_refresh or has_blown_up:
            if guard.is_judging:
                path, change = x - guard.x, v - guard.v
            if (retreat := guard.judge(x, v, s, y, has_blown_up)) is not None:
                if is_retry and s @ y:
                    seen += 1
                    metric.learn(s, y, old_v, g, seen, age, False, guard.v, x)
                if lbfgs is not None and not guard.is_judging:
                    lbfgs.pairs = []
                if not (was_lbfgs and guard.is_judging):
                    eta = good_eta = good_eta * np.clip(guard.kept, 0.01, 0.5)
                    pairs = squared_smoothness = curvature = 0
                is_refresh = True
                x = yield retreat - x
                continue

        if is_pair and size:
            length, noise = metric.length(s, update, old_v), metric.noise(s, y)
            pairs, drift = pairs + 1, drift + noise
            rate = max(6 / (pairs + 5), 1 / (m + 1))
            squared_smoothness += rate * ((length and noise / length) - squared_smoothness)
            curvature += rate * ((length and s @ y / length) - curvature)
            cost = max(math.sqrt(m * squared_smoothness) / metric.speed, m * abs(curvature) / 7)
            eta = min(eta * (1.5 + math.sqrt(b) / m), 1 / cost if cost else math.inf)
            eta = min(eta, 30 * good_eta) if seen > age else eta
        goes_on = m > 1 and (is_refresh or age < m - 1)
        counts = is_pair and abs(s @ y) > 4 * np.finfo(float).eps * abs(s @ (v - y))
        if counts:
            seen += 1
            metric.learn(s, y, old_v, g, seen, age, goes_on, guard.v, x)

        is_young = counts and goes_on and age in 4 * 2 ** np.arange(20) and seen <= 4 * age
        is_rebuilt = metric.is_rebuilt and not was_lbfgs and (is_refresh or is_young)
        if is_rebuilt:
            metric.rebuild(x, g, guard.v, path, change, seen)
            factor, size = size and size / metric.size(g), metric.size(g)
            factor, pairs = factor or 1, min(pairs, 2)
            eta, good_eta = factor * eta, factor * good_eta
            squared_smoothness, curvature = squared_smoothness / factor**2, curvature / factor
            drift, size_at_refresh = drift / factor, size_at_refresh / factor
        eta = eta or max(1e-4, 2 * epsilon) * (1 + norm(x)) * norm(g) / size
        if is_refresh:
            good_eta, drift, size_at_refresh, age = eta, 0, size, 0

        if lbfgs is not None and is_refresh and lbfgs.accept(path, change, guard.reduction):
            update, age = 0 * x, 1
            x = yield lbfgs.step(x, v, metric, eta)
            continue

        most = min(0.99, max(seen - 1, 0) / (seen + 2)) if pairs else 0
        beta = np.clip(1 - metric.damping * eta * abs(curvature), 0, most)
        ahead = v if is_refresh or is_rebuilt else v + beta * y
        kept = 0 if is_rebuilt and metric.restarts else beta
        update = kept * update - eta * (1 - beta) * metric.inverse @ ahead
        if penalty is not SMOOTH:
            update = metric.prox(x + update, eta * (1 - beta)) - x
            metric.moved_to(x + update)
        age += 1
        is_refresh = age == m or drift > metric.max_drift * min(size, size_at_refresh)
        x = yield update


def auto_spider(x, full, sampled, n, b, refresh_every=None, penalty=SMOOTH, **options):
    m = refresh_every or math.ceil(n / (2 * b))
    metric = metric_references.Diagonal(len(x), m, penalty)
    return self_tuning(x, full, sampled, b, m, metric, penalty=penalty, **options)


def preconditioned_spider(
    x,
    full,
    sampled,
    n,
    b,
    refresh_every=None,
    max_factor_size=1024,
    shapes=None,
    layers=(),
    small=(),
    full_batch=False,
    penalty=SMOOTH,
    **options,
):
    m = refresh_every or math.ceil(n / (2 * b))
    if len(x) <= max_factor_size:
        metric = metric_references.Dense(len(x), n, b, m, penalty)
    else:
        if shapes is None:
            shapes, layers = [(1,), (len(x) - 1,)], [(1, 0, None)]
        limit = max_factor_size * (penalty is SMOOTH)
        metric = eigenbasis_reference.Eigenbasis(shapes, layers, small, limit, n, b, m, penalty)
        options["lbfgs"] = full_batch_reference.Lbfgs(n, b, penalty) if full_batch else None
    return self_tuning(x, full, sampled, b, m, metric, penalty=penalty, **options)
