"""Sparse rows that are stored with their transpose give the numbers of dense ones."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import optax_adaspider as oa
from optax_adaspider.data.compressed import compressed_batches
from optax_adaspider.data.conversion import converted
from optax_adaspider.data.sparse import RaggedRows
from optax_adaspider.gradients import compressed
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver import term

ROWS, COLUMNS, CLASSES = 300, 400, 3
_generator = np.random.default_rng(0)
DENSE = _generator.normal(size=(ROWS, COLUMNS)) * (_generator.random((ROWS, COLUMNS)) < 0.02)
DENSE[::7] = 0
SPARSE, Y = scipy.sparse.csr_array(DENSE), _generator.normal(size=(ROWS, CLASSES))
W = _generator.normal(size=(COLUMNS, CLASSES))


def loss_with(scores):
    return lambda w, batch: jnp.mean((scores(batch[0], w) - batch[1]) ** 2) + jnp.sum(w**2) / 100


def exact_gradient(w, features=DENSE):
    return 2 * features.T @ (features @ w - Y) / Y.size + w / 50


@pytest.mark.parametrize("is_ragged", [False, True])
def test_any_rows_are_multiplied_from_both_sides(is_ragged):
    data = converted(SPARSE, "data")
    if is_ragged:
        starts, counts = SPARSE.indptr[:-1], np.diff(SPARSE.indptr)
        data = RaggedRows(starts, counts, SPARSE.data, SPARSE.indices, COLUMNS, SPARSE.nnz)
    chosen = [np.s_[:50], np.array([7, 3, 3, 299, 0]), np.array([0, 7])]
    for rows, matrix in zip(chosen, compressed_batches(data, chosen), strict=True):
        dense, left = DENSE[rows], Y[rows].T
        found = matrix @ W, matrix @ W[:, 0], left @ matrix, left[0] @ matrix, matrix.T @ left.T
        expected = dense @ W, dense @ W[:, 0], left @ dense, left[0] @ dense, dense.T @ left.T
        chex.assert_trees_all_close(found, expected, atol=1e-12)


def test_second_derivatives_are_right_and_use_only_the_fast_kernel():
    def derivatives(matrix):
        gradient = jax.grad(lambda w: jnp.sum(jnp.tanh(matrix @ w) * Y))
        return jax.jvp(gradient, (W,), (W**2,)), jax.vjp(gradient, W)[1](W**2)

    (matrix,) = compressed_batches(converted(SPARSE, "data"), [np.s_[:]])
    compiled = jax.jit(derivatives)
    chex.assert_trees_all_close(compiled(matrix), derivatives(DENSE), atol=1e-12)
    assert "scatter" not in compiled.lower(matrix).as_text()


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
def test_values_of_any_dtype(dtype):
    features = (10 * DENSE).astype(dtype)
    gradient = oa.full_gradient(
        loss_with(lambda x, w: x @ w), W, (scipy.sparse.csr_array(features), Y)
    )
    np.testing.assert_allclose(gradient, exact_gradient(W, features.astype(float)), atol=1e-12)


def test_a_bcoo_s_duplicates_padding_and_negative_indices_keep_their_meaning():
    indices = _generator.integers(-COLUMNS, COLUMNS + 99, size=(ROWS, 30, 1), dtype=np.int32)
    matrix = BCOO((_generator.normal(size=(ROWS, 30)), indices), shape=DENSE.shape)
    (found,) = compressed_batches(converted(matrix, "data"), [np.s_[:]])
    np.testing.assert_allclose(found @ W, matrix @ W, atol=1e-12)


def checking_the_type(x, w):
    assert isinstance(x, BCOO)
    return x @ w


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("scores", "is_compressed"),
    [
        (lambda x, w: x @ w, True),
        (jax.jit(lambda x, w: x @ w), True),
        (lambda x, w: (w.T @ x.T).T, True),
        (lambda x, w: x.todense() @ w, False),
        (lambda x, w: (2 * x) @ w / 2, False),
        (lambda x, w: jax.vmap(lambda row: row @ w)(x), False),
        (lambda x, w: x @ w + 0 * x.data.mean(), False),
        (checking_the_type, False),
    ],
)
def test_a_loss_that_does_more_than_multiply_still_gets_a_bcoo(scores, is_compressed):
    loss_fn, data = loss_with(scores), converted((SPARSE, Y), "data")
    found = compressed.compressed_chunks(Objective(loss_fn, ()), W, data, None)
    assert (found is not None) == is_compressed
    gradient = oa.full_gradient(loss_fn, W, (SPARSE, Y), chunk_size=128)
    np.testing.assert_allclose(gradient, exact_gradient(W), atol=1e-12)


def test_a_weighted_mean_and_a_global_that_changes():
    weights, scale = np.arange(ROWS) * (np.arange(ROWS) > 130), [1.0]

    def loss_fn(w, batch):
        return scale[0] * jnp.average(((batch[0] @ w - batch[1]) ** 2).sum(1), weights=batch[2])

    options = {"chunk_size": 128, "weight_fn": lambda batch: batch[2].sum()}
    expected = 2 * DENSE.T @ (weights[:, None] * (DENSE @ W - Y)) / weights.sum()
    for scale[0] in (1.0, 3.0):
        gradient = oa.full_gradient(loss_fn, W, (SPARSE, Y, weights), **options)
        np.testing.assert_allclose(gradient, scale[0] * expected, atol=1e-12)


def test_fit_takes_its_gradients_from_compressed_rows(monkeypatch):
    calls, mean = [], compressed.mean_over_chunks
    monkeypatch.setattr(term, "mean_over_chunks", lambda *x: calls.append(1) or mean(*x))
    result = oa.fit(loss_with(lambda x, w: x @ w), 0 * W, (SPARSE, Y), max_distance=1e-4)
    best = np.linalg.solve(DENSE.T @ DENSE + Y.size / 100 * np.eye(COLUMNS), DENSE.T @ Y)
    assert result.converged and len(calls) > result.steps
    np.testing.assert_allclose(result.params, best, atol=1e-4)


def test_a_full_gradient_under_vmap_of_a_value_that_the_loss_closes_over():
    def gradient(scale):
        return oa.full_gradient(loss_with(lambda x, w: x @ (scale * w)), W, (SPARSE, Y))

    np.testing.assert_allclose(jax.vmap(gradient)(jnp.ones(2))[1], exact_gradient(W), atol=1e-12)


@pytest.mark.heavy
def test_a_long_sum_of_sorted_rows_keeps_its_accuracy_in_float32():
    rows = 300_000
    lengths = np.r_[40, np.ones(rows - 1, int)]  # The rows are ragged.
    buffers = np.ones(rows + 39, np.float32), np.r_[:40, np.zeros(rows - 1, int)]
    features = scipy.sparse.csr_array((*buffers, np.r_[0, np.cumsum(lengths)]))
    targets = np.where(np.arange(rows) < rows / 3, 2.2, -1.1).astype(np.float32)
    loss_fn, start = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2), np.zeros(40, np.float32)
    result = oa.minimize(loss_fn, start, (features, targets), max_passes=1, tol=0)
    assert result.gradient_norm == pytest.approx(4.4 * 39**0.5 / rows, rel=0.02)
