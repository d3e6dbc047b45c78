"""`covariance` against statsmodels, on raw columns."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from support.problem import X, Y

import optax_adaspider as oa
from optax_adaspider.data import sparse
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.curvature import moments

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
_generator = np.random.default_rng(0)
PLAIN = _generator.normal(size=(700, 3))
TABLE = np.c_[np.ones(700), 2020 + 3 * PLAIN[:, 0], 5e4 + 1e4 * PLAIN[:, 1], PLAIN[:, 2] / 1e3]
SCORES = PLAIN @ [0.5, -0.3, 0.2]
MODELS = {
    "logistic": (
        sm.Logit,
        lambda s, y: jax.nn.softplus(s) - y * s,
        _generator.logistic(size=700) < SCORES,
    ),
    "poisson": (
        sm.Poisson,
        lambda s, y: jnp.exp(s) - y * s,
        _generator.poisson(np.exp(SCORES + 1)),
    ),
    "squares": (sm.OLS, lambda s, y: (s - y) ** 2, SCORES * (1 + _generator.normal(size=700))),
}


def loss_fn(w, batch, name="squares"):
    return jnp.mean(MODELS[name][1](batch[0] @ w, batch[1]))


def softmax(w, batch):
    return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1]).mean()


def by_statsmodels(name, cov_type="HC0", table=TABLE):
    """Fitted on centred columns, and carried back exactly."""
    back = np.linalg.inv(np.linalg.qr(table)[1])
    options = {} if name == "squares" else {"disp": False, "tol": 1e-13}
    fit = MODELS[name][0](MODELS[name][2] * 1.0, table @ back).fit(cov_type=cov_type, **options)
    return back @ fit.params, back @ fit.cov_params() @ back.T


@pytest.mark.parametrize(
    ("name", "kind"), [(n, k) for n in MODELS for k in ("sandwich", "hessian")][:-1]
)
def test_it_agrees_with_statsmodels(name, kind):
    params, right = by_statsmodels(name, "HC0" if kind == "sandwich" else "nonrobust")
    data, options = (
        (TABLE, MODELS[name][2] * 1.0),
        {"kind": kind, "args": (name,), "chunk_size": 256},
    )
    found = oa.covariance(loss_fn, params, data, **options)
    np.testing.assert_allclose(found.matrix, right, rtol=1e-7)
    np.testing.assert_allclose(found.standard_errors, np.diag(right) ** 0.5, rtol=1e-8)


@pytest.mark.slow
def test_every_kind_of_data_a_tree_of_params_jit_and_float32(monkeypatch):
    (params, right), targets = by_statsmodels("squares"), MODELS["squares"][2]

    def errors(data, dtype=float):
        tree = {"slopes": params[1:].astype(dtype), "intercept": params[0].astype(dtype)}
        found = oa.covariance(
            lambda p, b: loss_fn(jnp.append(p["intercept"], p["slopes"]), b), tree, data
        )
        return jnp.append(found.standard_errors["intercept"], found.standard_errors["slopes"])

    loader = [(TABLE[rows], targets[rows]) for rows in (slice(500), slice(500, None))]
    found = [
        errors(loader),
        errors((pd.DataFrame(TABLE), targets)),
        jax.jit(errors)((TABLE, targets)),
    ]
    found.append(errors((scipy.sparse.csr_array(TABLE), targets)))
    monkeypatch.setattr(sparse, "_FREE_PADDING", 0)
    monkeypatch.setattr(sparse, "_MAX_PADDING", 0)
    found.append(errors((scipy.sparse.csr_array(TABLE), targets)))
    np.testing.assert_allclose(found, [np.diag(right) ** 0.5] * 5, rtol=1e-8)
    narrow = errors((TABLE.astype("f"), targets.astype("f")), "f")
    np.testing.assert_allclose(narrow, np.diag(right) ** 0.5, rtol=1e-2)


@pytest.mark.heavy
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_singular_or_indefinite_hessian_is_refused_by_name(dtype):
    repeated = (X[:, [0, 1, 2, 1]] * np.array([[1, 1, 1, 1024]])).astype(dtype), Y.astype(dtype)
    cases = [
        (loss_fn, np.ones(4, dtype), repeated, r"along params\[1\], params\[3\]\."),
        (
            lambda p, y: jnp.mean((p["a"] - y) ** 2 - p["b"] ** 2),
            {"a": 0.0, "b": 0.0},
            Y,
            r"along params\['b'\]\.",
        ),
        (
            softmax,
            X[:1, :3].astype(dtype),
            (X[:, :1].astype(dtype), np.arange(96) % 3),
            r"params\[0, 2\]",
        ),
    ]
    for loss, params, data, words in cases:
        with pytest.raises(ValueError, match=words):
            oa.covariance(loss, params, data)
    assert np.isnan(
        jax.jit(lambda w: oa.covariance(loss_fn, w, repeated).matrix)(cases[0][1])
    ).all()


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["sandwich", "hessian"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_along_a_flat_direction_never_passes_for_curvature(dtype, kind):
    """A softmax is flat along equal weights, and at zero every row is rounded alike."""
    for seed in range(30):
        generator = np.random.default_rng(seed)
        data = generator.normal(size=(96, 1)).astype(dtype), np.arange(96) % 3
        params = (seed % 2 * generator.normal(size=(1, 3))).astype(dtype)
        with pytest.raises(ValueError, match=r"along params\[0, 0\], params\[0, 1\], params"):
            oa.covariance(softmax, params, data, kind=kind)


def test_it_says_when_the_params_are_no_minimum():
    params, right = by_statsmodels("poisson")
    data = TABLE, MODELS["poisson"][2] * 1.0
    with pytest.warns(RuntimeWarning, match="not at a minimum"):
        oa.covariance(
            loss_fn, params + np.eye(4)[3] * 5 * right[3, 3] ** 0.5, data, args=("poisson",)
        )


def test_a_float32_column_far_from_zero_gives_the_errors_of_float64():
    far, counts = (TABLE + np.array([[0, 1e6, 0, 0]])).astype("f"), MODELS["poisson"][2].astype("f")
    params = by_statsmodels("poisson", table=far.astype(float))[0].astype("f")
    found = oa.covariance(loss_fn, params, (far, counts), args=("poisson",))
    means = np.exp(far.astype(float) @ params)
    scores = np.linalg.pinv(far * means[:, None] ** 0.5, rcond=0) * ((means - counts) / means**0.5)
    assert found.matrix.dtype == found.standard_errors.dtype == np.float32
    np.testing.assert_allclose(found.standard_errors, scores.std(1) * 700**0.5, rtol=1e-5)


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_outputs_in_units_far_apart(call):
    errors = call(lambda *given: oa.covariance(loss_fn, *given).standard_errors)
    for seed in range(24):
        generator = np.random.default_rng(seed)
        x = generator.normal(size=(300, 3)).astype("f")
        y = x @ generator.normal(size=(3, 3)) + generator.normal(size=(300, 3))
        y, inverse = (y * [1e6, 1e4, 0.1]).astype("f"), np.linalg.pinv(x.astype(float))
        right = np.sqrt(inverse**2 @ (y - x @ (inverse @ y)) ** 2)
        np.testing.assert_allclose(errors((inverse @ y).astype("f"), (x, y)), right, rtol=1e-4)


def test_columns_that_differ_by_float32_rounding_are_not_identified():
    x = np.c_[PLAIN, PLAIN[:, 0] + PLAIN[:, 1]].astype("f")
    data = x, MODELS["squares"][2].astype("f")
    params = np.linalg.lstsq(x, data[1], rcond=1e-5)[0]
    with pytest.raises(ValueError, match=r"along params\[0\], params\[1\], params\[3\]\."):
        oa.covariance(loss_fn, params, data)
    found = oa.covariance(loss_fn, params, data, mask=np.arange(4) == 2).standard_errors[2]
    assert found == pytest.approx(sm.OLS(data[1], PLAIN).fit(cov_type="HC0").bse[2], rel=0.01)


@pytest.mark.parametrize("kind", ["sandwich", "hessian", "residual"])
def test_the_factors_of_a_product_are_not_identified_but_their_neighbour_is(kind):
    def product(p, batch):
        return loss_fn(jnp.stack([p[0] * p[1], p[2]]), batch)

    data = PLAIN[:, :2].astype("f"), MODELS["squares"][2].astype("f")
    best = np.linalg.lstsq(*data)[0]
    right = float(oa.covariance(loss_fn, best, data, kind=kind).standard_errors[1])
    for miss in (-1e-4, -1e-7, 1e-7, 1e-4):  # The Hessian then has a curvature of either sign.
        params = np.float32([2, best[0] / 2 + miss, best[1]])
        with pytest.raises(ValueError, match=r"not identified.*params\[0\], params\[1\]\."):
            oa.covariance(product, params, data, kind=kind)
        found = oa.covariance(product, params, data, kind=kind, mask=np.arange(3) == 2)
        assert found.standard_errors[2] == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(
    ("params", "kind", "words"),
    [(np.zeros(4097), "hessian", "4096 params.*mask="), (np.zeros(8), "HC0", "kind must be")],
)
def test_bad_input_names_its_cause(params, kind, words):
    with pytest.raises(ValueError, match=words):
        oa.covariance(loss_fn, params, (X, Y), kind=kind)


def test_working_memory_does_not_grow_with_the_rows():
    def scratch(rows):
        def summed(data):
            return moments.summed_moments(
                Objective(loss_fn, ()), jnp.ones(8), jnp.eye(8), [data], 100
            )

        data = jax.ShapeDtypeStruct((rows, 8), float), jax.ShapeDtypeStruct((rows,), float)
        return jax.jit(summed).lower(data).compile().memory_analysis().temp_size_in_bytes

    assert scratch(40_000) == scratch(4000)  # Both leave a last chunk of the same size.


@pytest.mark.parametrize("kind", ["sandwich", "hessian"])
def test_a_loss_that_solves_a_linear_system(kind):
    def by_solve(w, batch):
        residuals = (batch[0] @ w - batch[1])[None]
        return jnp.mean(residuals * jnp.linalg.solve(2 * jnp.eye(1), residuals))

    def plain(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2

    best = np.linalg.lstsq(X, Y)[0]
    found, right = (oa.covariance(f, best, (X, Y), kind=kind).matrix for f in (by_solve, plain))
    np.testing.assert_allclose(found, right, rtol=1e-11)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["hessian", "sandwich", "residual"])
def test_an_error_has_a_derivative_with_respect_to_the_data(kind):
    def error(x, targets=MODELS["squares"][2]):
        best = jnp.linalg.solve(x.T @ x, x.T @ targets)
        return oa.covariance(loss_fn, best, (x, targets), kind=kind).standard_errors[0]

    change = 1e-5 * np.cos(np.arange(2100)).reshape(700, 3)
    right = float(error(PLAIN + change) - error(PLAIN - change)) / 2
    assert float(jnp.vdot(jax.grad(error)(PLAIN), change)) == pytest.approx(right, 1e-5, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hessian", "sandwich", "residual"])
def test_transformations_that_leave_the_hessian_concrete(kind):
    def error(y):
        return oa.covariance(lambda m, x: jnp.mean((m - x) ** 2), y.mean(), y, kind=kind)[1]

    values = PLAIN[:40].T
    errors, slopes = jax.vmap(error)(values), jax.grad(error)(values[0])
    np.testing.assert_allclose(errors, list(map(error, values)), rtol=1e-9)
    # Only the "hessian" kind does not grow with the data's scale.
    assert float(slopes @ values[0]) == pytest.approx((kind != "hessian") * float(errors[0]))


@pytest.mark.slow
def test_vmap_over_a_penalty_s_setting_alone():
    def errors(lower):
        best, bounds = np.array([PLAIN[:, 0].mean(), 9.0]), oa.penalties.box(lower)
        return oa.covariance(means, best, PLAIN[:, :2], penalty=bounds).standard_errors

    def means(m, x):
        return jnp.mean((m[None] - x) ** 2)

    found = jax.vmap(errors)(jnp.array([[-9.0, 9.0]]))
    np.testing.assert_allclose(found, [[PLAIN[:, 0].std() / len(PLAIN) ** 0.5, 0]], rtol=1e-9)
