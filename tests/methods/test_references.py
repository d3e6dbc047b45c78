"""Every method, step by step, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import references
from support.loops import assert_follows_reference, drive, expected, iterates, trajectory
from support.methods import METHODS
from support.problem import BATCH, START, N, X, assert_close, draw_indices, gradient, to_vector

import optax_adaspider as oa
from optax_adaspider.steps import constants


def schedule(count):
    return 1 / (4 + np.float64(1) * count)


@pytest.mark.every_method
@pytest.mark.parametrize(("batch_size", "steps"), [(1, 3 * N + 5), (7, 45), (N, 8)])
def test_method_matches_its_reference(method, batch_size, steps):
    indices = draw_indices(steps, batch_size)
    if batch_size == 1 and "learning_rate" in method.settings:
        method = method._replace(settings={"learning_rate": 0.02})
    tolerance = method.tolerance
    if batch_size == 1 and method.magnification > 1:
        tolerance = 1e-7  # One ulp in its gradients moves the reference itself by up to 1e-8.
    actual = iterates(method.build(N, batch_size), indices=indices)
    assert_close(actual, expected(method, indices), tolerance)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("adaspider", {"beta0": 0.3, "g0": 2.5}),
        ("adaspider", {"beta0": 4.0, "g0": 0.01}),
        ("adaspider", {"refresh_every": 4, "effective_samples": N}),
        ("adaspider", {"refresh_every": 1}),
        ("adaspider", {"max_drift": 0.2}),
        ("auto_spider", {"refresh_every": 12}),
        ("preconditioned_spider", {"refresh_every": 12}),
        ("spider", {"epsilon": 0.01, "smoothness": 0.5, "n0": 3}),
        ("spiderboost", {"learning_rate": schedule, "refresh_every": 5}),
        ("svrg", {"learning_rate": schedule, "refresh_every": 5}),
        ("adasvrg", {"learning_rate": schedule, "refresh_every": 5}),
        ("katyusha_xw", {"learning_rate": schedule, "refresh_every": 3}),
    ],
)
def test_settings_match_the_reference(name, settings):
    method = METHODS[name]._replace(settings=settings)
    assert_follows_reference(iterates(method.build()), method)


@pytest.mark.every_method
def test_the_tolerance_is_well_above_what_rounding_does_to_the_reference(method):
    """Otherwise a comparison with the reference may fail on another machine or version of JAX."""
    generator, exact = np.random.default_rng(0), expected(method)

    def rounded(x, rows=slice(None)):
        return gradient(x * (1 + np.finfo(float).eps * generator.normal(size=x.shape)), rows)

    for _ in range(10):
        assert_close(expected(method, gradient=rounded), exact, method.tolerance / 5)


@pytest.mark.heavy
def test_drift_brings_refreshes_forward():
    def refreshes(**settings):
        _, states = trajectory(oa.adaspider(N, BATCH, **settings))
        return int(np.sum(oa.needs_full_gradient(states)))

    assert refreshes(max_drift=0.2) > refreshes(max_drift=1e6) == refreshes() == 2


@pytest.mark.parametrize("estimator", [oa.spider_estimator, oa.svrg_estimator])
def test_random_refreshes_match_a_reference_given_the_same_coins(estimator):
    indices = draw_indices(60)
    first = estimator(N, BATCH, refresh_probability=0.3, key=jax.random.key(3))
    params, states = trajectory(optax.chain(first, optax.sgd(0.2)), indices=indices)
    coins = [True, *np.asarray(oa.needs_full_gradient(states))[:-1]]
    x, seen = START, []
    for is_refresh, rows in zip(coins, indices, strict=True):
        if is_refresh:
            point, anchor = x, gradient(x)
        v = gradient(x, rows) - gradient(point, rows) + anchor
        if estimator is oa.spider_estimator:
            point, anchor = x, v
        x = x - 0.2 * v
        seen.append(x)
    assert 5 < sum(coins) < 40
    assert_close(to_vector(params), seen)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("estimator", "steps"),
    [(oa.spider_estimator, references.spider_steps), (oa.svrg_estimator, references.svrg_steps)],
)
def test_an_estimator_makes_adam_variance_reduced(estimator, steps):
    adam = optax.adam(0.05)
    reference = drive(lambda *oracle: steps(*oracle, N // BATCH, lambda v, t: v), after=adam)
    assert_close(iterates(optax.chain(estimator(N, BATCH), adam)), reference)


def test_a_growing_estimate_does_not_raise_its_own_limit_on_drift():
    """The changes add up to the size of v at the refresh, but never to its size now."""
    tx, x = oa.spider_estimator(N, max_drift=1.0), np.zeros(1)
    state, due = tx.init(x), []
    for step in range(6):
        _, state = tx.update(np.full(1, 1.3**step), state, x)
        due.append(bool(oa.needs_full_gradient(state)))
    assert due == [False] * 5 + [True]


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["auto_spider", "preconditioned_spider"])
def test_momentum_is_damped_where_the_curvature_is_negative(name):
    def loss(x, rows):
        return jnp.mean(jnp.cos(rows[:, :2] * x[None]))

    def slope(x, rows=slice(None)):
        return -np.mean(X[rows, :2] * np.sin(X[rows, :2] * x), axis=0) / 2

    method, start = METHODS[name], np.array([0.05, -0.02])
    points, states = trajectory(method.build(), start, loss_fn=loss, data=X)
    assert np.min(states[1].step_control.curvature * states[1].step_control.step_size) < -0.05
    assert_close(points, expected(method, gradient=slope, x=start), 1e-8)


@pytest.mark.heavy
def test_the_pairs_enter_the_dense_metric_alike_whatever_the_buffer(monkeypatch):
    monkeypatch.setattr(constants, "BUFFERED_PAIRS", 2)
    method, indices = METHODS["preconditioned_spider"], draw_indices(45, 7)
    assert_close(iterates(method.build(N, 7), indices=indices), expected(method, indices), 1e-9)
