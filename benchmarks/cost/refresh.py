"""A full gradient on dense flights, against a bare `lax.scan` over chunks. Run it alone.

python -m benchmarks.cost.refresh
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import optax_adaspider as oa
from benchmarks.linear.peers import loss_fn
from benchmarks.linear.raw_tables import TUNING
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.gradients.terms import make_objective
from optax_adaspider.solver.build import Reading, build_problem

CHUNK, ROUNDS = 1024, 60


def main():
    jax.config.update("jax_enable_x64", True)
    table = TUNING["flights"]()
    args, rows = table.args[:2], len(table.targets) // CHUNK * CHUNK
    data = jax.device_put(tuple(each[:rows] for each in table.data))
    chunks = tuple(each.reshape(-1, CHUNK, *each.shape[1:]) for each in data)
    weights = jnp.asarray(np.random.default_rng(0).normal(size=table.start.shape) * 1e-4)

    @jax.jit
    def bare_scan(weights, chunks):
        def add(total, chunk):
            part = jax.value_and_grad(loss_fn)(weights, chunk, *args)
            return jax.tree.map(jnp.add, total, part), None

        return jax.lax.scan(add, (jnp.zeros(()), jnp.zeros_like(weights)), chunks)[0]

    def public(weights, data):
        return oa.full_value_and_gradient(loss_fn, weights, data, *args)

    problem = build_problem(make_objective(loss_fn, args), weights, data, Reading())
    problem = problem.with_terms(lambda term: term.for_many_passes(weights))
    compiled = jax.jit(public)
    calls = {
        "bare scan": lambda: bare_scan(weights, chunks),
        "a refresh in minimize": lambda: problem.loss_and_gradient(weights, 0),
        "full_value_and_gradient": lambda: public(weights, data),
        "the same inside jit": lambda: compiled(weights, data),
    }
    # The calls take turns, so that a slow spell of the machine falls on all alike.
    seconds = np.array([[timed(call)[0] for call in calls.values()] for _ in range(ROUNDS + 1)])[1:]
    print_table(
        [
            {
                "call": name,
                "ms": round(1000 * statistics.median(own), 1),
                "over the scan": round(statistics.median(own / seconds[:, 0]), 2),
            }
            for name, own in zip(calls, seconds.T, strict=True)
        ]
    )


if __name__ == "__main__":
    main()
