"""Large tables use all the cores of a CPU, and give the same numbers on any count of them."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import threadpoolctl

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core import threads
from optax_adaspider._core.compile import QUICK_BUILD, filtered_jit
from optax_adaspider.data import placement
from optax_adaspider.gradients import parallel

GENERATOR = np.random.default_rng(0)
FEATURES, TARGETS = GENERATOR.normal(size=(1003, 4)), GENERATOR.normal(size=1003)
START = np.array([1.0, -2.0, 0.5, 3.0])
RESIDUALS = FEATURES @ START - TARGETS
GRADIENT = 2 * FEATURES.T @ RESIDUALS / 1003


def loss_fn(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


@pytest.fixture
def shares(monkeypatch):
    """Makes small data count as large. The list gains what the threads computed."""
    computed = []

    def recorded(function, items):
        computed.extend(results := threads.map_on_cores(function, items))
        return results

    monkeypatch.setattr(parallel, "_SEGMENT_BYTES", 1)
    monkeypatch.setattr(parallel, "map_on_cores", recorded)
    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    return computed


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("chunk_size", [17, 50, 400])
def test_the_segments_add_up_to_the_mean(shares, form, chunk_size):
    data = form(FEATURES), TARGETS
    loss, gradient = oa.full_value_and_gradient(loss_fn, START, data, chunk_size=chunk_size)
    assert len(shares) > 1 and all(share is not None for share in shares)
    np.testing.assert_allclose([loss, *gradient], [np.mean(RESIDUALS**2), *GRADIENT], rtol=1e-12)


@pytest.mark.heavy
def test_the_result_does_not_depend_on_the_number_of_cores(shares, monkeypatch):
    def on(cores):
        monkeypatch.setattr(threads, "available_cores", lambda: cores)
        options = {"chunk_size": 50, "max_passes": 9, "tol": 0}
        return oa.minimize(loss_fn, START, (FEATURES, TARGETS), **options).params.tobytes()

    assert len({on(1), on(2), on(5), on(5)}) == 1
    assert shares


@pytest.mark.heavy
def test_by_default_only_a_mean_is_cut_to_fit_the_cache(shares, monkeypatch):
    monkeypatch.setattr(parallel, "_CACHE_BYTES", 4000)

    def first_loss(loss):
        return oa.minimize(
            loss, START, (FEATURES, TARGETS), batch_size=len(TARGETS), max_passes=1, tol=0
        ).loss

    assert first_loss(lambda *each: jnp.log(loss_fn(*each))) == pytest.approx(
        np.log(np.mean(RESIDUALS**2)), rel=1e-12
    )
    assert shares == []
    assert first_loss(loss_fn) == pytest.approx(np.mean(RESIDUALS**2), rel=1e-12)
    assert len(shares) == 8


def test_a_weighted_mean(shares):
    weights = np.arange(1003.0) * (np.arange(1003) > 120)

    def weighted(w, batch):
        return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])

    data, options = (FEATURES, TARGETS, weights), {"weight_fn": lambda batch: batch[2].sum()}
    gradient = oa.full_gradient(weighted, START, data, chunk_size=50, **options)
    np.testing.assert_allclose(gradient, 2 * FEATURES.T @ (weights * RESIDUALS) / weights.sum())
    assert shares


def test_a_changed_closure_is_seen(shares):
    factor = [1.0]

    def scaled(w, batch):
        return factor[0] * loss_fn(w, batch)

    for factor[0] in (1.0, 3.0):
        gradient = oa.full_gradient(scaled, START, (FEATURES, TARGETS), chunk_size=50)
        np.testing.assert_allclose(gradient, factor[0] * GRADIENT)


def _with_slope(slope):
    """The identity, with a derivative rule that reads `slope[0]`."""
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (slope[0] * cotangent,))
    return identity


@pytest.mark.heavy
@pytest.mark.parametrize("change", ["rule", "jitted rule", "rule in a loop", "stop_gradient"])
def test_a_change_in_the_derivative_alone_is_seen(shares, change):
    slope = [1.0]
    rule, jitted = _with_slope(slope), {each: jax.jit(_with_slope([each])) for each in (1.0, 0.0)}
    identity = {
        "rule": rule,
        "jitted rule": lambda w: jitted[slope[0]](w),
        "rule in a loop": lambda w: jax.lax.fori_loop(0, 1, lambda _, x: rule(x), w),
        "stop_gradient": lambda w: w if slope[0] else jax.lax.stop_gradient(w),
    }[change]

    def loss(w, batch):
        return loss_fn(identity(w), batch)

    for slope[0] in (1.0, 0.0, 1.0):
        gradient = oa.full_gradient(loss, START, (FEATURES, TARGETS), chunk_size=50)
        np.testing.assert_allclose(gradient, slope[0] * GRADIENT)
    assert shares


def test_an_unchanged_loss_is_not_compiled_again(shares, compilations):
    def loss(w, batch):
        return jnp.mean(jax.nn.softplus(batch[0] @ w))

    first = oa.full_gradient(loss, START, (FEATURES, TARGETS), chunk_size=50)
    compilations.clear()
    again = oa.full_gradient(loss, START, (FEATURES, TARGETS), chunk_size=50)
    np.testing.assert_array_equal(again, first)
    assert shares and not compilations


@pytest.mark.parametrize(
    "context", [lambda: enable_x64(False), lambda: jax.numpy_rank_promotion("allow")]
)
def test_the_loss_is_traced_only_in_the_callers_thread(shares, context):
    tracers = set()

    def watched(w, batch):
        tracers.add(threading.current_thread())
        return loss_fn(w, batch)

    with context():
        gradient = oa.full_gradient(watched, START, (FEATURES, TARGETS), chunk_size=50)
    np.testing.assert_allclose(gradient, GRADIENT, rtol=1e-5)
    assert shares and tracers == {threading.current_thread()}


@pytest.mark.heavy
def test_a_loss_that_factorises_or_is_transformed_keeps_the_plain_loop(shares):
    def factorising(w, batch):
        return loss_fn(w, batch) * jnp.linalg.cholesky(jnp.eye(2) + 0 * w[0])[0, 0]

    def gradient_of(loss):
        return oa.full_gradient(loss, START, (FEATURES, TARGETS), chunk_size=50)

    np.testing.assert_allclose(gradient_of(factorising), GRADIENT)
    np.testing.assert_allclose(jax.jit(lambda: gradient_of(loss_fn))(), GRADIENT)
    by_factor = jax.jacfwd(lambda factor: gradient_of(lambda *each: factor * loss_fn(*each)))
    np.testing.assert_allclose(by_factor(2.0), GRADIENT)
    assert shares == []


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-2], np.s_[:, 1], np.s_[:, ::3]])
@pytest.mark.parametrize("uses_x64", [True, False])
def test_a_large_array_is_copied_to_the_device_unchanged(monkeypatch, view, uses_x64):
    monkeypatch.setattr(placement, "_LARGE_BYTES", 1000)
    monkeypatch.setattr(placement, "_BLOCK_BYTES", 300)
    array = np.asfortranarray(FEATURES)[view]
    with enable_x64(uses_x64):
        expected, placed = jnp.array(array.copy()), placement.on_device(array)
    array[:] = 0
    np.testing.assert_array_equal(placed, expected, strict=True)


def test_an_unknown_compiler_option_is_left_out_in_silence(recwarn):
    double = filtered_jit(lambda x: 2 * x, {**QUICK_BUILD, "xla_no_such_option": True})
    assert double(3.0) == 6
    assert not recwarn


def test_the_blas_limit_is_lifted_by_the_last_to_leave():
    def counts():
        return {each["num_threads"] for each in threads._blas_controller().info()}

    counts()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = threads.single_threaded_blas(), threads.single_threaded_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}


@pytest.mark.heavy
def test_the_threads_do_not_run_code_that_was_compiled_in_another_context(shares):
    def noisy(w, batch, key):
        return jnp.mean(batch[0] @ w * jax.random.normal(key, batch[1].shape))

    def gradient():
        return oa.full_gradient(noisy, START, (FEATURES, TARGETS), jax.random.key(0), chunk_size=50)

    first = gradient()
    with jax.threefry_partitionable(False):
        second = gradient()
    assert not np.allclose(first, second)
    assert shares[0] is not None and shares[-1] is None
