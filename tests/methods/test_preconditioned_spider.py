"""What `preconditioned_spider` promises, on values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import self_tuning_reference
from support.loops import drive, iterates, make_step, stepwise
from support.problem import (
    BATCH,
    DATA,
    INDICES,
    START,
    N,
    X,
    Y,
    assert_close,
    draw_indices,
    loss_fn,
    to_params,
)

import optax_adaspider as oa
from optax_adaspider.steps.metrics import scatter

solve = functools.partial(oa.minimize, method=oa.preconditioned_spider, tol=0)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LINKS = {
    "squares": (lambda score, y: (score - y) ** 2 / 2, lambda score: score),
    "logistic": (lambda score, y: jax.nn.softplus(score) - y * score, jax.nn.sigmoid),
    "poisson": (lambda score, y: jnp.exp(score) - y * score, jnp.exp),
}


def linear_loss(w, batch, link):
    return jnp.mean(LINKS[link][0](batch[0] @ w, batch[1]))


def raw_table(link, seed, rows=512):
    """Correlated, uncentred columns from 1e-3 to 1e6, and the scores at the minimum."""
    generator = np.random.default_rng(seed)
    plain = generator.normal(size=(rows, 4)) + generator.normal(size=(rows, 1))
    scores = plain @ generator.normal(size=4) / 4 + 6 * (link == "poisson")
    features = np.c_[np.ones(rows), (plain + 3) * np.logspace(-3, 6, 4)]
    # Noise that no column can explain leaves the minimum where it is.
    noise, basis = generator.normal(size=rows), np.linalg.qr(np.c_[np.ones(rows), plain])[0]
    noise -= basis @ (basis.T @ noise)
    return features, np.asarray(LINKS[link][1](scores)) + noise / 10, scores


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-3)])
@pytest.mark.parametrize("link", LINKS)
def test_it_solves_raw_tables(link, dtype, tolerance):
    for seed in range(5):
        features, targets, scores = raw_table(link, seed)
        data = features.astype(dtype), targets.astype(dtype)
        result = solve(linear_loss, np.zeros(5, dtype), data, args=(link,), max_passes=60, key=seed)
        assert_close(features @ result.params, scores, tolerance)


@pytest.mark.parametrize("ulps", [1, 1000])
def test_a_change_in_the_estimate_s_last_digit_is_no_pair(ulps):
    tx, x, v = oa.preconditioned_spider(N, BATCH), jnp.ones(2, "float32"), jnp.ones(2, "float32")
    updates, state = tx.update(v, tx.init(x), x)
    _, state = tx.update(v.at[0].add(ulps * np.float32(2**-23)), state, x + updates)
    assert state[1].num_pairs == (ulps > 1)


@pytest.mark.heavy
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 2e-3)])
def test_repeated_constant_and_empty_columns(dtype, tolerance):
    for seed in range(5):
        features, targets, scores = raw_table("squares", seed)
        features = np.c_[features, features[:, 2], np.full(512, 7.0), np.zeros(512)]
        data, options = (features.astype(dtype), targets.astype(dtype)), {"key": seed}
        result = solve(linear_loss, np.zeros(8, dtype), data, args=("squares",), **options)
        assert_close(features @ result.params, scores, tolerance)
        assert result.params[-1] == 0


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("batch_size", [1, 128, 512])
def test_any_batch_size(batch_size):
    for link in ("logistic", "poisson"):
        features, targets, scores = raw_table(link, 0)
        options = {"args": (link,), "batch_size": batch_size, "max_passes": 250}
        result = solve(linear_loss, np.zeros(5), (features, targets), **options)
        assert_close(features @ result.params, scores, 1e-5)


@pytest.mark.slow
def test_features_that_few_rows_hold_and_params_that_no_row_touches():
    def loss(params, batch):
        pull = jnp.sum(np.array([1e-2, 1, 1e2]) * (params["free"] - 2) ** 2)
        return linear_loss(params["w"], batch, "squares") + pull

    levels = np.repeat(np.arange(8), [1, 1, 2, 4, 8, 48, 192, 768])
    features = np.eye(8)[levels] * np.logspace(-2, 2, 8)
    for seed in range(5):
        targets = np.random.default_rng(seed).normal(size=1024) + levels
        start = {"free": np.zeros(3), "w": np.zeros(8)}
        result = solve(loss, start, (features, targets), key=seed, max_passes=300)
        assert_close(
            features @ result.params["w"], features @ np.linalg.lstsq(features, targets)[0], 1e-5
        )
        assert_close(result.params["free"], 2, 1e-5)


def test_a_negligible_gradient_is_damped_until_it_proves_steady_as_in_the_reference():
    units = np.array([1, 1, 1, 1, 1, 1, 1, 1e-9])
    data, start, indices = (X * units, Y), np.zeros(9), draw_indices(80)
    features = np.c_[np.ones(N), data[0]]

    def squares(params, batch):
        return jnp.mean((batch[0] @ params["w"] + params["b"] - batch[1]) ** 2) / 2

    def gradient(x, rows=slice(None)):
        return features[rows].T @ (features[rows] @ x - Y[rows]) / len(Y[rows])

    tx = oa.preconditioned_spider(N, BATCH)
    found = iterates(tx, to_params(start), loss_fn=squares, data=data, indices=indices)
    reference = functools.partial(self_tuning_reference.preconditioned_spider, n=N, b=BATCH)
    expected = drive(reference, indices, gradient=gradient, x=start)
    assert_close(found * np.r_[1, units], expected * np.r_[1, units], 1e-6)
    assert abs(found[20, -1]) < 1
    assert_close(found[-1] * np.r_[1, units], np.linalg.lstsq(np.c_[np.ones(N), X], Y)[0], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [32, N])
@pytest.mark.parametrize("unit", [1, 1e-7])
def test_flat_directions_stay_small_and_a_column_in_tiny_units_is_fitted(unit, batch_size):
    features = (X[:, :4] * [1, 1, 1, unit]).astype("float32")
    labels = np.argmax(X[:, 1:4] + X[:, 4:7], axis=1)

    def softmax_loss(params, batch):
        logits = batch[0] @ params["kernel"] + params["bias"][None] + params["shift"]
        return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]))

    shapes = {"kernel": (4, 3), "bias": (3,), "shift": ()}
    start = {name: np.zeros(shape, "float32") for name, shape in shapes.items()}
    result = solve(softmax_loss, start, (features, labels), batch_size=batch_size, max_passes=300)
    in_plain_units = solve(softmax_loss, start, (X[:, :4], labels), max_passes=300)
    assert result.loss < in_plain_units.loss + 1e-5
    assert abs(result.params["bias"]).max() < 3
    assert abs(result.params["shift"]) < abs(result.params["kernel"]).max() / 10


@pytest.mark.heavy
def test_the_dense_metric_does_not_see_how_the_params_are_split():
    tx = oa.preconditioned_spider(N, BATCH)
    as_vector = iterates(tx, START, loss_fn=lambda x, b: loss_fn({"b": x[:1], "w": x[1:]}, b))
    assert_close(as_vector, iterates(tx))


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("limit", [None, 8])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_loss_does_not_matter(scale, limit):
    tx = oa.preconditioned_spider(N, BATCH, max_factor_size=limit)
    assert_close(iterates(tx, loss_fn=lambda *a: scale * loss_fn(*a)), iterates(tx), 1e-8)


def test_the_state_is_bounded_by_the_factor_size():
    params = {"embedding": jnp.zeros((50_000, 16)), "kernel": jnp.zeros((3, 3, 64, 2000))}
    state = jax.eval_shape(oa.preconditioned_spider(N, max_factor_size=64).init, params)
    # The axis of 2000 has a thin basis of rank 2, and that of 50 000 cannot afford one.
    factors = 16**2 + 2 * 3**2 + 64**2 + 2000 * 2
    numbers = sum(leaf.size for leaf in jax.tree.leaves(state))
    assert 0 < numbers - 8 * optax.tree.size(params) - 2 * factors < 40


@pytest.mark.parametrize("bad", [0, 2.5])
def test_the_factor_size_must_be_a_static_count(bad):
    with pytest.raises(ValueError, match="max_factor_size must be a positive integer"):
        oa.preconditioned_spider(N, max_factor_size=bad)
    with pytest.raises(TypeError, match="static_args"):
        iterates(optax.inject_hyperparams(oa.preconditioned_spider)(N, max_factor_size=4))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("limit", [None, 1])
@pytest.mark.parametrize("batch_size", [4, 64])
def test_an_overflow_is_rolled_back(batch_size, limit):
    """The probe alone takes the score to 300, whose exponential float32 cannot hold."""
    features = np.c_[np.full(64, 3e6), np.tile([-1e6, 1e6], 32)].astype("float32")
    counts = np.tile([100, 400], 32).astype("float32")
    method = functools.partial(oa.preconditioned_spider, max_factor_size=limit)
    options = {"args": ("poisson",), "batch_size": batch_size, "method": method}
    result = solve(linear_loss, np.zeros(2, "float32"), (features, counts), **options)
    assert_close(features @ result.params, np.log(counts), 1e-3)
    assert np.isfinite(result.history.loss).all()


@pytest.mark.parametrize("limit", [None, 8])
def test_a_nan_in_the_data_shows(limit):
    tx, spoiled = oa.preconditioned_spider(N, BATCH, max_factor_size=limit), X.copy()
    spoiled[5, 0] = np.nan
    step, params = jax.jit(make_step(tx)), to_params(START)
    _, params, state = stepwise(step, params, tx.init(params), DATA, INDICES[:7])
    later, _, _ = stepwise(step, params, state, (spoiled, Y), INDICES[7:])
    assert np.isnan(later[-1]).all()


def test_minimize_stops_at_a_nan_that_going_back_does_not_cure():
    class Spoiling:
        sweeps = 0

        def __iter__(self):
            self.sweeps += 1
            features = X * (np.nan if self.sweeps > 6 else 1)
            return zip(np.split(features, 6), np.split(Y, 6), strict=True)

    with pytest.warns(RuntimeWarning, match="non-finite"):
        result = solve(loss_fn, to_params(START), Spoiling())
    assert result.stop_reason == "non_finite" and result.passes < 15
    assert_close(result.loss, loss_fn(result.params, DATA))


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("limit", [None, 16], ids=["dense", "eigenbasis"])
def test_it_fits_a_smooth_network_far_better_than_auto_spider(limit):
    def loss(params, batch):
        hidden = jnp.tanh(batch @ params[0] + params[1][None])
        return jnp.mean((hidden @ params[2] - jnp.sin(2 * batch[:, 0]) * batch[:, 1]) ** 2)

    generator = np.random.default_rng(0)
    points = generator.uniform(-1, 1, (1024, 2)).astype("float32")
    start = [generator.normal(size=shape).astype("float32") / 2 for shape in ((2, 12), 12, 12)]
    method = functools.partial(oa.preconditioned_spider, max_factor_size=limit)
    ours, light = (solve(loss, start, points, method=m).loss for m in (method, oa.auto_spider))
    assert ours < light / 3


def test_with_whole_batches_a_slow_oscillation_is_not_let_grow():
    generator = np.random.default_rng(0)
    features = (generator.random((400, 60)) < np.logspace(-2, -0.3, 60)) * 1.0
    labels = (features @ generator.normal(size=60) + generator.logistic(size=400) > 0) * 1.0

    def loss(w, batch):
        return linear_loss(w, batch, "logistic") + 5e-4 * jnp.sum(w**2)

    losses = solve(loss, np.zeros(60), (features, labels), batch_size=400).history.loss
    assert losses[50:].max() < losses[0] and losses[-1] < losses.min() + 1e-6


def test_exact_pairs_that_are_noise_do_not_blow_up_the_preconditioner():
    s, y = np.random.default_rng(0).normal(size=(2, 8, 30))
    y += s * (1e-3 - np.sum(s * y, 1, keepdims=True) / np.sum(s * s, 1, keepdims=True))
    roots = scatter.Roots(*(jnp.eye(30, dtype="f"),) * 2)
    whitening, _ = scatter._with_exact_pairs(roots, np.stack([s, y], 1).astype("f"))
    assert 10 < np.linalg.norm(whitening, 2) < 1e4
