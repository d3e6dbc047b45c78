"""A path of 20 strengths on a6a: `solve` under `vmap`, against 20 compiled calls.

python -m benchmarks.linear.paths
"""

import functools
import statistics

import jax
import numpy as np

import optax_adaspider as oa
from benchmarks.linear.peers import loss_fn
from benchmarks.linear.raw_tables import TUNING
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table

STRENGTHS = np.logspace(-3, -1, 20)


def compare(method, table):
    def fit(data, strength):
        return oa.solve(loss_fn, table.start, data, args=(table.loss, strength), method=method)

    data = jax.device_put(table.data)
    one, path = (functools.partial(jax.jit(f), data) for f in (fit, jax.vmap(fit, (None, 0))))
    ways = {"20 calls": lambda: list(map(one, STRENGTHS)), "vmap": lambda: path(STRENGTHS)}
    _, together = (jax.block_until_ready(way()) for way in ways.values())
    row = {name: statistics.median(timed(way)[0] for _ in range(3)) for name, way in ways.items()}
    row |= {"ratio": row["20 calls"] / row["vmap"], "converged": int(together.converged.sum())}
    return {"method": method.__name__, **row}


def main():
    jax.config.update("jax_enable_x64", True)
    table = TUNING["a6a"]()
    print_table(
        [compare(m, table) for m in (oa.adaspider, oa.auto_spider, oa.preconditioned_spider)]
    )


if __name__ == "__main__":
    main()
