"""Whether `fit` knows when it is done, on the large convex problems.

    python -m benchmarks.large.verdicts [--problems pixels delays] [--dtypes float32]

`fit` has no option set but the penalty. The true distance is √(2n·(f − f*)/c) standard errors. It
is judged in float64, and c is computed from the model's scores, not as the library computes it.
"""

import argparse
import math
import statistics
import warnings

import jax

import optax_adaspider as oa
from benchmarks.large.objective import Objective
from benchmarks.large.passes import arguments_in
from benchmarks.large.problems import FOLDER, PROBLEMS
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

NEAR, FALSE_BEYOND = 0.1, 0.3


def judged(objective, dtype):
    loss_fn, start, data, options = arguments_in(dtype, objective.problem)

    def compute():
        losses = {}

        def record(result):
            is_exact = dtype == "float64"
            losses[result.passes] = result.loss if is_exact else objective.value(result.params)

        result = oa.fit(loss_fn, start, data, callback=record, **options)
        least = min(
            objective.ends["least"], last := objective.value(result.params), *losses.values()
        )
        scale = 2 * objective.problem.rows / objective.dispersion(result.params)
        near = (passes for passes, loss in losses.items() if scale * (loss - least) <= NEAR**2)
        return {
            "says": result.stop_reason,
            "claimed": result.distance,
            "true": math.sqrt(scale * (last - least)),
            "passes": result.passes,
            "first near": next(near, None),
        }

    settings = {"study": "verdict", "method": "fit", "name": objective.name, "dtype": dtype}
    return stored_run(FOLDER, settings, compute)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = []
    for name in options.problems:
        if (problem := PROBLEMS[name]()).is_convex:
            objective = Objective(name, problem)
            rows += [{"problem": name, "dtype": x, **judged(objective, x)} for x in options.dtypes]
    print_table(
        [{k: f"{v:.3g}" if isinstance(v, float) else str(v) for k, v in x.items()} for x in rows]
    )
    claims = [row for row in rows if row["says"] == "converged"]
    false = sum(row["true"] > FALSE_BEYOND for row in claims)
    print(f"{len(claims)} of {len(rows)} say converged, {false} of them falsely.")
    # A run that stopped before it was near has no ratio, and is left out.
    ratios = [row["passes"] / row["first near"] for row in rows if row["first near"]]
    print(f"Passes over first near: median {statistics.median(ratios):.2f} of {len(ratios)} runs.")


if __name__ == "__main__":
    main()
