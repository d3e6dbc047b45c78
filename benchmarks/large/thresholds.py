"""Simulated models on both sides of each size at which `fit` changes its method."""

import functools

import numpy as np

from benchmarks.large.problems import linear

# Rows and params. The thresholds are n·d² = 2¹⁹ and 2²⁴, and 256 and 1024 params.
_SIZES = [(2000, 10), (6000, 10), (18_000, 28), (24_000, 28), (2400, 240), (2500, 280)]
_SIZES += [(8000, 1000), (8000, 1080)]


def logistic(rows, size):
    generator = np.random.default_rng(0)
    columns = generator.normal(size=(rows, size - 1))
    columns += 0.6 * np.roll(columns, 1, axis=1)
    scores = columns @ generator.normal(size=size - 1) / size**0.5
    return linear("logistic", columns, np.sign(scores + generator.logistic(size=rows)))


PROBLEMS = {f"logistic_{n}x{d}": functools.partial(logistic, n, d) for n, d in _SIZES}
