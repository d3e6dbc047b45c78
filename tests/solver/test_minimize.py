import functools
import os
import pickle
import signal
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import references
from support.loops import expected
from support.problem import (
    BATCH,
    DATA,
    START,
    N,
    X,
    Y,
    assert_close,
    gradient,
    loss_fn,
    to_params,
    to_vector,
)

import optax_adaspider as oa

PARAMS = to_params(START)
solve = functools.partial(oa.minimize, loss_fn, PARAMS, DATA, batch_size=BATCH, tol=0)


def batches_seen(**options):
    """The rows of each step of SGD, which has no refresh to skip a batch."""
    seen = []

    def loss(x, rows):
        if len(rows) == options["batch_size"]:
            jax.debug.callback(lambda rows: seen.append(np.array(rows)), rows, ordered=True)
        return (x - 1) ** 2

    options = {"method": optax.sgd(1e-3), "check_inputs": False, "tol": 0, **options}
    oa.minimize(loss, 0.0, np.arange(N), **options)
    jax.effects_barrier()
    return np.array(seen)


@functools.cache
def default_batches(reshuffle):
    return batches_seen(batch_size=BATCH, max_passes=9, reshuffle=reshuffle)


@pytest.mark.parametrize("reshuffle", [False, True])
def test_iterates_match_the_reference(method, reshuffle):
    result = solve(method=method.partial, max_passes=9, reshuffle=reshuffle)
    if method.reference.__module__ != references.__name__:  # It is handed the exact loss.
        value = {"value": lambda x: float(loss_fn(to_params(x), DATA))}
        method = method._replace(settings=value)
    points = np.array([START, *expected(method, default_batches(reshuffle))])
    assert_close(to_vector(result.params), points[result.steps], method.tolerance)
    norms = [np.linalg.norm(gradient(x)) for x in points[result.history.steps]]
    assert_close(result.history.gradient_norm, norms, method.tolerance)
    assert_close(result.loss, loss_fn(result.params, DATA))


@pytest.mark.heavy
def test_sampling_is_uniform_with_replacement_or_reshuffled():
    sampled = batches_seen(batch_size=48, max_passes=100).ravel()
    counts = np.bincount(sampled, minlength=N)
    assert 50 < np.sum((counts - 100) ** 2 / 100) < 150  # χ² with 95 degrees of freedom.
    assert len(set(sampled[:N])) < N
    first, second = batches_seen(batch_size=20, max_passes=2.1, reshuffle=True).reshape(2, -1)
    assert set(first) == set(second) == set(range(N))
    assert list(first) != list(second)


def test_passes_follow_their_definition():
    history = solve(max_passes=8).history
    epoch = 1 + 5 * 2 * BATCH / N
    # The last epoch is cut short, to leave one pass for measuring its end.
    assert_close(history.passes, [1, 1 + epoch, 1 + 2 * epoch, 8])
    assert history.steps.tolist() == [0, 6, 12, 15]
    assert np.all(np.diff(history["step_size"]) < 0)
    assert solve(method=optax.sgd(0.1), max_passes=2.5).history.passes.tolist() == [0, 1, 2, 2.5]


@pytest.mark.heavy
def test_it_stops_at_the_first_small_true_gradient():
    result = solve(tol=1e-2)
    assert result.converged and result.stop_reason == "converged"
    assert np.linalg.norm(gradient(to_vector(result.params))) <= 1e-2
    assert result.history.gradient_norm[-2] > 1e-2
    assert solve(tol=10.0).steps == solve(max_passes=1).steps == 0
    assert not solve(max_passes=5).converged


def test_the_defaults_converge():
    assert oa.minimize(loss_fn, PARAMS, DATA, tol=1e-4).converged


@pytest.mark.heavy
def test_the_key_decides_the_run():
    def final(key):
        return to_vector(solve(key=key, max_passes=5).params).tolist()

    assert final(3) == final(jax.random.key(3)) == final(jax.random.PRNGKey(3)) != final(4)
    assert final(None) == final(0)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [oa.adaspider, oa.auto_spider, optax.adam(0.1)])
def test_a_second_call_compiles_nothing(method, compilations):
    def fresh_loss(params, batch):
        return loss_fn(params, batch)

    other = to_params(-START)
    oa.minimize(fresh_loss, PARAMS, DATA, method=method, max_passes=5)
    assert compilations
    jax.random.key(0)  # JAX compiles for its first key, whichever test makes it.
    compilations.clear()
    oa.minimize(fresh_loss, other, (X[::-1], Y), method=method, max_passes=9, tol=1e-3, key=1)
    assert not compilations


