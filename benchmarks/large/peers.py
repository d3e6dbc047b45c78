"""A default `fit` in a new process, beside scikit-learn, glum and pyfixest. Run it alone.

    python -m benchmarks.large.peers [--problems intents tall] [--repeats 3]

`fit` has float32 data and stops by itself. A rival is told the fewest iterations that bring it
within 0.01 standard errors of the loss of `fit`, and gets the data in float32 and in float64.
"""

import argparse
import functools
import json
import math
import statistics
import warnings

import jax
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import optax_adaspider as oa
from benchmarks.large import largest, other_losses, problems
from benchmarks.large.objective import on_device
from benchmarks.timing import output_of, timed
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

PROBLEMS = largest.PROBLEMS | problems.by_name(problems.intents, other_losses.fixed_effects)
PROBLEMS |= problems.by_name(problems.transfer_spelling)  # No constant was chosen on this one.
NEAR, _ROWS_AT_ONCE, _MOST_CHOLESKY_PARAMS = 0.01, 2**18, 4096


def exact_loss(problem, params):
    """In float64, a part of the rows at a time."""
    with enable_x64(True):
        params, total = jax.tree.map(lambda leaf: np.asarray(leaf, float), params), 0.0
        for first in range(0, problem.rows, _ROWS_AT_ONCE):
            rows = np.s_[first : first + _ROWS_AT_ONCE]
            part = jax.tree.map(lambda leaf, rows=rows: leaf[rows], problem.data)
            total += len(part[-1]) * float(problem.loss_fn(params, on_device(part)))
    return total / problem.rows


def distance(problem, loss, least):
    """In standard errors, for a log-likelihood or for squares with a variance of about 1."""
    return (2 * problem.rows * max(loss - least, 0)) ** 0.5


def with_fit(problem):
    call = functools.partial(oa.fit, problem.loss_fn, problem.start, problem.data)
    (first, result), (repeated, _) = timed(call), timed(call)
    found = {"first": first, "repeated": repeated, "says": result.stop_reason}
    return found | {"passes": result.passes, "loss": exact_loss(problem, result.params)}


def with_pyfixest(problem):
    import pyfixest

    columns, (students, lecturers), scores = problem.data
    frame = pd.DataFrame(columns, columns=["a", "b"]).assign(s=students, d=lecturers, y=scores)
    call = functools.partial(pyfixest.feols, "y ~ a + b | s + d", frame, fixef_rm="none")
    (first, model), (repeated, _) = timed(call), timed(call)
    return {"first": first, "repeated": repeated, "loss": float(np.mean(model.resid() ** 2) / 2)}


def with_scikit_learn(solver, problem, iterations):
    settings = {"solver": solver, "tol": 1e-14, "max_iter": iterations, "random_state": 0}
    model = LogisticRegression(C=1 / (problem.rows * problem.ridge), **settings).fit(*problem.data)
    found = {"w": model.coef_.T, "b": model.intercept_}
    return {name: np.reshape(found[name], leaf.shape) for name, leaf in problem.start.items()}


def with_glum(solver, problem, iterations):
    import glum

    settings = {"alpha": problem.ridge, "l1_ratio": 0, "gradient_tol": 1e-14}
    model = glum.GeneralizedLinearRegressor(
        family="binomial", solver=solver, max_iter=iterations, **settings
    ).fit(scipy.sparse.csc_matrix(problem.data[0]), (problem.data[1] + 1) / 2)
    return {"w": model.coef_, "b": model.intercept_}


def fewest_iterations(problem, solver, count, least, patience):
    """The seconds and the iterations, or None if it is still far off after `patience` seconds."""

    def attempt(count):
        seconds, params = timed(solver, problem, count)
        return seconds, distance(problem, exact_loss(problem, params), least)

    too_few, (seconds, left) = 0, attempt(count)
    while left > NEAR:
        if seconds > patience or count > 4000:
            return None
        too_few, count = count, count + 2 if count < 20 else 2 * count
        seconds, left = attempt(count)
    while count - too_few > max(1, count // 10):
        middle = (too_few + count) // 2 if too_few else count - 1
        own, left = attempt(middle)
        too_few, count, seconds = (
            (middle, count, seconds) if left > NEAR else (too_few, middle, own)
        )
    again = [timed(solver, problem, count)[0] for _ in range(2 * (seconds < 10))]
    return statistics.median([seconds, *again]), count


def fastest(problem, solvers, least):
    """The best solver in float32, and the same in float64. `solvers` holds each one's first try."""
    found = {}
    for name, (solver, count) in solvers.items():
        patience = min((seconds for seconds, _ in found.values()), default=60)
        if own := fewest_iterations(problem, solver, count, least, patience):
            found[name] = own
    name = min(found, key=found.get, default=next(iter(solvers)))
    count = found[name][1] if found else solvers[name][1]
    wide = fewest_iterations(problem.in_dtype("float64"), solvers[name][0], count, least, 60)
    return {"solver": name, "float32": found.get(name, [None])[0], "float64": wide and wide[0]}


def best_of_scikit_learn(problem, least):
    tries = {"newton-cholesky": 4, "newton-cg": 8, "lbfgs": 32, "sag": 4}
    if sum(leaf.size for leaf in problem.start.values()) > _MOST_CHOLESKY_PARAMS:
        del tries["newton-cholesky"]
    solvers = {x: (functools.partial(with_scikit_learn, x), k) for x, k in tries.items()}
    return fastest(problem, solvers, least)


def best_of_glum(problem, least):
    tries = {"irls-ls": 4, "lbfgs": 64}
    return fastest(
        problem, {x: (functools.partial(with_glum, x), k) for x, k in tries.items()}, least
    )


RUNS = {"fit": with_fit, "pyfixest": with_pyfixest}
RUNS |= {"scikit-learn": best_of_scikit_learn, "glum": best_of_glum}


def in_new_process(run, name, *least, repeat=0):
    arguments = "--problems", name, "--run", run, *map(repr, least)
    settings = {"study": "peers", "method": run, "name": name, "repeat": repeat}
    return stored_run(problems.FOLDER, settings, lambda: output_of(__spec__.name, *arguments))


def race(name, options):
    def medians(run):
        found = [in_new_process(run, name, repeat=x) for x in range(options.repeats)]
        return found[0] | {x: statistics.median(y[x] for y in found) for x in ("first", "repeated")}

    def text(*seconds):
        return ", ".join(f"{each or math.inf:.2g}" for each in seconds)

    ours = medians("fit")
    row = {"problem": name, "says": ours["says"], "passes": round(ours["passes"])}
    row["fit: first, second"] = text(ours["first"], ours["repeated"])
    if name == "fixed_effects":
        theirs = medians("pyfixest")
        seconds, excess = text(theirs["first"], theirs["repeated"]), theirs["loss"] - ours["loss"]
        return row | {"rivals": f"pyfixest: first, second {seconds}; loss differs by {excess:.0e}"}
    libraries = ["scikit-learn"] + ["glum"] * (name == "late_routes")
    found = {library: in_new_process(library, name, ours["loss"]) for library in libraries}
    return row | {
        "rivals": "; ".join(
            f"{library} {own['solver']}: float32, float64 {text(own['float32'], own['float64'])}"
            for library, own in found.items()
        )
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--run", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.run:
        (run, *least), problem = options.run, PROBLEMS[options.problems[0]]().in_dtype("float32")
        print(json.dumps(RUNS[run](problem, *map(float, least))))
    else:
        print_table([race(name, options) for name in options.problems])


if __name__ == "__main__":
    main()
