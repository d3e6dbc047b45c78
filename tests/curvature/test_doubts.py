"""Standard errors that cannot be trusted say so, and name their params."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import optax_adaspider as oa
from benchmarks.inference import doubts
from benchmarks.inference.doubts import squares, total_weight, weighted_squares

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
_generator = np.random.default_rng(0)
X = np.c_[np.ones(600), _generator.normal(size=600)]
GROUPS = np.arange(600) % 60
Y = X[:, 1] + _generator.normal(size=60)[GROUPS] + _generator.normal(size=600)
BEST = np.linalg.lstsq(X, Y)[0]


@pytest.mark.heavy
def test_levels_with_at_most_ten_rows_are_named_and_marked():
    x = np.repeat(np.eye(4), [1, 10, 11, 578], axis=0)
    best = np.linalg.lstsq(x, Y)[0]
    with pytest.warns(RuntimeWarning, match=r"params\[0\], params\[1\] may .* rows .* few as 1,"):
        found = oa.covariance(squares, best, (x, Y), chunk_size=250)
    assert found.is_doubtful.tolist() == [True, True, False, False]
    assert [line.endswith("unreliable") for line in str(found).splitlines()] == [0, 1, 1, 0, 0]
    # These two take the noise from the model, so a single row is enough.
    for kind in "residual", "hessian":
        assert "unreliable" not in str(oa.covariance(squares, best, (x, Y), kind=kind))


@pytest.mark.heavy
@pytest.mark.parametrize("width", [0, 1e-3], ids=["ridge", "narrow"])
def test_a_hessian_from_a_ridge_or_a_few_rows_is_not_trusted(width):
    loss_fn, data, options, _ = doubts.robust(np.random.default_rng(0), width)
    best = sm.QuantReg(data[1], data[0]).fit(0.5).params
    with pytest.warns(RuntimeWarning) as said:
        found = oa.covariance(loss_fn, best, data, **options)
    assert found.is_doubtful.all() and any("does not curve" in str(x.message) for x in said)


def test_a_loss_with_only_a_reverse_derivative_is_tested_too():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    with pytest.warns(RuntimeWarning, match="as few as 5,"):
        oa.covariance(lambda m, y: jnp.mean(square(m - y)), Y[:5].mean(), Y[:5])


def test_two_clusters_are_too_few():
    with pytest.warns(RuntimeWarning, match="too few clusters .* as few as 2,"):
        oa.covariance(squares, BEST, (X, Y), clusters=GROUPS % 2)


def test_only_clusters_with_weight_count():
    kept = GROUPS < 5
    fit = sm.OLS(Y[kept], X[kept]).fit(cov_type="cluster", cov_kwds={"groups": GROUPS[kept]})
    options = {"clusters": GROUPS, "weight_fn": total_weight}
    with pytest.warns(RuntimeWarning, match="too few clusters"):
        found = oa.covariance(weighted_squares, fit.params, (X, Y, 1.0 * kept), **options)
    np.testing.assert_allclose(found.matrix, fit.cov_params(), rtol=1e-9)
    assert found.degrees_of_freedom == 4
    with pytest.raises(ValueError, match="two clusters with weight"):
        oa.covariance(weighted_squares, fit.params, (X, Y, 1.0 * (GROUPS == 0)), **options)


def test_clusters_with_another_index_than_the_data_s():
    data, labels = (pd.DataFrame(X), pd.Series(Y)), pd.Series(GROUPS)
    assert not oa.covariance(squares, BEST, data, clusters=labels).is_doubtful.any()
    with pytest.warns(RuntimeWarning, match=r"data\[0\] and clusters have different indexes"):
        oa.covariance(squares, BEST, data, clusters=labels.sort_values())


@pytest.mark.parametrize("scales", [(1, 1, 1), (100, 1, 0.01)])
def test_the_residual_kind_refuses_several_outputs_by_name(scales):
    outputs = Y[:300].reshape(100, 3) * scales
    best = np.linalg.lstsq(X[:100], outputs)[0]
    with pytest.raises(ValueError, match="several outputs in a row"):
        oa.covariance(squares, best, (X[:100], outputs), kind="residual")


@pytest.mark.parametrize("options", [{}, {"kind": "residual"}, {"clusters": GROUPS}])
def test_a_long_run_shows_its_passes(options, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    module = sys.modules["optax_adaspider.solver.curvature.covariance"]
    monkeypatch.setattr(module, "_SECONDS_BEFORE_BAR", 1000)
    oa.covariance(squares, BEST, (X, Y), **options)
    assert not capsys.readouterr().err
    monkeypatch.setattr(module, "_SECONDS_BEFORE_BAR", 0)
    oa.covariance(squares, BEST, (X, Y), **options)
    assert re.search(r"covariance: [1-9] passes", capsys.readouterr().err.split("\r")[-1])


@pytest.mark.heavy
def test_under_jit_an_error_that_would_be_marked_is_nan():
    x = np.repeat(np.eye(4), [1, 9, 11, 579], axis=0)
    best = np.linalg.lstsq(x, Y)[0]
    matrix, errors = jax.jit(lambda w: oa.covariance(squares, w, (x, Y)))(best)
    assert np.isnan(errors[:2]).all() and np.isnan(matrix[:2]).all()
    right = sm.OLS(Y, x).fit(cov_type="HC0").cov_params()
    np.testing.assert_allclose(matrix[2:, 2:], right[2:, 2:], rtol=1e-9, atol=1e-15)
    loss_fn, data, _, _ = doubts.robust(np.random.default_rng(0), 0)
    median = sm.QuantReg(data[1], data[0]).fit(0.5).params
    assert np.isnan(jax.jit(lambda w: oa.covariance(loss_fn, w, data).matrix)(median)).all()
