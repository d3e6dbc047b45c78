"""`newton` against its formulas in NumPy, and on losses that are hard to differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from support.problem import DATA, assert_close, loss_fn, to_params

import optax_adaspider as oa


def reference(x, value, gradient, hessian):
    damping, scale, basis = 1.0, np.zeros(len(x)), np.eye(len(x))
    while True:
        f, g = value(x), gradient(x)
        turned = basis.T @ hessian(x) @ basis
        sizes = np.sqrt(abs(np.diag(turned)) + (g @ basis) ** 2 / abs(f))
        values, vectors = np.linalg.eigh(turned / np.outer(sizes, sizes))
        back = (sizes[:, None] * vectors).T @ np.linalg.inv(basis)
        positive = back.T * abs(values) @ back
        scale = np.maximum(scale, np.sqrt(np.diag(positive) + g**2 / abs(f)))
        basis = np.linalg.eigh(positive / np.outer(scale, scale))[1] / scale[:, None]
        while value(x + (s := -np.linalg.solve(positive + damping * np.diag(scale**2), g))) > f:
            damping *= 4
        damping /= 5 if f - value(x + s) >= -(g @ s + s @ positive @ s / 2) / 2 else 1
        yield (x := x + s)


def steps_of(tx, loss, x, count):
    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    state = tx.init(x)
    for _ in range(count):
        x, state = step(x, state)
        yield x


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_it_matches_the_reference_where_the_hessian_is_indefinite(seed):
    start = np.random.default_rng(seed).uniform(1, 2, 4) * [0.1, 1, -1, 1]
    functions = scipy.optimize.rosen, scipy.optimize.rosen_der, scipy.optimize.rosen_hess
    assert np.linalg.eigvalsh(functions[2](start))[0] < 0
    expected = reference(start, *functions)
    for found in steps_of(oa.newton(), rosenbrock, jnp.array(start), 10):
        assert_close(found, next(expected), 1e-8)


def test_a_loss_that_is_nan_outside_its_domain():
    *_, found = steps_of(oa.newton(), lambda x: jnp.sum(x - 1e-6 * jnp.log(x)), jnp.ones(2), 60)
    np.testing.assert_allclose(found, 1e-6, rtol=1e-10)


@jax.custom_vjp
def outside_exp(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="sequential")


outside_exp.defvjp(
    lambda x: (outside_exp(x), x), lambda x, g: (g * jax.pure_callback(np.exp, x, x),)
)
TIMES = np.linspace(0, 3, 12)
MODELS = {
    "odeint": lambda p: odeint(lambda u, _, k: -k * u, p[0], TIMES, p[1], rtol=1e-11, atol=1e-11),
    "callback": lambda p: p[0] * outside_exp(-p[1] * TIMES),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_loss_with_only_a_reverse_mode_rule(name):
    data = np.arange(12), 5 * np.exp(-0.7 * TIMES) + np.cos(np.arange(12) ** 2) / 10

    def fitted(model):
        def loss(p, batch):
            return jnp.mean((model(p)[batch[0]] - batch[1]) ** 2)

        result = oa.fit(loss, np.array([2.0, 2.0]), data)
        assert result.converged and result.distance < 1e-3
        return result.params, oa.covariance(loss, result.params, data).standard_errors

    expected = fitted(lambda p: p[0] * jnp.exp(-p[1] * TIMES))
    np.testing.assert_allclose(fitted(MODELS[name]), expected, rtol=1e-5)


def test_float32_solves_columns_whose_hessian_it_cannot_hold():
    generator = np.random.default_rng(0)
    features = np.c_[np.ones(200), 2020 + generator.normal(size=(200, 2))].astype("f")
    data = features, (features[:, 1] - features[:, 2] + generator.normal(size=200)).astype("f")
    result = oa.fit(lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2), np.zeros(3, "f"), data)
    expected = np.linalg.lstsq(*(each.astype(float) for each in data))[0]
    assert result.converged
    assert_close(result.params[1:], expected[1:], 1e-3)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(4))
def test_bounds_on_correlated_columns_are_met_exactly(seed):
    generator = np.random.default_rng(seed)
    data = 30 + generator.normal(size=(50, 6)), generator.normal(size=50) + 10
    result = oa.fit(
        lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2),
        np.zeros(6),
        data,
        penalty=oa.penalties.box(0),
    )
    expected = scipy.optimize.nnls(*data)[0]
    assert result.converged and np.array_equal(result.params == 0, expected == 0)
    assert_close(result.params, expected, 1e-7)


@pytest.mark.slow
def test_many_small_fits_under_vmap_and_their_derivatives():
    def decay(p, batch):
        return jnp.mean((p[0] * jnp.exp(-batch[0] / p[1]) - batch[1]) ** 2)

    def solved(counts):
        return oa.solve(decay, jnp.array([1e3, 1e-9]), (1e-9 * TIMES, counts), method=oa.newton())

    heights = np.linspace(300, 3000, 50)[:, None]
    counts = heights * np.exp(-TIMES / 0.8) + np.random.default_rng(0).normal(size=(50, 12))
    found = jax.jit(jax.vmap(solved))(counts)
    assert found.converged.all()
    np.testing.assert_allclose(found.params[:, 1], 8e-10, rtol=0.02)
    # The height is homogeneous of degree 1 in the counts.
    slopes = jax.grad(lambda own: solved(own).params[0])(counts[0])
    np.testing.assert_allclose(slopes @ counts[0], found.params[0, 0], rtol=1e-8)


def test_a_fall_that_only_the_slopes_claim_is_not_accepted():
    """Near an overflow, the loss is flat and its computed gradient may be anything."""
    flat = jax.custom_jvp(lambda x: 1 + 0 * x)
    flat.defjvps(lambda change, _, x: change * jnp.where(x < 0.4, -1e-9 * jnp.exp(-x), -1))
    tx, start = oa.newton(), jnp.zeros(())
    value, grad = jax.value_and_grad(flat)(start)
    step, _ = tx.update(grad, tx.init(start), start, value=value, grad=grad, value_fn=flat)
    assert 0 < step < 0.4


def test_a_step_costs_a_gradient_and_a_hessian_product_for_each_param():
    result = oa.minimize(loss_fn, to_params(np.zeros(9)), DATA, method=oa.newton, max_passes=40)
    assert (result.steps, result.passes) == (2, 38)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"batch_size": 8}, "needs all 96 rows"),
        ({"penalty": oa.penalties.group_lasso(0.1)}, "use preconditioned_spider"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        oa.minimize(loss_fn, to_params(np.zeros(9)), DATA, method=oa.newton(), **options)
    with pytest.raises(TypeError, match="value_fn"):
        oa.newton().update(1.0, oa.newton().init(1.0), 1.0)


@pytest.mark.heavy
def test_extra_arguments_and_grad_are_read_as_optax_lbfgs_reads_them():
    def loss(x, penalty):
        return (x - 3) ** 2 + penalty * x**2

    tx, x = oa.newton(), jnp.array(0.0)
    value, grad = jax.value_and_grad(loss)(x, 1.0)
    given = {"value": value, "grad": grad, "value_fn": loss, "penalty": 1.0}
    # The curvature is 4, and the damping adds 4 + g²/f = 8.
    assert tx.update(grad / 100, tx.init(x), x, **given)[0] == pytest.approx(6 / 12)
    with pytest.raises(TypeError, match="shift"):
        tx.update(grad, tx.init(x), x, shift=1.0, **given)


@pytest.mark.slow
def test_fit_knows_it_however_it_got_its_penalty():
    penalty, start = oa.penalties.l1(0.01), to_params(np.zeros(9))
    outer = oa.fit(loss_fn, start, DATA, method=oa.newton(), penalty=penalty)
    for method in (oa.newton(penalty=penalty), optax.chain(oa.newton(penalty=penalty))):
        inner = oa.fit(loss_fn, start, DATA, method=method)
        assert inner.converged and inner.passes == outer.passes and inner.distance < 1e-6


@pytest.mark.heavy
def test_in_chunks_its_working_memory_holds_no_value_for_each_row():
    def scratch(rows):
        def solved(data):
            options = {"method": oa.newton, "tol": 0.0, "chunk_size": 256}
            return oa.solve(
                lambda w, x: jnp.mean(jnp.exp(x @ w)), jnp.ones(8, "f"), data, **options
            )

        shape = jax.ShapeDtypeStruct((rows, 8), "f")
        return jax.jit(solved).lower(shape).compile().memory_analysis().temp_size_in_bytes

    assert scratch(51_200) - scratch(5120) < 51_200 / 2  # The probe keeps 3 losses per 126 rows.


def test_a_loss_that_couples_many_rows_is_still_taken_whole():
    values = np.sort(np.random.default_rng(0).normal(size=5000)).astype("f")
    result = oa.fit(lambda x, batch: (x - jnp.std(batch)) ** 2, np.float32(0), values)
    assert result.params == pytest.approx(values.std(), rel=1e-5)
