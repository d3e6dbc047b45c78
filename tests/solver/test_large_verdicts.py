"""The verdict above 1024 params, on models whose minima are known exactly."""

import functools
import unittest.mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import optax_adaspider as oa
from benchmarks.large import no_minimum
from optax_adaspider.data.rows import is_ragged
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.build import Reading, build_problem
from optax_adaspider.solver.curvature.frame import Layout
from optax_adaspider.solver.curvature.groups import Groups
from optax_adaspider.solver.curvature.preconditioner import Survey

ROWS, GROUPS, NOISE, RIDGE = 6000, 1100, 5.0, 2.0
_generator = np.random.default_rng(0)
GROUP = np.r_[np.arange(GROUPS), _generator.integers(GROUPS, size=ROWS - GROUPS)]
# An intercept, a year that is nearly collinear with it, and a column in tiny units.
COLUMNS = np.c_[np.ones(ROWS), 2013 + _generator.random(ROWS), _generator.normal(0, 1e-4, ROWS)]
Y = _generator.normal(0, 3, GROUPS)[GROUP] + COLUMNS @ [-8052, 4, 1e4]
Y += _generator.normal(0, NOISE, ROWS)
DATA, START = (GROUP, COLUMNS, Y), {"effects": np.zeros(GROUPS), "w": np.zeros(3)}
DESIGN = scipy.sparse.hstack([scipy.sparse.eye(GROUPS, format="csr")[GROUP], COLUMNS], "csr")
IS_EFFECT = np.arange(GROUPS + 3) < GROUPS


def squares(params, batch, ridge=RIDGE):
    errors = params["effects"][batch[0]] + batch[1] @ params["w"] - batch[2]
    return jnp.mean(errors**2) + ridge / ROWS * params["effects"] @ params["effects"]


@functools.cache
def minimum(ridge=RIDGE):
    """From an augmented least-squares problem, whose condition is not squared."""
    design = np.r_[DESIGN.toarray(), np.diag(IS_EFFECT * ridge**0.5)]
    units = np.linalg.norm(design, axis=0)
    best = np.linalg.lstsq(design / units, np.r_[Y, np.zeros(GROUPS + 3)], rcond=None)[0] / units
    return {"effects": best[:GROUPS], "w": best[GROUPS:]}


def true_distance(params, ridge=RIDGE):
    params, best = jax.tree.map(np.float64, params), minimum(ridge)
    excess = squares(params, DATA, ridge) - squares(best, DATA, ridge)
    return float(max(ROWS * excess / squares(best, DATA, 0), 0) ** 0.5)


def assessed(loss_fn, params, data, **options):
    """The verdict on a point, from a method that never moves."""
    return oa.fit(loss_fn, params, data, method=optax.set_to_zero(), max_passes=1, **options)


@pytest.mark.heavy
def test_the_preconditioner_estimates_the_noise_and_the_hessian():
    problem = build_problem(Objective(squares, ()), START, DATA, Reading())
    point = np.r_[minimum()["effects"], minimum()["w"]]
    survey, errors = Survey(problem, point), DESIGN @ point - Y
    found = survey.measure(point, np.mean(errors**2), 0 * point, Layout(START, 3))
    np.testing.assert_allclose(found.ridge, 2 * RIDGE * IS_EFFECT / ROWS)
    assert found.variance == pytest.approx(2 * np.mean(errors**2) / ROWS, rel=0.4)
    root = np.r_[DESIGN.toarray(), np.diag(IS_EFFECT * RIDGE**0.5)] * (2 / ROWS) ** 0.5
    values = (
        np.linalg.svd(found.frame.of_gradients(root) * found.inverses[None] ** 0.5)[1][: len(point)]
        ** 2
    )
    assert values.min() > 0.05 and values.max() < 20  # The Hessian's own span 17 orders.


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", ["float64", "float32", "loader", "weights", "terms"])
def test_a_mixed_model_converges_and_says_so(form):
    loss_fn, start, data, options = squares, START, DATA, {}
    if form == "float32":
        start, data = jax.tree.map(np.float32, START), (GROUP, *map(np.float32, DATA[1:]))
    if form == "loader":
        data = list(zip(*(np.split(each, 100) for each in DATA), strict=True))
    if form == "weights":  # Two copies of each row share its weight.
        shares = np.random.default_rng(1).random(ROWS)
        data = (*(np.r_[each, each] for each in DATA), 7 * np.r_[shares, 1 - shares])
        options = {"weight_fn": lambda batch: batch[3].sum()}

        def loss_fn(params, batch):
            errors = params["effects"][batch[0]] + batch[1] @ params["w"] - batch[2]
            ridge = RIDGE / ROWS * params["effects"] @ params["effects"]
            return jnp.average(errors**2, weights=batch[3]) + ridge

    if form == "terms":
        loss_fn = dict.fromkeys("ab", lambda params, batch: squares(params, batch) / 2)
        data = {name: jax.tree.map(lambda x, i=i: x[i::2], DATA) for i, name in enumerate("ab")}
    result = oa.fit(loss_fn, start, data, **options)
    assert result.converged and result.distance <= 0.1 and result.passes < 150
    assert true_distance(result.params) < 0.3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("direction", ["year", "tiny", "effects"])
