"""Sparse input: a pass beside the dense one on flights, and a million rows by a million columns.

python -m benchmarks.linear.sparse_data [flights] [wide] [passes]
"""

import argparse
import functools
import resource
import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import optax_adaspider as oa
from benchmarks.linear import raw_tables
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table

SIZE, PER_ROW, STRENGTH, PASSES = 10**6, 20, 1e-5, 20


def loss_fn(weights, batch, strength):
    losses = jax.nn.softplus(-batch[1] * (batch[0] @ weights))
    return jnp.mean(losses) + strength / 2 * jnp.sum(weights**2)


def fit(data, strength, method, passes=PASSES, **options):
    start = np.zeros(data[0].shape[1])
    options = {"args": (strength,), "method": method, "max_passes": passes, "tol": 0, **options}
    return oa.minimize(loss_fn, start, data, **options)


def flights():
    table = raw_tables.flights()
    inputs = {"dense": table.features, "sparse": scipy.sparse.csr_array(table.features)}
    for method in (oa.adaspider, oa.auto_spider, oa.preconditioned_spider):
        row = {"ms per pass": method.__name__}
        for name, features in inputs.items():
            run = functools.partial(fit, (features, table.targets), table.args[1], method)
            passes = run().passes
            row[name] = 1e3 * statistics.median(timed(run)[0] for _ in range(3)) / passes
        yield row | {"ratio": row["sparse"] / row["dense"]}


def wide_problem():
    """Columns whose frequencies fall as words' do, and labels from a logistic model."""
    generator = np.random.default_rng(0)
    columns = (SIZE ** generator.random(SIZE * PER_ROW, np.float32)).astype(np.int32) - 1
    starts = np.arange(0, len(columns) + 1, PER_ROW, dtype=np.int32)
    values = generator.normal(size=len(columns)) / PER_ROW**0.5
    features = scipy.sparse.csr_array((values, columns, starts), shape=(SIZE, SIZE))
    features.sum_duplicates()
    scores = features @ generator.normal(scale=3, size=SIZE)
    return features, np.sign(scores + generator.logistic(size=SIZE))


def wide():
    features, labels = data = wide_problem()

    def loss(x):
        return np.logaddexp(0, -labels * (features @ x)).mean() + STRENGTH / 2 * (x @ x)

    def saga(epochs):
        settings = {"solver": "saga", "fit_intercept": False, "tol": 0, "random_state": 0}
        model = LogisticRegression(C=1 / (STRENGTH * SIZE), max_iter=epochs, **settings)
        return model.fit(*data).coef_[0]

    rows = []
    for method in (oa.preconditioned_spider, oa.auto_spider):
        seconds, result = timed(fit, data, STRENGTH, method)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append(
            (
                f"{method.__name__}, batch {result.position.batch_size}",
                result.passes,
                seconds,
                result.loss,
                peak,
            )
        )
    for epochs in (5, PASSES):
        seconds, weights = timed(saga, epochs)
        rows.append(("SAGA", epochs, seconds, loss(weights), None))
    for solver, passes, seconds, value, peak in rows:
        yield {
            "solver": solver,
            "passes": passes,
            "seconds": seconds,
            "loss": f"{value:.10f}",
            "peak GB so far": peak,
        }


def wide_passes():
    """Passes to a gap of 1e-8, from the least loss that either method finds in 40."""
    data, methods = wide_problem(), (oa.preconditioned_spider, oa.auto_spider)
    histories = [fit(data, STRENGTH, method, 40).history for method in methods]
    least = min(history.loss.min() for history in histories)
    for method, history in zip(methods, histories, strict=True):
        gaps = (history.loss - least) / min(history.loss[0] - least, least)
        passes = min(history.passes[gaps <= 1e-8], default=np.inf)
        yield {"solver": method.__name__, "passes": passes, "last gap": gaps[-1]}


def main():
    # In this order, for the peak memory.
    reports = {"wide": wide, "passes": wide_passes, "flights": flights}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", nargs="*", default=list(reports))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for report in parser.parse_args().reports:
        print_table(list(reports[report]()))


if __name__ == "__main__":
    main()
