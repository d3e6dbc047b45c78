"""`fit` finds a minimum with nothing set, and its verdict is true in any units."""

import math
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from support import ROOT

import optax_adaspider as oa
from benchmarks.nonconvex import nist
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.solver.curvature import distance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
_generator = np.random.default_rng(0)
X = np.c_[np.ones(400), _generator.normal(size=(400, 3))]
TRUTH = np.array([1, -2, 0.5, 0])
Y = X @ TRUTH + _generator.normal(size=400)
TIMES = np.linspace(0, 5, 60)
DECAY = 9 * np.exp(-TIMES / 0.8) + 1 + 0.1 * _generator.normal(size=60)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def logistic(w, batch):
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))


def decay(p, batch, scale=1.0, shift=0.0):
    return scale * (jnp.mean((p[0] * jnp.exp(-batch[0] / p[1]) + p[2] - batch[1]) ** 2) + shift)


def true_distance(w, features=X, targets=Y):
    residuals = features @ w - targets
    rows = features * residuals[:, None]
    return np.sqrt(rows.sum(0) @ np.linalg.solve(len(rows) * np.cov(rows.T, ddof=0), rows.sum(0)))


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(8))
def test_rescaling_the_loss_and_the_columns_changes_neither_fit_nor_verdict(seed):
    time, height, scale, *units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 7)
    start, own_units = np.array([5.0, 2, 0.3]), np.array([height, time, height])
    plain = oa.fit(decay, start, (TIMES, DECAY), args=(1.0, 0.0))
    data, args = (time * TIMES, height * DECAY), (scale, seed * height**2)
    rescaled = oa.fit(decay, start * own_units, data, args=args)
    assert plain.converged and rescaled.converged and rescaled.distance < 1e-5
    np.testing.assert_allclose(rescaled.params / own_units, plain.params, rtol=1e-6)

    data = X * np.array([units]), height * Y
    for options in ({}, {"method": oa.preconditioned_spider}):
        linear = oa.fit(squares, np.zeros(4), data, **options)
        assert linear.converged and true_distance(linear.params * np.array(units) / height) < 2e-3


@pytest.mark.heavy
def test_the_distance_is_that_in_sandwich_standard_errors_whatever_the_kind_of_data():
    point = np.linalg.lstsq(X, Y)[0] + np.array([0.02, -0.05, 0, 0.03])
    loader = [(X[:150], Y[:150]), (X[150:], Y[150:])]
    for data in ((X, Y), loader, (scipy.sparse.csr_array(X), Y)):
        result = oa.minimize(squares, point, data, max_passes=1)
        assert result.distance == pytest.approx(true_distance(point), rel=1e-9)
        assert f"about {result.distance:.2g} standard errors" in result.message
    narrow = oa.minimize(squares, point.astype("f"), (X.astype("f"), Y.astype("f")), max_passes=1)
    assert narrow.distance == pytest.approx(true_distance(point), rel=1e-3)


@pytest.mark.heavy
def test_weights_terms_and_bounds_count_only_what_they_should():
    point, kept = np.array([1.0, -2, 0.4, 0]), np.arange(400) < 300

    def distance(loss_fn, data, **options):
        return oa.minimize(loss_fn, point, data, max_passes=1, **options).distance

    def weighted(w, batch):
        return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])

    found = distance(weighted, (X, Y, 3.0 * kept), weight_fn=lambda batch: batch[2].sum())
    assert found == pytest.approx(true_distance(point, X[kept], Y[kept]), rel=1e-9)
    halves = {"a": (X[:200], Y[:200]), "b": (X[200:], Y[200:])}
    found = distance({"a": squares, "b": squares}, halves)
    assert found == pytest.approx(true_distance(point), rel=0.02)
    frozen = oa.penalties.box([-9, -9, -9, 0], [9, 9, 9, 0])
    found = distance(squares, (X, Y), penalty=frozen)
    assert found == pytest.approx(true_distance(point[:3], X[:, :3]), rel=1e-9)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("penalty", "method"),
    [
        (oa.penalties.l1(0.3) + oa.penalties.box(-1.5), "newton"),
        (oa.penalties.group_lasso(0.3), "preconditioned_spider"),
        (oa.penalties.projection(optax.projections.projection_simplex), "preconditioned_spider"),
    ],
)
def test_penalties(penalty, method):
    result = oa.fit(squares, np.zeros(4), (X, Y), penalty=penalty)
    assert result.converged and f"passes of {method}" in result.message
    exact = oa.minimize(squares, np.zeros(4), (X, Y), method=oa.auto_spider, penalty=penalty, tol=0)
    np.testing.assert_allclose(result.params, exact.params, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "options", [{}, {"method": oa.preconditioned_spider}], ids=["newton", "spider"]
)
def test_data_that_are_fitted_exactly_converge(dtype, options):
    data = X.astype(dtype), (X @ TRUTH).astype(dtype)
    result = oa.fit(squares, np.zeros(4, dtype), data, **options)
    assert result.converged and result.distance == 0 and "fitted exactly" in result.message
    np.testing.assert_allclose(result.params, TRUTH, atol=100 * np.finfo(dtype).eps)


