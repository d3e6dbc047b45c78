"""`fit` and `solve` above the dense limit, against minima that are known exactly."""

import functools
import pickle

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet
from support.problem import assert_close

import optax_adaspider as oa
from optax_adaspider.data.conversion import converted
from optax_adaspider.gradients import compressed
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.unpadded import unpadded
from optax_adaspider.solver import stretches, term
from optax_adaspider.solver.problem import Problem
from optax_adaspider.steps.full_batch import rings_of

ROWS, COLUMNS, RIDGE = 1280, 1100, 1e-2
# The default stop, at a tenth of a standard error, may leave a gap of 3e-6 on so few rows.
CLOSE = {"max_distance": 0.01}
_generator = np.random.default_rng(0)
X = _generator.normal(size=(ROWS, 20)) @ _generator.normal(size=(20, COLUMNS)) / 10
X += _generator.normal(size=X.shape) / 20
Y = 3 + X[:, :10].sum(1) + _generator.normal(size=ROWS) / 3
START = {"w": np.zeros(COLUMNS), "b": 0.0}


def ridge(params, batch):
    squares = (batch[0] @ params["w"] + params["b"] - batch[1]) ** 2
    mean = jnp.average(squares, weights=batch[2] if len(batch) > 2 else None)
    return (mean + RIDGE * jnp.sum(params["w"] ** 2)) / 2


def gap_of(params, data=(X, Y)):
    features = data[0].toarray() if scipy.sparse.issparse(data[0]) else data[0]
    design = np.c_[features, np.ones(len(features))]
    weighted = design.T * (data[2] / data[2].sum() if len(data) > 2 else 1 / len(design))
    hessian = weighted @ design + np.diag(np.r_[np.full(features.shape[1], RIDGE), 0])
    best = np.linalg.solve(hessian, weighted @ data[1])
    exact = features, *data[1:]
    return ridge(params, exact) / ridge({"w": best[:-1], "b": best[-1]}, exact) - 1


def took_full_batch_steps(result):
    steps = [each.steps for each in result.measurements]
    return np.count_nonzero(np.diff(steps) == 1) >= 8


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", ["arrays", "loader", "weights", "float32"])
def test_a_ridge_just_above_the_dense_limit_is_solved(form):
    exact = (X, Y, np.linspace(0.5, 2, ROWS)) if form == "weights" else (X, Y)
    start, data, options = START, exact, {"max_passes": 80, **CLOSE}
    if form == "loader":
        data = list(zip(np.split(X, 40), np.split(Y, 40), strict=True))
    if form == "weights":
        options["weight_fn"] = lambda batch: batch[2].sum()
    if form == "float32":
        start, data = jax.tree.map(np.float32, (start, data))
    result = oa.fit(ridge, start, data, **options)
    assert result.converged and "L-BFGS" in result.message and gap_of(result.params, exact) < 1e-6


@pytest.mark.slow
def test_solve_takes_full_batch_steps_too():
    def gap(**options):
        method = functools.partial(oa.preconditioned_spider, **options)
        solve = functools.partial(oa.solve, ridge, START, method=method, tol=0, max_passes=50)
        return gap_of(jax.jit(solve)((X, Y)).params)

    assert gap() < min(1e-6, gap(full_batch=False) / 10)


@pytest.mark.slow
@pytest.mark.parametrize("is_positive", [False, True])
@pytest.mark.parametrize("options", [{}, {"method": oa.preconditioned_spider, "max_passes": 500}])
def test_an_elastic_net_gains_from_full_batch_steps(is_positive, options):
    penalty = oa.penalties.l1({"w": 0.01, "b": 0})
    penalty = penalty + oa.penalties.box({"w": 0, "b": None}) if is_positive else penalty
    best = ElasticNet(0.02, l1_ratio=0.5, positive=is_positive, tol=1e-10, max_iter=10**4).fit(X, Y)
    least = ridge({"w": best.coef_, "b": best.intercept_}, (X, Y)) + 0.01 * abs(best.coef_).sum()
    result = oa.fit(ridge, START, (X, Y), penalty=penalty, **CLOSE, **options)
    assert result.loss < least * (1 + 1e-6) and took_full_batch_steps(result)
    assert np.mean((result.params["w"] == 0) == (best.coef_ == 0)) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 2e7])
def test_a_raw_column_beside_a_table(unit):
    generator = np.random.default_rng(0)
    groups = np.arange(4800) % 1200
    columns = generator.lognormal(size=(4800, 2)) * np.array([[unit, 1]])
    targets = generator.normal(100, 20, 1200)[groups] + columns @ [4 / unit, 3]

    def loss(params, batch):
        return jnp.mean((params["effects"][batch[0]] + batch[1] @ params["w"] - batch[2]) ** 2)

    start = {"effects": np.zeros(1200), "w": np.zeros(2)}
    result = oa.fit(loss, start, (groups, columns, targets), max_passes=100)
    np.testing.assert_allclose(result.params["w"], [4 / unit, 3], rtol=1e-4)


