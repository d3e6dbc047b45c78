"""What the stopping test adds to a compiled fit with `preconditioned_spider`. Run it alone.

    python -m benchmarks.cost.stopping

`fit` is timed against the same steps with `tol=0`, which tests nothing.
"""

import functools

import jax
import numpy as np

import optax_adaspider as oa
from benchmarks.large.problems import linear
from benchmarks.linear.peers import loss_fn
from benchmarks.linear.raw_tables import flights
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table

ROUNDS, ROWS = 5, 20_000
# The columns and the classes, for 10 to 1024 params with the biases.
SIZES = ((9, 2), (99, 2), (299, 2), (1023, 2), (9, 10), (101, 10))


def classifier(columns, classes):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(ROWS, columns)) + generator.normal(size=(ROWS, 1))
    scores = features @ generator.normal(size=(columns, classes)) / columns**0.5
    labels = np.argmax(scores + generator.gumbel(size=scores.shape), axis=1)
    family, targets = ("logistic", 2.0 * labels - 1) if classes == 2 else ("softmax", labels)
    problem = linear(family, features, targets, ridge=1.0)
    return family, problem.loss_fn, problem.start, problem.data


def compared(name, loss_fn, start, data, args=()):
    data = jax.device_put(data)
    fit = functools.partial(
        oa.fit, loss_fn, start, data, args=args, method=oa.preconditioned_spider
    )
    result = fit()
    untested = {"tol": 0, "max_passes": result.passes + 1e-6}
    assert result.converged and fit(**untested).steps == result.steps
    calls = lambda: fit().params, lambda: fit(**untested).params
    seconds = np.array([[timed(call)[0] for call in calls] for _ in range(ROUNDS)])
    ratios = seconds[:, 0] / seconds[:, 1]
    return {
        "problem": name,
        "params": sum(map(np.size, jax.tree.leaves(start))),
        "seconds": f"{np.median(seconds[:, 0]):.2f}",
        "over the untested run": f"{np.median(ratios):.2f}, {min(ratios):.2f} to {max(ratios):.2f}",
    }


def main():
    jax.config.update("jax_enable_x64", True)
    table = flights()
    data = table.features, table.targets
    rows = [compared("flights", loss_fn, table.start, data, table.args[:2])]
    print_table(rows + [compared(*classifier(*size)) for size in SIZES])


if __name__ == "__main__":
    main()