@pytest.mark.heavy
def test_a_sweep_of_learning_rates_compiles_once(compilations):
    slow = solve(method=functools.partial(oa.svrg, learning_rate=0.01), max_passes=5)
    compilations.clear()
    fast = solve(method=functools.partial(oa.svrg, learning_rate=0.3), max_passes=5)
    assert not compilations
    assert fast.loss < slow.loss
    assert set(fast.history.step_size) == {0.3}


@pytest.mark.parametrize("method", [oa.adaspider, oa.auto_spider, optax.adam(0.1)])
@pytest.mark.parametrize("first_budget", [1, 3.7, 5.5])
def test_resuming_equals_not_stopping(method, first_budget):
    options = {"method": method, "random_iterate": True}
    stopped = pickle.loads(pickle.dumps(solve(max_passes=first_budget, key=7, **options)))
    resumed, whole = (
        solve(max_passes=12, resume=stopped, **options),
        solve(max_passes=12, key=7, **options),
    )
    for part in ("params", "state", "random_iterate"):
        chex.assert_trees_all_equal(getattr(resumed, part), getattr(whole, part))
    np.testing.assert_equal(vars(resumed.history), vars(whole.history))


@pytest.mark.slow
def test_the_random_iterate_is_uniform_over_all_but_the_last():
    def loss(x, batch):
        return -x + 0 * batch.mean()

    # With a gradient of −1 and a rate of 1, each iterate is its own step number.
    tx = oa.spiderboost(4, learning_rate=1.0)
    options = {"method": tx, "max_passes": 6, "random_iterate": True, "check_inputs": False}
    results = [oa.minimize(loss, 0.0, np.zeros(4), key=seed, **options) for seed in range(400)]
    assert {result.steps for result in results} == {8}
    counts = np.bincount([int(result.random_iterate) for result in results])
    assert len(counts) == 8
    assert np.sum((counts - 50) ** 2 / 50) < 24.3  # χ² with 7 degrees of freedom, p = 0.001.
    assert solve(max_passes=3).random_iterate is None


def test_the_callback_sees_each_measurement_and_can_stop():
    seen = []
    result = solve(callback=lambda so_far: seen.append(so_far.passes) or len(seen) == 3)
    assert result.stop_reason == "callback"
    assert seen == result.history.passes.tolist()


@pytest.mark.heavy
def test_ctrl_c_keeps_the_last_result_and_resumes():
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    slow = functools.partial(solve, method=functools.partial(oa.svrg, learning_rate=1e-6))
    try:
        with pytest.warns(RuntimeWarning, match="Interrupted"):
            result = slow(max_passes=1e5, callback=lambda r: r.steps == 6 and timer.start())
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous_handler)
    assert result.stop_reason == "interrupted"
    assert_close(result.gradient_norm, np.linalg.norm(gradient(to_vector(result.params))))
    budget = result.passes + 5
    resumed, whole = slow(max_passes=budget, resume=result), slow(max_passes=budget)
    chex.assert_trees_all_equal(resumed.params, whole.params)


@pytest.mark.heavy
def test_divergence_keeps_the_last_finite_point():
    def loss(x, batch):
        return jnp.mean((x - batch) ** 2)

    with pytest.warns(RuntimeWarning, match="non-finite"):
        result = oa.minimize(loss, 5.0, Y, method=functools.partial(oa.svrg, learning_rate=1.5))
    assert result.stop_reason == "non_finite" and not result.converged and result.steps > 0
    assert np.isfinite(result.history.loss).all()
    assert result.loss == pytest.approx(float(loss(result.params, Y)))


def test_a_tiny_float32_gradient_is_not_mistaken_for_zero():
    result = oa.minimize(lambda x, _: 1e-25 * x, jnp.float32(1), Y, tol=0, max_passes=1)
    assert result.gradient_norm == pytest.approx(1e-25, rel=1e-5, abs=0)


