"""Seeded non-convex fits in raw units, from the guesses that a user would read off a plot.

No constant was chosen on a family in `SET_ASIDE`.
"""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from jax.scipy import stats
from jax.scipy.special import betaln, gammaln, logsumexp

SET_ASIDE = {
    "hill",
    "damped wave",
    "power law",
    "beta",
    "extreme values",
    "two lifetimes",
    "two compartments",
}
# Each family is fitted once at each of these.
CASES = [(30, "float64"), (100, "float32"), (300, "float64"), (1000, "float32")]
CASES += [(5000, "float64"), (50_000, "float32"), (50_000, "float64")]


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """`draw(generator, rows, a, b)` gives the truth, each param's slack and the data.

    a and b are random units. A guess is off by up to its slack, or with none by a factor of 1.6.
    """

    loss_fn: Callable
    draw: Callable


def curve(model, setting):
    """Least squares. `setting(a, b)` gives the range of x, the truth and the slacks."""

    def draw(generator, rows, a, b):
        (low, high), truth, slack = setting(a, b)
        x = np.linspace(low, high, rows)
        clean = np.asarray(model(np.array(truth), x))
        noise = np.ptp(clean) * 10 ** generator.uniform(-2.5, -1.5)
        return truth, slack, (x, clean + noise * generator.normal(size=rows))

    return Family(lambda p, batch: jnp.mean((model(p, batch[0]) - batch[1]) ** 2), draw)


def likelihood(log_density, draw):
    return Family(lambda p, batch: -jnp.mean(log_density(p, batch)), draw)


def integrated(rates, start, end, times):
    """The states at `times`, by 40 Runge-Kutta steps up to `end` and linear interpolation."""

    def step(state, _):
        first = rates(state)
        second = rates(state + end / 80 * first)
        third = rates(state + end / 80 * second)
        fourth = rates(state + end / 40 * third)
        return state + end / 240 * (first + 2 * second + 2 * third + fourth), state

    path = jax.lax.scan(step, start, length=41)[1]
    return jnp.interp(times, jnp.linspace(0, end, 41, dtype=path.dtype), path[:, 1])


def _infected(p, days):
    def rates(state):
        new = p[0] * state[0] * state[1] / 1e6
        return jnp.stack([-new, new - p[1] * state[1]])

    return integrated(rates, jnp.stack([1e6 - p[2], p[2]]), 60.0, days)


def _predators(p, years):
    def rates(state):
        eaten = state[0] * state[1]
        return jnp.stack([p[0] * state[0] - p[1] * eaten, 2e-5 * eaten - p[2] * state[1]])

    return integrated(rates, jnp.array([3e4, 4e3], p.dtype), 9.0, years)


def _in_blood(p, seconds):
    def rates(state):
        cleared = p[1] * state[1] / (1 + state[1] / 5e-6)
        return jnp.stack([-p[0] * state[0], p[0] * state[0] - cleared])

    return integrated(rates, jnp.stack([p[2], 0 * p[2]]), 8e4, seconds)


def _grown(p, times):
    """This solver has only a reverse-mode rule."""
    grid = jnp.linspace(0, 10, 21, dtype=p.dtype)
    shares = odeint(lambda u, _, rate: rate * u * (1 - u), p[2] / p[1], grid, p[0], rtol=1e-7)
    return p[1] * jnp.interp(times, grid, shares)


def _peak(p, x):
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2)


def _weibull(p, batch):
    times, is_seen = batch
    logs = jnp.log(times / p[1])
    return is_seen * (jnp.log(p[0] / p[1]) + (p[0] - 1) * logs) - jnp.exp(p[0] * logs)


def _draw_weibull(generator, rows, a, b):
    times = a * generator.weibull(1.7, rows)
    return [1.7, a], [0, 0], (np.minimum(times, 1.5 * a), 1.0 * (times < 1.5 * a))


def _draw_spread(generator, rows, a, b):
    x = a * generator.uniform(10, 20, rows)
    y = b * (5 + 0.3 * x / a) + b * np.exp(0.1 * x / a) / 10 * generator.normal(size=rows)
    return [5 * b, 0.3 * b / a, b / 10, 0.1 / a], [0] * 4, (x, y)


def _counts(p, batch):
    mean, size, y = p[0] * jnp.exp(p[1] * batch[0]), p[2], batch[1]
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways - size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean)


def _draw_counts(generator, rows, a, b):
    x = a * generator.uniform(0, 2, rows)
    y = generator.poisson(20 * np.exp(0.6 * x / a) * generator.gamma(2, 0.5, rows))
    return [20, 0.6 / a, 2], [0] * 3, (x, 1.0 * y)


def _extreme_values(p, x):
    logs = jnp.log1p(p[2] * (x - p[0]) / p[1])
    return -jnp.log(p[1]) - (1 + 1 / p[2]) * logs - jnp.exp(-logs / p[2])


def _draw_extreme_values(generator, rows, a, b):
    x = 8 * a + a * (generator.exponential(size=rows) ** -0.15 - 1) / 0.15
    return [8 * a, a, 0.15], [0.3 * a, 0.2 * a, 0.05], x


def _mixture(share, first, second):
    return logsumexp(jnp.stack([jnp.log(share) + first, jnp.log1p(-share) + second]), 0)


def _mixed(generator, share, first, second):
    return np.where(generator.permutation(len(first)) < share * len(first), first, second)


def _draw_two_lines(generator, rows, a, b):
    x = a * generator.uniform(1, 3, rows)
    y = _mixed(generator, 0.4, x / a, 4 * x / a) + 0.4 * generator.normal(size=rows)
    return [0.4, b / a, 4 * b / a, 0.4 * b], [0.15, 0, 0, 0], (x, b * y)


