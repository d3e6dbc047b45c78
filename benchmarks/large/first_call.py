"""The seconds of a default `fit` in a new process, in float32, beside SciPy's. Run it alone.

    python -m benchmarks.large.first_call [--problems ordinal clothes] [--repeats 3]

SciPy's L-BFGS-B has a jitted float64 gradient, and is timed until it comes within 0.3 standard
errors, which it could not tell by itself. `fit` stops by itself. Both times include compiling.
"""

import argparse
import json
import math
import statistics
import time
import warnings

import jax
import numpy as np

import optax_adaspider as oa
from benchmarks.large import other_losses, problems, thresholds
from benchmarks.large.objective import Objective
from benchmarks.timing import output_of, timed
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

PROBLEMS = other_losses.PROBLEMS | problems.PROBLEMS | thresholds.PROBLEMS
NEAR, PATIENCE, MOST_PASSES = 0.3, 30.0, 5000


def with_fit(name):
    problem = PROBLEMS[name]().in_dtype("float32")

    def call():
        return oa.fit(problem.loss_fn, problem.start, problem.data, penalty=problem.penalty)

    (first, result), (repeated, _) = timed(call), timed(call)
    params = jax.tree.map(lambda leaf: np.asarray(leaf, float), result.params)
    jax.config.update("jax_enable_x64", True)
    objective = Objective(problem.in_dtype("float64"))
    dispersion = objective.dispersion(params) if problem.family else 1.0
    return {
        "first": first,
        "repeated": repeated,
        "says": result.stop_reason,
        "passes": result.passes,
        "loss": objective.value(params),
        "scale": 2 * problem.rows / dispersion,
    }


def with_scipy(name):
    """Each evaluation's time and loss, on the data as float32 rounds it."""
    jax.config.update("jax_enable_x64", True)
    problem, seconds = PROBLEMS[name]().in_dtype("float32").in_dtype("float64"), []
    start = time.perf_counter()

    def is_late(loss):
        seconds.append(time.perf_counter() - start)
        return seconds[-1] > PATIENCE

    losses = Objective(problem).lbfgs_b(MOST_PASSES, is_late)
    return {"seconds": seconds, "losses": [min(loss, 1e300) for loss in losses]}


def in_new_process(solver, name, repeat):
    settings = {"study": "first-call", "method": solver, "name": name, "repeat": repeat}
    arguments = __spec__.name, "--run", solver, "--problems", name
    return stored_run(problems.FOLDER, settings, lambda: output_of(*arguments))


def race(name, options):
    def runs(solver):
        return [in_new_process(solver, name, each) for each in range(options.repeats)]

    def median(found, field):
        return statistics.median(run[field] for run in found)

    theirs, ours = runs("scipy"), runs("fit")
    losses = [run["loss"] for run in ours] + [min(run["losses"]) for run in theirs]

    def distance(loss):
        return (ours[0]["scale"] * (loss - min(losses))) ** 0.5

    def seconds_until_near(run):
        pairs = zip(run["seconds"], run["losses"], strict=False)
        return next((seconds for seconds, loss in pairs if distance(loss) <= NEAR), math.inf)

    row = {"problem": name, "says": ours[0]["says"], "distance": distance(ours[0]["loss"])}
    row |= {field: median(ours, field) for field in ("passes", "first", "repeated")}
    return row | {"SciPy": statistics.median(map(seconds_until_near, theirs))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--run", choices=["fit", "scipy"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.run:
        print(json.dumps({"fit": with_fit, "scipy": with_scipy}[options.run](*options.problems)))
        return
    rows = [race(name, options) for name in options.problems]
    print_table(
        [{k: f"{v:.3g}" if isinstance(v, float) else v for k, v in x.items()} for x in rows]
    )
    raced = [x for x in rows if x["problem"] in other_losses.PROBLEMS and x["SciPy"] < math.inf]
    if ratios := [row["SciPy"] / row["first"] for row in raced]:
        mean = statistics.geometric_mean(ratios)
        print(f"On {len(ratios)} losses that scikit-learn lacks, SciPy takes {mean:.2f} x fit")


if __name__ == "__main__":
    main()
