"""Fits with penalties, matrices and wrappers, which earlier releases saved in `released/*/more`."""

import functools

import jax.numpy as jnp
import numpy as np
import optax

import optax_adaspider as oa
from support.problem import BATCH, DATA, N

START = {"a": np.full((2, 2), 0.1), "b": np.float64(0), "c": np.full((2, 2), -0.1)}
SMALL_FACTORS = functools.partial(oa.preconditioned_spider, max_factor_size=2)


def loss_fn(params, batch):
    weights = jnp.concatenate([params["a"].ravel(), params["c"].ravel()])
    return jnp.mean((batch[0] @ weights + params["b"] - batch[1]) ** 2)


def wrapped(num_samples, batch_size):
    inner = optax.inject_hyperparams(oa.preconditioned_spider)(num_samples, batch_size)
    return optax.apply_if_finite(optax.named_chain(("ours", inner), ("clip", optax.clip(9.0))), 3)


def accumulated(num_samples, batch_size):
    inner = optax.chain(oa.auto_spider(num_samples, 2 * batch_size), optax.identity())
    return optax.MultiSteps(inner, 2, accumulator_dtype=jnp.float64)


RUNS = {
    "lasso": (oa.preconditioned_spider, oa.penalties.l1(0.05)),
    "groups": (oa.preconditioned_spider, oa.penalties.group_lasso(0.05)),
    "kronecker": (SMALL_FACTORS, None),
    "diagonal_lasso": (SMALL_FACTORS, oa.penalties.l1(0.05)),
    "auto_box": (oa.auto_spider, oa.penalties.box(-0.2, 0.2)),
    "wrapped": (wrapped, None),
    "accumulated": (accumulated, None),
}


def fit(name, **options):
    method, penalty = RUNS[name]
    options = {"method": method, "penalty": penalty, "batch_size": BATCH // 2, **options}
    return oa.minimize(loss_fn, START, DATA, **options)


# The shapes of the leaves, and `max_factor_size`. Each was saved after `STOP` steps.
WITH_BASES = {"kept_bases": ([(6, 5), (6, 5), (4, 3)], 6), "lost_bases": ([(260, 2), (3, 4)], 300)}
STOP = 10


def with_bases(name):
    shapes, limit = WITH_BASES[name]
    params = [np.zeros(shape) for shape in shapes]
    size = sum(leaf.size for leaf in params)
    mixing = np.sin(np.arange(size * 8.0) ** 2).reshape(size, 8) / size**0.5
    mixing[60:-12] = 0  # Zeros keep the file of the long axis small.

    def mixed_loss(params, batch):
        x = jnp.concatenate([leaf.ravel() for leaf in params])
        return jnp.mean((batch[0] @ (x @ mixing) - batch[1]) ** 2) + 0.1 * x @ x

    return oa.preconditioned_spider(N, BATCH, max_factor_size=limit), params, mixed_loss
