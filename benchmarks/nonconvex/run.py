"""Non-convex fits with each solver's defaults: how many are solved, and whether it says so truly.

    python -m benchmarks.nonconvex.run [--solvers fit "SciPy BFGS"] [--tuning]

A fit is solved within 0.05 standard errors of the minimum nearest to the true params, or of a lower
one. A claim is false further than that from every minimum. Runs are stored as they finish.
"""

import argparse
import functools
import statistics
import time
import warnings
from pathlib import Path

import jax

from benchmarks.nonconvex import solvers
from benchmarks.nonconvex.problems import all_fits
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER = Path("results/nonconvex")


def scored(fit, solver):
    began = time.perf_counter()
    params, is_claimed = solvers.ON_LOSSES[solver](fit, fit.start)
    seconds = time.perf_counter() - began
    best = solvers.local_minimum(fit, fit.truth)
    is_solved = is_near = solvers.standard_errors_between(fit, best, params) <= solvers.NEAR
    if not is_solved:
        is_near = solvers.distance_to_a_minimum(fit, params) <= solvers.NEAR
        is_solved = is_near and fit.loss_fn(params, fit.data) <= fit.loss_fn(best, fit.data)
    flags = {"solved": is_solved, "claimed": is_claimed, "false": is_claimed and not is_near}
    return {"seconds": seconds, **{name: bool(flag) for name, flag in flags.items()}}


def outcome(fit, solver):
    settings = {"study": "nonconvex", "method": solver, "fit": fit.name}
    run = stored_run(FOLDER, settings, functools.partial(scored, fit, solver))
    return {**run, "name": fit.name, "is_set_aside": fit.is_set_aside}


def summary(runs):
    return {
        "solved": f"{sum(run['solved'] for run in runs)} of {len(runs)}",
        "and said so": sum(run["solved"] and run["claimed"] for run in runs),
        "false claims": sum(run["false"] for run in runs),
        "median seconds": f"{statistics.median(run['seconds'] for run in runs):.2g}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(solvers.ON_LOSSES)
    parser.add_argument("--solvers", nargs="+", default=names, choices=names)
    parser.add_argument("--tuning", action="store_true", help="leave out the families set aside")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs = {name: [] for name in options.solvers}
    for fit in all_fits():
        for name in [] if options.tuning and fit.is_set_aside else runs:
            runs[name].append(outcome(fit, name))
        jax.clear_caches()  # Thousands of compiled programs would exhaust the memory maps.
    parts = {"all": lambda run: True, "set aside": lambda run: run["is_set_aside"]}
    print_table(
        [
            {"solver": name, "fits": part, **summary(chosen)}
            for name, own in runs.items()
            for part, is_in in parts.items()
            if (chosen := list(filter(is_in, own)))
        ]
    )
    missed = (run for run in runs.get("fit", ()) if not (run["solved"] and run["claimed"]))
    print("Missed by fit:", "; ".join(run["name"] for run in missed))


if __name__ == "__main__":
    main()
