"""How a penalty's settings meet the params, and how `minimize` meets a penalty."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.problem import BATCH, DATA, START, N, assert_close, loss_fn, to_params, to_vector

import optax_adaspider as oa
from optax_adaspider.penalties import Penalty, box, group_lasso, l1, projection

PARAMS = {"layer": {"kernel": np.array([[3.0, -4.0], [0.3, 0.4]]), "bias": np.ones(2)}, "gain": 2.0}
fit = functools.partial(oa.minimize, loss_fn, to_params(START), DATA, batch_size=BATCH)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("penalty", "value", "kernel"),
    [
        (l1(1), 11.7, [[2, -3], [0, 0]]),
        (l1({"layer": 0.5, "gain": 0}), 4.85, [[2.5, -3.5], [0, 0]]),
        (l1({"layer": {"kernel": [0, 1], "bias": 0}, "gain": 0}), 4.4, [[3, -3], [0.3, 0]]),
        (group_lasso({"layer": {"kernel": 1, "bias": 0}, "gain": 1}), 7.5, [[2.4, -3.2], [0, 0]]),
        (
            group_lasso({"layer": {"kernel": [5, 0], "bias": 0}, "gain": 0}, 1),
            25,
            [[0, 0], [0.3, 0.4]],
        ),
        (box(-1, {"layer": np.array([0.1, 9]), "gain": None}), np.inf, [[0.1, -1], [0.1, 0.4]]),
        (box(-4, 3), 0, [[3, -4], [0.3, 0.4]]),
    ],
)
def test_settings_spread_over_the_params(penalty, value, kernel):
    penalty.check(PARAMS)
    np.testing.assert_allclose(penalty.value(PARAMS), value)
    moved = penalty.prox(PARAMS, 1.0)
    assert_close(moved["layer"]["kernel"], kernel)
    gradient = jax.tree.map(np.cos, PARAMS)
    exact, plain = (
        f(penalty, PARAMS, gradient, 0.7) for f in (type(penalty).mapping, Penalty.mapping)
    )
    jax.tree.map(assert_close, exact, plain)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: l1({"layer": 1, "gain": -1}), "strength['gain'] must be finite and not negative"),
        (lambda: l1({"layer": np.nan, "gain": 1}), "strength['layer'] must hold real numbers"),
        (lambda: l1({"layer": 1}), "no entry for params['gain']"),
        (lambda: l1({"layer": 1, "gain": 1, "gian": 0}), "strength['gian'] matches nothing"),
        (lambda: l1({"layer": 1, "gain": {"a": 1}}), "params['gain'] is one array"),
        (lambda: l1({"layer": np.ones(3), "gain": 1}), "broadcast to params['layer']['bias']"),
        (lambda: box(1, 0), "crossed"),
        (lambda: box(1, {"layer": 2, "gain": 0}), "bounds on params['gain'] are crossed"),
        (lambda: group_lasso(1, axis=1), "params['layer']['bias'] has shape (2,), and so no axes"),
        (
            lambda: group_lasso({"layer": {"kernel": np.eye(2), "bias": 0}, "gain": 0}),
            "differs within a group of params['layer']['kernel']",
        ),
        (lambda: projection(lambda x: x["layer"]), "turns params['gain'] from () into absent"),
        (lambda: Penalty(lambda x: x["layer"]["bias"], lambda x, _: x), "must be a scalar"),
    ],
)
def test_a_penalty_that_does_not_fit_names_the_leaf(make, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        oa.adaspider(N, penalty=make()).init(PARAMS)
    with pytest.raises(ValueError, match=re.escape(words)):
        oa.minimize(lambda p, b: p["gain"] ** 2 * b.mean(), PARAMS, np.ones(4), penalty=make())


def test_bad_traced_settings_show_as_nan():
    assert np.isnan(jax.jit(lambda s: l1(s).prox(np.ones(2), 1.0))(-1.0)).all()
    assert np.isnan(jax.jit(lambda s: box(s, 0).prox(np.ones(2), 1.0))(1.0)).all()


@pytest.mark.heavy
def test_minimize_finds_the_penalty_wherever_it_was_given():
    right = fit(penalty=l1(0.05), max_passes=300)
    assert right.converged and (to_vector(right.params) == 0).any()
    for options in [
        {"method": functools.partial(oa.adaspider, penalty=l1(0.05))},
        {"method": optax.apply_if_finite(oa.adaspider(N, BATCH, penalty=l1(0.05)), 3)},
        {"method": oa.adaspider(N, BATCH, penalty=l1(0.05)), "penalty": l1(0.05)},
        {"method": lambda n, b, penalty: oa.adaspider(n, b, penalty=penalty), "penalty": l1(0.05)},
    ]:
        assert_close(fit(max_passes=300, **options).history.loss, right.history.loss)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": optax.adam(0.1)}, ValueError, "built with no penalty"),
        ({"method": oa.adaspider(N, BATCH)}, ValueError, "built with no penalty"),
        (
            {"method": lambda n, b, **ignored: oa.adaspider(n, b)},
            ValueError,
            "built with no penalty",
        ),
        ({"method": functools.partial(oa.adaspider, penalty=l1(2))}, ValueError, "another penalty"),
        ({"method": lambda n, b: oa.adaspider(n, b)}, TypeError, "no such keyword"),
        ({"penalty": optax.projections.projection_simplex}, TypeError, "penalties.projection"),
    ],
)
def test_a_penalty_is_never_dropped(options, error, words):
    with pytest.raises(error, match=words):
        fit(**{"penalty": l1(1), **options})


@pytest.mark.slow
def test_a_new_strength_compiles_nothing_and_a_changed_closure_is_seen(compilations):
    fit(penalty=l1(1))
    compilations.clear()
    assert not to_vector(fit(penalty=l1(2)).params).any()
    assert not compilations

    limits = [0.01]
    penalty = projection(lambda x: jax.tree.map(lambda leaf: jnp.clip(leaf, max=limits[0]), x))
    for limits[0] in (0.01, 0.02):
        assert to_vector(fit(penalty=penalty).params).max() == limits[0]


def test_the_start_is_projected_and_a_run_resumes():
    options = {"penalty": box(0, 0.1), "tol": 0}
    first = fit(max_passes=1, **options)
    assert_close(to_vector(first.params), np.clip(START, 0, 0.1), 0)
    resumed = fit(max_passes=9, resume=fit(max_passes=3, **options), **options)
    assert_close(to_vector(resumed.params), to_vector(fit(max_passes=9, **options).params), 0)


def test_large_params_and_gradients_do_not_hide_the_mapping():
    """x − prox(x − v) would be zero by rounding in the first case, and tiny in the second."""
    x, v = np.float32([1e6]), np.float32([1e-3])
    assert_close(l1(1e-2).mapping(x, v), 1.1e-2, 1e-8)
    assert_close(projection(lambda x: jnp.maximum(x, 0)).mapping(x, v), 1e-3, 1e-8)
    assert_close(box(0).mapping(np.array([1e-8]), np.array([5.0])), 5)


WRAPPERS = {
    "chain": lambda tx: optax.chain(tx, optax.identity()),
    "jit": lambda tx: optax.GradientTransformationExtraArgs(jax.jit(tx.init), tx.update),
    "checkpoint": lambda tx: tx._replace(init=jax.checkpoint(tx.init)),
    "stored state": lambda tx: tx._replace(init=lambda _, s=tx.init(to_params(START)): s),  # noqa: B008
}


@pytest.mark.heavy
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("make", [functools.partial(oa.adaspider, N, 8), oa.newton])
def test_a_ready_method_s_penalty_is_found_however_it_is_wrapped(make, wrapper):
    start, method = to_params(START), WRAPPERS[wrapper](make(penalty=l1(0.05)))
    method.init(start)  # JAX may now take its trace from a cache.
    for _ in range(2):
        loss = oa.minimize(loss_fn, start, DATA, method=method, max_passes=1, tol=0).loss
        assert_close(loss, loss_fn(start, DATA) + 0.05 * np.abs(START).sum(), 1e-12)


@pytest.mark.skipif("jax_remat3" not in jax.config.values, reason="this JAX has only one remat")
def test_a_ready_method_s_penalty_is_found_under_the_next_remat():
    rows, method = np.linspace(0, 2, 64), oa.svrg(64, 8, learning_rate=0.25, penalty=l1(1.0))
    was_on = jax.config.values["jax_remat3"]
    jax.config.update("jax_remat3", True)
    try:
        result = oa.minimize(lambda w, b: jnp.mean((w - b) ** 2), 0.0, rows, method=method)
    finally:
        jax.config.update("jax_remat3", was_on)
    assert result.converged
    assert_close([result.params, result.loss], [0.5, np.mean((0.5 - rows) ** 2) + 0.5], 1e-5)


def test_an_injected_strength_is_the_one_that_is_reported():
    def lasso(strength):
        return oa.adaspider(N, BATCH, penalty=l1(strength))

    found = fit(method=optax.inject_hyperparams(lasso)(0.05), max_passes=1, tol=0)
    assert_close(found.loss, loss_fn(to_params(START), DATA) + 0.05 * np.abs(START).sum())
