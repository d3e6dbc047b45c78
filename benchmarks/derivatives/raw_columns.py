"""The derivative of a validation loss by a ridge strength, against a float64 closed form.

    python -m benchmarks.derivatives.raw_columns

Each problem is run in both dtypes. Up to 30 params the fit starts from zero; a larger one starts
at its minimum, so that the benchmark ends in minutes. Reverse and forward mode take turns.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import optax_adaspider as oa

SIZES = (3,) * 20 + (10,) * 24 + (30,) * 24 + (200,) * 20 + (1100,) * 10 + (3000,) * 2
TOLERANCES = {"float64": 1e-4, "float32": 0.05}


def error(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def loss_fn(w, batch, strength, units):
    return error(w, batch) + strength * jnp.sum((units * w) ** 2) / 2


def make_problem(seed, size, dtype):
    """An intercept, and columns in units of 1e-3 to 1e6, a third up to 300 spreads off zero."""
    generator, rows = np.random.default_rng(seed), max(300, 2 * size)
    plain = generator.normal(size=(2 * rows, size - 1))
    targets = (
        plain @ generator.normal(size=size - 1) / size**0.5 + generator.normal(size=2 * rows) / 3
    )
    centres = 10 ** generator.uniform(0, 2.5, size - 1) * (generator.random(size - 1) < 1 / 3)
    units = np.r_[0, 10 ** generator.uniform(-3, 6, size - 1)].astype(dtype)
    features = np.c_[np.ones(2 * rows), (plain + centres) * units[1:]].astype(dtype)
    train, held = zip(np.split(features, 2), np.split(targets.astype(dtype), 2), strict=True)
    return train, held, units


def closed_form(strength, train, held, units):
    """The minimum and the derivative, from centred columns of unit size."""
    (a, b), (c, d), units = jax.tree.map(np.float64, (train, held, units))
    centres = a[:, 1:].mean(0)
    a, c = ((each[:, 1:] - centres) / units[1:] for each in (a, c))
    hessian = a.T @ a / len(b) + strength * np.eye(a.shape[1])
    best = np.linalg.solve(hessian, a.T @ b / len(b))
    slope = -(c @ best + b.mean() - d) @ c @ np.linalg.solve(hessian, best) / len(d)
    return np.r_[b.mean() - centres @ (best / units[1:]), best / units[1:]], slope


def validation(strength, start, passes, train, held, units):
    options = {"method": oa.preconditioned_spider, "tol": 0, "max_passes": passes}
    return error(oa.solve(loss_fn, start, train, args=(strength, units), **options).params, held)


_MODES = jax.jit(jax.grad(validation)), jax.jit(jax.jacfwd(validation))


def relative_error(seed, size, dtype, strength=1.0):
    problem = make_problem(seed, size, dtype)
    best, right = closed_form(strength, *problem)
    start, passes = (0 * best, 200.0) if size <= 30 else (best, 1.0)
    found = _MODES[seed % 2](np.array(strength, dtype), start.astype(dtype), passes, *problem)
    return abs(float(found) / right - 1)


def main():
    from optax_adaspider.experiments.commands import print_table
    from optax_adaspider.experiments.store import stored_run

    jax.config.update("jax_enable_x64", True)

    def stored(seed, dtype):
        settings = {"study": "derivatives", "method": dtype, "seed": seed, "size": SIZES[seed]}
        measure = functools.partial(relative_error, seed, SIZES[seed], dtype)
        found = stored_run(Path("results/derivatives"), settings, lambda: {"error": measure()})
        return np.nan if found["error"] is None else found["error"]

    rows = []
    for dtype, tolerance in TOLERANCES.items():
        errors = np.array([stored(seed, dtype) for seed in range(len(SIZES))])
        counts = {
            "right": errors <= tolerance,
            "NaN": np.isnan(errors),
            "wrong": errors > tolerance,
        }
        counts = {name: int(each.sum()) for name, each in counts.items()}
        rows.append({"dtype": dtype, **counts, "largest error": np.nanmax(errors)})
    print_table(rows)


if __name__ == "__main__":
    main()