def product(p, batch):
    return jnp.mean((p["a"] * p["b"] * batch[0][:, 1] - batch[1]) ** 2)


def peak(p, batch):
    return jnp.mean((p["level"] + jnp.exp(-((batch[0] - p["centre"]) ** 2)) - batch[1]) ** 2)


def counts(p, batch):
    scores = p["common"] + p["rare"] * batch[0]
    return jnp.mean(jnp.exp(scores) - batch[1] * scores)


IS_RARE = 1.0 * (np.arange(60) < 3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("loss_fn", "start", "data", "words"),
    [
        (product, {"a": 0.0, "b": 0.0}, (X, Y), r"saddle.*params\['a'\], params\['b'\]"),
        (peak, {"level": 0.0, "centre": 90.0}, (TIMES, DECAY), r"plateau.*params\['centre'\] here"),
        (logistic, np.zeros(4), (X, np.sign(X @ TRUTH)), "runs off"),
        (
            counts,
            {"common": 0.0, "rare": 0.0},
            (IS_RARE, (1 - IS_RARE) * DECAY),
            r"\['rare'\] runs",
        ),
    ],
    ids=["saddle", "plateau", "separable", "zero counts"],
)
def test_what_is_no_minimum_is_not_converged_and_is_named(loss_fn, start, data, words):
    result = oa.fit(loss_fn, start, data)
    assert not result.converged and re.search(words, result.message), result.message
    assert not oa.solve(loss_fn, start, data, method=oa.newton()).converged


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_redundant_and_unused_params_do_not_hide_a_minimum(dtype):
    def softmax(w, batch):
        return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1]).mean()

    features, targets = X.astype(dtype), Y.astype(dtype)
    repeated = np.c_[features, 3 * features[:, 1], 0 * targets], targets
    one = np.ones((), dtype)
    assert oa.fit(squares, np.zeros(6, dtype), repeated).converged
    assert oa.fit(product, {"a": one, "b": -3 * one}, (features, targets)).converged
    assert oa.fit(softmax, np.zeros((4, 3), dtype), (features, np.digitize(Y, [0, 2]))).converged


@pytest.mark.heavy
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gradient_that_has_rounded_to_zero_in_a_tail_is_no_minimum(dtype):
    for rows in (1, 2, 5):
        is_rare = np.arange(400) < rows
        data = np.c_[X, is_rare].astype(dtype), ((Y > 1) | is_rare).astype(dtype)
        result = oa.fit(naive_logistic, np.zeros(5, dtype), data)
        assert not result.converged and "params[4]" in result.message, result.message


def naive_logistic(w, batch):
    return jnp.mean(jnp.log(1 + jnp.exp(batch[0] @ w)) - batch[1] * (batch[0] @ w))


@pytest.mark.parametrize("depth", [20.0, 40.0, 400.0])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_start_far_out_in_a_tail_is_no_minimum(is_mixed, depth):
    is_rare = np.arange(400) < 5
    mixing = np.random.default_rng(0).normal(size=(5, 5)) if is_mixed else np.eye(5)
    data = np.float32(np.c_[X, is_rare] @ mixing), np.float32((Y > 1) | is_rare)
    start = np.float32(np.linalg.solve(mixing, [0, 0, 0, 0, depth]))
    with enable_x64(False):
        assert not oa.fit(naive_logistic, start, data).converged


@pytest.mark.slow
def test_a_tail_that_the_rounding_of_mixed_columns_closes_far_out_is_no_minimum():
    def loss_fn(w, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean()

    is_rare = np.arange(400) < 2
    for seed in range(12):
        mixing = np.random.default_rng(seed).normal(size=(5, 5))
        data = np.float32(np.c_[X, is_rare] @ mixing), np.float32((Y > 1) | is_rare)
        with enable_x64(False):
            result = oa.fit(loss_fn, np.linalg.solve(mixing, [0, 0, 0, 0, 1e5]), data)
        assert not result.converged, seed


@pytest.mark.slow
def test_solve_in_float32_tells_an_arm_with_no_event_from_one_with_a_single_event():
    def trial(seed):
        generator, rows = np.random.default_rng(seed), np.arange(400)
        arm = rows < generator.choice([2, 5, 40])
        outcomes = np.where(arm, rows >= seed % 2, generator.logistic(size=400) < X[:, 1])
        return np.float32(np.c_[X, ~arm] @ generator.normal(size=(5, 5))), np.float32(outcomes)

    def converges(*data):
        return oa.solve(naive_logistic, jnp.zeros(5), data, method=oa.newton).converged

    with enable_x64(False):
        found = jax.vmap(converges)(*map(np.array, zip(*map(trial, range(400)), strict=True)))
    assert not found[::2].any() and found[1::2].mean() > 0.95


def test_a_penalty_that_holds_every_param_is_not_called_an_exact_fit():
    result = oa.fit(squares, np.ones(4), (X, Y), penalty=oa.penalties.l1(100.0))
    assert result.converged and not result.params.any() and "exactly" not in result.message


def test_an_offset_that_float32_cannot_resolve_is_not_converged():
    data = X.astype("f"), (1e6 + Y).astype("f")
    result = oa.minimize(squares, np.array([1e6, 0, 0, 0], "f"), data, method=optax.sgd(1e-9))
    assert not result.converged and result.distance > 10


def test_a_level_seen_once_converges():
    features = np.c_[X, np.arange(400) == 7]
    result = oa.fit(squares, np.zeros(5), (features, Y))
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(features, Y)[0], atol=1e-7)


