"""What compiling costs, each case in a new process. Run it alone.

    python -m benchmarks.cost.compiling [updates] [tables] [transformer] [--earlier FOLDER]

FOLDER holds another version of the package, to be timed beside this one.
"""

import argparse
import functools
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_adaspider as oa
from benchmarks.timing import timed
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.datasets import load_images

OURS = "preconditioned_spider"


def update(method, leaves, is_repeated):
    block = [(32, 96), (96,), (96, 32), (32,), (32, 32)]
    unlike = [(20 + k, 21 + k)[: 2 - k % 2] for k in range(leaves)]
    params = [jnp.ones(shape) for shape in (block * (leaves // 5) if is_repeated else unlike)]
    tx = optax.contrib.muon(0.01) if method == "muon" else getattr(oa, method)(10_000, 64)
    state = jax.eval_shape(tx.init, params)
    return [timed(lambda: jax.jit(tx.update).lower(params, state, params).compile() and None)[0]]


def table(method, is_dict):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(2000, 10)).astype("f")
    data = features, np.sign(features.sum(1) + generator.logistic(size=2000)).astype("f")
    start = {"w": np.zeros(10, "f"), "b": np.float32(0)} if is_dict else np.zeros(10, "f")

    def loss_fn(params, batch):
        scores = batch[0] @ params["w"] + params["b"] if is_dict else batch[0] @ params
        return jnp.mean(jax.nn.softplus(-batch[1] * scores))

    is_fit = method == "fit"
    call = oa.fit if is_fit else functools.partial(oa.minimize, method=getattr(oa, method))
    return [timed(lambda: call(loss_fn, start, data).params)[0]]


class DeepTransformer(nn.Module):
    """Six blocks over 7 strips of an image: 103 leaves."""

    @nn.compact
    def __call__(self, pixels):
        x = nn.Dense(32)(pixels.reshape(-1, 7, 112)) + nn.Embed(7, 32)(jnp.arange(7))
        for _ in range(6):
            x += nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x))
            x += nn.Dense(32)(nn.gelu(nn.Dense(64)(nn.LayerNorm()(x))))
        return nn.Dense(10)(nn.LayerNorm()(x).mean(axis=1))


def transformer(method):
    """Ten passes over 5000 digits: both calls' seconds, peak MB, the loss and the test accuracy."""
    train, test = (
        (x.features[:5000] / np.float32(255), x.labels[:5000]) for x in load_images("mnist")
    )
    model = DeepTransformer()
    start = jax.jit(model.init)(jax.random.key(0), train[0][:1])

    def loss_fn(params, batch):
        scores = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()

    options = {"method": optax.adam(1e-3) if method == "adam" else getattr(oa, method)}
    options |= {"max_passes": 10, "batch_size": 64, "tol": 0}
    calls = [timed(lambda: vars(oa.minimize(loss_fn, start, train, **options))) for _ in range(2)]
    peak, result = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10, calls[0][1]
    accuracy = 100 * np.mean(jax.jit(model.apply)(result["params"], test[0]).argmax(1) == test[1])
    loss = min(each.loss for each in result["measurements"])
    return [calls[0][0], calls[1][0], peak, loss, float(accuracy)]


def in_new_process(case, *arguments, package="", **environment):
    command = [sys.executable, "-P", __file__, "--case", json.dumps([case.__name__, *arguments])]
    path = os.pathsep.join(filter(None, [package, os.getcwd()]))
    environment = {**os.environ, "PYTHONPATH": path, **environment}
    return json.loads(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )


def median_seconds(*arguments, **options):
    return statistics.median(in_new_process(*arguments, **options)[0] for _ in range(3))


def updates(earlier):
    for shape in ((50, True), (300, True), (50, False)):
        row = {"leaves": shape[0], "repeated": shape[1]}
        row |= {name: median_seconds(update, name, *shape) for name in (OURS, "muon")}
        is_compared = earlier and not shape[1]
        yield row | {
            "earlier": in_new_process(update, OURS, *shape, package=earlier)[0]
            if is_compared
            else None
        }


def tables(earlier):
    median = functools.partial(median_seconds, table)
    for is_dict in (False, True):
        row = {"dict": is_dict} | {
            name: median(name, is_dict) for name in (OURS, "auto_spider", "adaspider", "fit")
        }
        with tempfile.TemporaryDirectory() as folder:
            cache = {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            in_new_process(table, OURS, is_dict, **cache)
            row["with a warm cache"] = median(OURS, is_dict, **cache)
        yield row | {"earlier": median(OURS, is_dict, package=earlier) if earlier else None}


def transformers(earlier):
    columns = "first call", "compiled", "peak MB", "loss", "accuracy"
    for method in (OURS, "adam"):
        yield {
            "method": method,
            **dict(zip(columns, in_new_process(transformer, method), strict=True)),
        }


def main():
    reports = {"updates": updates, "tables": tables, "transformer": transformers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", nargs="*", default=list(reports))
    parser.add_argument("--earlier", default="")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        jax.block_until_ready(jnp.zeros(1))  # Starting JAX is not timed.
        print(json.dumps(globals()[options.case[0]](*options.case[1:])))
        return
    for report in options.reports:
        print_table(list(reports[report](options.earlier)))


if __name__ == "__main__":
    main()