def test_a_method_that_stalls_is_not_believed(direction, dtype):
    moves = {
        "year": (0, [-2013.5, 1, 0]),
        "tiny": (0, [0, 0, 1]),
        "effects": (np.ones(GROUPS), [-1, 0, 0]),
    }
    move = dict(zip(START, map(np.asarray, moves[direction]), strict=True))

    def moved(length):
        return jax.tree.map(lambda x, own: x + length * own, minimum(), move)

    point = jax.tree.map(dtype, moved(2 / true_distance(moved(1.0))))
    result = assessed(squares, point, (GROUP, *map(dtype, DATA[1:])))
    assert not result.converged and result.distance == pytest.approx(2, rel=0.35)


def test_a_start_at_the_minimum_has_converged_even_with_groups_of_one_row():
    assert np.count_nonzero(np.bincount(GROUP) == 1) > 5
    assert assessed(squares, minimum(), DATA).converged
    # With no ridge, the effects and the intercept also have a symmetry.
    unpenalised = functools.partial(squares, ridge=0.0)
    assert assessed(unpenalised, minimum(0.0), DATA).converged
    lone = np.bincount(GROUP) == 1
    off = minimum(0.0) | {"effects": minimum(0.0)["effects"] + lone * NOISE}
    assert not assessed(unpenalised, off, DATA).converged


@pytest.mark.heavy
def test_solve_measures_the_distance_too():
    """The loss is so small that any gradient norm is below 1e-6."""

    def verdict(start):
        def loss_fn(params, batch):
            return 1e-14 * squares(params, batch)

        return oa.solve(loss_fn, start, DATA, method=optax.set_to_zero(), max_passes=1).converged

    off = minimum() | {"w": minimum()["w"] + [-2013.5, 1, 0]}
    starts = jax.tree.map(lambda *each: np.stack(each), minimum(), off)
    assert jax.vmap(verdict)(starts).tolist() == [True, False]


@pytest.mark.parametrize("passes", [8, 10, 12])
def test_a_fit_that_ends_early_bounds_its_distance(passes):
    cut = oa.fit(squares, START, DATA, max_passes=passes)
    assert cut.stop_reason == "max_passes" and cut.passes <= passes
    assert true_distance(cut.params) < cut.distance < np.inf
    assert "could not be confirmed" in cut.message


def test_an_unlimited_budget_counts_the_passes_of_the_test_too():
    assert (
        oa.fit(squares, START, DATA, max_passes=np.inf).passes
        == oa.fit(squares, START, DATA).passes
    )


def test_the_progress_bar_shows_the_bound_and_another_method_keeps_its_budget(capsys):
    assert oa.fit(squares, START, DATA, progress=True).converged
    assert "distance=" in capsys.readouterr().err
    slow = oa.fit(squares, START, DATA, method=optax.sgd(1e-9))
    assert not slow.converged and slow.passes <= 100


