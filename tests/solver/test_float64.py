"""`fit` finishes and judges in float64, and says what the params' own dtype costs."""

import unittest.mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adaspider as oa
from benchmarks.convex.judge import Judge, with_defaults
from benchmarks.convex.newton import first_and_least
from benchmarks.convex.problems import loss_fn as convex_loss
from benchmarks.convex.problems import make_fit
from benchmarks.verdicts import run as verdicts
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.gradients.dtypes import narrowest_dtype
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.curvature import distance

_generator = np.random.default_rng(0)
YEAR = _generator.integers(2015, 2025, 2000)
DESIGN = np.float32(np.c_[np.ones(2000), YEAR, YEAR**2])
NOISE = _generator.normal(size=2000)


@pytest.fixture(autouse=True)
def float32():
    with enable_x64(False):
        yield


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def trend(noise):
    return DESIGN, np.float32(0.04 * (YEAR - 2018) ** 2 + noise * NOISE)


def true_distance(w, targets):
    best = np.polyval(np.polyfit(YEAR - 2019.0, np.float64(targets), 2), YEAR - 2019.0)
    return np.linalg.norm(np.float64(DESIGN) @ np.float64(w) - best) / np.std(targets - best)


def test_a_year_and_its_square_are_fitted_and_come_back_in_float32():
    seen, data = [], trend(1)
    result = oa.fit(squares, jnp.zeros(3), data, callback=lambda x: seen.append(jnp.zeros(1).dtype))
    assert result.converged and true_distance(result.params, data[1]) < 0.03
    dtypes = {x.dtype for x in jax.tree.leaves((result.params, result.state))}
    assert dtypes == set(seen) == {np.dtype("float32")}


def test_a_minimum_that_float32_cannot_hold_is_not_converged_and_says_what_to_centre():
    data = trend(1e-3)
    result = oa.fit(squares, jnp.zeros(3), data)
    assert result.stop_reason == "rounding_floor" and "Centre the columns" in result.message
    assert result.distance == pytest.approx(true_distance(result.params, data[1]), rel=0.2)


@pytest.mark.heavy
def test_float32_does_not_take_a_weak_direction_for_a_symmetry():
    data = trend(1)
    line = np.float32([*np.polyfit(YEAR, data[1], 1)[::-1], 0])
    assert true_distance(line, data[1]) > 5
    options = {"method": optax.set_to_zero(), "max_passes": 1}
    assert not oa.minimize(squares, line, data, **options).converged
    for start in (line, 0 * line):
        found = oa.solve(squares, start, data, method=oa.newton)
        assert not found.converged or true_distance(found.params, data[1]) < 0.3


def scanned(w, batch):
    return jax.lax.scan(lambda x, _: (x + squares(w, batch), None), jnp.float32(0), length=2)[0]


def with_noise(w, batch):
    return squares(w + jax.random.normal(jax.random.key(0), w.shape, w.dtype), batch)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("loss_fn", "dtype"),
    [
        (squares, "float64"),
        (lambda w, batch: squares(w, (batch[0].astype("float32"), batch[1])), "float64"),
        (lambda w, batch: squares(w.astype("float32"), batch), "float32"),
        (lambda w, batch: jax.jit(squares)(w.astype("bfloat16"), batch), "bfloat16"),
        (scanned, "float32"),
        (with_noise, "float32"),
    ],
)
def test_a_loss_with_no_float64_form_is_fitted_in_its_own_dtype(loss_fn, dtype):
    data = np.float32(np.c_[NOISE, NOISE**2, np.ones(2000)]), trend(1)[1][::-1].copy()
    assert narrowest_dtype(Objective(loss_fn, ()), jnp.zeros(3), data) == dtype
    result = oa.fit(loss_fn, jnp.zeros(3), data)
    assert "16-bit" in result.message if dtype == "bfloat16" else result.converged
    if result.converged:
        assert np.linalg.norm(jax.grad(loss_fn)(result.params, data)) < 1e-3


def test_16_bit_params_are_fitted_in_float64_too():
    data = np.float32(NOISE[:, None]), np.float32(0.5 * NOISE + NOISE[::-1])
    result = oa.fit(squares, jnp.zeros(1, "float16"), data)
    assert result.converged and result.params.dtype == "float16"
    assert result.params[0] == np.float16(np.linalg.lstsq(*data)[0][0])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("call", [oa.fit, oa.minimize])
@pytest.mark.parametrize("size", [300, 1100])
def test_a_large_fit_does_not_converge_where_the_loss_curves_down(call, size):
    def loss_fn(params, batch):
        errors = params["table"][batch[0]] - batch[1]
        return jnp.mean(errors**2 + jnp.log1p((params["centre"] - batch[2]) ** 2))

    data = np.arange(4400) % size, np.resize(NOISE, 4400), np.tile([-3.0, 3.0], 2200)
    means = np.bincount(data[0], data[1]) / np.bincount(data[0])
    result = call(loss_fn, {"table": means, "centre": 0.0}, data)
    assert not result.converged or abs(result.params["centre"]) == pytest.approx(8**0.5, abs=0.01)


