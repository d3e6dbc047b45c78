"""Seconds to a gap of 1e-8 beside the solvers that people use, in float64. Run it alone.

    python -m benchmarks.linear.wall_clock [TABLE ...] [--solvers NAME ...] [--dense]

All get the same arrays on the host. Each is told the fewest iterations that a search finds to be
enough, and takes the faster of dense and sparse input. Runs are stored as they finish.
"""

import argparse
import dataclasses
import functools
import math
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import optax_adaspider as oa
from benchmarks.linear.peers import loss_fn, solvers
from benchmarks.linear.raw_tables import TUNING, Table
from benchmarks.linear.tables import Case, hessian_at, value_and_grad
from benchmarks.timing import GAP, fewest_iterations, timed
from optax_adaspider.experiments import plots
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.datasets import load_images
from optax_adaspider.experiments.store import stored_run

FOLDER = Path("results/wall_clock")
_USES_JAX = ("preconditioned_spider", "auto_spider", "optax.lbfgs", "NeMoS")


def fashion():
    train, _ = load_images("fashion-mnist")
    return Table("softmax", train.features / 255, train.labels, 1e-3)


TABLES = {
    **{name: TUNING[name] for name in ("flights", "MNIST, odd", "diamonds, Gamma")},
    "Fashion, softmax": fashion,
    **{name: TUNING[name] for name in ("a6a", "mushrooms", "w5a, 1e-3")},
}


class Race(Case):
    def stored(self, method, compute, **settings):
        return stored_run(
            FOLDER, {"study": "seconds", "method": method, "table": self.name, **settings}, compute
        )

    @functools.cached_property
    def _ends(self):
        if self.table.loss != "softmax":
            return super()._ends

        def certified():
            """Newton's method is too slow, and strong convexity bounds the gap by the gradient."""
            table, options = self.table, {"method": oa.preconditioned_spider, "max_passes": 400}
            tol = math.sqrt(2 * table.strength * GAP / 30)
            result = oa.minimize(
                loss_fn, table.start, table.data, args=table.args[:2], tol=tol, **options
            )
            assert result.converged
            return {"first": result.history.loss[0], "least": result.loss}

        return self.stored("least", certified)

    @functools.cached_property
    def _data(self):
        return jax.device_put(self.table.data)

    def gap_at(self, weights):
        if len(weights) == len(self.table.start):
            return self.gap(float(loss_fn(weights, self._data, *self.table.args[:2])))
        # With NeMoS's free intercept the minimum is another, so the gap is Newton's estimate.
        features, strength = self.table.features, self.table.args[1]
        wider = dataclasses.replace(self.table, features=np.c_[features, np.ones(len(features))])
        gradient = np.array(value_and_grad(weights, wider.data, *wider.args)[1])
        gradient[-1] -= strength * weights[-1]
        hessian = hessian_at(wider, weights)
        hessian[-1, -1] -= strength
        return self.gap(self._ends["least"] + gradient @ np.linalg.solve(hessian, gradient) / 2)

    def run_solver(self, name, make, form):
        def compute():
            features = self.table.features
            fit = make(
                self.table, features if form == "dense" else scipy.sparse.csr_matrix(features)
            )
            if fit is None:
                return {}
            jax.clear_caches()
            cold, warm = (timed(fit, 3)[0] if name in _USES_JAX else 0 for _ in range(2))
            points = fewest_iterations(fit, self.gap_at)
            return {"points": points, "compiling": max(cold - warm, 0)}

        return self.stored(name, compute, form=form)

    def rows(self, chosen, is_dense_only):
        figure, (axes,) = plots.new_figure(1)
        # Above this share of non-zeros, no solver gains from sparse input.
        is_sparse = np.count_nonzero(self.table.features) < 0.25 * self.table.features.size
        for name, make in solvers(self.table.loss).items():
            if chosen and name not in chosen:
                continue
            runs = {
                form: self.run_solver(name, make, form)
                for form in ("dense", "sparse")[: 1 + (is_sparse and not is_dense_only)]
            }
            if not (runs := {form: run for form, run in runs.items() if run}):
                continue
            best = min(runs.values(), key=cost)
            seconds, gaps = np.array([p[1:] for p in best["points"]], float).T
            gaps = np.maximum(gaps, GAP / 100)[None]
            plots.draw(axes, plots.Curve(name, name, seconds, gaps))
            cells = {
                form: shown(runs[form]) if form in runs else "" for form in ("dense", "sparse")
            }
            first = min(runs.values(), key=lambda run: cost(run, run["compiling"]))
            yield {self.name: name, **cells, "first call": shown(first, first["compiling"])}
        axes.set(
            title=self.name,
            xlabel="seconds, compiled",
            ylabel="gap",
            xscale="log",
            ylim=(GAP / 100, 10),
        )
        plots.save(figure, FOLDER / f"{self.name.split(',')[0]}.png")


def cost(run, extra=0):
    _, seconds, gap = run["points"][-1]
    return (
        (0, seconds + extra)
        if gap is not None and gap <= GAP
        else (gap or math.inf, seconds + extra)
    )


def shown(run, extra=0):
    gap, seconds = cost(run, extra)
    return f"{seconds:.3g}" + (f" ({gap:.0e})" if gap else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--dense", action="store_true", help="leave out sparse input")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in options.tables:
        print_table(list(Race(name, TABLES[name]).rows(options.solvers, options.dense)))


if __name__ == "__main__":
    main()
