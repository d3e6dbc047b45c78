"""Untuned `preconditioned_spider` against tuned rivals on small networks, at equal passes.

    python -m benchmarks.networks.small_networks [regression] [fashion] [matrix_rivals] [seconds]

Each rival's rate is searched on seed 0, in half-decades from a first guess until both neighbours
are worse. Runs are stored as they finish, so an interrupted benchmark resumes.
"""

import argparse
import functools
import importlib
import math
import statistics
import time
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import optax_adaspider as oa
from benchmarks.networks.problems import CLASSIFIERS, REGRESSIONS, SAMPLES, Transformer
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER, SEEDS = Path("results/small_networks"), 5


def shampoo(schedule):
    """The package is from 2022, and needs two repairs to run on today's JAX."""
    for name in ("map", "flatten", "unflatten"):
        setattr(jax, f"tree_{name}", getattr(jax.tree, name))
    package = importlib.import_module("optax_shampoo.distributed_shampoo")

    def while_loop(condition, body, start):
        dtypes = [each.dtype for each in jax.eval_shape(body, start)]
        return jax.lax.while_loop(
            condition, body, type(start)(map(jax.numpy.asarray, start, dtypes))
        )

    package.lax = types.SimpleNamespace(**{**vars(jax.lax), "while_loop": while_loop})
    return package.distributed_shampoo(
        schedule,
        block_size=128,
        preconditioning_compute_steps=50,
        best_effort_shape_interpretation=False,
        graft_type=package.GraftingType.RMSPROP,
        moving_average_for_momentum=True,
        generate_training_metrics=False,
    )


RIVALS = {"adam": optax.adam, "muon": optax.contrib.muon, "shampoo": shampoo}


class Case:
    def __init__(self, name, load):
        self.name, self.network = name, load()
        self.passes = 200 if self.network.is_regression else 40
        self._method = functools.cache(self._build)

    def _build(self, name, exponent):
        if exponent is None:
            return getattr(oa, name)
        steps = self.passes * SAMPLES // self.network.batch_size
        return RIVALS[name](optax.cosine_decay_schedule(10.0**exponent, steps))

    def _lbfgs(self, seed):
        start, unravel = ravel_pytree(self.network.start(seed))
        tried, train = [], jax.device_put(self.network.train)

        def evaluate(x):
            loss, gradient = self._flat_loss(unravel(x.astype("float32")), train)
            tried.append((float(loss), x.astype("float32")))
            return float(loss), np.asarray(gradient, float)

        options = {"maxfun": self.passes, "ftol": 0, "gtol": 0}
        scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
        return unravel(min(tried, key=lambda each: each[0])[1]), 0.0

    @functools.partial(jax.jit, static_argnums=0)
    def _flat_loss(self, params, train):
        loss, gradient = jax.value_and_grad(self.network.loss)(params, train)
        return loss, ravel_pytree(gradient)[0]

    def train(self, name, seed, exponent=None):
        """The params, and the most that the loss ever rose above its least so far."""
        network = self.network
        if name == "lbfgs":
            return self._lbfgs(seed)
        result = oa.minimize(
            network.loss,
            network.start(seed),
            network.train,
            args=(jax.random.key(seed),) if isinstance(network.model, Transformer) else (),
            method=self._method(name, exponent),
            batch_size=network.batch_size,
            max_passes=self.passes,
            tol=0,
            key=seed,
        )
        losses = result.history.loss
        return result.params, float(np.max(losses / np.minimum.accumulate(losses)))

    def run(self, name, seed, exponent=None):
        def compute():
            params, rise = self.train(name, seed, exponent)
            loss = float(self.network.loss(params, self.network.train))
            return {"loss": loss, "test": self.network.test_score(params), "rise": rise}

        settings = {"network": self.name, "seed": seed, "exponent": exponent}
        return stored_run(FOLDER, {"study": "networks", "method": name, **settings}, compute)

    def tuned_exponent(self, name):
        if name not in RIVALS:
            return None

        def score(exponent):
            value = self.run(name, 0, exponent)["test" if self.network.is_regression else "loss"]
            return math.inf if value is None else value

        best, centre = -2.0 if self.network.is_regression else -2.5, None
        while best != centre:
            centre, best = best, min(best, best - 0.5, best + 0.5, key=score)
        return best

    def runs(self, name, seeds=SEEDS):
        return [self.run(name, seed, self.tuned_exponent(name)) for seed in range(seeds)]


def median(runs, field):
    return statistics.median(math.inf if run[field] is None else run[field] for run in runs)


def regression():
    for name, load in REGRESSIONS.items():
        case, methods = Case(name, load), ("preconditioned_spider", "adam", "lbfgs")
        yield {"network": name} | {each: median(case.runs(each), "test") for each in methods}


def matrix_rivals():
    """One seed, on the first three networks."""
    for name, load in list(REGRESSIONS.items())[:3]:
        case, methods = Case(name, load), ("preconditioned_spider", "muon", "shampoo")
        yield {"network": name} | {each: median(case.runs(each, 1), "test") for each in methods}


def fashion():
    for name, load in CLASSIFIERS.items():
        case = Case(name, load)
        for method in ("preconditioned_spider", "adam"):
            runs = case.runs(method)
            yield {
                "network": name,
                "method": method,
                "log rate": case.tuned_exponent(method),
                "loss": median(runs, "loss"),
                "accuracy": median(runs, "test"),
                "largest rise": max(run["rise"] for run in runs),
            }


def seconds():
    """Not stored: run it alone, after the others."""
    for name, load in (next(iter(each.items())) for each in (REGRESSIONS, CLASSIFIERS)):
        case = Case(name, load)
        others = ("lbfgs", "muon", "shampoo") if case.network.is_regression else ()
        for method in ("preconditioned_spider", "adam", *others):
            row, exponent = {"network": name, "method": method}, case.tuned_exponent(method)
            for call in ("first call", "compiled"):
                start = time.perf_counter()
                jax.block_until_ready(case.train(method, 0, exponent))
                row[call] = time.perf_counter() - start
            yield row


def main():
    reports = {report.__name__: report for report in (regression, fashion, matrix_rivals, seconds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", nargs="*", default=list(reports))
    warnings.simplefilter("ignore")
    for report in parser.parse_args().reports:
        print_table(list(reports[report]()))


if __name__ == "__main__":
    main()
