"""Simulated models on both sides of each size at which `fit` changes its method."""

import functools

import jax.numpy as jnp
import numpy as np

from benchmarks.large.problems import Problem, linear

# Rows and params. The thresholds are n·d² = 2¹⁹ and 2²⁴, and 256 and 1024 params.
_SIZES = [(2000, 10), (6000, 10), (18_000, 28), (24_000, 28), (2400, 240), (2500, 280)]
_SIZES += [(8000, 1000), (8000, 1080)]
# A network has Newton's method, the dense metric, or the eigenbasis.
_WIDTHS = 8, 64, 256


def logistic(rows, size):
    generator = np.random.default_rng(0)
    columns = generator.normal(size=(rows, size - 1))
    columns += 0.6 * np.roll(columns, 1, axis=1)
    scores = columns @ generator.normal(size=size - 1) / size**0.5
    return linear("logistic", columns, np.sign(scores + generator.logistic(size=rows)))


def network(width, rows=2000):
    def loss_fn(p, batch):
        predicted = jnp.tanh(batch[0] @ p["w"] + p["b"][None]) @ p["v"] + p["c"]
        return jnp.mean((predicted - batch[1]) ** 2)

    generator = np.random.default_rng(0)
    columns = generator.normal(size=(rows, 4))
    targets = np.sin(columns[:, 0] * columns[:, 1]) + generator.normal(0, 0.1, rows)
    start = {"w": generator.normal(0, 0.5, (4, width)), "b": np.zeros(width), "c": np.zeros(())}
    start["v"] = generator.normal(0, width**-0.5, width)
    return Problem(loss_fn, None, start, (columns, targets), is_convex=False)


PROBLEMS = {f"logistic_{n}x{d}": functools.partial(logistic, n, d) for n, d in _SIZES}
PROBLEMS |= {f"network_of_{width}": functools.partial(network, width) for width in _WIDTHS}