@pytest.mark.heavy
def test_a_level_seen_once_converges_in_chunks_too():
    features = np.c_[X, np.arange(400) == 7]
    result = oa.fit(
        squares, np.zeros(5), (features, Y), method=oa.preconditioned_spider, chunk_size=20
    )
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(features, Y)[0], atol=1e-3)


@pytest.mark.heavy
def test_a_loss_that_couples_rows_converges_with_no_distance():
    def cox(w, batch):
        scores = batch[0][jnp.argsort(batch[1])] @ w
        return jnp.mean(jnp.log(jnp.cumsum(jnp.exp(scores))) - scores)

    data = X[:, 1:], Y
    result = oa.fit(cox, np.zeros(3), data)
    assert result.converged and math.isnan(result.distance) and "not a mean" in result.message
    assert np.linalg.norm(jax.grad(cox)(result.params, data)) < 1e-10


def test_a_large_model_with_no_minimum_stops_and_says_why():
    result = oa.fit(lambda w, batch: squares(w[:4], batch) + 1e-9 * w.sum(), np.zeros(1025), (X, Y))
    assert result.stop_reason == "stalled" and result.passes <= 200
    assert result.distance == math.inf and "runs off" in result.message


@pytest.mark.slow_after_first
@pytest.mark.parametrize("function", [oa.minimize, oa.solve])
def test_with_no_tol_tiny_units_do_not_pass_for_convergence(function):
    tiny = 1e-4 * X, 1e-4 * Y
    assert not function(squares, np.zeros(4), tiny).converged
    result = function(squares, np.zeros(4), tiny, method=oa.auto_spider)
    assert result.converged and true_distance(result.params) <= 0.03


@pytest.mark.slow
def test_data_on_an_explicit_mesh():
    mesh = jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        data = jax.device_put((X, Y), jax.sharding.PartitionSpec("data"))
        start = jax.device_put(np.zeros(4), jax.sharding.PartitionSpec())
        result, solution = oa.fit(squares, start, data), oa.solve(squares, start, data)
    assert result.converged and result.distance < 1e-5 and solution.converged


def test_a_proximal_map_with_no_derivative_gets_a_bound():
    def outside(w):
        return jax.pure_callback(lambda w: np.maximum(w, 0), w, w, vmap_method="sequential")

    options = {"method": oa.auto_spider, "penalty": oa.penalties.projection(outside)}
    result = oa.minimize(squares, np.zeros(4), (X, Y), **options)
    assert "at most" in result.message and result.distance <= 0.03
    assert result.converged and result.gradient_norm <= 1e-6 and result.params[1] == 0


def test_a_tol_that_is_met_far_away_is_reported():
    result = oa.minimize(squares, np.zeros(4), (X, Y), method=oa.auto_spider, tol=2.0)
    assert result.converged and result.distance > 1 and "far from the minimum" in result.message


def test_a_fit_resumes_and_an_older_pickle_has_no_distance():
    first = oa.fit(decay, np.array([5.0, 2, 0.3]), (TIMES, DECAY), max_passes=15)
    resumed = oa.fit(decay, first.params, (TIMES, DECAY), resume=pickle.loads(pickle.dumps(first)))
    assert not first.converged and resumed.converged
    np.testing.assert_array_equal(resumed.history.loss[:3], first.history.loss)
    older = pickle.loads((ROOT / "tests/released/0.3.0/auto_spider.pickle").read_bytes())
    assert math.isnan(older.distance)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["Lanczos1", "MGH10", "Nelson"])
def test_certified_regressions(name, public_data):
    problem = nist.read(public_data / "nist" / f"{name}.dat")
    result = oa.fit(problem.loss_fn, problem.starts[0], problem.data)
    assert result.converged and nist.digits(np.asarray(result.params), problem.certified) > 6


def test_an_unexpected_error_in_the_stopping_test_is_not_hidden(monkeypatch):
    monkeypatch.setattr(distance, "assess", lambda: None)
    with pytest.raises(TypeError):
        oa.fit(squares, np.zeros(4), (X, Y))
