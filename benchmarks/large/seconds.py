"""The seconds to a gap of 1e-6 on the softmax and lasso problems, in float64. Run it alone.

    python -m benchmarks.large.seconds [--problems pixels card_lasso]

Each solver is told the fewest iterations that reach the gap. Those are stored once found. Then
`preconditioned_spider` and scikit-learn's fastest solver take turns, so a slow spell falls on both.
"""

import argparse
import functools
import math
import statistics
import warnings

import jax
import numpy as np

from benchmarks.large import passes, rivals
from benchmarks.large.objective import GAP, Objective
from benchmarks.large.problems import FOLDER, PROBLEMS
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

RACES = [
    *("pixels", "letter_features", "intents", "card_lasso", "sparse_pixels"),
    *("sentence_probe", "clothes", "top_up_lasso"),
]
ROUNDS, PATIENCE = 3, 20.0


def fewest_iterations(objective, name, solver, patience):
    """To within a tenth. It gives up on a solver that has not reached the gap in `patience` s."""

    def attempt(count):
        seconds, params = timed(solver, objective.problem, count)
        gap = float(objective.gap(objective.value(params)))
        return {"iterations": count, "seconds": seconds, "gap": gap}

    def compute():
        low = high = attempt(4)
        while high["gap"] > GAP:
            if high["seconds"] > patience and high is not low:
                return high
            low, high = high, attempt(2 * high["iterations"])
        while high["iterations"] - low["iterations"] > max(1, high["iterations"] / 10):
            middle = attempt((low["iterations"] + high["iterations"]) // 2)
            low, high = (low, middle) if middle["gap"] <= GAP else (middle, high)
        return high

    return stored_run(FOLDER, {"study": "effort", "method": name, "name": objective.name}, compute)


def text_of(found):
    is_met = found["gap"] <= GAP
    return f"{found['seconds']:.2g}" if is_met else f"{found['seconds']:.0f} ({found['gap']:.0e})"


def fastest_of_scikit_learn(objective):
    """A solver is dropped once it has taken longer than the fastest so far."""
    found, patience = {}, 3 * PATIENCE
    for name, solver in rivals.scikit_learn_solvers(objective.problem).items():
        own = found[name] = fewest_iterations(objective, name, solver, min(patience, PATIENCE))
        patience = min(patience, own["seconds"]) if own["gap"] <= GAP else patience
    return min(found.items(), key=lambda item: (max(item[1]["gap"], GAP), item[1]["seconds"]))


def race(name):
    problem = PROBLEMS[name]()
    objective = Objective(name, problem)
    ours = functools.partial(
        rivals.with_fit, problem, math.ceil(passes.with_fit(objective)["passes"])
    )
    solver, found = fastest_of_scikit_learn(objective)
    theirs = functools.partial(rivals.with_scikit_learn, solver, problem, found["iterations"])
    jax.clear_caches()
    first, params = timed(ours)
    if objective.gap(objective.value(params)) > GAP:
        raise RuntimeError(f"fit did not reach the gap on {name}.")
    rounds = ROUNDS if found["seconds"] < PATIENCE / 2 else 1
    seconds = np.array([[timed(call)[0] for call in (ours, theirs)] for _ in range(rounds)])
    row = {
        "problem": name,
        "fit": f"{np.median(seconds[:, 0]):.2g}",
        "first call": f"{first:.2g}",
        "scikit-learn": f"{text_of(found | {'seconds': np.median(seconds[:, 1])})}, {solver}",
        "over fit": round(float(np.median(seconds[:, 1] / seconds[:, 0])), 2),
        "optax.lbfgs": "",
    }
    if not problem.l1:
        found = fewest_iterations(objective, "optax.lbfgs", rivals.with_optax, PATIENCE / 4)
        row["optax.lbfgs"] = text_of(found)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=RACES, choices=RACES)
    names = parser.parse_args().problems
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_table(rows := list(map(race, names)))
    print(f"Geometric mean: {statistics.geometric_mean(row['over fit'] for row in rows):.2f}")


if __name__ == "__main__":
    main()
