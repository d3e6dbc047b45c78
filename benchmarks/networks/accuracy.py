"""Test error of our untuned methods and of tuned rivals, after 200 passes, in float32.

    python -m benchmarks.networks.accuracy [--problems Burgers] [--seeds 3]

A rate is searched on seed 0, in half-decades, until both neighbours are worse. Runs
are stored as they finish, so an interrupted benchmark resumes.
"""

import argparse
import math
import statistics
import warnings
from pathlib import Path

import jax

import optax_adaspider as oa
from benchmarks.networks import rivals
from benchmarks.networks.surrogates import PROBLEMS
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER, PASSES = Path("results/accuracy"), 200
OURS = "adaspider", "preconditioned_spider"
METHODS = (*OURS, *rivals.WITH_A_RATE, *rivals.WITHOUT_A_RATE)


class Case:
    def __init__(self, name, load):
        self.name, self.problem = name, load()

    def train(self, method, seed, exponent):
        problem = self.problem
        start, data = problem.start(seed), jax.device_put(problem.train)
        if method in OURS:
            options = {"method": getattr(oa, method), "tol": 0, "key": seed, "max_passes": PASSES}
            return oa.minimize(problem.loss, start, data, **options).params
        if exponent is None:
            return rivals.WITHOUT_A_RATE[method](problem, start, data, PASSES)
        key = jax.random.key(seed)
        return rivals.with_a_rate(method, problem, start, data, PASSES, 10.0**exponent, key)

    def error(self, method, seed, exponent):
        def compute():
            params = self.train(method, seed, exponent)
            return {"test": float(self.problem.test_error(params))}

        settings = {"problem": self.name, "passes": PASSES, "seed": seed, "exponent": exponent}
        error = stored_run(FOLDER, {"study": "accuracy", "method": method, **settings}, compute)
        return math.inf if error["test"] is None else error["test"]

    def search(self, method):
        """The best rate's exponent."""
        if method not in rivals.WITH_A_RATE:
            return None
        errors, best, centre = {}, self.problem.rate_exponent, None
        while best != centre:
            centre = best
            for exponent in (best, best - 0.5, best + 0.5):
                errors[exponent] = self.error(method, 0, exponent)
            best = min(errors, key=errors.get)
        return best

    def errors(self, options):
        return {
            method: statistics.median(
                self.error(method, seed, self.search(method)) for seed in range(options.seeds)
            )
            for method in options.methods
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = (Case(name, PROBLEMS[name]) for name in options.problems)
    print_table([{"problem": case.name, **case.errors(options)} for case in cases])


if __name__ == "__main__":
    main()
