"""Neither a fit nor its verdict depends on the order of the rows, or on the params' basis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import optax_adaspider as oa

ROWS, SIZE = 400, 4
DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def logistic(w, batch):
    return jnp.mean(jax.nn.softplus(batch[0] @ w) - batch[1] * (batch[0] @ w))


def poisson(w, batch):
    return jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))


def fit(loss_fn, features, targets, dtype, **options):
    data = features.astype(dtype), targets.astype(dtype)
    return oa.fit(loss_fn, np.zeros(features.shape[1], dtype), data, **options)


def mixing(generator):
    """A random invertible matrix. Every other one only takes another reference level."""
    if generator.random() < 0.5:
        return np.array([[1, 1, 0, 0], [0, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    left, right = (np.linalg.qr(generator.normal(size=(SIZE, SIZE)))[0] for _ in range(2))
    units = 10 ** generator.uniform(-3, 3, (1, SIZE))
    return left * 10 ** generator.uniform(-0.7, 0.7, SIZE) @ right * units


def trial(generator, loss_fn):
    """An intercept, an arm of 3 to 200 rows, and two columns."""
    is_in_arm = np.arange(ROWS) < generator.choice([3, 20, 200])
    features = np.c_[np.ones(ROWS), is_in_arm, generator.normal(size=(ROWS, 2))]
    means = np.exp(features @ generator.normal(0, 0.4, SIZE))
    if loss_fn is poisson:
        targets = generator.poisson(means)
    else:
        targets = generator.random(ROWS) < means / (1 + means)
    targets[:2] = 0, 1
    return features, targets


@pytest.mark.slow_after_first
@DTYPES
@pytest.mark.parametrize("loss_fn", [logistic, poisson])
def test_another_order_and_another_basis_give_the_same_fit(loss_fn, dtype):
    for seed in range(12):
        generator = np.random.default_rng(seed)
        features, targets = trial(generator, loss_fn)
        matrix, order = mixing(generator), np.argsort(targets, kind="stable")
        plain = fit(loss_fn, features, targets, dtype)
        other = fit(loss_fn, features[order] @ matrix, targets[order], dtype)
        assert plain.converged and other.converged, (seed, other.message)
        tolerance = 3e-3 if dtype == "float32" else 1e-5
        np.testing.assert_allclose(matrix @ np.asarray(other.params), plain.params, atol=tolerance)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@DTYPES
@pytest.mark.parametrize("method", [oa.newton, oa.preconditioned_spider])
@pytest.mark.parametrize("loss_fn", [logistic, poisson])
def test_no_minimum_along_a_random_direction_is_never_converged(loss_fn, method, dtype):
    # In about one of 100 trials, rounding cancels the gradient at the point where Newton stops.
    for seed in range(200 if method is oa.newton and loss_fn is logistic else 16):
        generator = np.random.default_rng(seed)
        features, targets = trial(generator, loss_fn)
        targets[features[:, 1] == 1] = 0
        result = fit(loss_fn, features @ mixing(generator), targets, dtype, method=method)
        assert not result.converged, (seed, result.message)
        assert method is not oa.newton or "runs off" in result.message, (seed, result.message)


@pytest.mark.slow
@DTYPES
def test_a_level_seen_once_is_no_tail_however_little_it_has_to_move(dtype):
    def squares(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2)

    for seed, effect in enumerate(np.geomspace(0.01, 10, 60)):
        generator = np.random.default_rng(seed)
        features = np.c_[np.ones(ROWS), np.arange(ROWS) == 0, generator.normal(size=(ROWS, 2))]
        features[0, [0, 2, 3]] = 0
        targets = np.r_[effect, generator.normal(size=ROWS - 1)]
        result = fit(squares, features @ mixing(generator), targets, dtype)
        assert result.converged, (seed, result.message)


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("kind", ["ridge", "l1"])
def test_a_weak_penalty_turns_a_tail_into_a_minimum(kind, dtype):
    def squared_hinge(w, batch):
        margins = (2 * batch[1] - 1) * (batch[0] @ w)
        return jnp.mean(jax.nn.relu(1 - margins) ** 2) + 1e-6 * w @ w

    generator = np.random.default_rng(0)
    features, targets = trial(generator, logistic)
    features[:, 1], targets[:3] = np.arange(ROWS) < 3, 0
    options = {"penalty": oa.penalties.l1(1e-4)} if kind == "l1" else {}
    result = fit(logistic if options else squared_hinge, features, targets, dtype, **options)
    assert result.converged, result.message


@pytest.mark.slow
def test_a_sample_that_lacks_the_reference_level_shows_no_symmetry():
    generator = np.random.default_rng(0)
    levels = np.r_[np.zeros(3, int), generator.integers(1, SIZE, 40_000)]
    features = np.c_[np.ones(len(levels)), np.eye(SIZE)[levels, 1:]]
    targets = (generator.random(len(levels)) < 0.3) & (levels > 0)
    for dtype in ("float32", "float64"):
        result = fit(logistic, features, targets, dtype)
        assert not result.converged and "runs off" in result.message, result.message


@pytest.mark.slow
@pytest.mark.parametrize("function", [oa.minimize, oa.solve])
@pytest.mark.parametrize("method", [oa.newton, oa.preconditioned_spider])
def test_many_sorted_rows_in_float32(method, function):
    generator = np.random.default_rng(1)
    years = generator.integers(1995, 2025, 100_000)
    targets = np.sort(generator.random(len(years)) < 0.8)
    features = np.c_[np.ones(len(years)), years]
    best = fit(logistic, features, targets, "float64").params
    errors = oa.covariance(logistic, best, (features, 1.0 * targets)).standard_errors
    data = features.astype("f"), targets.astype("f")
    found = function(logistic, np.zeros(2, "f"), data, method=method)
    # In chunks of 1024 rows, float32 leaves about 0.15, also if the rows are shuffled.
    assert np.max(abs(found.params - best) / errors) < (0.1 if method is oa.newton else 0.3)


def product(p, batch):
    return jnp.mean((p[0] * p[1] * batch[0] - batch[1]) ** 2)


def peak(p, batch):
    return jnp.mean((p[0] + jnp.exp(-((batch[0] - p[1]) ** 2)) - batch[1]) ** 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("loss_fn", "start", "is_minimum"),
    [(product, [1.0, 3], True), (product, [0.0, 0], False), (peak, [0.0, 90], False)],
)
def test_minimize_and_solve_agree(loss_fn, start, is_minimum):
    inputs, noise = np.random.default_rng(0).normal(size=(2, 100))
    for function in (oa.minimize, oa.solve):
        found = function(loss_fn, np.array(start), (inputs, inputs + noise), method=oa.newton)
        assert found.converged == is_minimum


@pytest.mark.heavy
def test_terms_that_cancel_are_blamed_on_rounding():
    def negative_binomial(p, counts):
        size = jnp.exp(p[1])
        terms = gammaln(counts + size) - gammaln(size) + size * p[1] + counts * p[0]
        return -jnp.mean(terms - (counts + size) * jnp.logaddexp(*p))

    for seed in (*range(20), 148):  # They vary less than Poisson's, so the size runs off.
        counts = np.random.default_rng(seed).binomial(12, 0.25, 1500).astype("f")
        result = oa.fit(negative_binomial, np.zeros(2, "f"), counts)
        assert not result.converged and "not a mean" not in result.message, result.message
        assert "rounding floor" in result.message or "runs off" in result.message, result.message
