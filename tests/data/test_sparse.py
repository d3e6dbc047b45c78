"""Sparse matrices give what their dense forms give, and are never made dense."""

import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from support.loops import iterates, make_step
from support.problem import assert_close

import optax_adaspider as oa
from optax_adaspider.data import sparse as sparse_rows
from optax_adaspider.data.dataset import whole_arrays
from optax_adaspider.data.rows import with_room_for_any
from optax_adaspider.gradients.sharding import take_batch

ROWS, COLUMNS = 96, 40
_generator = np.random.default_rng(0)
DENSE = _generator.normal(size=(ROWS, COLUMNS)) * (_generator.random((ROWS, COLUMNS)) < 0.05)
DENSE[[0, 17, ROWS - 1]] = 0
DENSE[50] = _generator.normal(size=COLUMNS) / 4
TARGETS, START = _generator.normal(size=ROWS), _generator.normal(size=COLUMNS)
CSR = scipy.sparse.csr_array(DENSE)


def loss_fn(w, batch):
    return jnp.mean(jnp.cosh((batch[0] @ w - batch[1]) / 2)) + 0.01 * jnp.sum(w**2)


def gradient(w, rows=slice(None)):
    slopes = np.sinh((DENSE[rows] @ w - TARGETS[rows]) / 2) / 2
    return slopes @ DENSE[rows] / len(slopes) + 0.02 * w


def halved_and_shuffled():
    """Each entry twice, as halves, in no order."""
    entries = CSR.tocoo()
    order = np.random.default_rng(1).permutation(2 * entries.nnz) % entries.nnz
    return entries.data[order] / 2, np.stack(entries.coords)[:, order]


def untidy_csr():
    values, (rows, columns) = halved_and_shuffled()
    order = np.argsort(rows, stable=True)
    return scipy.sparse.csr_matrix((values[order], columns[order], 2 * CSR.indptr), DENSE.shape)


FORMATS = {
    **{name: lambda name=name: CSR.asformat(name) for name in ("csr", "csc", "bsr", "lil", "dok")},
    "untidy coo": lambda: scipy.sparse.coo_matrix(halved_and_shuffled(), DENSE.shape),
    "untidy csr": untidy_csr,
    "untidy BCOO": lambda: sparse.BCOO(
        tuple(x.T for x in halved_and_shuffled()), shape=DENSE.shape
    ),
    "padded BCOO": lambda: sparse.BCOO.fromdense(DENSE, nse=CSR.nnz + 9),
    "BCOO by rows": lambda: sparse.BCOO.fromdense(DENSE, n_batch=1),
    "BCOO of dense rows": lambda: sparse.BCOO.fromdense(DENSE, n_dense=1),
    "BCSR": lambda: sparse.BCSR.fromdense(DENSE, nse=CSR.nnz + 9),
}


@pytest.fixture(params=["padded", "ragged"])
def form(request, monkeypatch):
    """A matrix this small is padded however unequal its rows are, unless that is turned off."""
    if request.param == "ragged":
        monkeypatch.setattr(sparse_rows, "_FREE_PADDING", 0)
        monkeypatch.setattr(sparse_rows, "_FREE_PADDING_OF_BATCH", 0)
    kind = type(sparse_rows.from_scipy(CSR, "", False, False))
    assert kind.__name__ == request.param.title() + "Rows"


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_dense_gradient(name, form):
    matrix = FORMATS[name]()
    stored = getattr(matrix, "nnz", None)
    assert_close(
        oa.full_gradient(loss_fn, START, (matrix, TARGETS), chunk_size=40), gradient(START)
    )
    assert getattr(matrix, "nnz", None) == stored


@functools.cache
def fit(kind, **options):
    data = (DENSE, TARGETS)
    return run(batches_of(DENSE) if kind == "loader" else data, **options)


def batches_of(matrix):
    return [(matrix[i : i + 20], TARGETS[i : i + 20]) for i in range(0, ROWS, 20)]


def run(data, **options):
    return oa.minimize(loss_fn, START, data, max_passes=8, chunk_size=40, **options)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("batch_size", [1, 8, ROWS])
def test_minimize_takes_the_dense_steps(batch_size, form):
    result, dense = run((CSR, TARGETS), batch_size=batch_size), fit("arrays", batch_size=batch_size)
    assert_close(result.params, dense.params)
    assert_close(result.history.loss, dense.history.loss)


@pytest.mark.heavy
@pytest.mark.slow_after_first
def test_a_loader_of_sparse_batches(form):
    assert_close(run(batches_of(CSR)).params, fit("loader").params)


@pytest.mark.heavy
def test_sparse_features_beside_memory_mapped_targets(form, tmp_path):
    np.save(tmp_path / "y.npy", TARGETS)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    assert_close(run((CSR, mapped), batch_size=8).params, fit("arrays", batch_size=8).params)


