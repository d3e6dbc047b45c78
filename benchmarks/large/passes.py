"""The passes that `preconditioned_spider` and SciPy's L-BFGS-B take on each large convex problem.

    python -m benchmarks.large.passes [--problems pixels delays] [--seeds 3] [--forms float32]

The gap is 1e-6, or 1e-4 in float32, and is always judged in float64. Runs are stored as they
finish, so an interrupted benchmark resumes.
"""

import argparse
import math
import statistics
import warnings

import jax
import numpy as np

import optax_adaspider as oa
from benchmarks.large.objective import GAP, Objective
from benchmarks.large.problems import FOLDER, PROBLEMS
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FORMS, MOST_LBFGS_PASSES = ("float64", "float32", "loader"), 1000
_FLOAT32_GAP, _LOADER_BATCHES = 1e-4, 64


def arguments_in(form, problem):
    """The same objective, as another kind of call."""
    problem = problem.in_dtype("float32") if form == "float32" else problem
    loss_fn, data, options = problem.loss_fn, problem.data, {"penalty": problem.penalty}
    if form == "loader":
        order = np.random.default_rng(0).permutation(problem.rows)
        size = -(-problem.rows // _LOADER_BATCHES)
        batches = np.split(order, range(size, problem.rows, size))
        data = [jax.tree.map(lambda x, rows=rows: x[rows], data) for rows in batches]
    return loss_fn, problem.start, data, options


def with_fit(objective, form="float64", seed=0):
    """The default budget, stopped at the gap and not by its own test."""
    loss_fn, start, data, options = arguments_in(form, objective.problem)
    wanted = _FLOAT32_GAP if form == "float32" else GAP

    def gap_of(result):
        return objective.gap(result.loss if form != "float32" else objective.value(result.params))

    def compute():
        stops = {"tol": 0, "callback": lambda result: gap_of(result) <= wanted}
        result = oa.fit(
            loss_fn, start, data, method=oa.preconditioned_spider, key=seed, **stops, **options
        )
        gap = float(objective.gap(objective.value(result.params)))
        return {"passes": result.passes, "gap": gap, "is_met": gap <= wanted}

    settings = {"method": "fit", "name": objective.name, "form": form, "seed": seed}
    return stored_run(FOLDER, {"study": "passes", **settings}, compute)


def with_lbfgs_b(objective):
    def compute():
        losses, _ = objective.lbfgs_b(MOST_LBFGS_PASSES, lambda loss: objective.gap(loss) <= GAP)
        gap = float(objective.gap(min(losses)))
        return {"passes": len(losses), "gap": gap, "is_met": gap <= GAP}

    settings = {"study": "large", "method": "L-BFGS-B", "name": objective.name}
    return stored_run(FOLDER, settings, compute)


def cell(runs):
    """The median and the range. A run that did not reach the gap shows the gap that it left."""
    runs = sorted(runs, key=lambda run: (run["passes"] if run["is_met"] else math.inf, run["gap"]))
    texts = [f"{run['passes']:.0f}" if run["is_met"] else f"({run['gap']:.0e})" for run in runs]
    median = texts[statistics.median_high(range(len(runs)))]
    return median if len(runs) == 1 else f"{median}, {texts[0]} to {texts[-1]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--forms", nargs="+", default=FORMS[:2], choices=FORMS)
    parser.add_argument("--seeds", type=int, default=3, help="in float64; other forms get one")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = []
    for name in options.problems:
        if not (problem := PROBLEMS[name]()).is_convex:
            continue
        objective = Objective(name, problem)
        row = {"problem": name, "rows": problem.rows, "params": len(objective.start)}
        for form in options.forms:
            seeds = range(options.seeds if form == "float64" else 1)
            row[form] = cell(with_fit(objective, form, seed) for seed in seeds)
        rows.append(row | {"L-BFGS-B": cell([with_lbfgs_b(objective)])})
    print_table(rows)


if __name__ == "__main__":
    main()
