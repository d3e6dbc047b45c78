"""A derivative of `solve` is as accurate as the fit, or it is NaN."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from support.problem import X, Y, assert_close

import optax_adaspider as oa
from benchmarks.derivatives import raw_columns
from optax_adaspider import penalties
from optax_adaspider.solver.curvature import system

solve = functools.partial(oa.solve, method=oa.preconditioned_spider, tol=1e-11, max_passes=300)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", raw_columns.TOLERANCES)
@pytest.mark.parametrize(("size", "seeds"), [(4, range(8)), (40, range(4)), (1100, [0])])
def test_raw_columns_match_the_closed_form(size, seeds, dtype):
    errors = [raw_columns.relative_error(seed, size, dtype) for seed in seeds]
    assert np.max(errors) <= raw_columns.TOLERANCES[dtype]


@pytest.fixture(params=["formed", "surveyed"])
def path(request, monkeypatch):
    monkeypatch.setattr(system, "forms_hessian", lambda *_: request.param == "formed")
    monkeypatch.setattr(system, "MAX_FORMED_SIZE", 0)
    return request.param


def solved(features, target):
    """H⁻¹·target, as the derivative of a minimum at zero."""

    def minimum(push):
        def loss_fn(w, batch):
            return jnp.mean((batch @ w) ** 2) / 2 - push * w @ target

        return solve(loss_fn, np.zeros(8), features, max_passes=1).params

    return jax.jit(jax.jacfwd(minimum))(0.0) / len(features)


@pytest.mark.heavy
@pytest.mark.slow_after_first
def test_the_linear_solve_does_not_see_units_or_vouch_for_what_has_no_solution(path):
    units = np.logspace(-6, 9, 8)
    assert_close(units * solved(X * units[None], units * Y[:8]), np.linalg.solve(X.T @ X, Y[:8]))
    repeated = X[:, [0, 0, 2, 3, 4, 5, 6, 7]] * units[None]
    assert np.isnan(solved(repeated, np.eye(8)[0])).all()
    assert_close(
        repeated @ solved(repeated, repeated.T @ Y),
        repeated @ (np.linalg.lstsq(repeated / units, Y)[0] / units),
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", ["surveyed"], indirect=True)
def test_iterations_that_run_out_give_nan_or_fall_back(path, monkeypatch):
    monkeypatch.setattr(system, "MOST_PRODUCTS", 3)
    assert np.isnan(solved(X, Y[:8])).all()
    monkeypatch.setattr(system, "MAX_FORMED_SIZE", 8)
    assert_close(solved(X, Y[:8]), np.linalg.solve(X.T @ X, Y[:8]))


def squares(w, batch, scale):
    return jnp.mean((batch[0] @ w - scale * batch[1]) ** 2)


@pytest.mark.heavy
@pytest.mark.slow_after_first
def test_a_projection_on_correlated_columns_in_both_modes_and_by_its_offset(path):
    features = (X + 3 * X[:, :1]) * np.logspace(0, 1.5, 8)[None]

    def first(scale, offset):
        plane = penalties.projection(
            lambda w: optax.projections.projection_hyperplane(w, np.ones(8), offset)
        )
        return solve(squares, np.zeros(8), (features, Y), args=(scale,), penalty=plane).params[0]

    inverse = np.linalg.inv(np.block([[features.T @ features, np.ones((8, 1))], [np.ones(8), 0]]))
    right = inverse[0, :8] @ features.T @ Y, inverse[0, 8]
    for mode in jax.jacfwd, jax.jacrev:
        assert jax.jit(mode(first, (0, 1)))(1.0, 1.0) == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_the_loss_has_first_derivatives_at_a_singular_hessian_and_second_ones_elsewhere():
    def least(scale, features):
        return solve(squares, np.zeros(8), (features, Y), args=(scale,)).loss

    for features, derivative in ((X[:, [0, 0, 2, 3, 4, 5, 6, 7]], jax.grad), (X, jax.hessian)):
        right = 2 * np.mean((features @ np.linalg.lstsq(features, Y)[0] - Y) ** 2)
        assert jax.jit(derivative(least))(1.0, features) == pytest.approx(right, rel=1e-7)


@pytest.mark.slow
def test_scratch_memory_follows_the_chunk_and_not_the_rows():
    def loss(params, batch, strength):
        return (
            jnp.mean((jnp.tanh(batch @ params[0]) @ params[1] - 1) ** 2)
            + strength * optax.tree.norm(params) ** 2
        )

    def fitted(strength, data):
        start = jnp.ones((2, 30)), jnp.ones(30)
        return oa.solve(loss, start, data, args=(strength,), chunk_size=100).params[1][0]

    def scratch(rows):
        lowered = jax.jit(jax.grad(fitted)).lower(0.1, jax.ShapeDtypeStruct((rows, 2), float))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(40_000) - scratch(4000) <= 2 * 40_000 * 2 * 8


@pytest.mark.slow
def test_a_large_model_on_sparse_rows_of_which_one_is_long():
    features = scipy.sparse.random(20_000, 1100, 0.002, format="lil", random_state=0)
    features[0] = 1
    data = features.tocsr(), np.cos(np.arange(20_000))
    hessian = (features.T @ features).toarray() / 20_000 + 0.01 * np.eye(1100)
    best = np.linalg.solve(hessian, features.T @ data[1] / 20_000)

    def first(scale):
        def loss_fn(w, batch):
            return squares(w, batch, scale) + 0.01 * w @ w

        return oa.solve(loss_fn, best, data, batch_size=32, tol=1e-6).params[0]

    assert float(jax.grad(first)(1.0)) == pytest.approx(best[0], rel=1e-6)
