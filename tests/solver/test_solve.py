"""`solve` under `jit`, `vmap` and `grad`, against closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import sparse
from support.problem import BATCH, DATA, START, N, X, Y, assert_close, counting_loss, to_params

import optax_adaspider as oa
from optax_adaspider import penalties
from optax_adaspider.data import sparse as sparse_rows
from optax_adaspider.solver.curvature import system
from optax_adaspider.steps.metrics import dense

STRENGTHS, ZERO = np.array([0.01, 0.3, 10.0]), np.zeros(8)
solve = functools.partial(oa.solve, tol=1e-11, max_passes=1000, batch_size=8)


def ridge(w, batch, strength=0.1):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2 + strength / 2 * jnp.sum(w**2)


def closed_form(strength=0.1, features=X, targets=Y):
    gram = features.T @ features / len(targets) + strength * jnp.eye(features.shape[1])
    return jnp.linalg.solve(gram, features.T @ targets / len(targets))


def fitted(strength, features=X, targets=Y, **options):
    return solve(ridge, ZERO, (features, targets), args=(strength,), **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("factory", [oa.adaspider, oa.auto_spider, oa.preconditioned_spider])
def test_each_member_of_a_path_stops_at_its_own_answer(factory):
    fit = functools.partial(fitted, method=factory)
    path, alone = jax.jit(jax.vmap(fit))(STRENGTHS), fit(STRENGTHS[1])
    assert path.converged.all() and len(set(path.passes.tolist())) > 1
    assert_close(path.params, jax.vmap(closed_form)(STRENGTHS), 1e-9)
    assert_close(path.loss[1], ridge(alone.params, DATA, STRENGTHS[1]))
    assert_close(path.passes[1], alone.passes, 1e-12)


@pytest.mark.heavy
def test_derivatives_match_the_closed_form():
    def score(w):
        return jnp.sum(jnp.sin(w))

    def by_closure(strength):
        return solve(functools.partial(ridge, strength=strength), ZERO, DATA)

    actual = jax.jit(jax.grad(lambda *a: score(fitted(*a).params), (0, 1, 2)))(0.3, X, Y)
    expected = jax.grad(lambda *a: score(closed_form(*a)), (0, 1, 2))(0.3, X, Y)
    jax.tree.map(assert_close, actual, expected)
    assert_close(jax.jacfwd(lambda s: by_closure(s).params)(0.3), jax.jacfwd(closed_form)(0.3))
    slopes = jax.vmap(jax.grad(lambda strength: fitted(strength).loss))(STRENGTHS)
    assert_close(slopes, np.sum(jax.vmap(closed_form)(STRENGTHS) ** 2, axis=1) / 2)


def logistic(w, batch, strength):
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w))) + strength / 2 * jnp.sum(w**2)


def in_ball(radius):
    return penalties.projection(lambda w: optax.projections.projection_l2_ball(w, radius))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("is_formed", [True, False], ids=["formed", "surveyed"])
@pytest.mark.parametrize(
    "penalty_of",
    [lambda t: None, lambda t: penalties.l1(t / 6), lambda t: penalties.box(-t, t), in_ball],
    ids=["smooth", "l1", "box", "ball"],
)
def test_derivatives_match_finite_differences(penalty_of, is_formed, monkeypatch):
    monkeypatch.setattr(system, "forms_hessian", lambda *_: is_formed)
    monkeypatch.setattr(system, "MAX_FORMED_SIZE", 0)

    @jax.jit
    @jax.value_and_grad
    def score(t):
        found = solve(logistic, ZERO, DATA, args=(t / 3,), penalty=penalty_of(t))
        return jnp.sum(jnp.sin(found.params + 1)) + found.loss

    assert_close(score(0.3)[1], (score(0.3001)[0] - score(0.2999)[0]) / 2e-4, 1e-5)


def test_derivatives_on_raw_columns_and_where_there_is_none():
    raw, options = (
        (X + 3) * np.logspace(-3, 4, 8),
        {"method": oa.preconditioned_spider, "tol": 1e-8},
    )
    slope = jax.jit(jax.grad(lambda y, x: fitted(0.0, x, y, **options).params[0]))
    np.testing.assert_allclose(slope(Y, raw), np.linalg.pinv(raw)[0], rtol=1e-6)
    assert np.isnan(slope(Y, raw[:, [0, 0, 2, 3, 4, 5, 6, 7]])).all()


@pytest.mark.slow
def test_a_derivative_takes_no_memory_per_pass():
    def memory(passes):
        slope = jax.jit(jax.grad(lambda s: fitted(s, max_passes=passes).params[0]))
        return slope.lower(0.3).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) == memory(10)


def test_folds_as_weights():
    def weighted(w, batch):
        errors = (batch[0] @ w - batch[1]) ** 2
        return jnp.sum(batch[2] * errors) / jnp.sum(batch[2]) / 2 + 0.05 * jnp.sum(w**2)

    def fit(weights):
        options = {"weight_fn": lambda batch: jnp.sum(batch[2]), "chunk_size": 16, "batch_size": 2}
        return solve(weighted, ZERO, (X, Y, weights), **options).params

    kept = np.arange(N)[None] // (N // 3) != np.arange(3)[:, None]
    assert_close(jax.vmap(fit)(kept * 1.0), [closed_form(0.1, X[k], Y[k]) for k in kept], 1e-9)


@pytest.mark.heavy
def test_many_small_fits_with_their_own_keys_under_two_vmaps():
    features, targets = X.reshape(2, -1, 8), Y.reshape(2, -1)
    over_data = jax.vmap(lambda s, x, y, key: fitted(s, x, y, key=key).params, (None, 0, 0, 0))
    found = jax.vmap(over_data, (0, None, None, None))(STRENGTHS, features, targets, np.arange(2))
    assert_close(
        found,
        [[closed_form(s, *d) for d in zip(features, targets, strict=True)] for s in STRENGTHS],
        1e-9,
    )


@pytest.mark.heavy
def test_an_epoch_reads_all_the_data_once_under_vmap():
    sizes = []

    def fit(start):
        options = {"method": oa.auto_spider, "batch_size": 4, "max_passes": 12, "tol": 0}
        return oa.solve(counting_loss(sizes), to_params(start), DATA, **options)

    jax.block_until_ready(jax.vmap(fit)(np.stack([START, 5 * START])))
    jax.effects_barrier()
    assert 6 <= sizes.count(N) <= 13 and sizes.count(4) > 100


@pytest.mark.slow
@pytest.mark.parametrize("method", [oa.adaspider, optax.sgd(0.1)], ids=["adaspider", "sgd"])
def test_with_whole_batches_it_takes_the_steps_and_passes_of_minimize(method):
    for budget in (1, 2, 7.5):
        options = {"method": method, "batch_size": N, "max_passes": budget}
        pure, plain = (f(ridge, ZERO, DATA, **options) for f in (oa.solve, oa.minimize))
        assert_close(pure.params, plain.params)
        assert_close(pure[1:4], [plain.loss, plain.gradient_norm, plain.passes])
        assert not pure.converged


@pytest.mark.heavy
def test_the_budget_is_counted_as_minimize_counts_it():
    for budget in (2, 3.5, 4, 5, 9.1):
        options = {"batch_size": BATCH, "max_passes": budget}
        pure, plain = (f(ridge, ZERO, DATA, **options) for f in (oa.solve, oa.minimize))
        assert_close(pure.passes, plain.passes)


def test_a_divergent_member_keeps_its_last_finite_point_and_spoils_no_other():
    found = jax.vmap(
        lambda rate: fitted(0.1, method=functools.partial(oa.svrg, learning_rate=rate))
    )(np.array([0.1, 50]))
    assert found.converged.tolist() == [True, False] and np.isfinite(found.params).all()
    assert_close(found.params[0], closed_form(), 1e-9)
    assert not fitted(0.1, X * np.nan).converged


def test_a_second_call_compiles_nothing_and_sees_a_changed_closure(compilations):
    strength = np.array(0.1)

    def loss(w, batch):
        return ridge(w, batch, strength)

    solve(loss, ZERO, DATA)
    compilations.clear()
    solve(loss, ZERO, DATA, key=3, tol=1e-3)
    assert not compilations
    strength[()] = 2
    assert_close(solve(loss, ZERO, DATA).params, closed_form(2.0), 1e-9)


@pytest.mark.slow
def test_sparse_data(monkeypatch):
    thin = X * (np.abs(X) > 2)
    thin[0] = 1
    right = closed_form(0.1, thin)
    assert_close(jax.jit(fitted)(0.1, sparse.BCOO.fromdense(thin, n_batch=1)).params, right, 1e-9)
    monkeypatch.setattr(sparse_rows, "_FREE_PADDING", 0)
    ragged = scipy.sparse.csr_array(thin)
    assert_close(jax.jit(lambda s: fitted(s, ragged))(0.1).params, right, 1e-9)
    with pytest.raises(ValueError, match="use minimize"):
        fitted(0.1, ragged, batch_size=64)
    with pytest.raises(ValueError, match="n_batch=1"):
        jax.jit(fitted)(0.1, sparse.BCOO.fromdense(thin))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": [DATA, DATA]}, "cannot read a loader"),
        ({"method": oa.adaspider(N + 1, 8)}, "num_samples is 96 in the data and 97"),
        ({"method": optax.MultiSteps(oa.adaspider(N, 16), 2)}, "MultiSteps"),
        ({"method": optax.adam(0.1), "penalty": penalties.l1(1)}, "built with no penalty"),
        ({"tol": -1.0}, "tol must be"),
    ],
)
def test_bad_input_names_its_cause_under_jit(options, words):
    with pytest.raises(ValueError, match=words):
        jax.jit(lambda w: solve(ridge, w, **{"data": DATA, **options}))(ZERO)


@pytest.mark.slow
def test_under_vmap_the_members_refactorise_their_metrics_together(monkeypatch):
    rebuilds, rebuild = [], dense.DenseMetric.refactorise

    def counted(self, *arguments):
        jax.debug.callback(lambda: rebuilds.append(1))
        return rebuild(self, *arguments)

    def fit(strength):
        data, options = (np.c_[X, X**2], Y), {"method": oa.preconditioned_spider, "batch_size": 2}
        return solve(ridge, np.zeros(16), data, args=(strength,), **options).params

    monkeypatch.setattr(dense.DenseMetric, "refactorise", counted)
    together = jax.jit(jax.vmap(fit))(STRENGTHS)
    jax.effects_barrier()
    shared, alone = len(rebuilds), np.array(list(map(jax.jit(fit), STRENGTHS)))
    jax.effects_barrier()
    assert_close(together, alone, 1e-9)
    assert 0 < shared < 0.6 * (len(rebuilds) - shared)