def test_the_progress_bar_is_for_those_who_watch(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    solve(max_passes=8)
    assert capsys.readouterr().err == ""
    solve(max_passes=8, progress=True)
    assert "8/8 passes" in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    solve(max_passes=8)
    assert "gradient_norm" in capsys.readouterr().err


@pytest.mark.heavy
def test_ready_transformations():
    ready = oa.minimize(loss_fn, PARAMS, DATA, method=oa.adaspider(N, BATCH), max_passes=8)
    chex.assert_trees_all_equal(ready.params, solve(max_passes=8).params)


@pytest.mark.heavy
@pytest.mark.parametrize("reshuffle", [False, True])
def test_a_batch_of_n_is_the_whole_data_set(reshuffle):
    assert solve(method=optax.lbfgs(), batch_size=N, reshuffle=reshuffle, tol=1e-8).converged
    step = solve(method=optax.sgd(1.0), batch_size=N, reshuffle=reshuffle, max_passes=1)
    assert_close(to_vector(step.params), START - gradient(START))


def test_results_in_a_callback_share_one_log_and_keep_their_own_history():
    seen = []
    result = solve(max_passes=20, callback=seen.append)
    assert type(result.measurements) is tuple
    for count, so_far in enumerate(seen, 1):
        assert so_far.measurements == result.measurements[:count]
        assert pickle.loads(pickle.dumps(so_far)).measurements == result.measurements[:count]
    assert len({sys.getsizeof(so_far.measurements) for so_far in seen}) == 1


@pytest.mark.heavy
def test_keys_in_args_change_at_each_step_but_not_between_the_two_points():
    draws = []

    def loss(params, batch, key):
        if len(batch[1]) == BATCH:
            jax.debug.callback(lambda u: draws.append(float(u)), jax.random.uniform(key))
        return loss_fn(params, batch), 0.0

    options = {"batch_size": BATCH, "max_passes": 6.5, "check_inputs": False, "has_aux": True}
    oa.minimize(loss, PARAMS, DATA, args=(jax.random.key(0),), **options)
    jax.effects_barrier()
    assert np.unique(draws, return_counts=True)[1].tolist() == [2] * 10


def squares(params, batch):
    return (batch[0] @ params["w"] - batch[1]) ** 2


def dropped(params, batch, key=jax.random.key(0)):  # noqa: B008
    keep = jax.random.bernoulli(key, 0.8, batch[0].shape)
    return squares(params, (batch[0] * keep, batch[1]))


@pytest.mark.heavy
@pytest.mark.parametrize(
    "summed",
    [
        lambda p, b: jnp.sum(squares(p, b)),
        lambda p, b: jnp.sum(squares(p, b)) / N + 100 + jnp.sum(p["w"] ** 2),
        lambda p, b: jnp.sum(b[0] @ (p["w"] - PARAMS["w"])),
        lambda p, b: jnp.sum(dropped(p, b)),
    ],
    ids=["plain", "beside a large penalty", "zero at the start", "with dropout"],
)
def test_a_summed_loss_is_reported(summed):
    with pytest.raises(ValueError, match=r"sums over the batch.*jnp.mean"):
        oa.minimize(summed, PARAMS, DATA)


@pytest.mark.slow
def test_a_mean_loss_with_dropout_is_never_reported():
    def loss(params, batch, key):
        return jnp.mean(dropped(params, batch, key))

    for seed in range(300):
        assert oa.minimize(loss, PARAMS, DATA, args=(jax.random.key(seed),), max_passes=1).loss > 0


def poisoned(value):
    features = X.copy()
    features[17, 2] = value
    return features, Y


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": poisoned(np.nan)}, r"data\[0\] has a NaN or infinite value in row 17"),
        ({"data": poisoned(np.inf)}, "row 17"),
        ({"data": (X[:0], Y[:0])}, "data is empty"),
        ({"data": (X, Y[1:])}, "unequal lengths"),
        ({"loss_fn": squares}, "must return a scalar"),
        ({"params": to_params(START * np.nan)}, "not finite at the start"),
        ({"params": None}, "params is None"),
        ({"params": {}}, "holds no array"),
        ({"batch_size": 0}, "batch_size must be a positive integer"),
        ({"max_passes": 0}, "max_passes must be at least 1"),
        ({"tol": -1.0}, "tol must be zero or positive"),
        ({"args": 0.1}, "args must be a tuple"),
        ({"method": "adaspider"}, "method must be a factory"),
        ({"method": optax.adam}, "ready-made"),
        ({"method": oa.svrg}, "learning_rate"),
        ({"method": functools.partial(oa.adaspider, g0=-1.0)}, "g0 must be positive"),
        ({"method": oa.adaspider(N + 1)}, "num_samples is 97, but the data has 96"),
        ({"method": oa.adaspider(N), "batch_size": 8}, "8 in this call and 1 in the transf"),
        ({"method": optax.chain(optax.clip(1.0), oa.adaspider(N))}, "before the estimator"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        oa.minimize(**{"loss_fn": loss_fn, "params": PARAMS, "data": DATA, **arguments})


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": oa.auto_spider}, "state of another method"),
        ({"batch_size": 8}, "16 in the resumed run"),
        ({"key": 5}, "seed is"),
        ({"reshuffle": True}, "reshuffle is"),
        ({"random_iterate": True}, "from the first call on"),
    ],
)
def test_resuming_with_other_settings_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(resume=solve(max_passes=4), **arguments)
