"""`preconditioned_spider` against the fastest peers on the large tables. Run it alone.

    python -m benchmarks.linear.ratios

Each solver gets the fewest iterations that `wall_clock` finds to be enough. The solvers then take
turns, so that a slow spell of the machine falls on all alike.
"""

import functools
import warnings

import jax
import numpy as np
import scipy.sparse

from benchmarks.linear.peers import solvers
from benchmarks.linear.wall_clock import TABLES, Race
from benchmarks.timing import GAP, timed
from optax_adaspider.experiments.commands import print_table

OURS, ROUNDS = "preconditioned_spider", 5
RACES = {
    ("flights", "dense"): ("newton-cholesky", "glum"),
    ("flights", "sparse"): ("newton-cholesky", "glum"),
    ("MNIST, odd", "dense"): ("cyanure",),
}


def rows(table, form, peers):
    race, calls = Race(table, TABLES[table]), {}
    features = race.table.features
    features = features if form == "dense" else scipy.sparse.csr_matrix(features)
    for name in (OURS, *peers):
        make = solvers(race.table.loss)[name]
        effort, _, gap = race.run_solver(name, make, form)["points"][-1]
        if gap > GAP:
            raise RuntimeError(f"{name} did not reach the gap on {table}.")
        calls[name] = functools.partial(make(race.table, features), effort)
    calls[OURS]()
    seconds = np.array([[timed(call)[0] for call in calls.values()] for _ in range(ROUNDS)])
    for name, own in zip(calls, seconds.T, strict=True):
        ratios = own / seconds[:, 0]
        yield {
            "table": f"{table}, {form}",
            "solver": name,
            "seconds": f"{np.median(own):.2f}",
            "over ours": f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
        }


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_table([row for race, peers in RACES.items() for row in rows(*race, peers)])


if __name__ == "__main__":
    main()
