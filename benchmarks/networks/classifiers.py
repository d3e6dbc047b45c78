"""Untuned `preconditioned_spider` against tuned Adam on small classifiers, at equal passes.

    python -m benchmarks.networks.classifiers [--seeds 3]

Adam's rate is searched on seed 0, in half-decades from a first guess until both neighbours are
worse. Runs are stored as they finish, so an interrupted benchmark resumes.
"""

import argparse
import functools
import math
import statistics
import warnings
from pathlib import Path

import jax
import numpy as np
import optax

import optax_adaspider as oa
from benchmarks.networks.problems import CLASSIFIERS, SAMPLES, Transformer
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER, PASSES = Path("results/classifiers"), 40


RIVALS = {"adam": optax.adam}


class Case:
    def __init__(self, name, load):
        self.name, self.network = name, load()
        self._method = functools.cache(self._build)

    def _build(self, name, exponent):
        if exponent is None:
            return getattr(oa, name)
        steps = PASSES * SAMPLES // self.network.batch_size
        return RIVALS[name](optax.cosine_decay_schedule(10.0**exponent, steps))

    def train(self, name, seed, exponent=None):
        """The params, and the most that the loss ever rose above its least so far."""
        network = self.network
        result = oa.minimize(
            network.loss,
            network.start(seed),
            network.train,
            args=(jax.random.key(seed),) if isinstance(network.model, Transformer) else (),
            method=self._method(name, exponent),
            batch_size=network.batch_size,
            max_passes=PASSES,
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
            value = self.run(name, 0, exponent)["loss"]
            return math.inf if value is None else value

        best, centre = -2.5, None
        while best != centre:
            centre, best = best, min(best, best - 0.5, best + 0.5, key=score)
        return best

    def runs(self, name, seeds):
        return [self.run(name, seed, self.tuned_exponent(name)) for seed in range(seeds)]


def median(runs, field):
    return statistics.median(math.inf if run[field] is None else run[field] for run in runs)


def fashion(options):
    for name, load in CLASSIFIERS.items():
        case = Case(name, load)
        for method in options.methods:
            runs = case.runs(method, options.seeds)
            yield {
                "network": name,
                "method": method,
                "log rate": case.tuned_exponent(method),
                "loss": median(runs, "loss"),
                "accuracy": median(runs, "test"),
                "largest rise": max(run["rise"] for run in runs),
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["preconditioned_spider", "adam"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_table(list(fashion(options)))


if __name__ == "__main__":
    main()