@pytest.mark.slow
def test_a_network_at_zero_is_a_saddle():
    def loss_fn(p, batch):
        return jnp.mean((jax.nn.relu(batch[0] @ p["w"]) @ p["v"] + p["b"] - batch[1]) ** 2)

    features = np.random.default_rng(0).normal(size=(600, 20))
    start = {"w": jnp.zeros((20, 64)), "v": jnp.zeros(64), "b": 0.0}
    result = oa.fit(loss_fn, start, (features, features[:, 0]))
    assert not result.converged and "saddle" in result.message


def small_network(width, rows):
    def loss_fn(p, batch):
        predicted = jnp.tanh(batch[0] @ p["w"] + p["b"][None]) @ p["v"] + p["c"]
        return jnp.mean((predicted - batch[1]) ** 2)

    generator = np.random.default_rng(0)
    columns = generator.normal(size=(rows, 4))
    targets = np.sin(columns[:, 0] * columns[:, 1]) + generator.normal(0, 0.1, rows)
    start = {"w": generator.normal(0, 0.5, (4, width)), "b": np.zeros(width), "c": np.zeros(())}
    start["v"] = generator.normal(0, width**-0.5, width)
    return loss_fn, *jax.tree.map(lambda x: x.astype("f"), (start, (columns, targets)))


@pytest.mark.slow
def test_a_network_takes_newton_s_steps_in_its_own_dtype_and_so_comes_to_an_end():
    arguments = small_network(4, rows=1000)
    result, plain = oa.fit(*arguments), oa.minimize(*arguments, method=oa.newton, max_passes=500)
    np.testing.assert_array_equal(result.history.loss[: len(plain.history)], plain.history.loss)
    assert result.stop_reason != "max_passes"


@pytest.mark.slow
def test_a_dear_hessian_is_not_formed_while_the_loss_still_falls(monkeypatch):
    spy = unittest.mock.Mock(wraps=distance.assess)
    monkeypatch.setattr(distance, "assess", spy)
    result = oa.fit(*small_network(44, rows=500), max_passes=200)
    assert result.stop_reason == "max_passes" and spy.call_count == 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [300, 1100])
