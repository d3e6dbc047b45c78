"""Penalised fits end where scikit-learn's and SciPy's do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, LogisticRegression
from support.problem import assert_close

import optax_adaspider as oa
from optax_adaspider import penalties

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RAW, PROGRESS = load_diabetes(return_X_y=True, scaled=False)
SCALED, Y = (RAW - RAW.mean(0)) / RAW.std(0), (PROGRESS - PROGRESS.mean()) / PROGRESS.std()
START = {"w": np.zeros(10), "bias": 0.0}
self_tuning = pytest.mark.parametrize("factory", [oa.auto_spider, oa.preconditioned_spider])
fit = functools.partial(oa.minimize, tol=1e-9, max_passes=400)


def squares(params, batch, ridge=0.0):
    errors = batch[0] @ params["w"] + params["bias"] - batch[1]
    return jnp.mean(errors**2) / 2 + ridge / 2 * jnp.sum(params["w"] ** 2)


def assert_same_model(result, model):
    assert result.converged
    assert_close(result.params["w"], model.coef_.ravel(), 1e-5)
    assert_close(result.params["bias"], np.squeeze(model.intercept_), 1e-5)
    np.testing.assert_array_equal(result.params["w"] == 0, model.coef_.ravel() == 0)
    assert 0 < np.count_nonzero(model.coef_) < 10


@pytest.mark.parametrize(
    ("factory", "data", "alpha"),
    [(oa.auto_spider, (SCALED, Y), 0.05), (oa.preconditioned_spider, (RAW, PROGRESS), 20.0)],
)
def test_lasso_and_elastic_net(factory, data, alpha):
    for share in (1.0, 0.5):
        model = ElasticNet(alpha, l1_ratio=share, tol=1e-14, max_iter=10**6).fit(*data)
        penalty = penalties.l1({"w": alpha * share, "bias": 0})
        ridge = alpha * (1 - share)
        result = fit(squares, START, data, method=factory, penalty=penalty, args=(ridge,))
        assert_same_model(result, model)
        whole = squares(result.params, data, ridge) + alpha * share * np.abs(model.coef_).sum()
        assert_close(result.loss, whole, 1e-6)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@self_tuning
def test_l1_logistic_regression(factory):
    def loss(params, batch):
        return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ params["w"] + params["bias"])))

    data = SCALED, np.sign(Y)
    options = {"solver": "saga", "tol": 1e-12, "max_iter": 10**5, "random_state": 0}
    model = LogisticRegression(C=1 / (0.02 * len(Y)), l1_ratio=1, **options).fit(*data)
    penalty = penalties.l1({"w": 0.02, "bias": 0})
    assert_same_model(fit(loss, START, data, method=factory, penalty=penalty), model)


def plain_squares(w, batch):
    return jnp.mean((batch[0] @ w.ravel() - batch[1]) ** 2) / 2


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("factory", "data"),
    [(oa.auto_spider, (SCALED, Y)), (oa.preconditioned_spider, (RAW, PROGRESS))],
)
def test_non_negative_and_bounded_least_squares(factory, data):
    for bounds, right in [
        ((0, np.inf), scipy.optimize.nnls(*data)[0]),
        ((-0.1, 0.25), scipy.optimize.lsq_linear(*data, (-0.1, 0.25), "bvls", tol=1e-14).x),
    ]:
        result = fit(
            plain_squares, -np.ones(10), data, method=factory, penalty=penalties.box(*bounds)
        )
        assert result.converged
        assert_close(result.params, right, 1e-7)
        np.testing.assert_array_equal(
            np.isin(result.params, bounds), np.isclose(right[:, None], bounds, atol=1e-12).any(1)
        )


@pytest.mark.heavy
@pytest.mark.slow_after_first
@self_tuning
@pytest.mark.parametrize("shape", ["ball", "simplex"])
def test_projections(factory, shape):
    if shape == "ball":
        project = functools.partial(optax.projections.projection_l2_ball, scale=0.3)
        limits = {"constraints": {"type": "ineq", "fun": lambda w: 0.09 - w @ w}}
    else:
        project = optax.projections.projection_simplex
        limits = {
            "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
            "bounds": [(0, 1)] * 10,
        }
    data, start = (SCALED * np.logspace(-0.5, 0.5, 10), Y), np.full(10, 0.1)
    objective = jax.jit(jax.value_and_grad(lambda w: plain_squares(w, data)))
    right = scipy.optimize.minimize(objective, start, jac=True, tol=1e-15, method="SLSQP", **limits)
    result = fit(plain_squares, start, data, method=factory, penalty=penalties.projection(project))
    assert result.converged
    assert_close(result.params, right.x, 1e-6)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@self_tuning
def test_group_lasso_meets_its_optimality_conditions(factory):
    data, strengths = (SCALED, Y), np.array([0.1, 0.1, 0.2, 0.1, 0.0])
    penalty = penalties.group_lasso(strengths, axis=1)
    w = np.asarray(
        fit(plain_squares, np.zeros((5, 2)), data, method=factory, penalty=penalty).params
    )
    gradient, norms = np.asarray(jax.grad(plain_squares)(w, data)), np.linalg.norm(w, axis=1)
    kept = norms > 0
    assert 1 < kept.sum() < 5
    assert_close(gradient[kept], -(strengths[kept] / norms[kept])[:, None] * w[kept], 1e-8)
    assert (np.linalg.norm(gradient[~kept], axis=1) < strengths[~kept]).all()


@pytest.mark.slow
def test_the_dense_lasso_in_float32_on_raw_columns():
    model = ElasticNet(20.0, l1_ratio=1, tol=1e-14, max_iter=10**6).fit(RAW, PROGRESS)
    start, data = (
        optax.tree.cast(jax.tree.map(jnp.asarray, START), "float32"),
        (RAW.astype("f"), PROGRESS.astype("f")),
    )
    options = {"method": oa.preconditioned_spider, "penalty": penalties.l1({"w": 20, "bias": 0})}
    for seed in range(5):
        result = oa.minimize(squares, start, data, tol=0, max_passes=50, key=seed, **options)
        assert_close(result.params["w"], model.coef_, 2e-3)
        np.testing.assert_array_equal(result.params["w"] == 0, model.coef_ == 0)
