"""Networks that people fit to high accuracy: surrogates, physics-informed networks, a neural ODE.

No constant was chosen on these.
"""

import dataclasses
import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.networks.problems import perceptron
from benchmarks.tables import design, packaged

SAMPLES = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate:
    """`predict(apply, inputs)` is compared with `test[1]`, and `errors(apply, batch)` with zero.

    The search for a rival's learning rate begins at 10 to the power `rate_exponent`.
    """

    model: nn.Module
    train: tuple
    test: tuple
    predict: Callable
    errors: Callable | None = None
    rate_exponent: float = -2.0

    def start(self, seed):
        return self.model.init(jax.random.key(seed), self.train[0][:1])

    def loss(self, params, batch):
        if self.errors is None:
            return self.test_error(params, batch)
        return jnp.mean(self.errors(functools.partial(self.model.apply, params), batch[0]) ** 2)

    def test_error(self, params, rows=None):
        inputs, targets = rows or self.test
        predicted = self.predict(functools.partial(self.model.apply, params), inputs)
        return jnp.mean((predicted - targets) ** 2)


def _halves(inputs, targets):
    parts = (np.split(np.asarray(each, "float32"), 2) for each in (inputs, targets))
    return zip(*parts, strict=True)


def _points(dimensions):
    return np.random.default_rng(0).uniform(-1, 1, (2 * SAMPLES, dimensions))


def _first_output(apply, inputs):
    return apply(inputs)[:, 0]


def ridges():
    a, b, c = (points := _points(3)).T
    targets = np.log(2 + a * b + np.sin(2 * c) / 2) + np.tanh(2 * (a + b * c))
    return Surrogate(perceptron(nn.gelu, (48, 48, 1)), *_halves(points, targets), _first_output)


class Siren(nn.Module):
    """Sine activations, with the frequency and the initialisation of Sitzmann et al. (2020)."""

    widths: tuple[int, ...]
    frequency: float = 30.0

    @nn.compact
    def __call__(self, x):
        for index, width in enumerate((*self.widths, 1)):
            # These variances are those of U(±1/fan-in), and then of U(±√(6/fan-in)/frequency).
            scale = 2 / self.frequency**2 if index else 1 / (3 * x.shape[-1])
            initializer = nn.initializers.variance_scaling(scale, "fan_in", "uniform")
            x = nn.Dense(width, kernel_init=initializer)(x)
            x = jnp.sin(self.frequency * x) if index < len(self.widths) else x
        return x


def chirp():
    """Rings that narrow outwards, which is the kind of detail that sine networks are used for."""
    points = _points(2)
    targets = np.sin(12 * (points**2).sum(1)) * np.exp(-(points[:, 0] ** 2))
    # All rates near 0.01 fail alike, so a search from there has no slope to follow.
    return Surrogate(Siren((48, 48)), *_halves(points, targets), _first_output, rate_exponent=-3.0)


def _derivatives(function, points, axis):
    """The values, and their first and second derivatives along one input."""
    direction = jnp.zeros_like(points).at[:, axis].set(1)

    def with_slope(points):
        return jax.jvp(function, (points,), (direction,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (points,), (direction,))
    return value, slope, bend


def _physics(solution, predict, residual):
    """The network never sees the solution. `predict` builds the boundary in."""

    def errors(apply, points):
        field = functools.partial(predict, apply)
        return residual(points, *(_derivatives(field, points, axis) for axis in range(2)))

    points = _points(2)
    model = perceptron(nn.tanh, (32, 32, 32, 1))
    return Surrogate(model, *_halves(points, solution(*points.T)), predict, errors)


def _evolution(solution, residual):
    """On x and t in [−1, 1], from the solution at t = −1, with u = 0 at both ends."""

    def predict(apply, points):
        x, t = points.T
        return solution(x, -1.0) + (1 + t) * (1 - x**2) * apply(points)[:, 0]

    return _physics(solution, predict, lambda _, in_x, in_t: residual(*in_x, in_t[1]))


def burgers(viscosity=0.05):
    """The Cole–Hopf transform of one mode of the heat equation: a steep front that spreads."""

    def solution(x, t):
        decay = jnp.exp(-viscosity * np.pi**2 * (1 + t))
        bump = 1.05 - decay * jnp.cos(np.pi * x)
        return -2 * viscosity * np.pi * decay * jnp.sin(np.pi * x) / bump

    return _evolution(solution, lambda u, u_x, u_xx, u_t: u_t + u * u_x - viscosity * u_xx)


def _flow(field, states, steps, duration=0.5):
    """By the midpoint rule."""
    for _ in range(steps):
        states = states + duration / steps * field(states + duration / steps / 2 * field(states))
    return states


def pendulum():
    """A network is the vector field of a damped pendulum, seen only half a second apart."""

    def field(states):
        angle, speed = states.T
        return np.c_[speed, -3 * np.sin(angle) - speed / 5]

    states = 2 * _points(2)
    halves = _halves(states, _flow(field, states, 500))
    return Surrogate(perceptron(nn.tanh, (40, 40, 2)), *halves, lambda apply, x: _flow(apply, x, 3))


def diamonds():
    """The logarithm of the price, from standardised columns. Its noise sets a floor."""
    frame, grades = packaged("plotnine", "data/diamonds.csv"), ["cut", "color", "clarity"]
    features = design(frame[["carat", "depth", "table", "x", *grades]], grades)
    rows = np.random.default_rng(0).permutation(len(frame))[: 2 * SAMPLES]
    columns = np.c_[features[rows, 1:], np.log(frame.price.to_numpy(float)[rows])]
    columns = (columns - columns.mean(0)) / columns.std(0)
    halves = _halves(columns[:, :-1], columns[:, -1])
    return Surrogate(perceptron(nn.silu, (32, 32, 1)), *halves, _first_output)


PROBLEMS = {
    "ridges, GELU 3-48-48-1": ridges,
    "Burgers": burgers,
    "pendulum": pendulum,
    "diamonds": diamonds,
    "chirp, sine 2-48-48-1": chirp,
}