def test_a_projection_gets_a_verdict_at_any_size(size):
    ids, targets = np.arange(4 * size) % size, np.resize(NOISE, 4 * size)
    ball = oa.penalties.projection(lambda w: optax.projections.projection_l2_ball(w, 3.0))
    result = oa.fit(
        lambda w, b: jnp.mean((w[b[0]] - b[1]) ** 2), jnp.zeros(size), (ids, targets), penalty=ball
    )
    means = np.bincount(ids, targets)
    assert result.converged
    np.testing.assert_allclose(result.params, 3 * means / np.linalg.norm(means), atol=1e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("columns", [3, 300])
def test_an_output_in_small_units_is_judged_by_its_own_errors(columns):
    generator, units = np.random.default_rng(0), np.array([[1e-2, 1, 1e2, 1e2]])
    data = generator.normal(size=(2000, columns)), generator.normal(size=(2000, 4)) * units
    best = np.linalg.lstsq(*data)[0]
    options = {"method": optax.set_to_zero(), "max_passes": 1}
    assert oa.minimize(squares, best, data, **options).converged
    best[0, 0] += 2 * units[0, 0] / 2000**0.5
    assert not oa.minimize(squares, best, data, **options).converged


@pytest.mark.slow
def test_l_bfgs_solves_a_softmax_lasso_on_columns_with_far_centres(monkeypatch):
    fit = make_fit("softmax", "far centres", 1)
    start, data, args = fit.arguments("float64")
    with enable_x64(True):
        exact = oa.fit(convex_loss, start, data, args=args, penalty=fit.penalty)
        monkeypatch.setattr("optax_adaspider.solver.plan._MOST_NEWTON_PARAMS", 0)
        result = oa.fit(convex_loss, start, data, args=args, penalty=fit.penalty)
    assert "newton" in exact.message and "L-BFGS" in result.message
    assert result.converged and result.loss == pytest.approx(exact.loss, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [100, 300])
@pytest.mark.parametrize("examples", [0, 1])
def test_the_bias_of_a_class_with_no_example_runs_off(examples, columns):
    def loss_fn(params, batch):
        logits = batch[0] @ params["w"] + params["b"][None]
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
        return losses.mean() + jnp.sum(params["w"] ** 2) / 2000

    start = {"w": jnp.zeros((columns, 12)), "b": jnp.zeros(12)}
    for seed in range(3):
        generator = np.random.default_rng(seed)
        features = generator.normal(size=(2000, columns)) + seed * generator.normal(size=(2000, 1))
        labels = np.where(np.arange(2000) < examples, 11, generator.integers(11, size=2000))
        result = oa.fit(loss_fn, start, (features + seed, labels))
        again = oa.fit(loss_fn, result.params, (features + seed, labels))
        assert result.converged == again.converged == bool(examples), (seed, again.message)
        assert examples or "runs off" in result.message


@pytest.mark.slow
def test_rare_words_under_an_l1_term_do_not_run_off():
    generator = np.random.default_rng(0)
    words = generator.zipf(1.2, (3000, 8)) % 5000
    signs = np.sign(generator.normal(0, 4, 5000)[words].sum(1) + generator.logistic(size=3000))

    def loss_fn(p, batch):
        return jnp.mean(jax.nn.softplus(-batch[1] * (p["w"][batch[0]].sum(1) + p["b"])))

    start, penalty = {"w": jnp.zeros(5000), "b": 0.0}, oa.penalties.l1({"w": 3.3e-4, "b": 0})
    assert oa.fit(loss_fn, start, (words, signs), penalty=penalty).converged


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("groups", [600, 150, 10])
def test_a_scale_that_collapses_on_one_group_is_no_exact_fit(groups):
    def loss_fn(p, batch):
        log_scales = p["log_scale"][batch[0]]
        return jnp.mean(log_scales + ((p["mean"][batch[0]] - batch[1]) * jnp.exp(-log_scales)) ** 2)

    ids = np.arange(8 * groups) % groups
    data = ids, np.where(ids == 0, 1, np.random.default_rng(0).normal(size=len(ids)))
    for is_collapsed in (False, True):
        first = is_collapsed * (jnp.arange(groups) == 0)
        result = oa.fit(loss_fn, {"mean": 1.0 * first, "log_scale": -27.0 * first}, data)
        assert not result.converged and "exactly" not in result.message


@pytest.mark.slow
@pytest.mark.parametrize("size", [300, 1100])
@pytest.mark.parametrize("nonzero", [1, 300])
def test_a_large_exact_fit_converges_from_afar_and_from_its_end(size, nonzero):
    def loss_fn(w, batch):
        return jnp.mean((w[batch[0]] - batch[1]) ** 2)

    ids, truth = np.arange(4 * size) % size, np.pad(NOISE[:nonzero], (0, size - nonzero))
    start = jnp.zeros(size)
    for _ in range(2):
        result = oa.fit(loss_fn, start, (ids, truth[ids]))
        assert result.converged and result.distance == 0, result.message
        np.testing.assert_allclose(start := result.params, truth, atol=1e-6)


@pytest.mark.slow
def test_a_param_that_starts_on_the_flat_side_of_a_relu_is_on_a_plateau():
    def loss_fn(w, batch):
        return jnp.mean((jax.nn.relu(w[batch[0]]) - batch[1]) ** 2)

    result = oa.fit(loss_fn, jnp.array([1.0, -3.0]), (np.arange(2000) % 2, 5 + NOISE))
    assert not result.converged and "plateau" in result.message


@pytest.mark.slow
def test_a_narrow_huber_loss_that_few_rows_curve_is_no_tail():
    start, data, args = make_fit("huber", "outliers", 2).arguments("float64")
    with enable_x64(True):
        assert oa.fit(convex_loss, start, data, args=args).converged


@pytest.mark.slow
def test_a_slope_counts_where_the_whole_hessian_is_rounding():
    fit = make_fit("quantile", "rare classes", 4)
    with enable_x64(True):
        judge = Judge(fit, **first_and_least(fit))
        outcome = with_defaults(judge)
    assert outcome["claimed"] and outcome["met"], outcome


# Each kind of the benchmark with 8 and with 280 params, some with 1080, and its hardest fits.
_SEEDS = 51, *range(6), 9, 50, 52, 53, 54, 57, 58, 59, 91, 95, 2663
_HARDEST = {
    (4000, 480): (58, 1255, 1558),
    (3500, 480): (3365,),
    (40_000, 56): (111, 1519),
    (2000, 240): (132, 2837),
    (3000, 280): (143,),
    (24_000, 28): (2125,),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("seed", "sizes"),
    [(seed, None) for seed in _SEEDS]
    + [(x, sizes) for sizes, own in _HARDEST.items() for x in own],
)
def test_a_part_of_the_benchmark_of_verdicts(seed, sizes):
    found = verdicts.outcome(seed, sizes)
    assert not found["is_false"] and found["converged"] == (found["true"] is not None), found
    assert found["converged"] or "runs off" in found["message"]


@pytest.mark.slow
def test_a_column_of_rounding_errors_is_not_taken_for_an_output_in_tiny_units():
    """Embeddings have such columns. The ridge alone decides their weights."""

    def loss_fn(w, batch):
        losses = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1])
        return losses.mean() + 0.1 / 4001 * jnp.sum(w**2)

    generator = np.random.default_rng(0)
    features, labels = generator.normal(size=(2000, 300)), generator.integers(12, size=2000)
    passes = []
    for size in (0, 1e-33):
        features[:, 0] = size * NOISE
        result = oa.fit(loss_fn, jnp.zeros((300, 12)), (features, labels))
        assert result.converged
        passes.append(result.passes)
    assert passes[1] <= 1.2 * passes[0]
