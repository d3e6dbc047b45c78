"""Long runs, `vmap`, and bad settings."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.loops import assert_follows_reference, make_step, scan_steps
from support.methods import METHODS
from support.problem import (
    BATCH,
    DATA,
    INDICES,
    START,
    N,
    assert_close,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa


@pytest.mark.heavy
def test_the_float32_accumulator_keeps_growing_for_1e8_steps():
    tx, steps = oa.scale_by_adaspider(10), 10**8
    update = jnp.full((), 0.7, jnp.float32)

    def run(update):
        return jax.lax.fori_loop(0, steps, lambda _, s: tx.update(update, s)[1], tx.init(update))

    optimised = {"xla_backend_optimization_level": 3}
    state = jax.jit(run, compiler_options=optimised)(update)
    assert state.accumulated_norm.dtype == jnp.float32
    np.testing.assert_allclose(state.accumulated_norm, 0.49 * steps, rtol=1e-4)


@pytest.mark.heavy
@pytest.mark.needs_refresh
def test_the_schedule_outlives_every_step_counter(method):
    """Counters at their largest value change neither the refreshes nor the iterates' health."""
    tx, params = method.build(), to_params(START)
    run = jax.jit(lambda *start: scan_steps(make_step(tx), *start, take(DATA, INDICES), DATA))
    old = jax.tree.map(lambda leaf: leaf[-1], run(params, tx.init(params)))
    saturated = set()

    def aged(path, leaf):
        if (name := getattr(path[-1], "name", "")) not in (
            "steps_taken",
            "num_averaged",
            "num_pairs",
        ):
            return leaf
        saturated.add(name)
        return jnp.full_like(leaf, 2**31 - 1 if leaf.dtype == jnp.int32 else 2**53)

    ancient = jax.tree.map_with_path(aged, old[1])
    # AdaSpider counts nothing but its sum of norms, which the test above saturates.
    expected = (
        [set()]
        if method.factory is oa.adaspider
        else [{"steps_taken"}, {"num_averaged", "num_pairs"}]
    )
    assert saturated in expected
    points, states = run(old[0], ancient)
    assert np.isfinite(to_vector(points)).all()
    assert 2 <= np.sum(oa.needs_full_gradient(states)) < len(INDICES)
    waits = optax.tree.get(states, "steps_until_refresh")
    assert waits.min() == 0 and waits.max() < N // BATCH


def test_more_samples_than_int32_holds():
    tx = oa.adaspider(10**12, 2)
    _, state = tx.update(jnp.ones(1), tx.init(jnp.ones(1)), jnp.ones(1))
    assert optax.tree.get(state, "steps_until_refresh") > 2**30
    np.testing.assert_allclose(optax.tree.get(state, "step_size"), 5e11**-0.5, rtol=1e-5)


@pytest.mark.heavy
@pytest.mark.parametrize("probability", [0.05, 0.5, 1.0])
def test_random_refreshes_are_independent_coin_flips(probability):
    def flips(seed):
        tx = oa.spider_estimator(N, refresh_probability=probability, key=jax.random.key(seed))

        def body(state, _):
            state = tx.update(0.0, state, 0.0)[1]
            return state, oa.needs_full_gradient(state)

        return jax.lax.scan(body, tx.init(0.0), length=40_000)[1]

    first, second = np.asarray(jax.jit(jax.vmap(flips))(jnp.arange(2)))
    assert first.mean() == pytest.approx(probability, abs=0.01)
    assert first[1:][first[:-1]].mean() == pytest.approx(probability, abs=0.02)
    assert np.mean(first & second) == pytest.approx(probability**2, abs=0.01)


def test_vmap_over_beta0_and_g0():
    def run(beta0, g0):
        tx, params = oa.adaspider(N, BATCH, beta0=beta0, g0=g0), to_params(START)
        return scan_steps(make_step(tx), params, tx.init(params), take(DATA, INDICES), DATA)[0]

    settings = np.array([[0.5, 3.0], [2.0, 0.1]])
    actual = to_vector(jax.jit(jax.vmap(run))(*settings.T))
    for (beta0, g0), points in zip(settings, actual, strict=True):
        method = METHODS["adaspider"]._replace(settings={"beta0": beta0, "g0": g0})
        assert_follows_reference(points, method)


def test_plain_gradients_give_adagrad_norm():
    tx, x = oa.adaspider(1), jnp.array([3.0, 4.0])
    updates, _ = tx.update(x, tx.init(x), x)
    assert_close(updates, -x / np.sqrt(26))


@pytest.mark.parametrize("bad", [0, -1, 2.5, float("nan")])
@pytest.mark.needs_refresh
def test_sizes_must_be_positive_integers(method, bad):
    with pytest.raises(ValueError, match="num_samples must be a positive integer"):
        method.build(bad, 1)
    with pytest.raises(ValueError, match="batch_size must be a positive integer"):
        method.build(10, bad)
    with pytest.raises(ValueError, match="refresh_every must be a positive integer"):
        method.partial(10, refresh_every=bad)


@pytest.mark.parametrize("bad", [0, -1.0, float("nan"), float("inf"), jnp.zeros(())])
@pytest.mark.parametrize(
    ("name", "setting"),
    [
        *[("adaspider", s) for s in ("beta0", "g0", "effective_samples", "max_drift")],
        ("adaspider", "refresh_probability"),
        *[("spider", s) for s in ("epsilon", "smoothness", "n0")],
        *[(name, "learning_rate") for name in ("spiderboost", "svrg", "adasvrg", "katyusha_xw")],
    ],
)
def test_settings_must_be_positive(name, setting, bad):
    with pytest.raises(ValueError, match=f"{setting} must be positive"):
        METHODS[name].partial(10, **{setting: bad})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"refresh_probability": 1.5}, "at most 1"),
        ({"refresh_probability": 0.5, "refresh_every": 3}, "not both"),
        ({"key": jax.random.key(0)}, "give refresh_probability"),
        ({"beta0": "1"}, "beta0 must be one positive number"),
    ],
)
def test_contradictory_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        oa.adaspider(10, **settings)


def test_params_are_required_and_must_be_floating(method):
    tx, params = method.build(), to_params(START)
    with pytest.raises(ValueError, match=r"params is None.*tx.update\(grads, state, params\)"):
        tx.update(params, tx.init(params))
    with pytest.raises(TypeError, match=r"params\['w'\] is int"):
        tx.init({"w": jnp.arange(3)})


def test_c_init_sets_the_variance_of_uniform_weights():
    weights = oa.c_init_uniform(0.03)(jax.random.key(0), (400, 300))
    assert float(weights.var()) == pytest.approx(0.03 / 400, rel=0.02)
    assert float(jnp.abs(weights).max()) == pytest.approx((3 * 0.03 / 400) ** 0.5, rel=1e-3)
