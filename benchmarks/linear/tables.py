"""Passes to a gap of 1e-8 on raw tables, with nothing tuned.

    python -m benchmarks.linear.tables [ours] [tuning] [harder] [units] [batch-sizes] [float32]

The gap is (f − f*)/min(f(0) − f*, |f*|), with f* from Newton's method. Runs are stored as they
finish, so an interrupted benchmark resumes.
"""

import argparse
import contextlib
import functools
import math
import statistics
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_adaspider as oa
from benchmarks.linear.raw_tables import HARDER, LOSSES, TUNING, linear_loss
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER, SEEDS, MAX_PASSES, GAP = Path("results/tables"), 5, 300, 1e-8
value_and_grad = jax.jit(jax.value_and_grad(linear_loss), static_argnums=2)


def stored(method, compute, **settings):
    return stored_run(FOLDER, {"study": "tables", "method": method, **settings}, compute)


def hessian_at(table, x):
    """Xᵀ·diag(h)·X for each pair of classes, with h the rows' second derivatives."""
    features, (rows, columns), classes = table.features, table.features.shape, x.size // len(x)
    second = jax.vmap(jax.hessian(LOSSES[table.loss]))(features @ x, table.targets)
    second = np.reshape(second, (rows, classes, classes)) / rows
    blocks = [[(features.T * h) @ features for h in row] for row in second.transpose(1, 2, 0)]
    hessian = np.transpose(blocks, (2, 0, 3, 1)).reshape(2 * (columns * classes,))
    return hessian + table.args[1] * np.eye(x.size)


def newton(table):
    """f(0) and f*, by damped Newton steps on the equilibrated Hessian."""
    x, rest = table.start, (jax.device_put(table.data), *table.args)
    first = value_and_grad(x, *rest)[0]
    for _ in range(200):
        (loss, gradient), hessian = value_and_grad(x, *rest), hessian_at(table, x)
        unit = np.diag(hessian) ** -0.5
        step = unit * np.linalg.solve(unit[:, None] * hessian * unit, unit * gradient.ravel())
        if (gain := step @ gradient.ravel()) < 1e-13 * min(first - loss, abs(loss)):
            return {"first": float(first), "least": float(loss)}
        step, length = step.reshape(x.shape), 1.0
        while not value_and_grad(x - length * step, *rest)[
            0
        ] <= loss - length * gain / 10 + 1e-15 * abs(loss):
            length /= 2
        x = x - length * step
    raise RuntimeError("Newton's method did not converge.")


class Case:
    def __init__(self, name, load):
        self.name, self._load = name, load

    @functools.cached_property
    def table(self):
        return self._load()

    @functools.cached_property
    def _ends(self):
        return stored("newton", lambda: newton(self.table), table=self.name)

    def gap(self, loss):
        first, least = self._ends["first"], self._ends["least"]
        return (loss - least) / min(first - least, abs(least))

    def lbfgs(self):
        def compute():
            gaps, data = [], jax.device_put(self.table.data)

            def evaluate(x):
                shaped = x.reshape(self.table.start.shape)
                loss, gradient = value_and_grad(shaped, data, *self.table.args)
                gaps.append(self.gap(float(loss)))
                if gaps[-1] <= GAP or len(gaps) == MAX_PASSES:
                    raise StopIteration
                return float(loss), np.ravel(gradient)

            options = {"ftol": 0, "gtol": 0}
            with contextlib.suppress(StopIteration):
                start = self.table.start.ravel()
                scipy.optimize.minimize(
                    evaluate, start, jac=True, method="L-BFGS-B", options=options
                )
            return {"passes": len(gaps), "gap": float(np.nanmin(gaps)), "reached": gaps[-1] <= GAP}

        return stored("lbfgs", compute, table=self.name)

    def run(self, seed, method="preconditioned_spider", units=False, dtype="float64", **options):
        def compute():
            table = self.table.in_other_units(seed) if units else self.table
            target = GAP if dtype == "float64" else 1e-6

            def gap(result):
                if dtype == "float64":
                    return self.gap(result.loss)
                exact = value_and_grad(result.params.astype(float), table.data, *table.args)[0]
                return self.gap(float(exact))

            result = oa.minimize(
                linear_loss,
                jnp.asarray(table.start, dtype),
                tuple(x.astype(dtype) if x.dtype == float else x for x in table.data),
                args=table.args,
                method=getattr(oa, method),
                tol=0,
                key=seed,
                callback=lambda result: gap(result) <= target,
                **{"max_passes": MAX_PASSES, **options},
            )
            reached = result.stop_reason == "callback"
            failed = result.stop_reason == "non_finite" or result.loss > result.history.loss[0]
            outcome = {"passes": result.passes, "gap": gap(result), "reached": reached}
            return {**outcome, "failed": bool(failed)}

        return stored(
            method, compute, table=self.name, seed=seed, units=units, dtype=dtype, **options
        )

    def runs(self, seeds=SEEDS, **options):
        return [self.run(seed, **options) for seed in range(seeds)]


def cost(run):
    return (run["passes"], 0) if run["reached"] else (math.inf, run["gap"])


def shown(runs, pick=statistics.median_low):
    passes, gap = pick(map(cost, runs))
    return f"{passes:.1f}" if passes < math.inf else f"({gap:.0e})"


def on_its_own(case):
    runs = case.runs()
    return {"median": shown(runs), "worst": shown(runs, max)}


def against_rivals(case):
    return {
        **on_its_own(case),
        "L-BFGS": shown([case.lbfgs()]),
        "auto_spider": shown(case.runs(1, method="auto_spider")),
    }


def at_batch_sizes(case):
    rows = len(case.table.targets)
    sizes = {"1": 1, "8": 8, "n/16": rows // 16, "n/4": rows // 4, "n": rows}
    # A step per row of a large table is slow, so those runs are short.
    runs = {
        name: case.runs(
            SEEDS if rows < 30_000 else 1,
            batch_size=size,
            max_passes=100 if rows / size * case.table.start.size**2 < 1e8 else 4,
        )
        for name, size in sizes.items()
    }
    failures = sum(run["failed"] for each in runs.values() for run in each)
    return {**{name: shown(each) for name, each in runs.items()}, "diverged": failures}


REPORTS = {
    "ours": (HARDER | TUNING, on_its_own),
    "tuning": (TUNING, against_rivals),
    "harder": (HARDER, against_rivals),
    "units": (TUNING, lambda case: {"other units": shown(case.runs(units=True))}),
    "float32": (
        TUNING,
        lambda case: {"passes": shown(case.runs(dtype="float32", max_passes=100))},
    ),
    "batch-sizes": (TUNING, at_batch_sizes),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", nargs="*", default=list(REPORTS))
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    for report in parser.parse_args().reports:
        tables, describe = REPORTS[report]
        print_table([{report: name, **describe(Case(name, load))} for name, load in tables.items()])


if __name__ == "__main__":
    main()
