"""How the time per pass and the peak memory of `fit` grow with rows and params. Run it alone.

    python -m benchmarks.large.scaling

Each size runs in a process of its own, in float32, with the default method and a budget of 30
passes. The time is that of a second call. The memory is that process's peak, less what it held
after the same fit on a tiny problem, which loads the compiler.
"""

import concurrent.futures
import multiprocessing
import resource
import warnings

import numpy as np
import scipy.sparse

import optax_adaspider as oa
from benchmarks.large import largest
from benchmarks.large.problems import linear, mixed
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table

PASSES = 30


def softmax(rows, params, generator):
    features = generator.standard_normal((rows, params // 10), np.float32)
    scores = features[:, :10] + generator.gumbel(size=(rows, 10))
    return linear("softmax", features, scores.argmax(1), ridge=1.0)


def factors(rows, params, generator):
    size = params // 22
    ids = [np.r_[size - 1, generator.integers(size, size=rows - 1)] for _ in range(2)]
    left, right = generator.normal(size=(2, size, 2))
    ratings = np.sum(left[ids[0]] * right[ids[1]], 1) + generator.normal(size=rows)
    return mixed("squares", np.ones((rows, 1)), ids, ratings, (5, 5), 10, 5.0)


def sparse_softmax(rows, params, generator):
    labels, columns = generator.integers(100, size=rows), params // 100
    words = (generator.zipf(1.3, (rows, 12)) + 7 * labels[:, None]) % columns
    entries = np.full(words.size, 0.3), (np.repeat(np.arange(rows), 12), words.ravel())
    return linear("softmax", scipy.sparse.csr_array(entries, (rows, columns)), labels, ridge=1.0)


def tall(rows, params, generator):
    return largest.tall(rows, params)


SIZES = {softmax: (10_000, 5000), factors: (200_000, 100_000)}
SIZES |= {sparse_softmax: (20_000, 1_000_000), tall: (1_000_000, 50)}


def measure(model, rows, params):
    def fit(problem):
        return oa.fit(problem.loss_fn, problem.start, problem.data, max_passes=PASSES).passes

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    warnings.simplefilter("ignore")
    generator = np.random.default_rng(0)
    fit(model(500, min(params, 3000), generator).in_dtype("float32"))
    before, problem = peak(), model(rows, params, generator).in_dtype("float32")
    fit(problem)
    seconds, passes = timed(fit, problem)
    return 1000 * seconds / passes, peak() - before


def in_own_process(*arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main():
    table = []
    for model, (rows, params) in SIZES.items():
        for sizes in ((rows, params), (10 * rows, params), (rows, 10 * params)):
            milliseconds, megabytes = in_own_process(model, *sizes)
            names = {"model": model.__name__, "rows": sizes[0], "params": sizes[1]}
            table.append(names | {"ms per pass": f"{milliseconds:.3g}", "MiB": f"{megabytes:.0f}"})
    print_table(table)


if __name__ == "__main__":
    main()
