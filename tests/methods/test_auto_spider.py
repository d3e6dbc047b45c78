"""What `auto_spider` promises beyond its formulas."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support.loops import iterates
from support.problem import BATCH, START, N, assert_close, loss_fn, to_params

import optax_adaspider as oa
from optax_adaspider.experiments.logistic import logistic_loss

solve = functools.partial(oa.minimize, method=oa.auto_spider)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-2)])
def test_the_scale_of_the_loss_does_not_matter(scale, dtype, tolerance):
    tx, params = oa.auto_spider(N, BATCH), to_params(START, dtype)
    scaled = iterates(tx, params, loss_fn=lambda *args: scale * loss_fn(*args))
    assert_close(scaled, iterates(tx, params), tolerance)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_the_state_is_at_most_six_times_the_params(dtype):
    params = jnp.zeros(100_000, dtype)
    arrays = jax.tree.leaves(oa.auto_spider(N).init(params))
    assert sum(leaf.nbytes for leaf in arrays if leaf.size > 2) <= 6 * params.nbytes


LOSSES = {
    "squares": lambda score, truth: (score - truth) ** 2,
    "huber, far from the start": lambda score, truth: optax.huber_loss(score, 30 * truth),
    "poisson": lambda score, truth: jnp.exp(score) - jnp.round(jnp.exp(truth / 2)) * score,
    "squared hinge": lambda score, truth: jnp.maximum(0, 1 - jnp.sign(truth) * score) ** 2,
}


@functools.cache
def linear_model(name):
    def loss(x, batch):
        return jnp.mean(LOSSES[name](batch[0] @ x, batch[1])) + 1e-5 * jnp.sum(x**2)

    return loss


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("batch_size", [1, 32, 512])
@pytest.mark.parametrize("name", LOSSES)
def test_it_finds_the_minimum_of_other_losses(name, batch_size):
    for seed in range(3):
        generator = np.random.default_rng(seed)
        features = generator.standard_t(8, size=(500, 6))
        data = features, features @ generator.normal(size=6) / 2 + generator.normal(size=500)
        loss = linear_model(name)
        result = solve(loss, np.zeros(6), data, batch_size=batch_size, key=seed, max_passes=150)
        polished = scipy.optimize.minimize(jax.jit(loss), result.params, (data,), jac=_grad(loss))
        assert result.loss <= polished.fun + 1e-5 * abs(polished.fun)


@functools.cache
def _grad(loss):
    return jax.jit(jax.grad(loss))


def test_the_metric_copes_with_unscaled_features():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(1000, 10))
    targets = features.sum(axis=1) + generator.normal(size=1000)
    features *= np.logspace(-1, 1, 10)
    assert solve(linear_model("squares"), np.zeros(10), (features, targets), tol=1e-3).converged


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("batch_size", [4, N])
def test_it_stays_at_the_minimum_long_after_float32_has_converged(batch_size):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(N, 4)).astype("float32")

    def hinge(x, batch):
        return jnp.mean(jnp.maximum(0, 1 - jnp.abs(batch[:, 0]) * x[0] - x[1] ** 2) ** 2)

    def squares(x, batch):
        return jnp.mean((batch[:, 1:3] @ x - batch[:, 0]) ** 2)

    for loss in (hinge, squares):
        tx = oa.auto_spider(N, batch_size)
        indices = generator.integers(N, size=(3000, batch_size))
        points = iterates(tx, jnp.zeros(2, "float32"), loss_fn=loss, data=features, indices=indices)
        assert np.isfinite(points).all()
        assert np.ptp(jax.vmap(loss, (0, None))(points[500:], features)) < 1e-5


@pytest.mark.slow
def test_single_samples_do_not_run_away_on_rare_labels():
    """Once most samples are fitted they show no curvature, and a few rare ones hold it all."""
    generator = np.random.default_rng(0)
    density = np.minimum(generator.lognormal(-3.5, 1.0, size=(8000, 1)), 0.5)
    features = (generator.random((8000, 200)) < density).astype(float)
    data = features, np.where(generator.random(8000) < 0.03, 1.0, -1.0)
    for seed in range(5):
        options = {"args": ("nonconvex", 1e-3), "batch_size": 1, "max_passes": 5, "key": seed}
        losses = solve(logistic_loss, np.zeros(200), data, **options).history.loss
        assert losses[-1] < 0.75 * losses[0]
