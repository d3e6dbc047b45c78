"""Float32 steps and a sample of the rows save time on large data, and change no verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.solver import descent, problem
from optax_adaspider.solver.curvature import groups

ROWS, COLUMNS = 30_000, 30
_generator = np.random.default_rng(0)
X = np.float32(np.c_[np.ones(ROWS), _generator.normal(size=(ROWS, COLUMNS - 1))])
NOISE, START = _generator.normal(size=ROWS), np.zeros(COLUMNS, np.float32)


@pytest.fixture(autouse=True)
def dtypes_of_passes(monkeypatch):
    """Makes small data count as large."""
    monkeypatch.setattr(problem, "UNCHUNKED_BYTES", 0)
    monkeypatch.setattr(groups, "_SAMPLE_ROWS", 3000)
    monkeypatch.setattr(groups, "_SAMPLE_ROWS_PER_PARAM", 0)
    seen, evaluate = [], problem.Problem.evaluate

    def recorded(self, point):
        seen.append(jax.tree.leaves(self.like)[0].dtype)
        return evaluate(self, point)

    monkeypatch.setattr(problem.Problem, "evaluate", recorded)
    with enable_x64(False):
        yield seen


@pytest.fixture
def samples(monkeypatch):
    """For each preconditioner, whether it came from a sample."""
    seen, measure = [], descent.Survey.measure
    monkeypatch.setattr(
        descent.Survey, "measure", lambda own, *x: seen.append(own.is_of_sample) or measure(own, *x)
    )
    return seen


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def logistic(w, batch):
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))


def errors_off(w, features, targets):
    features, targets = np.float64(features), np.float64(targets)
    basis = np.linalg.qr(features / np.linalg.norm(features, axis=0))[0]
    residuals = features @ np.float64(w) - targets
    return np.linalg.norm(basis.T @ residuals) / residuals.std()


def test_a_plain_fit_takes_both_and_ends_in_float64(dtypes_of_passes, samples):
    targets = np.float32(X.sum(1) + NOISE)
    result = oa.fit(squares, START, (X, targets))
    assert result.converged and errors_off(result.params, X, targets) < 1e-3
    assert samples and all(samples)
    assert dtypes_of_passes.count(np.float32) > 3 and dtypes_of_passes[-1] == np.float64


def test_a_tolerance_is_met_by_float64_gradients(dtypes_of_passes):
    result = oa.fit(squares, START, (X, np.float32(NOISE)), tol=1e-4)
    assert result.converged and np.float32 not in dtypes_of_passes


@pytest.mark.parametrize("oddity", ["year squared", "rare column", "outlier", "sorted"])
def test_what_float32_or_a_sample_would_miss(oddity):
    features = X.copy()
    if oddity == "year squared":
        features[:, 1] = 2000 + np.arange(ROWS) % 25
        features[:, 2] = features[:, 1] ** 2
    if oddity == "rare column":
        features[:, 1:4] = np.arange(ROWS)[:, None] // 2 == [100, 200, 300]
    if oddity == "outlier":
        features[77, 1] = features[99, 2] = 1e6
    targets = np.float32(X[:, 5:].sum(1) + NOISE + 20 * (features[:, 3] == 1))
    order = np.argsort(targets) if oddity == "sorted" else np.s_[:]
    result = oa.fit(squares, START, (features[order], targets[order]))
    assert result.converged and errors_off(result.params, features, targets) < 0.1


@pytest.mark.heavy
def test_a_level_with_no_event_runs_off_though_the_sample_lacks_it(samples):
    features, signs = X.copy(), np.float32(np.sign(X[:, 2] + 2 * NOISE))
    features[:, 1], signs[:2] = np.arange(ROWS) < 2, -1
    result = oa.fit(logistic, START, (features, signs))
    assert not result.converged and "no minimum" in result.message
    assert samples[0] and not samples[-1]


@pytest.mark.heavy
def test_float32_does_not_drift_along_a_symmetry():
    labels = (X[:, 1:13] + _generator.gumbel(size=(ROWS, 12))).argmax(1)

    def loss_fn(params, batch):
        scores = batch[0] @ params["w"] + params["b"][None]
        losses = optax.softmax_cross_entropy_with_integer_labels(scores, batch[1])
        return losses.mean() + jnp.sum(params["w"] ** 2) / ROWS

    start = {"w": np.zeros((COLUMNS - 1, 12), np.float32), "b": np.zeros(12, np.float32)}
    result = oa.fit(loss_fn, start, (X[:, 1:], labels))
    assert result.converged and np.abs(result.params["b"]).max() < 1


@pytest.mark.heavy
def test_a_memory_map_gets_the_same_fit(tmp_path):
    targets = np.float32(X.sum(1) + NOISE)
    np.save(tmp_path / "x.npy", X)
    result = oa.fit(squares, START, (np.load(tmp_path / "x.npy", mmap_mode="r"), targets))
    assert result.converged and result.passes < 50 and errors_off(result.params, X, targets) < 1e-3


@pytest.mark.heavy
def test_a_memory_map_is_still_summed_in_chunks_that_each_have_their_own_key(tmp_path):
    def noisy(w, batch, key):
        return jnp.mean((batch @ w + jax.random.normal(key, batch.shape[:1])) ** 2)

    np.save(tmp_path / "x.npy", X)
    mapped, options = np.load(tmp_path / "x.npy", mmap_mode="r"), {"max_passes": 1, "tol": 0}
    by_default, by_chunk = (
        oa.minimize(noisy, START, mapped, args=(jax.random.key(0),), chunk_size=size, **options)
        for size in (None, 1024)
    )
    assert by_default.gradient_norm == pytest.approx(by_chunk.gradient_norm, rel=1e-4)
