"""Stopped runs whose results hold, between them, every class that a user can have stored.

`python -m support.stored_runs FOLDER` writes each one's pickled result and its Flax checkpoint.
"""

import functools
import gzip
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization

import optax_adaspider as oa
from support import ROOT
from support.checkpoints import CASES
from support.problem import BATCH, DATA, START, loss_fn, take

FOLDER = ROOT / "tests" / "released" / "0.5.0" / "runs"
# These were opened by 0.5.0, which could not tell their method, and saved again as they were.
SAVED_AGAIN = {"groups": "0.2.0", "diagonal_lasso": "0.4.0"}
_START = {"b": START[:1], "w": START[1:]}


def wide_loss(params, batch):
    """Over 1024 params, with an axis that is too long for a full basis."""
    weights = params["kernel"].reshape(8, -1).mean(axis=1)
    errors = batch[0] @ weights + params["bias"] - batch[1]
    return jnp.mean(errors**2) + 1e-3 * jnp.sum(params["kernel"] ** 2)


def _small(call=oa.fit, **options):
    return functools.partial(call, loss_fn, _START, DATA, **options)


def _by_spider(**options):
    return _small(method=oa.preconditioned_spider, batch_size=BATCH, **options)


_WIDE_START = {"kernel": np.zeros((260, 4)), "bias": np.float64(0)}
_PLAIN = "adaspider_early adasvrg katyusha_xw svrg mars mars_exact auto_spider".split()  # noqa: SIM905
# Each run, and the passes after which it was stopped.
RUNS = {
    "default_fit": (_small(), 25),
    "default_large_fit": (functools.partial(oa.fit, wide_loss, _WIDE_START, DATA), 6),
    "lasso": (_by_spider(penalty=oa.penalties.l1(0.02)), 6),
    "groups": (_by_spider(penalty=oa.penalties.group_lasso(0.02)), 6),
    "validation": (_by_spider(validation=take(DATA, slice(32))), 6),
    "terms": (
        functools.partial(
            oa.minimize,
            {"first": loss_fn, "second": loss_fn},
            _START,
            {"first": take(DATA, slice(32)), "second": take(DATA, slice(32, None))},
            batch_size=BATCH,
        ),
        6,
    ),
    **{
        name: (_small(oa.minimize, method=CASES[name].partial, batch_size=BATCH), 5.5)
        for name in _PLAIN
    },
}


def read(path):
    content = path.read_bytes()
    return gzip.decompress(content) if path.suffix == ".gz" else content


def write_all(folder):
    def write(name, content):
        with (folder / f"{name}.gz").open("xb") as file:  # A released file is never rewritten.
            file.write(gzip.compress(content, mtime=0))

    folder.mkdir(parents=True, exist_ok=True)
    for name, (run, passes) in RUNS.items():
        result = run(max_passes=passes)
        assert result.steps and result.stop_reason == "max_passes", name
        write(f"{name}.pickle", pickle.dumps(result))
        write(f"{name}.msgpack", serialization.to_bytes(result.state))
    for name, version in SAVED_AGAIN.items():
        earlier = pickle.loads(read(FOLDER.parents[1] / version / "more" / f"{name}.pickle"))
        write(f"{name}_saved_again.pickle", pickle.dumps(earlier))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_all(Path(sys.argv[1]))