def logistic(params, batch, ridge):
    scores = params["effects"][batch[0]] + params["bias"]
    return jnp.mean(jnp.logaddexp(0, -batch[1] * scores)) + jnp.sum(ridge * params["effects"] ** 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("pure_groups", "has_ridge"), [(GROUPS, False), (1, False), (GROUPS, True), (0, False)]
)
def test_levels_with_one_outcome_have_no_minimum_without_a_ridge(pure_groups, has_ridge):
    group, signs = np.arange(4 * GROUPS) % GROUPS, np.repeat([1.0, 1, 1, -1], GROUPS)
    signs = np.where(group < pure_groups, (-1.0) ** group, signs)
    start = {"effects": np.zeros(GROUPS), "bias": 0.0}
    result = oa.fit(logistic, start, (group, signs), args=(1e-4 * has_ridge,))
    has_minimum = has_ridge or not pure_groups
    assert result.converged == has_minimum and result.passes <= 200
    assert ("params['effects']" in result.message and "runs off" in result.message) != has_minimum


def trial(events, columns, dtype):
    """A logistic model with group effects, whose control arm of 40 rows has this many events."""
    generator, is_treated = np.random.default_rng(2), np.arange(ROWS) >= 40
    year = generator.integers(2000, 2020, ROWS)
    outcome = generator.logistic(size=ROWS) < (year - 2010) / 10
    outcome = np.where(is_treated, outcome, np.arange(ROWS) < events)
    design = np.c_[np.ones(ROWS), is_treated, year - 2010 * (columns != "raw")]
    design = design @ generator.normal(size=(3, 3)) if columns == "mixed" else design
    start = jax.tree.map(dtype, START)
    return start, (GROUP, dtype(design), dtype(2.0 * outcome - 1))


def trial_loss(params, batch):
    scores = params["effects"][batch[0]] + batch[1] @ params["w"]
    ridge = RIDGE / ROWS * params["effects"] @ params["effects"]
    return jnp.mean(jnp.logaddexp(0, -batch[2] * scores)) + ridge


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize("columns", ["centred", "raw", "mixed"])
@pytest.mark.parametrize("events", [0, 1])
def test_params_that_run_off_together_are_no_minimum(events, columns, dtype):
    start, data = trial(events, columns, dtype)
    result = oa.fit(trial_loss, start, data, max_passes=200)
    again = oa.fit(trial_loss, result.params, data, max_passes=200)
    assert result.converged == again.converged == bool(events)
    assert max(result.passes, again.passes) <= 200
    assert ("params['w'] runs off" in result.message) == (not events)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [219, 296, 318])
def test_a_tail_into_which_raw_columns_have_pushed_the_rows_is_no_symmetry(seed):
    found = no_minimum.outcome(seed, 1100)
    assert found == ("no event in 1 or 2", "raw or mixed", "runs off", False)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("depth", [20.0, 400.0, 1e5])
