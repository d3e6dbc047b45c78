"""Weights, clusters, penalties, terms and residuals; and the losses that are refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import optax_adaspider as oa
from benchmarks.nonconvex import nist

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
_generator = np.random.default_rng(0)
GROUPS = _generator.integers(80, size=400)
X = np.c_[np.ones(400), _generator.uniform(-2, 2, 80)[GROUPS], 50 + 9 * _generator.normal(size=400)]
Y = X @ [1, 0.5, -0.1] + _generator.normal(size=80)[GROUPS] + _generator.normal(size=400)
WEIGHTS = _generator.lognormal(size=400)
PLAIN, WEIGHTED = sm.OLS(Y, X), sm.WLS(Y, X, WEIGHTS)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def weighted(w, batch):
    return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])


def total_weight(batch):
    return batch[2].sum()


def assert_same(found, fit):
    np.testing.assert_allclose(found.matrix, fit.cov_params(), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {"cov_type": "HC0"}),
        ({"kind": "residual"}, {}),
        ({"clusters": GROUPS.astype(str)}, {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}),
    ],
    ids=["sandwich", "residual", "clusters"],
)
def test_with_and_without_weights_it_agrees_with_statsmodels(options, theirs):
    fit = PLAIN.fit(**theirs)
    loader = [(X[:150], Y[:150]), (X[150:], Y[150:])]
    for data in ((X, Y), loader, (scipy.sparse.csr_array(X), Y)):
        assert_same(oa.covariance(squares, fit.params, data, chunk_size=150, **options), fit)
    assert_same(
        jax.jit(lambda *data: oa.covariance(squares, fit.params, data, **options))(X, Y), fit
    )
    fit, options = WEIGHTED.fit(**theirs), {"weight_fn": total_weight, "chunk_size": 150, **options}
    assert_same(oa.covariance(weighted, fit.params, (X, Y, WEIGHTS), **options), fit)


def test_the_hessian_kind_takes_weights_as_frequencies():
    def poisson(w, batch):
        return jnp.average(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w), weights=batch[2])

    data = X, GROUPS % 5, GROUPS % 3
    fit = sm.GLM(data[1], X, sm.families.Poisson(), freq_weights=data[2]).fit(tol=1e-14)
    found = oa.covariance(poisson, fit.params, data, kind="hessian", weight_fn=total_weight)
    np.testing.assert_allclose(found.matrix, fit.cov_params(), rtol=1e-6)


def cox(w, batch):
    scores = batch[0][jnp.argsort(batch[1]), 1:] @ w[1:]
    return jnp.mean(jnp.log(jnp.cumsum(jnp.exp(scores))) - scores) + w[0] ** 2


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("loss_fn", "options", "words"),
    [
        (weighted, {}, "weight_fn"),
        (lambda w, b: len(b[1]) * squares(w, b), {}, "sums over the batch"),
        (lambda w, b: len(b[1]) * squares(w, b), {"kind": "hessian"}, "sums over the batch"),
        (lambda w, b: jnp.sqrt(squares(w, b)), {}, "not the mean of its rows"),
        (cox, {}, "not the mean of its rows"),
        (cox, {"kind": "hessian", "chunk_size": 100}, "chunk_size"),
    ],
)
def test_a_loss_that_is_no_mean_over_rows_is_refused(loss_fn, options, words):
    def call(data):
        return oa.covariance(loss_fn, PLAIN.fit().params, data, **options)

    with pytest.raises(ValueError, match=words):
        call((X, Y, WEIGHTS))
    assert np.isnan(jax.jit(call)((X, Y, WEIGHTS)).matrix).all()


@pytest.mark.heavy
def test_a_likelihood_that_couples_rows_has_the_hessian_kind():
    params = oa.fit(cox, np.zeros(3), (X, Y)).params
    expected = np.linalg.inv(400 * jax.hessian(cox)(params, (X, Y)))
    found = oa.covariance(cox, params, (X, Y), kind="hessian")
    np.testing.assert_allclose(found.matrix, expected, rtol=1e-8, atol=1e-16)
    three_errors_off = params + 3 * np.linalg.cholesky(expected)[:, 1]
    with pytest.warns(RuntimeWarning, match="about 3 standard errors"):
        oa.covariance(cox, three_errors_off, (X, Y), kind="hessian")


NOT_SQUARES = {
    "logistic": lambda w, b: jnp.mean(jax.nn.softplus(-jnp.sign(b[1] + 4) * (b[0] @ w))),
    "huber": lambda w, b: jnp.mean(optax.huber_loss(b[0] @ w, b[1])),
    "log-cosh": lambda w, b: jnp.mean(optax.log_cosh(b[0] @ w, b[1])),
    "fourth power": lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 4),
    "ridge": lambda w, b: squares(w, b) + 0.1 * w @ w,
    "shifted": lambda w, b: squares(w, b) - 0.5,
    "two squares": lambda w, b: squares(w, b) + squares(w, (b[0], b[1] + 2)),
    "an output for each param": lambda w, b: jnp.mean((b[0] - w[None]) ** 2),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", NOT_SQUARES)
def test_the_residual_kind_refuses_a_loss_that_is_not_a_square(name):
    params = oa.fit(NOT_SQUARES[name], np.zeros(3), (X, Y)).params
    with pytest.raises(ValueError, match="one squared residual"):
        oa.covariance(NOT_SQUARES[name], params, (X, Y), kind="residual")


def test_a_residual_of_zero_keeps_its_row_of_the_jacobian():
    values = np.array([1.0, 2, 2, 2, 3])
    found = oa.covariance(lambda m, y: jnp.mean((m - y) ** 2), 2.0, values, kind="residual")
    assert found.standard_errors == pytest.approx(values.std(ddof=1) / 5**0.5, rel=1e-9)
    np.testing.assert_allclose(
        found.interval(0.9), scipy.stats.ttest_1samp(values, 0).confidence_interval(0.9)
    )


def test_the_residual_kind_for_a_narrow_peak_at_a_timestamp():
    def peak(t, height, centre):
        return height * jnp.exp(-(((t - centre) / 100) ** 2))

    offsets = np.linspace(-200, 200, 400)
    values = np.asarray(peak(offsets, 3, 0)) + np.cos(7 * np.arange(400)) / 10
    best, right = scipy.optimize.curve_fit(peak, offsets, values, (3, 1))
    found = oa.covariance(
        lambda p, b: jnp.mean((peak(b[0], *p) - b[1]) ** 2),
        best + np.array([0, 1.8e9]),
        (offsets + 1.8e9, values),
        kind="residual",
    )
    np.testing.assert_allclose(found.standard_errors, right.diagonal() ** 0.5, rtol=1e-4)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "ENSO", "Thurber"])
def test_certified_standard_deviations(name, public_data):
    problem = nist.read(public_data / "nist" / f"{name}.dat")
    found = oa.covariance(problem.loss_fn, problem.certified, problem.data, kind="residual")
    np.testing.assert_allclose(found.standard_errors, problem.deviations, rtol=1e-6)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["sandwich", "residual"])
def test_a_param_at_a_bound_or_a_kink_is_held(kind):
    fit = sm.OLS(Y, X[:, :2]).fit(cov_type="HC0" if kind == "sandwich" else "nonrobust")
    for penalty in (oa.penalties.box([-np.inf, -np.inf, 0]), oa.penalties.l1([0, 0, 1e3])):
        found = oa.covariance(squares, np.r_[fit.params, 0], (X, Y), kind=kind, penalty=penalty)
        np.testing.assert_allclose(found.standard_errors, [*fit.bse, 0], rtol=1e-9)
        assert repr(found).endswith("held fixed")


def test_a_constraint_leaves_only_the_directions_along_it():
    plane = oa.penalties.projection(lambda w: w - (w.sum() - 1) / 3)
    along = np.array([[1, 0], [0, 1], [-1, -1]])
    fit = sm.OLS(Y - X[:, 2], X @ along).fit(cov_type="HC0")
    found = oa.covariance(squares, along @ fit.params + [0, 0, 1], (X, Y), penalty=plane)
    np.testing.assert_allclose(found.matrix, along @ fit.cov_params() @ along.T, rtol=1e-8)


def test_each_term_adds_its_own_noise():
    data = {"a": (X[:100], Y[:100]), "b": (X[100:], Y[100:])}
    fit = sm.WLS(Y, X, np.repeat([1 / 100, 1 / 300], [100, 300])).fit()
    scores = [x * (x @ fit.params - y)[:, None] for x, y in data.values()]
    meat = sum(np.cov(own.T, ddof=0) / len(own) for own in scores)
    found = oa.covariance({"a": squares, "b": squares}, fit.params, data)
    bread = fit.normalized_cov_params
    np.testing.assert_allclose(found.matrix, bread @ meat @ bread, rtol=1e-9)


@pytest.mark.heavy
@pytest.mark.parametrize("options", [{}, {"clusters": GROUPS}, {"kind": "residual"}])
def test_data_on_an_explicit_mesh(options):
    mesh = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Explicit,))
    params, options = PLAIN.fit().params, {"chunk_size": 150, **options}
    with jax.set_mesh(mesh):
        data = jax.device_put((X, Y), NamedSharding(mesh, PartitionSpec("data")))
        found = oa.covariance(squares, jax.device_put(params, PartitionSpec()), data, **options)
    expected = oa.covariance(squares, params, (X, Y), **options)
    np.testing.assert_allclose(found.matrix, expected.matrix, rtol=1e-9)


class Loader:
    def __init__(self, shuffles):
        self.shuffles, self.sweeps = shuffles, 0

    def __iter__(self):
        order = np.random.default_rng(self.sweeps * self.shuffles).permutation(400)
        yield from ((X[rows], Y[rows]) for rows in order.reshape(4, 100))
        self.sweeps += 1


def test_it_reads_the_data_six_times_and_refuses_clusters_of_shuffled_rows():
    oa.covariance(squares, PLAIN.fit().params, loader := Loader(shuffles=True))
    assert loader.sweeps == 6
    with pytest.raises(ValueError, match="another order"):
        oa.covariance(squares, PLAIN.fit().params, loader, clusters=GROUPS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"clusters": GROUPS[1:]}, "399 labels, but the data has 400 rows"),
        ({"clusters": np.where(GROUPS, GROUPS, np.nan)}, "missing labels"),
        ({"clusters": np.zeros(400)}, "at least two"),
        ({"clusters": GROUPS, "kind": "hessian"}, "sandwich"),
        ({"penalty": oa.penalties.box(0)}, "outside the penalty's bounds"),
        ({"weight_fn": lambda batch: 0 * batch[1].sum()}, "not all zero"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        oa.covariance(squares, PLAIN.fit().params, (X, Y), **options)


def test_an_interval_whose_degrees_of_freedom_are_traced_is_refused():
    def interval(data):
        return oa.covariance(squares, PLAIN.fit().params, data, kind="residual").interval()

    with pytest.raises(ValueError, match="outside them"):
        jax.jit(interval)((X, Y))


def test_the_result_is_a_pair_that_prints_as_a_table():
    found = oa.covariance(
        lambda p, y: jnp.mean((p["<m>"] - y) ** 2), {"<m>": 1e6}, 1e6 + np.array([-2, 2] * 8)
    )
    matrix, errors = found
    assert matrix[0, 0] == pytest.approx(0.25) and errors["<m>"] == pytest.approx(0.5)
    expected = ["<m>", "1000000", "0.5", "999999.02", "to", "1000000.98"]
    assert str(pickle.loads(pickle.dumps(found))).splitlines()[1].split() == expected
    assert "&lt;m&gt;" in found._repr_html_() and "<th>95 % interval</th>" in found._repr_html_()
    assert "interval" not in str(jax.tree.map(jnp.copy, found))
