"""The share of ordinary convex fits that is solved, against passes, with nothing tuned.

    python -m benchmarks.convex.run [--solvers fit minimize "own loop" L-BFGS]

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
from benchmarks.convex.solvers import MAX_PASSES, SOLVERS, STOPPED_AT_GAP, Judge
from optax_adaspider.experiments import plots
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER = Path("results/convex")


def outcome(fit, solver):
    def stored(method, compute):
        return stored_run(FOLDER, {"study": "convex", "method": method, "fit": fit.name}, compute)

    ends = stored("newton", functools.partial(first_and_least, fit))
    run = stored(solver, lambda: SOLVERS[solver](Judge(fit, **ends)))
    is_in_time = run["passes"] <= MAX_PASSES or solver not in STOPPED_AT_GAP
    passes = run["passes"] if run["met"] and is_in_time else np.inf
    return {**run, "passes": passes, "fit": fit.name, "is_set_aside": fit.is_set_aside}


def outcomes(solver):
    for number, fit in enumerate(all_fits()):
        if number % 300 == 0:
            jax.clear_caches()  # Thousands of compiled programs would exhaust the memory maps.
        yield outcome(fit, solver)


def summary(runs):
    passes, judged = [run["passes"] for run in runs], [run for run in runs if "claimed" in run]
    return {
        "solved": f"{np.isfinite(passes).sum()} of {len(runs)}",
        "and said so": sum(run["met"] and run["claimed"] for run in judged) if judged else "",
        "false claims": sum(run["claimed"] and not run["met"] for run in judged) if judged else "",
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
            linestyle=dict(zip(STOPPED_AT_GAP, ("-", "--", ":"), strict=True))[solver],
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
    runs = {name: list(outcomes(name)) for name in parser.parse_args().solvers}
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
    for solver in runs.keys() & {"fit", "minimize"}:
        missed = (f"{r['fit']} ({r['gap']:.0e})" for r in runs[solver] if r["passes"] == np.inf)
        print(f"Missed by {solver}:", "; ".join(missed))
    if stopped := {solver: own for solver, own in runs.items() if solver in STOPPED_AT_GAP}:
        plot(stopped)


if __name__ == "__main__":
    main()