def test_one_param_runs_off_in_a_dense_block_whose_others_have_a_ridge(depth):
    def loss_fn(p, batch):
        scores = batch[0] @ p["w"] + p["effects"][batch[1]]
        losses = optax.sigmoid_binary_cross_entropy(scores, batch[2])
        return losses.mean() + jnp.sum(p["effects"] ** 2) / 8000

    generator, is_rare = np.random.default_rng(2), np.arange(4000) < 40
    columns = np.c_[np.ones(4000), generator.normal(size=(4000, 3)), is_rare]
    outcomes = (generator.logistic(size=4000) < columns[:, 1]) | is_rare
    data = columns, generator.integers(300, size=4000), 1.0 * outcomes
    start = {"w": np.array([0, 0, 0, 0, depth]), "effects": np.zeros(300)}
    assert not oa.fit(loss_fn, start, data).converged
    data[2][0] = 0
    assert oa.fit(loss_fn, jax.tree.map(np.zeros_like, start), data).converged


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("size", "log_mean", "overdispersion"), [(1200, 4, 0.7), (1200, 10, 1), (300, 0.5, 0)]
)
def test_a_level_with_one_count_has_a_minimum_unless_that_is_zero(size, log_mean, overdispersion):
    def loss_fn(effects, batch):
        scores = effects["a"][batch[0]] + batch[1] @ effects["w"]
        return jnp.mean(jnp.exp(scores) - batch[2] * scores)

    start = {"a": np.zeros(size, np.float32), "w": np.zeros(5, np.float32)}
    for seed in range(12):
        generator = np.random.default_rng(seed)
        levels = np.r_[np.arange(size), generator.integers(size // 10, size, size=ROWS - size)]
        columns = generator.normal(size=(ROWS, 5)).astype(np.float32)
        scores = generator.normal(log_mean, 0.5 + overdispersion, size)[levels]
        counts = generator.poisson(np.exp(scores + overdispersion * generator.normal(size=ROWS)))
        counts[:size] = np.maximum(counts[:size], 1)
        assert oa.fit(loss_fn, start, (levels, columns, counts)).converged, seed
    counts[0] = 0
    assert "params['a'] runs off" in oa.fit(loss_fn, start, (levels, columns, counts)).message


@pytest.mark.slow
def test_solve_finds_params_that_run_off_together():
    def verdict(start, data):
        def loss_fn(params, batch):  # So small that any gradient norm is below 1e-6.
            return 1e-9 * trial_loss(params, batch)

        return oa.solve(loss_fn, start, data, method=optax.set_to_zero(), max_passes=1).converged

    cases = [trial(events, "raw", np.float64) for events in (0, 1)]
    ends = [oa.fit(trial_loss, *each, max_distance=0.03, max_passes=100).params for each in cases]
    found = [jax.jit(verdict)(end, data) for end, (_, data) in zip(ends, cases, strict=True)]
    assert found == [False, True]


@pytest.mark.parametrize("form", ["dense", "padded", "ragged", "refusing"])
def test_a_regulariser_is_read_from_a_batch_with_no_rows(form):
    matrix = np.eye(300)[:, :200] + (form == "ragged") * (np.arange(300) == 0)[:, None]
    is_penalised = np.arange(200) % 3 > 0
    data = matrix if form in ("dense", "refusing") else scipy.sparse.csr_array(matrix)

    def loss_fn(w, batch):
        share = 1 / batch.shape[0] if form == "refusing" else 1
        return share * jnp.mean(jnp.exp(batch @ w)) + jnp.sum(is_penalised * w**2)

    with unittest.mock.patch("optax_adaspider.data.sparse._FREE_PADDING", 0):
        problem = build_problem(Objective(loss_fn, ()), np.ones(200), data, Reading())
    assert is_ragged(problem.terms[0].data.rows) == (form == "ragged")
    expected = 2 * is_penalised * (form != "refusing")
    np.testing.assert_allclose(Groups(problem, np.ones(200)).ridge, expected)


@pytest.mark.parametrize(
    "term", [lambda w: w.sum() ** 2, lambda w: jnp.sum(w**4), lambda w: jnp.sum(jnp.diff(w) ** 2)]
)
def test_only_a_constant_diagonal_curvature_counts_as_a_ridge(term):
    def loss_fn(w, batch):
        return jnp.mean((batch @ w) ** 2) + term(w)

    problem = build_problem(Objective(loss_fn, ()), np.ones(9), np.eye(9), Reading())
    assert not Groups(problem, np.ones(9)).ridge.any()


@pytest.mark.slow
def test_a_factorisation_converges_but_not_at_its_saddle():
    generator = np.random.default_rng(0)
    users, items = generator.integers(300, size=(2, 12000))
    left, right = generator.normal(size=(2, 300, 2))
    data = users, items, np.sum(left[users] * right[items], 1) + generator.normal(0, 0.5, 12000)

    def loss_fn(params, batch):
        errors = jnp.sum(params[0][batch[0]] * params[1][batch[1]], axis=1) - batch[2]
        return jnp.mean(errors**2) + 1e-4 * sum(jnp.sum(each**2) for each in params)

    result = oa.fit(loss_fn, list(generator.normal(0, 0.1, (2, 300, 2))), data)
    assert result.converged and result.loss < loss_fn([left, right], data)
    at_zero = oa.fit(loss_fn, [0 * left, 0 * right], data)
    assert not at_zero.converged and "saddle" in at_zero.message


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "size"), [(396, 1100), (348, 300)])
def test_a_run_that_starts_in_a_tail_of_mixed_columns_does_not_converge(seed, size):
    assert no_minimum.outcome(seed, size)[1:] == ("raw or mixed", "runs off", False)