FAMILIES = {
    "decay": curve(
        lambda p, x: p[0] * jnp.exp(-x / p[1]) + p[2],
        lambda a, b: ((0, 6 * a), [9 * b, a, b], [0] * 3),
    ),
    "peak": curve(
        lambda p, x: _peak(p, x) + p[3],
        lambda a, b: ((90 * a, 110 * a), [b, 101 * a, 2 * a, b / 5], [0, 2 * a, 0, 0]),
    ),
    "two peaks": curve(
        lambda p, x: _peak(p[:3], x) + _peak(p[3:], x),
        lambda a, b: ((0, 20 * a), [b, 7 * a, 1.5 * a, b / 2, 13 * a, 2 * a], [0, a, 0] * 2),
    ),
    "saturation": curve(
        lambda p, x: p[0] * x / (p[1] + x), lambda a, b: ((a / 10, 10 * a), [b, a], [0] * 2)
    ),
    "power law": curve(
        lambda p, x: p[0] * x ** p[1] + p[2],
        lambda a, b: ((1e3, 1e5), [b / 100, 0.6, 3 * b], [0, 0.1, 0]),
    ),
    "hill": curve(
        lambda p, x: p[0] + p[1] / (1 + (p[2] / x) ** p[3]),
        lambda a, b: ((a / 20, 4 * a), [b, 5 * b, a, 2.5], [0] * 4),
    ),
    "damped wave": curve(
        lambda p, x: p[0] * jnp.exp(-x / p[1]) * jnp.cos(p[2] * x + p[3]),
        lambda a, b: ((0, 3 * a), [b, a, 8 / a, 0.7], [0, 0, 0.6 / a, 0.6]),
    ),
    "gamma": likelihood(
        lambda p, x: stats.gamma.logpdf(x, p[0], scale=p[1]),
        lambda g, n, a, b: ([3, a], [0] * 2, g.gamma(3, a, n)),
    ),
    "weibull": likelihood(_weibull, _draw_weibull),
    "cauchy": likelihood(
        lambda p, x: stats.cauchy.logpdf(x, p[0], p[1]),
        lambda g, n, a, b: ([50 * a, a], [3 * a, 0], a * (50 + g.standard_cauchy(n))),
    ),
    "growing spread": likelihood(
        lambda p, d: stats.norm.logpdf(d[1], p[0] + p[1] * d[0], p[2] * jnp.exp(p[3] * d[0])),
        _draw_spread,
    ),
    "overdispersed counts": likelihood(_counts, _draw_counts),
    "beta": likelihood(
        lambda p, x: (p[0] - 1) * jnp.log(x) + (p[1] - 1) * jnp.log1p(-x) - betaln(p[0], p[1]),
        lambda g, n, a, b: ([2, 60], [0] * 2, g.beta(2, 60, n)),
    ),
    "extreme values": likelihood(_extreme_values, _draw_extreme_values),
    "two normals": likelihood(
        lambda p, x: _mixture(p[0], stats.norm.logpdf(x, *p[1:3]), stats.norm.logpdf(x, *p[3:])),
        lambda g, n, a, b: (
            [0.4, 20 * a, a, 26 * a, 1.5 * a],
            [0.15, a, 0, a, 0],
            a * _mixed(g, 0.4, g.normal(20, 1, n), g.normal(26, 1.5, n)),
        ),
    ),
    "two lines": likelihood(
        lambda p, d: _mixture(p[0], *(stats.norm.logpdf(d[1], k * d[0], p[3]) for k in p[1:3])),
        _draw_two_lines,
    ),
    "two lifetimes": likelihood(
        lambda p, x: _mixture(p[0], *(-x / time - jnp.log(time) for time in p[1:])),
        lambda g, n, a, b: (
            [0.5, a, 30 * a],
            [0.15, 0, 0],
            a * _mixed(g, 0.5, g.exponential(1, n), g.exponential(30, n)),
        ),
    ),
    "epidemic": curve(_infected, lambda a, b: ((0, 60), [0.45, 0.15, 800.0], [0.08, 0.03, 0])),
    "predators": curve(_predators, lambda a, b: ((0, 9), [0.6, 3e-5, 0.8], [0.1, 6e-6, 0.15])),
    "two compartments": curve(_in_blood, lambda a, b: ((0, 8e4), [2e-4, 5e-5, 4e-6], [0] * 3)),
    "logistic growth": curve(_grown, lambda a, b: ((0, 10), [1.0, 50 * b, b], [0] * 3)),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    name: str
    is_set_aside: bool
    loss_fn: Callable
    data: tuple
    truth: np.ndarray
    start: np.ndarray


def make_fit(name, case, seed=0):
    """A guess outside the loss's domain is drawn again."""
    generator = np.random.default_rng([list(FAMILIES).index(name), case, seed])
    family, (rows, dtype) = FAMILIES[name], CASES[case]
    truth, slack, data = family.draw(generator, rows, *10 ** generator.uniform(-6, 6, 2))
    truth, slack = np.array(truth, float), np.array(slack)
    data = jax.tree.map(lambda x: x.astype(dtype), data)
    while True:
        off = generator.uniform(-1, 1, len(truth))
        start = np.where(slack > 0, truth + slack * off, truth * 1.6**off).astype(dtype)
        if np.isfinite(family.loss_fn(start, data)):
            return Fit(
                f"{name}, {rows}, {dtype}", name in SET_ASIDE, family.loss_fn, data, truth, start
            )


def all_fits(seed=0):
    return (make_fit(*each, seed) for each in itertools.product(FAMILIES, range(len(CASES))))
