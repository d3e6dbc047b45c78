"""An L1 term within bounds."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import ROOT
from support.problem import X, assert_close

import optax_adaspider as oa
from optax_adaspider.penalties import box, group_lasso, l1, projection

TARGETS = X @ [2, 0.6, -1, 0.03, 0.3, -0.4, 0, 0.1]
BOUNDS = {
    "round zero": (-0.5, 1.0),
    "from zero": (0.0, 1.0),
    "above zero": (0.2, 1.0),
    "below zero": (-0.7, -0.1),
}


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def by_scipy(lower, upper, features=X):
    """With w split into its two signs, the problem is smooth within bounds."""

    def objective(parts):
        errors = features @ (parts[:8] - parts[8:]) - TARGETS
        slope = features.T @ errors / len(errors)
        return np.mean(errors**2) / 2 + 0.1 * parts.sum(), np.r_[slope, -slope] + 0.1

    bounds = [(max(lower, 0), max(upper, 0))] * 8 + [(max(-upper, 0), max(-lower, 0))] * 8
    options = {"jac": True, "bounds": bounds, "options": {"ftol": 0, "gtol": 1e-12}}
    parts = scipy.optimize.minimize(objective, np.zeros(16), method="L-BFGS-B", **options).x
    return parts[:8] - parts[8:]


def assert_matches(found, right, lower, upper):
    assert_close(found, right, 1e-6)
    for exact in (0, lower, upper):
        np.testing.assert_array_equal(found == exact, right == exact)


@pytest.mark.heavy
@pytest.mark.parametrize("name", BOUNDS)
def test_the_dense_metric_agrees_with_scipy_on_raw_columns(name):
    units, (lower, upper), features = 2.0 ** np.arange(-10, 14, 3), BOUNDS[name], X + 2
    penalty = box(lower / units, upper / units) + l1(0.1 * units)
    options = {"method": oa.preconditioned_spider, "penalty": penalty, "tol": 1e-11}
    result = oa.minimize(squares, np.zeros(8), (features * units[None], TARGETS), **options)
    assert_matches(result.params * units, by_scipy(lower, upper, features), lower, upper)


@pytest.mark.heavy
@pytest.mark.needs_refresh
def test_every_method_finds_the_exact_zeros_and_bounds(method):
    if method.factory is oa.adasvrg and method.settings:  # At a fixed rate it cannot settle.
        method = method._replace(settings={"learning_rate": lambda t: 0.25 * 0.99**t})
    options = {"method": method.partial, "batch_size": 16, "max_passes": 1500, "tol": 1e-8}
    result = oa.minimize(
        squares, np.zeros(8), (X, TARGETS), penalty=l1(0.1) + box(-0.5, 1), **options
    )
    assert_matches(result.params, by_scipy(-0.5, 1), -0.5, 1)


def test_terms_add_in_any_order_and_by_leaf():
    params = {"a": jnp.array([-3.0, 0.2, 0.9, 4.0]), "b": jnp.array(5.0)}
    terms = l1({"a": 0.25, "b": 0}), box(-1, None), l1(0.25), box(None, {"a": 2, "b": None})
    for penalty in (
        terms[0] + terms[1] + terms[2] + terms[3],
        terms[3] + (terms[2] + terms[1]) + terms[0],
    ):
        moved = jax.jit(lambda own: own.prox(params, 1.0))(penalty)
        assert_close(np.r_[moved["a"], moved["b"]], [-1, 0, 0.4, 2, 4.75])
        assert_close(penalty.value(moved), 0.5 * 3.4 + 0.25 * 4.75)
        assert penalty.value(params) == np.inf


def test_sums_with_no_exact_map_or_no_point_are_refused():
    for other in (group_lasso(1.0), projection(jnp.abs)):
        with pytest.raises(TypeError, match="no exact proximal map"):
            box(0, 1) + other
    with pytest.raises(ValueError, match="do not overlap"):
        oa.minimize(squares, np.zeros(8), (X, TARGETS), penalty=box(0, 1) + box(2, 3))


def test_pickled_penalties_of_0_3_0_open():
    lasso, bounds, both = pickle.loads(
        (ROOT / "tests/released/0.3.0/more/penalties.pickle").read_bytes()
    )
    point = jnp.array([-3.0, 0.25, 1.0, 3.0])
    assert lasso.prox(point, 1.0).tolist() == [-2.5, 0, 0.5, 2.5]
    assert bounds.prox(point, 1.0).tolist() == [-1, 0.25, 1, 2]
    for penalty in (both, lasso + bounds):
        assert penalty.prox(point, 1.0).tolist() == [-1, 0, 0.5, 2]
