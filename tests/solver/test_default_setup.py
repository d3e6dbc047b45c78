"""Fits as a user runs them: in float32, on one device, with XLA's optimisations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support.loops import expected, iterates
from support.methods import METHODS
from support.problem import START, assert_close, to_params

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.solver import stretches

pytestmark = pytest.mark.default_setup
RIDGE = 1e-3


def ridge(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) + RIDGE * w @ w


def table(rows, columns):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, columns)) * (generator.random((rows, columns)) < 20 / columns)
    return x, x @ generator.normal(size=columns) + generator.normal(size=rows)


def test_this_is_the_default_setup():
    assert jnp.zeros(1).dtype == np.float32 and jax.device_count() == 1
    assert not jax.config.read("jax_disable_most_optimizations")


@pytest.mark.parametrize(
    ("rows", "columns", "form", "name", "near"),
    [
        (500, 5, np.asarray, "newton", 0.01),
        (3000, 300, np.asarray, "L-BFGS", 0.05),
        (6000, 1100, scipy.sparse.csr_array, "L-BFGS", 0.3),
    ],
)
def test_fit_reaches_the_closed_form(rows, columns, form, name, near):
    x, y = table(rows, columns)
    hessian = x.T @ x + rows * RIDGE * np.eye(columns)
    result = oa.fit(ridge, jnp.zeros(columns), (form(x), y))
    error = np.asarray(result.params) - np.linalg.solve(hessian, x.T @ y)
    assert result.converged and name in result.message
    assert (error @ hessian @ error) ** 0.5 < near  # In standard errors, for the noise is 1.


@pytest.mark.parametrize("name", ["adaspider", "preconditioned_spider"])
def test_the_steps_follow_the_reference(name):
    method = METHODS[name]
    found = iterates(method.build(), to_params(START, jnp.float32))
    assert_close(found, expected(method), 1e-3 * method.magnification)


@pytest.mark.parametrize("factory", [oa.auto_spider, oa.preconditioned_spider])
def test_only_a_small_cheap_fit_takes_the_quick_build_and_both_agree(monkeypatch, factory):
    calls, quick = [], stretches.take_few_steps
    monkeypatch.setattr(stretches, "take_few_steps", lambda *args: calls.append(1) or quick(*args))

    def looping(w, batch):
        return ridge(jax.lax.fori_loop(0, 2, lambda _, x: x / 2, 4 * w), batch)

    def fitted(loss):
        with enable_x64(True):
            options = {"method": factory, "max_passes": 5, "tol": 0}
            return np.asarray(oa.minimize(loss, np.ones(4), table(1003, 4), **options).params)

    optimised = fitted(looping)
    assert calls == []
    np.testing.assert_allclose(fitted(ridge), optimised, atol=1e-9)
    assert calls
