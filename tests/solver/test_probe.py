"""A loss that is not a mean is solved on all its rows, or refused. So is a read beyond a table."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.ode import odeint
from support.problem import DATA, START, loss_fn, to_params

import optax_adaspider as oa
from optax_adaspider._core.compile import QUICK_BUILD, filtered_jit
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.build import Reading, build_problem
from optax_adaspider.solver.checks.probe import Flaw


def flaw_of(loss, params, data, args=()):
    return (
        build_problem(Objective(loss, args), params, data, Reading(warns_of_broadcast=False))
        .terms[0]
        .finding.flaw
    )


def flaw_of_errors(of_errors):
    def loss(w, batch):
        return of_errors(batch[0] @ w - batch[1], batch[1]) + jnp.sum(jnp.sqrt(1 + w**2))

    return flaw_of(loss, START[1:], DATA)


@pytest.mark.parametrize(
    "loss",
    [
        lambda e, y: jnp.mean(e**2) / 2,
        lambda e, y: 3 * optax.huber_loss(e).mean() - jnp.mean(y * e),
        lambda e, y: jnp.sum(jax.nn.softplus(e)) / len(e),
        lambda e, y: jnp.mean(e * jnp.arange(3.0)[y.astype(int)]),
        lambda e, y: optax.softmax_cross_entropy_with_integer_labels(
            e[:, None] * jnp.ones((1, 3)), y.astype(int)
        ).mean(),
    ],
)
def test_a_mean_passes(loss):
    assert flaw_of_errors(loss) is Flaw.NONE


@pytest.mark.parametrize(
    "loss",
    [
        lambda e, y: jnp.sum(e**2),
        lambda e, y: e @ e,
        lambda e, y: jnp.mean(e) + jnp.sum(e**2),
        lambda e, y: jnp.mean(e**2) * len(e),
        lambda e, y: jnp.mean(e**2) * (len(e) / 3),
        lambda e, y: jnp.mean(e**2) * jnp.ones_like(e).sum(),
        lambda e, y: jnp.mean(e**2) + jnp.float32(1) / len(e),
        lambda e, y: jnp.sum(y * e**2) / jnp.sum(y),
        lambda e, y: jnp.mean(y * e**2) / jnp.mean(y),
        lambda e, y: jnp.sqrt(jnp.mean(e**2)),
        lambda e, y: jnp.mean(e) * jnp.mean(e),
        lambda e, y: jnp.var(e),
        lambda e, y: jnp.max(e),
        lambda e, y: jnp.mean(e[:, None] * e[None]),
        lambda e, y: jnp.mean(e * e[::-1]),
        lambda e, y: jnp.mean(e * e[0]),
        lambda e, y: jnp.mean(e * e[y.astype(int)]),
        lambda e, y: jnp.mean(jnp.cumsum(e)),
        lambda e, y: jnp.mean(e * np.arange(len(e))),
    ],
)
def test_any_other_loss_fails(loss):
    assert flaw_of_errors(loss) > Flaw.UNKNOWN


@pytest.mark.heavy
def test_a_first_fit_compiles_six_programs(compilations):
    filtered_jit(lambda: None, QUICK_BUILD)()  # Each process asks XLA once about these options.
    compilations.clear()
    oa.minimize(
        lambda *a: loss_fn(*a),
        jax.tree.map(np.asarray, to_params(START)),
        DATA,
        tol=1e-3,
        chunk_size=40,
    )
    names = {details["fun_name"] for details in compilations}
    names -= {"jit(convert_element_type)", "jit(stage)"}
    programs = "initial_state", "_loss_and_gradient", "summarise", "take_stretch", "_of_batch"
    programs += ("_probed_losses",)
    assert "jit(take_stretch)" in names
    assert names <= {f"jit({name})" for name in programs}


GENERATOR = np.random.default_rng(0)
ROWS, STRENGTH = 6000, 200.0
X = GENERATOR.normal(size=(ROWS, 3)).astype("float32")
Y = (X @ [1, 2, 3] + GENERATOR.normal(size=ROWS)).astype("float32")
ZEROS = np.zeros(3, "float32")
RIDGE_MINIMUM = np.linalg.solve(X.T.astype(float) @ X + STRENGTH * np.eye(3), X.T.astype(float) @ Y)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def textbook_ridge(w, batch, strength=STRENGTH):
    return (jnp.sum((batch[0] @ w - batch[1]) ** 2) + strength * w @ w) / len(batch[1])


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_ridge_over_the_batch_length_is_found_in_any_units(scale):
    assert flaw_of(textbook_ridge, ZEROS, (X, scale * Y), (1e-2,)) is Flaw.LENGTH


@pytest.mark.parametrize("is_random", [False, True])
def test_so_it_is_beside_a_raw_column_and_an_intercept(is_random):
    def loss(w, batch, *keys):
        kept = 2 * jax.random.bernoulli(*keys, 0.5, batch[0].shape) if keys else 1
        errors = (kept * batch[0]) @ w[1:] + w[0] - batch[1]
        return (errors @ errors + 0.1 * w[1:] @ w[1:]) / len(errors)

    data, keys = (X * np.float32([1, 1e5, 1]), Y), (jax.random.key(0),) * is_random
    assert flaw_of(loss, np.zeros(4, "float32"), data, keys) is Flaw.LENGTH


@pytest.mark.parametrize("offset", [np.log(2), 1e4])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_terms_that_cancel_and_weights_in_float32_are_no_flaw(offset, dtype):
    def loss(w, batch):
        losses = jax.nn.softplus(batch[0] @ w) + (offset - np.log(2)).item()
        return jnp.sum(batch[1] * losses) / jnp.sum(batch[1]) - float(offset) + 1e-4 * w @ w

    objective = Objective(loss, (), weight_fn=lambda batch: jnp.sum(batch[1]))
    data = X, np.full(ROWS, 0.1, "float32")
    for start in (ZEROS, ZEROS + 1):
        assert (
            not build_problem(objective, start.astype(dtype), data, Reading()).terms[0].finding.flaw
        )


@pytest.mark.heavy
def test_so_it_is_over_the_batch_weight_and_beside_ragged_rows(monkeypatch):
    def weighted(w, batch):
        return (batch[2] @ (batch[0] @ w - batch[1]) ** 2 + 1e-3 * w @ w) / batch[2].sum()

    objective = Objective(weighted, (), weight_fn=lambda batch: batch[2].sum())
    problem = build_problem(objective, ZEROS, (X, Y, abs(Y)), Reading())
    assert problem.terms[0].finding.flaw is Flaw.LENGTH
    monkeypatch.setattr("optax_adaspider.data.sparse._FREE_PADDING", 0)
    table = scipy.sparse.random(ROWS, 200, 0.005, "lil", random_state=0)
    table[0] = 1
    assert flaw_of(textbook_ridge, np.zeros(200), (1e5 * table.tocsr(), Y), (0.1,)) is Flaw.LENGTH


@pytest.mark.heavy
@pytest.mark.parametrize("guarded", [lambda x: jnp.maximum(x, 1), lambda x: x + 1e-8])
def test_a_guard_against_no_weight_is_no_flaw(guarded):
    def masked(w, batch):
        return batch[2] @ (batch[0] @ w - batch[1]) ** 2 / guarded(batch[2].sum()) + w @ w

    for weight_fn in (lambda batch: batch[2].sum(), lambda batch: guarded(batch[2].sum())):
        objective, data = Objective(masked, (), weight_fn=weight_fn), (X, Y, np.float32(Y > -4))
        assert build_problem(objective, ZEROS, data, Reading()).terms[0].finding.flaw is Flaw.NONE


def test_one_odd_weight_among_all_the_rows_is_found():
    def weighted(w, batch):
        return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])

    weights = np.ones(ROWS, "float32")
    assert flaw_of(weighted, ZEROS, (X, Y, weights)) is Flaw.NONE
    weights[4321] = 5
    loader = [(X[rows], Y[rows], weights[rows]) for rows in np.array_split(np.arange(ROWS), 47)]
    for data in ((X, Y, weights), loader):
        assert flaw_of(weighted, ZEROS, data) is Flaw.COUPLING


def test_weights_are_found_in_mixed_precision():
    def weighted(w, batch):
        predicted = batch[0].astype("bfloat16") @ w.astype("bfloat16")
        return jnp.average(
            10 + (predicted - batch[1]) ** 2, weights=1 + jnp.abs(batch[0][:, 0]) / 9
        )

    assert flaw_of(weighted, ZEROS, (X, Y)) is Flaw.COUPLING


@pytest.mark.slow
def test_an_adaptive_solver_whose_steps_depend_on_the_batch_is_no_flaw():
    def loss(rate, batch):
        times, tolerances = np.float32([0, 1]), {"rtol": 1e-6, "atol": 1e-6}
        path = odeint(lambda u, _, k: -k * u**1.1, batch[0], times, rate, **tolerances)
        return jnp.mean((path[1] - batch[1]) ** 2)

    first = np.random.default_rng(0).uniform(0.5, 2, 704).astype("float32")
    loader = [(each, each / 2) for each in np.split(first, 22)]
    assert flaw_of(loss, np.float32(0.5), loader) is Flaw.NONE


def test_weights_are_found_under_dropout():
    def weighted(w, batch, key):
        kept = 2 * jax.random.bernoulli(key, 0.5, batch[0].shape)
        return jnp.average(((kept * batch[0]) @ w - batch[1]) ** 2, weights=jnp.abs(batch[1]))

    assert flaw_of(weighted, ZEROS + 1, (X, Y), (jax.random.key(0),)) is Flaw.COUPLING


@pytest.mark.heavy
@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32", "float64"])
def test_rounding_is_no_flaw_and_hides_no_sum(dtype):
    def loss(w, batch, reduce=jnp.mean):
        return reduce((batch[0].astype(dtype) @ w.astype(dtype) - batch[1].astype(dtype)) ** 2)

    exact = np.array([1, 2, 3], "float32")
    for start in (ZEROS, exact):
        assert flaw_of(loss, start, (X, X @ exact)) is Flaw.NONE
        assert flaw_of(functools.partial(loss, reduce=jnp.sum), start, (X, X @ exact)) is Flaw.SUM


@pytest.mark.heavy
def test_a_loss_that_takes_only_all_the_rows_is_solved_on_them():
    result = oa.fit(lambda w, x: jnp.mean((x @ w - Y) ** 2), ZEROS, X)
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(X, Y)[0], rtol=1e-5)


def by_newton(*args, **options):
    return oa.solve(*args, method=oa.newton, **options)


def under_jit(solver):
    def call(loss, params, data, **options):
        return jax.jit(lambda data: solver(loss, params, data, **options))(data)

    return call


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("solver", [oa.fit, by_newton, under_jit(by_newton)])
def test_the_minimum_is_that_of_the_loss_on_all_the_rows(solver):
    result = solver(textbook_ridge, ZEROS, (X, Y))
    assert result.converged
    np.testing.assert_allclose(result.params, RIDGE_MINIMUM, rtol=1e-5)


@pytest.mark.slow
def test_so_is_its_derivative():
    def first_weight(strength):
        return by_newton(textbook_ridge, ZEROS, (X, Y), args=(strength,)).params[0]

    expected = -np.linalg.solve(X.T @ X + STRENGTH * np.eye(3), RIDGE_MINIMUM)[0]
    assert jax.grad(first_weight)(STRENGTH) == pytest.approx(expected, rel=1e-3)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("reduce", [lambda total, rows: total / rows, lambda total, _: total])
def test_a_large_cox_model_is_solved_on_all_its_rows(reduce):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(5000, 270))
    x = x[np.argsort(-generator.exponential(np.exp(-x @ generator.normal(0, 0.06, 270))))]

    def cox(w, rows):
        return -reduce(jnp.sum(rows @ w - jnp.log(jnp.cumsum(jnp.exp(rows @ w)))), len(rows))

    result = oa.fit(cox, np.zeros(270), x)
    assert result.converged and "L-BFGS" in result.message and np.isnan(result.distance)
    loss, gradient = jax.value_and_grad(cox)(result.params, x)
    assert result.loss == pytest.approx(float(loss), rel=1e-9)
    assert np.linalg.norm(gradient) < 1e-4 * np.linalg.norm(jax.grad(cox)(np.zeros(270), x))


@pytest.mark.parametrize(
    ("solver", "options", "cure"),
    [
        (oa.minimize, {}, "batches of 47. Use fit"),
        (oa.solve, {}, "batches of 47. Use fit"),
        (oa.fit, {"batch_size": 100}, "batch_size=6000"),
        (oa.fit, {"chunk_size": 100}, "chunk_size is 100"),
        (by_newton, {"chunk_size": 100}, "chunk_size is 100"),
    ],
)
def test_where_the_rows_would_be_split_it_is_refused(solver, options, cure):
    with pytest.raises(ValueError, match=f"depends on the batch's length.*{cure}"):
        solver(textbook_ridge, ZEROS, (X, Y), **options)


def test_so_it_is_for_a_loader_a_mapped_file_and_one_of_several_terms(tmp_path):
    np.save(tmp_path / "x.npy", X)
    for data in ([(X[:99], Y[:99]), (X[99:], Y[99:])], (np.load(tmp_path / "x.npy", "r"), Y)):
        with pytest.raises(ValueError, match="arrays in memory"):
            oa.fit(textbook_ridge, ZEROS, data, check_inputs=False)
    with pytest.raises(ValueError, match=r"loss_fn\['b'\] is not a mean"):
        oa.minimize({"a": squares, "b": textbook_ridge}, ZEROS, {"a": (X, Y), "b": (X, Y)})


@pytest.mark.slow
def test_a_traced_refusal_is_nan_for_that_member_alone():
    def solved(strength):
        return oa.solve(textbook_ridge, ZEROS, (X, Y), args=(strength,), method=oa.auto_spider)

    result = jax.vmap(solved)(jnp.array([0.0, STRENGTH], "float32"))
    assert result.converged.tolist() == [True, False]
    assert np.isnan(result.params).all(1).tolist() == [False, True]


IDS = GENERATOR.integers(8, size=ROWS)


def group_means(table, batch):
    return jnp.mean((table[batch[0]] - batch[1]) ** 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("index", [8, -9])
@pytest.mark.parametrize("solver", [oa.fit, oa.minimize, oa.solve, oa.covariance])
def test_one_index_beyond_a_table_is_named(solver, index):
    ids = np.where(np.arange(ROWS) == 4321, index, IDS)
    with pytest.raises(ValueError, match=rf"index {index} along axis 0 .* shape \(8,\)"):
        solver(group_means, np.zeros(8), (ids, Y))


@pytest.mark.slow
def test_under_jit_such_an_index_gives_nan():
    solved = jax.jit(lambda ids: by_newton(group_means, np.zeros(8), (ids, Y)))
    assert solved(IDS).converged
    assert not solved(IDS + 1).converged and np.isnan(solved(IDS + 1).params).all()


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("read", "rows_of_last"),
    [
        (lambda table, ids: table.at[ids].get(mode="clip"), IDS >= 6),
        (lambda table, ids: table.at[ids].get(mode="fill", fill_value=0), IDS == 6),
        (lambda table, ids: jnp.where(ids < 7, table[ids], 0), IDS == 6),
        (lambda table, ids: (ids < 7) * table[ids], IDS == 6),
    ],
    ids=["clip", "fill", "where", "times a mask"],
)
def test_a_deliberate_or_masked_read_is_allowed(read, rows_of_last):
    result = oa.fit(lambda p, b: jnp.mean((read(p, b[0]) - b[1]) ** 2), np.zeros(7), (IDS, Y))
    assert result.converged
    assert result.params[6] == pytest.approx(Y[rows_of_last].mean(), abs=1e-5)
