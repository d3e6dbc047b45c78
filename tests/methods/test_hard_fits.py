"""Fits on which a rule that reads only slopes stalls or ends uphill, each with its right value."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso
from support.problem import assert_close

import optax_adaspider as oa
from benchmarks.convex import problems
from benchmarks.convex.judge import Judge
from benchmarks.convex.newton import first_and_least
from optax_adaspider import penalties

fit = functools.partial(oa.minimize, method=oa.preconditioned_spider, max_passes=300)


def squares(w, batch):
    return jnp.mean((batch[0] @ w.ravel() - batch[1]) ** 2) / 2


def polished(loss_fn, params, data):
    value_and_grad = jax.jit(jax.value_and_grad(loss_fn))
    return scipy.optimize.minimize(value_and_grad, params, (data,), jac=True, tol=1e-12).fun


@pytest.mark.heavy
def test_huber_with_every_residual_in_the_linear_part():
    def huber(w, batch):
        return optax.huber_loss(batch[0] @ w, batch[1]).mean()

    for seed, level in enumerate((1e2, 1e3, 1e4, 1e5)):
        generator = np.random.default_rng(seed)
        features = np.c_[np.ones(300), generator.normal(size=(300, 3))]
        data = (
            features,
            features @ (level * np.array([1, 0.1, -0.05, 0.02])) + generator.normal(size=300),
        )
        result = fit(huber, np.zeros(4), data)
        assert (
            result.converged
            and result.loss <= polished(huber, np.linalg.lstsq(*data)[0], data) + 1e-9
        )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [oa.preconditioned_spider, oa.auto_spider])
def test_a_linear_loss_goes_to_its_corner(method):
    costs = np.random.default_rng(0).normal(size=(200, 3)) + np.array([[2, -1, 0.5]])
    options = {"method": method, "penalty": penalties.box(-3, 2)}
    assert fit(lambda w, c: jnp.mean(c @ w), np.zeros(3), costs, **options).params.tolist() == [
        -3,
        2,
        -3,
    ]


def poisson(params, batch):
    scores = params["levels"][batch[0]] + params["slope"] * batch[1]
    return jnp.mean(jnp.exp(scores) - batch[2] * scores)


@pytest.mark.slow
@pytest.mark.parametrize("has_empty_level", [False, True])
def test_rare_levels_and_one_with_only_zero_counts(has_empty_level):
    levels = np.repeat(np.arange(6), [1, 2, 3, 14, 80, 300])
    for seed in range(4):
        generator = np.random.default_rng(seed)
        column, counts = generator.normal(size=400), 1.0 + generator.poisson(2, 400)
        counts[levels == 1] *= not has_empty_level
        result = fit(poisson, {"levels": np.zeros(6), "slope": 0.0}, (levels, column, counts))
        rates = np.exp(result.params["levels"][levels] + result.params["slope"] * column)
        assert_close(np.bincount(levels, rates), np.bincount(levels, counts), 1e-3)
        advice = "no minimum: it keeps falling as params['levels'] runs off"
        assert (advice in result.message) == ("ridge" in result.message) == has_empty_level


@pytest.mark.slow
def test_separable_classes_end_at_their_best_and_are_told_to_add_a_ridge():
    def logistic(params, batch, ridge):
        losses = jax.nn.softplus(-batch[1] * (batch[0] @ params["w"]))
        return losses.mean() + ridge * jnp.sum(params["w"] ** 2) + (params["other"] - 1) ** 2

    features = np.random.default_rng(0).normal(size=(150, 4)) * np.array([[1, 30, 0.1, 500]])
    data, start = (
        (features, np.sign(features[:, 0] + features[:, 1] / 40)),
        {"w": np.zeros(4), "other": 1.0},
    )
    for key in range(6):
        result = fit(logistic, start, data, args=(0.0,), key=key)
        assert result.loss < 1e-5 and "as params['w'] runs off" in result.message
        assert "no minimum" not in fit(logistic, start, data, args=(1e-4,), key=key).message


@pytest.mark.parametrize("unit", [1, 1e3])
def test_timestamps_in_float32(unit):
    generator = np.random.default_rng(1)
    share = generator.random(600)
    features = np.c_[np.ones(600), unit * (1.6e9 + 1e8 * share)].astype("f")
    data = features, (7 + 3 * share + generator.normal(size=600) / 10).astype("f")
    least = np.var(data[1] - np.polyval(np.polyfit(share, data[1], 1), share)) / 2
    assert fit(squares, np.zeros(2, "f"), data).loss == pytest.approx(least, rel=1e-3)
    with pytest.raises(ValueError, match=r"overflow float32.*Rescale"):
        fit(squares, np.zeros(2, "f"), (features * np.float32(1e10), data[1]))


@pytest.mark.heavy
def test_a_lasso_with_far_more_columns_than_rows():
    generator = np.random.default_rng(1)
    features = generator.normal(size=(50, 1200))
    data = features, features[:, :4] @ [2, -3, 1, 2] + generator.normal(size=50) / 10
    best = Lasso(0.03, fit_intercept=False, tol=1e-10, max_iter=10**5).fit(*data).coef_
    result = fit(squares, np.zeros(1200), data, penalty=penalties.l1(0.03))
    assert result.loss <= 1.001 * (squares(best, data) + 0.03 * abs(best).sum())


@pytest.mark.slow
def test_embeddings_with_long_tailed_ids():
    def loss(params, batch):
        errors = jnp.sum(params[0][batch[0]] * params[1][batch[1]], axis=1) - batch[2]
        return jnp.mean(errors**2) + 1e-6 * optax.tree.norm(params, squared=True)

    generator, sizes = np.random.default_rng(0), (400, 150)
    truth, start = ([x * generator.normal(size=(size, 3)) for size in sizes] for x in (1, 0.1))
    ids = generator.integers(400, size=12_000), (150 * generator.random(12_000) ** 3).astype(int)
    data = *ids, np.sum(truth[0][ids[0]] * truth[1][ids[1]], 1) + generator.normal(size=12_000) / 10
    assert fit(loss, start, data, max_passes=100, tol=0).loss < loss(truth, data)


def raw_table(seed):
    generator = np.random.default_rng(seed)
    features = (generator.normal(size=(600, 6)) + 1) * np.logspace(-1, 2.5, 6)[None]
    return features, features @ generator.dirichlet(np.ones(6)) + generator.normal(size=600) / 10


@pytest.mark.slow
def test_a_simplex_on_raw_columns():
    simplex = penalties.projection(optax.projections.projection_simplex)
    for data in map(raw_table, range(3)):
        best = scipy.optimize.nnls(np.r_[data[0], np.full((1, 6), 1e7)], np.r_[data[1], 1e7])[0]
        result = fit(squares, np.full(6, 1 / 6), data, penalty=simplex, max_passes=60)
        assert result.loss == pytest.approx(float(squares(best, data)), rel=1e-6)


@pytest.mark.heavy
def test_a_group_lasso_on_raw_columns_meets_its_optimality_conditions():
    for data in map(raw_table, range(3)):
        result = fit(
            squares, np.zeros((3, 2)), data, penalty=penalties.group_lasso(0.2), max_passes=80
        )
        slopes, sizes = (
            jax.grad(squares)(result.params, data),
            np.linalg.norm(result.params, axis=1),
        )
        assert sizes[0] == 0 < sizes[1:].min() and np.linalg.norm(slopes[0]) <= 0.2
        assert_close(slopes[1:], -0.2 * result.params[1:] / sizes[1:, None], 1e-5)


def test_advice_fits_the_method_that_ran():
    def likelihood(variance, batch):
        return jnp.mean(jnp.log(variance) + batch**2 / variance)

    assert "method=preconditioned_spider" not in fit(likelihood, 1.0, np.zeros(100)).message
    for method, cure in (
        (oa.adaspider, "raise beta0"),
        (optax.sgd(3.0), "lower the learning rate"),
    ):
        with pytest.warns(RuntimeWarning, match=cure):
            fit(likelihood, 0.01, np.zeros(100), method=method)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(rows, batch_size, penalty, params, state, chosen, data, args):
    batch = tuple(each[chosen] for each in data)
    value_and_grad = oa.value_and_grad_from_state(problems.loss_fn, chunk_size=rows)
    _, grads = value_and_grad(params, batch, *args, state=state, data=data)
    tx = oa.preconditioned_spider(rows, batch_size, penalty=penalty)
    updates, state = tx.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def with_own_loop(judge, seed):
    """With no `full_value`. It ends on a refresh, and returns the point that it then holds."""
    params, data, args = jax.device_put(judge.fit.arguments(judge.fit.dtype))
    rows, penalty = len(data[0]), jax.device_put(judge.fit.penalty)
    size, generator = min(-(-rows // 128), 128), np.random.default_rng(seed)
    state, passes = oa.preconditioned_spider(rows, size, penalty=penalty).init(params), 0.0
    while True:
        is_refresh = int(state[0].steps_until_refresh) == 0
        passes += 1 if is_refresh else 2 * size / rows
        if is_refresh and (passes > 148 or judge.is_met(np.asarray(params))):
            return judge.outcome(np.asarray(params), passes)
        chosen = generator.integers(rows, size=size)
        params, state = _step(rows, size, penalty, params, state, chosen, data, args)


@pytest.mark.slow
def test_a_metric_that_blows_up_every_step_learns_from_the_retry():
    """One level's gradient cancels to rounding, so the first metric gives it no curvature."""
    problem = problems.make_fit("smooth hinge", "rare levels", 0)
    judge = Judge(problem, **first_and_least(problem))
    assert all(with_own_loop(judge, seed)["met"] for seed in range(16))


@pytest.mark.slow
def test_features_whose_gradient_cancels_at_the_start():
    """Each rare feature has as many rows of either class, so only the ridge gives it curvature."""

    def logistic(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean() + 5e-4 * w @ w

    generator = np.random.default_rng(0)
    labels = np.tile([1.0, 1.0, 1.0, -1.0, -1.0, -1.0], 500)
    common = generator.normal(size=(3000, 5)) + labels[:, None] / 2
    rare = np.arange(3000)[:, None] // 6 == np.arange(60)[None]
    data = np.c_[common, rare * generator.uniform(0.5, 2, (1, 60))], labels
    assert all(fit(logistic, np.zeros(65), data, key=key).passes < 40 for key in range(3))
