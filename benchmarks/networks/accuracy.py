"""Test error of untuned `preconditioned_spider` and of tuned rivals, at equal passes, in float32.

    python -m benchmarks.networks.accuracy [tuning] [set-aside] [--passes 200] [--seeds 3]
    python -m benchmarks.networks.accuracy tuning --seconds
    python -m benchmarks.networks.accuracy small --methods preconditioned_spider eigenbasis

A rate is searched at 200 passes on seed 0, in half-decades, until both neighbours are worse. Runs
are stored as they finish, so an interrupted benchmark resumes.
"""

import argparse
import functools
import math
import statistics
import warnings
from pathlib import Path

import jax

import optax_adaspider as oa
from benchmarks.networks import rivals
from benchmarks.networks.surrogates import BELOW_THE_DENSE_LIMIT, SET_ASIDE, TUNING
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER, SEARCH_PASSES, OURS = Path("results/accuracy"), 200, "preconditioned_spider"
METHODS = (OURS, *rivals.WITH_A_RATE, *rivals.WITHOUT_A_RATE)
VARIANTS = {
    OURS: oa.preconditioned_spider,
    "eigenbasis": functools.partial(oa.preconditioned_spider, max_factor_size=100),
    "full_batch": functools.partial(oa.preconditioned_spider, full_batch=True),
    "float64": oa.preconditioned_spider,
}


class Case:
    def __init__(self, name, load):
        self.name, self.problem = name, load()

    def train(self, method, passes, seed, exponent):
        problem = self.problem
        start, data = problem.start(seed), jax.device_put(problem.train)
        if method in VARIANTS:
            options = {"method": VARIANTS[method], "tol": 0, "key": seed, "max_passes": passes}
            with jax.enable_x64(method == "float64"):
                start, data = jax.tree.map(lambda leaf: leaf.astype(float), (start, data))
                return jax.device_get(oa.minimize(problem.loss, start, data, **options).params)
        if exponent is None:
            return rivals.WITHOUT_A_RATE[method](problem, start, data, passes)
        key = jax.random.key(seed)
        return rivals.with_a_rate(method, problem, start, data, passes, 10.0**exponent, key)

    def error(self, method, passes, seed, exponent):
        def compute():
            params = self.train(method, passes, seed, exponent)
            return {"test": float(self.problem.test_error(params))}

        settings = {"problem": self.name, "passes": passes, "seed": seed, "exponent": exponent}
        error = stored_run(FOLDER, {"study": "accuracy", "method": method, **settings}, compute)
        return math.inf if error["test"] is None else error["test"]

    def search(self, method):
        """The best rate's exponent, and how many rates were tried."""
        if method not in rivals.WITH_A_RATE:
            return None, 0
        errors, best, centre = {}, self.problem.rate_exponent, None
        while best != centre:
            centre = best
            for exponent in (best, best - 0.5, best + 0.5):
                errors[exponent] = self.error(method, SEARCH_PASSES, 0, exponent)
            best = min(errors, key=errors.get)
        return best, len(errors)

    def errors(self, options):
        return {
            method: statistics.median(
                self.error(method, options.passes, seed, self.search(method)[0])
                for seed in range(options.seeds)
            )
            for method in options.methods
        }

    def seconds(self, options):
        """The first call, a compiled one, and a search: one compilation and a run for each rate."""
        row = {}
        for method in options.methods:
            exponent, tried = self.search(method)
            first, compiled = (
                timed(self.train, method, options.passes, 0, exponent)[0] for _ in range(2)
            )
            search = f", {first + (tried - 1) * compiled:.0f}" if tried else ""
            row[method] = f"{first:.1f}, {compiled:.1f}{search}"
        return row


def main():
    sets = {"tuning": TUNING, "set-aside": SET_ASIDE, "small": BELOW_THE_DENSE_LIMIT}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(sets)[:2])
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=(*METHODS, *VARIANTS))
    parser.add_argument("--problems", nargs="+", help="only these, of the chosen sets")
    parser.add_argument("--passes", type=int, default=SEARCH_PASSES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", action="store_true", help="time the runs; run it alone")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    report = Case.seconds if options.seconds else Case.errors
    for chosen in options.sets:
        names = [name for name in sets[chosen] if name in (options.problems or [name])]
        cases = (Case(name, sets[chosen][name]) for name in names)
        print_table([{chosen: case.name, **report(case, options)} for case in cases])


if __name__ == "__main__":
    main()
