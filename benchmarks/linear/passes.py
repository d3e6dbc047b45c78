"""Untuned `auto_spider` against rivals tuned per problem, in passes, on the paper's six sets.

    python -m benchmarks.linear.passes [rivals] [stability] [loss-scale] [feature-scale]

Runs are stored as they finish, so an interrupted benchmark resumes.
"""

import argparse
import dataclasses
import itertools
import math
import statistics
from pathlib import Path

import numpy as np

from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.datasets import Dataset, load_binary
from optax_adaspider.experiments.defaults import PAPER_SETS
from optax_adaspider.experiments.logistic import Protocol, final_norm, logistic_loss, solve
from optax_adaspider.experiments.methods import run_method
from optax_adaspider.experiments.store import write_table

OBJECTIVES = (("nonconvex", 0.1), ("nonconvex", 1e-3), ("l2", 1e-3))
RIVALS = ("svrg", "spiderboost", "adasvrg", "katyusha_xw")
BATCH_SIZE, MAX_PASSES, TOLERANCE, SEEDS = 32, 150.0, 1e-6, 5


@dataclasses.dataclass(frozen=True)
class Case:
    dataset: Dataset
    protocol: Protocol
    folder: Path

    @property
    def names(self):
        objective = f"{self.protocol.penalty} {self.protocol.strength:g}"
        return {"dataset": self.dataset.name, "objective": objective}

    def runs(self, method, rate=None, seeds=SEEDS, **changes):
        protocol = dataclasses.replace(self.protocol, **changes)
        keywords = {} if rate is None else {"learning_rate": rate}
        return [
            solve(self.dataset, protocol, method, keywords, s, self.folder) for s in range(seeds)
        ]

    def median(self, score, method, rate=None):
        return statistics.median_low(map(score, self.runs(method, rate)))

    def best_rival(self, score, methods, exponents):
        """Tries each decade on one seed, then half-decades, then the best three on all seeds."""
        trials = {}

        def attempt(method, exponent):
            trials[method, 10.0**exponent] = score(self.runs(method, 10.0**exponent, seeds=1)[0])
            return trials[method, 10.0**exponent]

        for method in methods:
            best = min(exponents, key=lambda exponent, method=method: attempt(method, exponent))
            for exponent in (best - 0.5, best + 0.5):
                attempt(method, exponent)
        finalists = sorted(trials, key=trials.get)[:3]
        return min((self.median(score, *setting), *setting) for setting in finalists)


def passes_then_norm(run):
    """Orders runs by passes to the tolerance, and those that miss it by their final norm."""
    return (
        (run["passes"][-1], 0) if run["stop_reason"] == "converged" else (math.inf, final_norm(run))
    )


def final_loss(run):
    return math.inf if run["stop_reason"] == "non_finite" else run["loss"][-1]


def show(score):
    return f"{score[0]:.1f}" if score[0] < math.inf else f"({score[1]:.1e})"


def rivals(case):
    ours = case.median(passes_then_norm, "auto_spider")
    theirs, method, rate = case.best_rival(passes_then_norm, RIVALS, range(-3, 4))
    return {
        "auto_spider": show(ours),
        "best_rival": show(theirs),
        "rival": f"{method} {rate:.3g}",
        "adaspider": show(case.median(passes_then_norm, "adaspider")),
        "wins": ours <= theirs,
    }


def stability(case):
    """A run diverged if it became non-finite or any measured loss exceeds the first."""
    row, diverged = {}, 0
    for size in (1, 8, 32, 128, 512):
        runs = case.runs("auto_spider", batch_size=size)
        row[f"batch_{size}"] = show(statistics.median_low(map(passes_then_norm, runs)))
        diverged += sum(max(final_loss(run), *run["loss"]) > run["loss"][0] for run in runs)
    return {**row, "diverged": diverged}


def scaled_loss(weights, batch, scale, *penalty):
    return scale * logistic_loss(weights, batch, *penalty)


def loss_scale(case):
    def median(scale):
        with enable_x64(True):
            runs = [
                run_method(
                    "auto_spider",
                    {},
                    scaled_loss,
                    np.zeros(case.dataset.features.shape[1]),
                    (case.dataset.features, case.dataset.labels),
                    args=(scale, case.protocol.penalty, case.protocol.strength),
                    batch_size=BATCH_SIZE,
                    max_passes=MAX_PASSES,
                    tol=scale * TOLERANCE,
                    key=seed,
                    progress=False,
                )
                for seed in range(SEEDS)
            ]
        passes, norm = statistics.median_low(map(passes_then_norm, runs))
        return passes, norm / scale

    return {f"times_{scale:g}": show(median(scale)) for scale in (1e-6, 1.0, 1e6)}


def feature_scale(case):
    features = case.dataset.features
    factors = 10 ** np.random.default_rng(0).uniform(-2, 2, features.shape[1])
    dataset = dataclasses.replace(case.dataset, features=features * factors)
    case = dataclasses.replace(case, dataset=dataset)
    ours = case.median(final_loss, "auto_spider")
    row = {"auto_spider": f"{ours:.7f}"}
    for name, methods in {"rival": RIVALS, "diagonal": ("adagrad", "adam")}.items():
        theirs, method, rate = case.best_rival(final_loss, methods, range(-5, 2))
        verdict = "lower" if ours < theirs else "higher"
        # Two runs that stop at the same minimum differ by less than this.
        verdict = "equal" if math.isclose(ours, theirs, rel_tol=1e-7) else verdict
        row |= {name: f"{theirs:.7f} {method} {rate:.2g}", f"against_{name}": verdict}
    return row


PARTS = {
    "rivals": rivals,
    "stability": stability,
    "loss-scale": loss_scale,
    "feature-scale": feature_scale,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--data", nargs="+", default=PAPER_SETS)
    parser.add_argument("--out", type=Path, default=Path("results/passes"))
    options = parser.parse_args()
    cases = [
        Case(dataset, Protocol(*objective, BATCH_SIZE, MAX_PASSES, TOLERANCE), options.out)
        for dataset, objective in itertools.product(map(load_binary, options.data), OBJECTIVES)
    ]
    for part in options.parts:
        rows = [case.names | PARTS[part](case) for case in cases]
        print(f"\n{part}: medians of {SEEDS} seeds; a final gradient norm stands in brackets")
        print_table(rows)
        write_table(options.out / f"{part}.csv", rows)


if __name__ == "__main__":
    main()
