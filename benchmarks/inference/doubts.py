"""How often the 95 % intervals that carry no warning cover the true params, by simulation.

    python -m benchmarks.inference.doubts [--fits 200]

Each fit draws new data from its seed. An interval counts if its param is not marked as unreliable.
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_adaspider as oa
from optax_adaspider.experiments.commands import print_table

TRUTH = np.array([0.5, -0.4, 0.3, 0.2])
LEVEL_SIZES = np.array([1, 1, 2, 3, 5, 8, 10, 12, 15, 20, 40, 80])


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def weighted_squares(w, batch):
    return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])


def total_weight(batch):
    return batch[2].sum()


def log_loss(w, batch):
    return jnp.mean(jax.nn.softplus(batch[0] @ w) - batch[1] * (batch[0] @ w))


def poisson_loss(w, batch):
    return jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))


def huber_loss(w, batch, width):
    return jnp.mean(optax.huber_loss(batch[0] @ w, batch[1], delta=width)) / width


def median_loss(w, batch):
    return jnp.mean(jnp.abs(batch[0] @ w - batch[1])) + 1e-4 * w @ w


def decay_loss(w, batch):
    return jnp.mean((w[0] * jnp.exp(w[1] * batch[0]) + w[2] - batch[1]) ** 2)


def design(generator, rows):
    return np.c_[np.ones(rows), generator.normal(size=(rows, 3))]


def linear(generator, is_skewed=False):
    x = design(generator, 200)
    x[:, 1] = np.exp(x[:, 1]) if is_skewed else x[:, 1]
    return (
        squares,
        (x, x @ TRUTH + np.hypot(1, x[:, 1] / 2) * generator.normal(size=200)),
        {},
        TRUTH,
    )


def logistic(generator, kind="sandwich"):
    x = design(generator, 400)
    return log_loss, (x, 1.0 * (generator.logistic(size=400) < x @ TRUTH)), {"kind": kind}, TRUTH


def poisson(generator):
    x = design(generator, 300)
    return poisson_loss, (x, 1.0 * generator.poisson(np.exp(x @ TRUTH))), {}, TRUTH


def decay(generator, kind="sandwich"):
    times = generator.uniform(0, 12, 200)
    values = TRUTH[0] * np.exp(TRUTH[1] * times) + TRUTH[2] + generator.normal(0, 0.05, 200)
    return decay_loss, (times, values), {"kind": kind}, TRUTH[:3]


def robust(generator, width):
    x = design(generator, 500)
    data = x, x @ TRUTH + generator.standard_t(4, 500)
    return (
        (huber_loss, data, {"args": (width,)}, TRUTH) if width else (median_loss, data, {}, TRUTH)
    )


def rare_levels(generator):
    x = np.repeat(np.eye(len(LEVEL_SIZES)), LEVEL_SIZES, axis=0)
    truth = generator.normal(size=len(LEVEL_SIZES))
    return squares, (x, x @ truth + generator.normal(size=len(x))), {}, truth


def clustered(generator, counts, is_weighted=False):
    """One column is constant in a cluster. With weights, only some of 60 clusters have any."""
    count = generator.integers(*counts, endpoint=True)
    groups, x = generator.integers(60 if is_weighted else count, size=1200), design(generator, 1200)
    x[:, 1] = generator.normal(size=counts[1] + 60)[groups]
    y = x @ TRUTH + generator.normal(size=counts[1] + 60)[groups] + generator.normal(size=1200)
    if not is_weighted:
        return squares, (x, y), {"clusters": groups}, TRUTH
    options = {"clusters": groups, "weight_fn": total_weight}
    return weighted_squares, (x, y, 1.0 * (groups < count)), options, TRUTH


ORDINARY = {
    "least squares, unequal noise": linear,
    "logistic": logistic,
    'logistic, kind="hessian"': functools.partial(logistic, kind="hessian"),
    "Poisson": poisson,
    "exponential decay": decay,
    'exponential decay, kind="residual"': functools.partial(decay, kind="residual"),
    "Huber, width 1.35": functools.partial(robust, width=1.35),
    "80 to 200 clusters": functools.partial(clustered, counts=(80, 200)),
}
HARD = {
    "median, with a ridge": functools.partial(robust, width=0),
    **{f"Huber, width {x}": functools.partial(robust, width=x) for x in (0.001, 0.03, 0.2)},
    "levels of 1 to 80 rows": rare_levels,
    "a log-normal column": functools.partial(linear, is_skewed=True),
    "2 to 30 clusters": functools.partial(clustered, counts=(2, 30)),
    "2 to 30 of 60 with weight": functools.partial(clustered, counts=(2, 30), is_weighted=True),
}


def one_fit(draw, seed):
    """For each param, whether its interval covers it and whether it is marked; None if refused."""
    loss_fn, data, options, truth = draw(np.random.default_rng(seed))
    shared = {name: options[name] for name in ("args", "weight_fn") if name in options}
    params = oa.fit(loss_fn, 0.8 * truth, data, **shared).params
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = oa.covariance(loss_fn, params, data, **options)
        except ValueError:
            return None
    lower, upper = found.interval()
    is_marked = np.zeros(len(truth), bool) if found.is_doubtful is None else found.is_doubtful
    return np.array([(lower <= truth) & (truth <= upper), is_marked]), bool(said)


def summary(name, draw, fits):
    answers = [found for seed in range(fits) if (found := one_fit(draw, seed))]
    covers, is_marked = np.hstack([np.zeros((2, 0), bool), *(found[0] for found in answers)])

    def share(flags):
        return f"{100 * flags.mean():.1f} % of {len(flags)}" if len(flags) else "none"

    return {
        "data": name,
        "fits warned or refused": f"{fits - sum(not found[1] for found in answers)} of {fits}",
        "unmarked intervals that cover": share(covers[~is_marked]),
        "marked ones that cover": share(covers[is_marked]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    fits = parser.parse_args().fits
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_table([summary(name, draw, fits) for name, draw in (ORDINARY | HARD).items()])


if __name__ == "__main__":
    main()
