"""How often `covariance`'s 95 % intervals hold the truth, and NIST's certified deviations.

python -m benchmarks.inference.coverage [--repeats 4000] [--nist FOLDER]
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import optax_adaspider as oa
from benchmarks.nonconvex import nist
from optax_adaspider.experiments.commands import print_table

TRUTH, GROUPS = np.array([1.0, 0.5]), np.repeat(np.arange(150), np.arange(150) % 9 + 1)


def squares(w, batch):
    return jnp.mean((w[0] + w[1] * batch[0] - batch[1]) ** 2)


def weighted(w, batch):
    return jnp.average((w[0] + w[1] * batch[0] - batch[1]) ** 2, weights=batch[2])


def poisson(w, batch):
    return jnp.mean(jnp.exp(w[0] + w[1] * batch[0]) - batch[1] * (w[0] + w[1] * batch[0]))


def saturation(w, batch):
    return jnp.mean((w[0] * batch[0] / (w[1] + batch[0]) - batch[1]) ** 2)


def total_weight(batch):
    return jnp.sum(batch[2])


def uneven_noise(generator):
    x = generator.normal(size=600)
    return x, 1 + x / 2 + (0.5 + abs(x)) * generator.normal(size=600), generator.gamma(2, size=600)


def grouped(generator):
    x, noise = generator.normal(size=(2, 150))[:, GROUPS] + generator.normal(size=(2, len(GROUPS)))
    return x, 1 + x / 2 + noise


def counts(generator):
    x = generator.normal(size=200)
    return x, 1.0 * generator.poisson(np.exp(1 + x / 2))


def short_curve(generator):
    x = np.linspace(0.1, 3, 10)
    return x, x / (0.5 + x) + 0.02 * generator.normal(size=10)


CASES = {
    "sandwich, uneven noise": (squares, uneven_noise, {}),
    "sandwich, weights": (weighted, uneven_noise, {"weight_fn": total_weight}),
    "sandwich, 150 clusters": (squares, grouped, {"clusters": GROUPS}),
    "hessian, Poisson counts": (poisson, counts, {"kind": "hessian"}),
    "residual, 10 rows": (saturation, short_curve, {"kind": "residual"}),
}


def coverage(name, repeats):
    loss_fn, draw, options = CASES[name]
    generator = np.random.default_rng(list(CASES).index(name))
    samples = [draw(generator) for _ in range(repeats)]

    def solved(data):
        settings = {"method": oa.newton(), "weight_fn": options.get("weight_fn")}
        fit = oa.solve(loss_fn, jnp.array([2.0, 1.0]), data, **settings)
        return fit, oa.covariance(loss_fn, fit.params, data, **options).standard_errors

    fits, errors = jax.jit(jax.vmap(solved))(tuple(map(np.stack, zip(*samples, strict=True))))
    # All samples have the same degrees of freedom, so one gives an interval's width in errors.
    first = oa.covariance(loss_fn, fits.params[0], samples[0], **options)
    width = (first.interval()[1] - first.params) / first.standard_errors
    shares = 100 * np.mean(abs(fits.params - TRUTH[None]) <= width[None] * errors, axis=0)
    return {
        "case": name,
        "converged": f"{int(fits.converged.sum())} of {repeats}",
        "covered, %": f"{shares[0]:.1f}, {shares[1]:.1f}",
        "NaN, which counts as a miss": int(np.isnan(errors).sum()),
    }


def certified_digits(path):
    problem = nist.read(path)
    try:
        found = oa.covariance(problem.loss_fn, problem.certified, problem.data, kind="residual")
    except ValueError:
        return 0.0
    return nist.digits(np.asarray(found.standard_errors), problem.deviations)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=4000)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_table([coverage(name, options.repeats) for name in CASES])
    if options.nist:
        warnings.simplefilter("ignore")
        digits = {path.stem: certified_digits(path) for path in sorted(options.nist.glob("*.dat"))}
        missed = [name for name, own in digits.items() if own < 3]
        print(f"Three digits on {len(digits) - len(missed)} of {len(digits)}. Missed: {missed}")


if __name__ == "__main__":
    main()
