"""Whether a default `fit` in float32 says "converged" when it has, and only then.

    python -m benchmarks.verdicts.run [--seeds 2500 3000]

The solver was designed on lower seeds. Runs are stored as they finish, so the benchmark resumes.
"""

import argparse
import warnings
from pathlib import Path

import jax

from benchmarks.verdicts import reference
from benchmarks.verdicts.problems import make_fit
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER, FALSE_BEYOND = Path("results/verdicts"), 0.3


def outcome(seed, sizes=None):
    kind, size, fit = make_fit(seed, sizes)
    result = fit.result()
    true = reference.distance(fit, result.params) if fit.has_minimum else None
    return {
        "seed": seed,
        "kind": kind,
        "size": size,
        "true": true,
        "claimed": result.distance,
        "converged": result.converged,
        "is_false": result.converged and (true is None or bool(true > FALSE_BEYOND)),
        "message": result.message,
    }


def summary(runs):
    with_minimum = [run for run in runs if run["true"] is not None]
    claims = [run for run in with_minimum if run["converged"]]
    return {
        "with a minimum": len(with_minimum),
        "converged": len(claims),
        "farthest": f"{max((run['true'] for run in claims), default=0):.2g}",
        "with none": len(runs) - len(with_minimum),
        "runs off": sum(run["true"] is None and "runs off" in run["message"] for run in runs),
        "false": sum(run["is_false"] for run in runs),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[2500, 3000], help="a range")
    warnings.simplefilter("ignore")
    runs = []
    for seed in range(*parser.parse_args().seeds):
        if seed % 50 == 0:
            jax.clear_caches()  # Thousands of compiled programs would exhaust the memory maps.
        settings = {"study": "verdicts", "method": "fit", "seed": seed}
        runs.append(stored_run(FOLDER, settings, lambda seed=seed: outcome(seed)))
    kinds = {run["kind"]: [x for x in runs if x["kind"] == run["kind"]] for run in runs}
    print_table([{"kind": kind, **summary(own)} for kind, own in (kinds | {"all": runs}).items()])
    for run in runs:
        if run["is_false"] or run["converged"] != (run["true"] is not None):
            print(run)


if __name__ == "__main__":
    main()
