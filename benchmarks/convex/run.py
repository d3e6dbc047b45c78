"""How many ordinary convex fits a default `fit` solves, and whether it says so truly.

    python -m benchmarks.convex.run

Runs are stored as they finish, so an interrupted benchmark resumes.
"""

import functools
import statistics
import warnings
from pathlib import Path

import jax

from benchmarks.convex.judge import Judge, with_defaults
from benchmarks.convex.newton import first_and_least
from benchmarks.convex.problems import all_fits
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER = Path("results/convex")


def outcome(fit):
    def stored(method, compute):
        return stored_run(FOLDER, {"study": "convex", "method": method, "fit": fit.name}, compute)

    ends = stored("newton", functools.partial(first_and_least, fit))
    run = stored("fit", lambda: with_defaults(Judge(fit, **ends)))
    return {**run, "fit": fit.name, "is_set_aside": fit.is_set_aside}


def summary(runs):
    return {
        "solved": f"{sum(run['met'] for run in runs)} of {len(runs)}",
        "and said so": sum(run["met"] and run["claimed"] for run in runs),
        "false claims": sum(run["claimed"] and not run["met"] for run in runs),
        "median passes": statistics.median(run["passes"] for run in runs),
        "above start or not finite": sum(not run["sound"] for run in runs),
    }


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs = []
    for number, fit in enumerate(all_fits()):
        if number % 300 == 0:
            jax.clear_caches()  # Thousands of compiled programs would exhaust the memory maps.
        runs.append(outcome(fit))
    parts = {"all": runs, "set aside": [run for run in runs if run["is_set_aside"]]}
    print_table([{"fits": name, **summary(own)} for name, own in parts.items()])
    print("Missed:", "; ".join(run["fit"] for run in runs if not run["met"]))


if __name__ == "__main__":
    main()
