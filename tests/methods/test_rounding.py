"""The self-tuning rule does not read rounding as curvature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import optax_adaspider as oa

_pixels, _labels = load_digits(return_X_y=True)
DATA = (_pixels / 16).astype("float32"), _labels


def loss_fn(weights, batch, mantissa_bits=23):
    """Softmax regression, whose product rounds its inputs as TF32 or bfloat16 hardware does."""
    weights = weights.astype("float32")
    error = jax.lax.reduce_precision(weights, 8, mantissa_bits) - weights
    scores = batch[0] @ (weights + jax.lax.stop_gradient(error))
    losses = optax.softmax_cross_entropy_with_integer_labels(scores, batch[1])
    return jnp.mean(losses) + 5e-4 * jnp.sum(weights**2)


def final_loss(dtype="float32", bits=23, seed=0):
    options = {"method": oa.auto_spider, "tol": 0, "args": (bits,), "max_passes": 80}
    start = jnp.zeros((64, 10), dtype)
    result = oa.minimize(loss_fn, start, DATA, key=jax.random.key(seed), **options)
    return float(loss_fn(result.params, DATA))


least_loss = functools.cache(final_loss)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("dtype", "bits", "gap"), [("float32", 10, 5e-6), ("float32", 7, 1e-4), ("float16", 23, 1.5e-4)]
)
def test_the_loss_keeps_falling_below_the_rounding_of_a_step(dtype, bits, gap):
    """Reading rounding as curvature leaves median gaps of about 2e-5, 4e-4 and 1.9e-4."""
    # One run is a draw that depends on the processor's rounding, and one in eight ends above `gap`.
    gaps = [abs(final_loss(dtype, bits, seed) - least_loss()) for seed in range(11)]
    assert np.median(gaps) < gap
