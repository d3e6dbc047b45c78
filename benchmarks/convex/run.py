"""The share of ordinary convex fits that is solved, against passes, with nothing tuned.

    python -m benchmarks.convex.run [--solvers minimize "own loop" L-BFGS]

Runs are stored as they finish, so an interrupted benchmark resumes, and two can share the work.
"""

import argparse
import functools
import statistics
import warnings
from pathlib import Path

import jax
import numpy as np

from benchmarks.convex.newton import first_and_least
from benchmarks.convex.problems import all_fits
from benchmarks.convex.solvers import MAX_PASSES, SOLVERS, Judge
from optax_adaspider.experiments import plots
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER = Path("results/convex")


def outcome(fit, solver):
    def stored(method, compute):
        return stored_run(FOLDER, {"study": "convex", "method": method, "fit": fit.name}, compute)

    ends = stored("newton", functools.partial(first_and_least, fit))
    run = stored(solver, lambda: SOLVERS[solver](Judge(fit, **ends)))
    passes = run["passes"] if run["met"] and run["passes"] <= MAX_PASSES else np.inf
    return {**run, "passes": passes, "fit": fit.name, "is_set_aside": fit.is_set_aside}


def summary(runs):
    passes = [run["passes"] for run in runs]
    return {
        "solved": f"{np.isfinite(passes).sum()} of {len(runs)}",
        "median passes": statistics.median(passes),
        "above start or not finite": sum(not run["sound"] for run in runs),
    }


def plot(runs):
    figure, (axes,) = plots.new_figure(1)
    budgets = np.arange(1, MAX_PASSES + 1)
    for solver, own in runs.items():
        solved = 100 * np.mean([run["passes"] <= budgets for run in own], axis=0)
        axes.plot(
            budgets,
            solved,
            label=solver,
            linestyle=dict(zip(SOLVERS, ("-", "--", ":"), strict=True))[solver],
        )
    axes.set(
        xlabel="passes",
        ylabel="fits solved, per cent",
        xscale="linear",
        yscale="linear",
        ylim=(0, 101),
    )
    plots.save(figure, FOLDER / "convex-fits.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs = {
        name: [outcome(fit, name) for fit in all_fits()] for name in parser.parse_args().solvers
    }
    print_table(
        [
            {
                "solver": solver,
                "fits": part,
                **summary([r for r in own if part == "all" or r["is_set_aside"]]),
            }
            for solver, own in runs.items()
            for part in ("all", "set aside")
        ]
    )
    missed = (run for run in runs.get("minimize", ()) if run["passes"] == np.inf)
    print("Missed by minimize:", "; ".join(f"{run['fit']} ({run['gap']:.0e})" for run in missed))
    plot(runs)


if __name__ == "__main__":
    main()
