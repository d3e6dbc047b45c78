"""A derivative of `solve` is as accurate as the fit, or it is NaN."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.problem import X, Y, assert_close

import optax_adaspider as oa
from benchmarks.derivatives import raw_columns
from optax_adaspider import penalties
from optax_adaspider.solver.curvature import implicit

solve = functools.partial(oa.solve, method=oa.preconditioned_spider, tol=1e-11, max_passes=300)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", raw_columns.TOLERANCES)
@pytest.mark.parametrize(("size", "seeds"), [(4, range(8)), (40, range(4)), (1100, [0])])
def test_raw_columns_match_the_closed_form(size, seeds, dtype):
    errors = [raw_columns.relative_error(seed, size, dtype) for seed in seeds]
    assert np.max(errors) <= raw_columns.TOLERANCES[dtype]


@pytest.fixture(params=["direct", "iterative", "iterative, then direct"])
def path(request, monkeypatch):
    monkeypatch.setattr(implicit, "_MAX_DENSE_SIZE", 99 * (request.param == "direct"))
    monkeypatch.setattr(implicit, "_MAX_FALLBACK_SIZE", 99 * ("direct" in request.param))
    return request.param


def solved(matrix, target, is_symmetric=True):
    return implicit.solve_linear(
        lambda x: jnp.asarray(matrix) @ x, jnp.asarray(target), is_symmetric
    )


@pytest.mark.slow_after_first
def test_the_linear_solve_does_not_see_units_or_vouch_for_what_has_no_solution(path):
    units, hessian = np.logspace(-6, 9, 8), X.T @ X
    assert_close(
        units * solved(units[:, None] * hessian * units[None], units * Y[:8]),
        np.linalg.solve(hessian, Y[:8]),
    )
    repeated = X[:, [0, 0, 2, 3, 4, 5, 6, 7]] * units[None]
    hessian = repeated.T @ repeated
    assert np.isnan(solved(hessian, np.eye(8)[0])).all()
    assert_close(
        repeated @ solved(hessian, repeated.T @ Y),
        repeated @ (np.linalg.lstsq(repeated / units, Y)[0] / units),
        1e-6,
    )


def test_a_matrix_that_is_far_from_symmetric(path):
    matrix = np.eye(8) + 3 * (X[:8] - X[:8].T)
    assert_close(solved(matrix, Y[:8], is_symmetric=False), np.linalg.solve(matrix, Y[:8]), 1e-8)


def test_iterations_that_run_out_give_nan_or_fall_back(path, monkeypatch):
    monkeypatch.setattr(implicit, "_MAX_PRODUCTS", 3)
    found = solved(X.T @ X, Y[:8])
    if path == "iterative":
        assert np.isnan(found).all()
    else:
        assert_close(found, np.linalg.solve(X.T @ X, Y[:8]))


def squares(w, batch, scale):
    return jnp.mean((batch[0] @ w - scale * batch[1]) ** 2)


@pytest.mark.slow_after_first
def test_a_projection_on_correlated_columns_needs_more_than_conjugate_gradients(path):
    features = (X + 3 * X[:, :1]) * np.logspace(0, 1.5, 8)[None]
    plane = penalties.projection(
        lambda w: optax.projections.projection_hyperplane(w, np.ones(8), 1.0)
    )
    system = np.block([[features.T @ features, np.ones((8, 1))], [np.ones((1, 8)), 0]])
    right = np.linalg.inv(system)[:8, :8] @ features.T @ Y
    slope = jax.grad(
        lambda s: solve(squares, np.zeros(8), (features, Y), args=(s,), penalty=plane).params[0]
    )
    assert jax.jit(slope)(1.0) == pytest.approx(right[0], rel=1e-6)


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