@pytest.mark.heavy
def test_the_helpers_take_scipy_batches_outside_jit(form):
    indices, tx = np.random.default_rng(1).integers(ROWS, size=(8, 16)), oa.adaspider(ROWS, 16)
    indices[1, :3] = 50
    step, params, state = make_step(tx, loss_fn), START, tx.init(START)
    for rows in indices:
        params, state = step(params, state, (CSR[rows], TARGETS[rows]), (CSR, TARGETS))
    dense = iterates(tx, START, loss_fn=loss_fn, data=(DENSE, TARGETS), indices=indices)
    assert_close(params, dense[-1])

    rows = indices[1]
    arguments = (loss_fn, START, 0 * START, (CSR[rows], TARGETS[rows]))
    expected = gradient(START, rows) - gradient(0 * START, rows)
    assert_close(oa.gradient_difference(*arguments), expected)
    assert_close(oa.per_sample_gradient_difference(*arguments).mean(0), expected)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["untidy BCOO", "BCOO by rows", "BCSR", "csr"])
def test_the_helper_under_jit(name, form):
    tx, matrix = oa.adaspider(ROWS, 16), FORMATS[name]()
    batch = sparse.BCOO.fromdense(DENSE[40:56]), TARGETS[40:56]
    if name == "csr":  # SciPy's cannot be an argument.
        step = jax.jit(lambda *a: make_step(tx, loss_fn)(*a, (matrix, TARGETS)))
    else:
        step = functools.partial(jax.jit(make_step(tx, loss_fn)), data=(matrix, TARGETS))
    params, _ = step(*step(START, tx.init(START), batch), batch)
    indices = np.tile(np.arange(40, 56), (2, 1))
    dense = iterates(tx, START, loss_fn=loss_fn, data=(DENSE, TARGETS), indices=indices)
    assert_close(params, dense[-1])


def test_weights_and_integer_entries(form):
    counts = scipy.sparse.csr_array((DENSE != 0).astype(int))

    def weight_fn(batch):
        return (batch[0] @ np.ones(COLUMNS)).sum()

    def weighted(w, batch):
        return jnp.sum((batch[0] @ w) ** 2) / weight_fn(batch)

    found = oa.full_gradient(weighted, START, (counts,), chunk_size=7, weight_fn=weight_fn)
    assert_close(found, 2 * counts.T @ (counts @ START) / counts.sum())


def test_a_nan_is_refused_by_its_row(form):
    spoiled = CSR.copy()
    spoiled.data[spoiled.indptr[50]] = np.nan
    with pytest.raises(ValueError, match=r"data\[0\] has a NaN or infinite value in row 50"):
        run((spoiled, TARGETS))


def test_what_cannot_be_done_by_rows_says_so():
    flat = sparse.BCOO.fromdense(DENSE), TARGETS
    by_example = oa.batch_loss(lambda w, row: jnp.cosh((row[0] @ w - row[1]) / 2))
    assert_close(oa.full_gradient(by_example, START, flat), gradient(START) - 0.02 * START)
    with pytest.raises(ValueError, match="Write the loss for a whole batch"):
        by_example(START, flat)
    with pytest.raises(ValueError, match="n_batch=1"):
        jax.jit(lambda x: oa.per_sample_gradient_difference(loss_fn, START, START, x))(flat)
    with pytest.raises(ValueError, match=r"data\[1\] is sparse with shape \(96,\)"):
        run((CSR, scipy.sparse.coo_array(TARGETS)))


@pytest.mark.slow
def test_one_full_row_costs_only_its_own_entries():
    size, seen = 50_000, []
    matrix = scipy.sparse.vstack([np.full((1, size), 1e-3), scipy.sparse.eye(size - 1, size)])

    def loss(w, batch):
        seen.append((batch[0].shape[0], batch[0].data.size))
        return jnp.mean((batch[0] @ w - 1) ** 2)

    tracemalloc.start()
    result = oa.minimize(loss, np.zeros(size), (matrix,), max_passes=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(result.loss, np.mean((matrix @ np.asarray(result.params) - 1) ** 2))
    assert result.position.batch_size == -(-size // 128)
    assert peak < 2e8 and max(entries for _, entries in seen) < 50 * size


def test_duplicate_entries_are_summed_before_the_loss_squares_them():
    found = oa.full_gradient(lambda x, rows: x * jnp.sum(rows.data**2) / ROWS, 0.0, untidy_csr())
    assert_close(found, np.sum(DENSE**2) / ROWS)


def test_a_traced_batch_has_room_to_repeat_the_longest_row(monkeypatch):
    monkeypatch.setattr(sparse_rows, "_FREE_PADDING", 0)
    ragged = with_room_for_any(whole_arrays(CSR, None), 3)
    assert_close(take_batch(ragged, jnp.full(3, 50)).as_bcoo().todense(), DENSE[[50] * 3], 0)