@pytest.mark.slow
def test_uncentred_features_cost_no_passes_beside_a_bias():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(2000, 48))
    labels = np.argmax(features[:, :25] + generator.gumbel(size=(2000, 25)), axis=1)

    def loss(params, batch):
        logits = batch[0] @ params["kernel"] + params["bias"][None]
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
        return losses.mean() + 5e-4 * jnp.sum(params["kernel"] ** 2)

    start = {"kernel": np.zeros((48, 25)), "bias": np.zeros(25)}
    fit = functools.partial(oa.fit, loss, start, max_passes=40, **CLOSE)
    centred, shifted = (fit((features + x, labels)) for x in (0, 5))
    assert shifted.loss == pytest.approx(centred.loss, rel=1e-6)


def test_a_layer_that_is_written_as_an_entrywise_product_is_a_network_too():
    def loss(params, batch):
        return jnp.mean(((jnp.tanh(batch[0] @ params[0]) * params[1][None]).sum(1) - batch[1]) ** 2)

    result = oa.fit(loss, (np.ones((COLUMNS, 2)), np.ones(2)), (X, Y), max_passes=1)
    assert "preconditioned_spider" in result.message and not rings_of(result.state)


@pytest.mark.heavy
def test_a_network_takes_no_full_batch_steps_unless_asked():
    model = nn.Sequential([nn.Dense(2), nn.tanh, nn.Dense(1)])

    def loss(params, batch):
        return jnp.mean((model.apply(params, batch[0])[:, 0] - batch[1]) ** 2)

    fit = functools.partial(oa.fit, loss, model.init(jax.random.key(0), X), (X, Y), max_passes=1)
    asked = functools.partial(oa.preconditioned_spider, full_batch=True)
    assert not rings_of(fit().state) and rings_of(fit(method=asked).state)


@pytest.mark.slow
def test_results_that_a_callback_keeps_resume_as_if_the_run_had_not_stopped():
    options, kept = {"method": oa.preconditioned_spider, "max_passes": 50, "tol": 0}, []
    fit = functools.partial(oa.fit, ridge, START, (X, Y), **options)
    whole = fit(callback=kept.append)
    assert took_full_batch_steps(whole)
    for earlier in (kept[3], kept[-5], pickle.loads(pickle.dumps(kept[-5])), kept[3]):
        chex.assert_trees_all_equal(fit(resume=earlier).params, whole.params)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("place", [(Problem, "evaluate", 6), (stretches, "take_steps", 2)])
def test_ctrl_c_in_a_step_leaves_a_result_that_resumes(place, monkeypatch):
    calls, (owner, name, count) = [], place
    step, options = getattr(owner, name), {"batch_size": 32} if owner is stretches else {}

    def interrupted(*arguments):
        calls.append(result := step(*arguments))
        if len(calls) == count:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.warns(RuntimeWarning):
        stopped = oa.fit(ridge, START, (X, Y), **options)
    assert stopped.stop_reason == "interrupted"
    resumed = oa.fit(ridge, START, (X, Y), resume=pickle.loads(pickle.dumps(stopped)), **CLOSE)
    assert resumed.converged and gap_of(resumed.params) < 1e-6
    assert resumed.measurements[: len(stopped.measurements) - 1] == stopped.measurements[:-1]
    assert np.all(np.diff(resumed.history.passes) > 0) and np.all(
        np.diff(resumed.history.steps) > 0
    )


def uneven_rows(longest):
    """Some rows are empty, also at the ends of the chunks."""
    counts = np.where(np.arange(2500) % 1024 < 3, 0, np.arange(2500) % 11)
    counts[7] = longest
    generator = np.random.default_rng(0)
    is_entry = np.argsort(generator.random((2500, COLUMNS)), axis=1) < counts[:, None]
    features = scipy.sparse.csr_array(is_entry * generator.normal(1, 1, is_entry.shape))
    return features, features @ generator.normal(size=COLUMNS) + generator.normal(size=2500)


@pytest.mark.slow
@pytest.mark.parametrize("longest", [60, COLUMNS], ids=["padded", "ragged"])
def test_sparse_rows_of_uneven_length_are_summed_exactly_in_chunks(longest, monkeypatch):
    monkeypatch.setattr(compressed, "_CHUNK_BYTES", 2**17)
    monkeypatch.setattr(compressed, "_COPIES_OF_PARAMS", 0)
    data, seen, mean = uneven_rows(longest), [], compressed.mean_over_chunks
    monkeypatch.setattr(term, "mean_over_chunks", lambda *x: seen.append(x[2]) or mean(*x))
    result = oa.fit(ridge, START, data, method=oa.preconditioned_spider, max_passes=60, tol=0)
    assert len(seen[0]) > 1 and gap_of(result.params, data) < 1e-8
    assert_close(result.loss, ridge(result.params, (data[0].toarray(), data[1])))
    assert gap_of(oa.fit(ridge, START, data, max_passes=60, tol=0).params, data) < 1e-8


@pytest.mark.parametrize(
    ("scores", "is_unpadded"),
    [
        (lambda x, w: x @ w, True),
        (lambda x, w: jax.vmap(lambda row: row @ w)(x), False),
        (lambda x, w: x @ w + x.data.mean(), False),
        (lambda x, w: x @ w + x.indices.max(), False),
    ],
)
def test_padding_is_kept_for_a_loss_that_could_tell(scores, is_unpadded):
    objective = Objective(lambda w, batch: jnp.mean(scores(batch, w)), ())
    found = unpadded(objective, START["w"], converted(uneven_rows(60)[0], "data"))
    assert (found is not None) == is_unpadded
