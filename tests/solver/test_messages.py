"""A failed fit says why, and what to try."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.problem import assert_close

import optax_adaspider as oa

_generator = np.random.default_rng(0)
X = _generator.normal(size=(256, 4))
Y = X @ [1, -2, 0.5, 0] + 0.5 * _generator.normal(size=256) + 3
DATA, ZEROS = (X, Y), np.zeros(4)
CAUSES = ("worse than its start", "No step", "rounding floor", "kink", "never moved")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
solve = functools.partial(oa.minimize, method=oa.auto_spider)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def causes(result):
    return [cause for cause in CAUSES if cause in result.message]


def test_a_fit_that_ends_worse_than_its_start_warns():
    def logistic(w, batch):
        return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))

    raw = X * [1, 10, 2e4, 1] + [0, 40, 5e4, 0], np.sign(Y - 3)
    with pytest.warns(RuntimeWarning, match="rose from 0.6931 to"):
        result = solve(logistic, ZEROS, raw, method=oa.adaspider)
    assert result.loss > 1 and causes(result) == ["worse than its start"]


def test_a_start_that_meets_tol():
    result = solve(squares, ZEROS, (1e-4 * X, 1e-4 * Y), tol=1e-6)
    assert result.converged and result.steps == 0 and causes(result) == ["No step"]


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [oa.auto_spider, functools.partial(oa.svrg, learning_rate=0.05)])
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-9), ("float64", 1e-18)])
def test_it_stops_at_the_rounding_floor(dtype, tol, method):
    problem = (squares, ZEROS.astype(dtype), (X.astype(dtype), Y.astype(dtype)))
    result = solve(*problem, method=method, tol=tol, max_passes=1000)
    assert result.stop_reason == "rounding_floor" and not result.converged and result.passes < 200
    assert causes(result) == ["rounding floor"] and dtype in result.message
    assert_close(result.params, np.linalg.lstsq(X, Y)[0], 100 * np.finfo(dtype).eps)
    assert solve(*problem, method=method, tol=0, max_passes=250).passes > 248


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("strength", [0.1, 0.3, 5.0])
def test_a_kink(strength, dtype):
    def lasso(w, batch):
        return squares(w, batch) + strength * jnp.abs(w).sum()

    data = X.astype(dtype), (Y - 3).astype(dtype)
    result = solve(lasso, (ZEROS + 0.1).astype(dtype), data)
    assert causes(result) == ["kink"] and "penalty" in result.message


@pytest.mark.heavy
def test_frozen_leaves_are_named():
    def loss(params, batch):
        return squares(params["w"], (batch[0], batch[1] - params["c"]))

    tx = optax.chain(oa.auto_spider(256, 16), optax.freeze({"w": False, "c": True, "idle": False}))
    result = solve(loss, {"w": ZEROS, "c": 0.0, "idle": 0.0}, DATA, method=tx)
    assert causes(result) == ["never moved"] and "only in params['c'], which" in result.message
    assert_close(result.params["w"], np.linalg.lstsq(X, Y)[0], 1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", [oa.adaspider, functools.partial(oa.svrg, learning_rate=1e-7)])
def test_a_fit_that_is_only_slow_is_given_no_other_cause(method, dtype):
    data = (X * [1, 0.1, 0.01, 10]).astype(dtype), Y.astype(dtype)
    result = solve(squares, ZEROS.astype(dtype), data, method=method)
    assert result.stop_reason == "max_passes" and causes(result) == []


def fit(w, data=DATA, **options):
    return oa.minimize(squares, w, data, max_passes=3, **options).params


def boxed(params, batch):
    return squares(params["w"], batch)


TEXT, FLAT = np.array(["id"] * 256), optax.flatten(oa.adaspider(256))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jax.jit(fit)(ZEROS), "minimize.*inside jit"),
        (lambda: jax.jit(lambda: fit(ZEROS))(), "minimize.*inside jit"),
        (lambda: jax.vmap(fit)(np.eye(4)), "minimize.*inside jit"),
        (lambda: jax.grad(lambda y: fit(ZEROS, (X, y)).sum())(Y), "minimize.*inside jit"),
        (lambda: fit(ZEROS, (X, Y, TEXT)), r"data\[2\] holds text"),
        (lambda: fit(ZEROS, [(X, Y, TEXT.astype(object))]), r"batch\[2\] holds text"),
        (lambda: oa.full_gradient(squares, ZEROS, [(X, Y, TEXT)]), r"batch\[2\] holds text"),
        (lambda: fit(ZEROS, method=optax.lookahead(optax.sgd(0.1), 5, 0.5)), "lookahead"),
        (lambda: oa.minimize(boxed, {"w": ZEROS}, DATA, method=FLAT), "flatten"),
    ],
)
def test_refusals_are_in_the_user_s_terms(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
