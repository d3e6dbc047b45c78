"""Each method's proximal step: against NumPy, at its fixed point, and to the last bit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import proximal_references
from support.loops import drive, iterates, trajectory
from support.methods import METHODS
from support.problem import BATCH, START, N, X, assert_close, draw_indices, to_params
from support.proximal_references import Separable

import optax_adaspider as oa
from optax_adaspider import penalties
from optax_adaspider.steps import constants
from optax_adaspider.steps.proximal import update_to

FREE_BIAS = np.r_[0.0, np.ones(8)]
SEPARABLE = {
    "l1": (penalties.l1({"b": 0, "w": 0.05}), Separable(strength=0.05 * FREE_BIAS), START),
    "box": (
        penalties.box({"b": None, "w": 0}),
        Separable(lower=np.where(FREE_BIAS, 0, -np.inf)),
        abs(START),
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", SEPARABLE)
@pytest.mark.needs_refresh
def test_the_step_matches_its_reference(method, kind):
    penalty, by_hand, start = SEPARABLE[kind]
    name = getattr(method.reference, "__name__", "")
    reference = getattr(proximal_references, name, method.reference)
    reference = functools.partial(reference, n=N, b=BATCH, penalty=by_hand, **method.settings)
    indices = draw_indices(30)
    tx = method.partial(N, BATCH, penalty=penalty)
    actual, expected = (
        iterates(tx, to_params(start), indices=indices),
        drive(reference, indices, x=start),
    )
    assert_close(actual, expected, 1e-7)
    np.testing.assert_array_equal(actual == 0, expected == 0)
    assert (actual[-1] == 0).any()


FEATURES = X[:, :6] * [1, 1.5, 0.7, 1, 1.2, 0.8] / 2
TARGETS = FEATURES @ [0.5, -0.8, 0.05, 0, 0.6, 0.3] + X[:, 7] / 10


def squares(w, batch):
    return jnp.mean((batch[0] @ w.ravel() - batch[1]) ** 2) / 2


def on_simplex(w):
    return optax.projections.projection_simplex(w)


OTHERS = {
    "group lasso": penalties.group_lasso(0.05),
    "simplex": penalties.projection(on_simplex),
    "own": penalties.Penalty(
        lambda w: 0.03 * jnp.sum(w), lambda w, step: jnp.maximum(w - 0.03 * float_only(step), 0)
    ),
}


def float_only(step):
    assert jnp.shape(step) == ()
    return step


@functools.cache
def solution(kind):
    """By plain proximal gradient descent."""
    prox, w = jax.jit(OTHERS[kind].prox), np.zeros((3, 2))
    for _ in range(1000):
        w = np.asarray(
            prox(w - (FEATURES.T @ (FEATURES @ w.ravel() - TARGETS)).reshape(3, 2) / N, 1.0)
        )
    return w


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", OTHERS)
@pytest.mark.parametrize("name", [name for name in METHODS if METHODS[name].has_refresh])
def test_the_fixed_point_is_the_solution_and_stays_so(name, kind):
    method = METHODS[name]
    # At a fixed rate AdaSVRG's first step in each epoch has that length, so it must decay.
    settings = {"learning_rate": lambda t: 0.25 * 0.99**t} if name == "adasvrg" else {}
    tx = method.partial(N, BATCH, penalty=OTHERS[kind], **settings)
    data, indices = (FEATURES, TARGETS), draw_indices(3000)
    points, _ = trajectory(tx, np.full((3, 2), -2.0), loss_fn=squares, data=data, indices=indices)
    assert_close(points[-1000:], np.broadcast_to(solution(kind), (1000, 3, 2)), 1e-7)
    np.testing.assert_array_equal(points[-1] == 0, solution(kind) == 0)
    assert (solution(kind) == 0).any()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
def test_bounds_hold_exactly_after_apply_updates(dtype):
    generator = np.random.default_rng(0)
    start, target = (
        jnp.asarray(generator.normal(size=4096) * 10 ** generator.uniform(-2, 3, 4096), dtype)
        for _ in range(2)
    )
    bound = np.asarray(target)
    for penalty, side in ((penalties.box(bound), 1), (penalties.box(None, bound), -1)):
        update = jax.jit(update_to)(target, start, penalty)
        landed = optax.apply_updates(start, update)
        assert (side * (start + (target - start)) < side * target).any()
        assert (side * landed >= side * target).all()
        scale = np.abs(np.asarray(start, float)) + np.abs(np.asarray(target, float))
        assert (
            np.abs(np.asarray(landed - target, float)) <= 4 * float(jnp.finfo(dtype).eps) * scale
        ).all()


@pytest.mark.needs_refresh
def test_every_iterate_is_feasible_from_an_infeasible_start_in_float32(method):
    penalty = penalties.box({"b": 0.3, "w": -0.1}, {"b": 0.3, "w": 0.17})
    tx, start = method.partial(N, BATCH, penalty=penalty), to_params(7 * START, "float32")
    points = iterates(tx, start, data=(X.astype("f"), np.sign(X[:, 0]).astype("f")))
    assert (points[:, 1:] >= np.float32(-0.1)).all() and (points[:, 1:] <= np.float32(0.17)).all()
    assert (points[1:, 0] == np.float32(0.3)).all()


@pytest.mark.heavy
@pytest.mark.parametrize("factory", [oa.auto_spider, oa.preconditioned_spider, oa.adasvrg])
def test_a_long_rest_at_a_vertex(factory):
    tx = factory(N, BATCH, penalty=OTHERS["simplex"])
    data = (FEATURES.astype("f"), 9 * FEATURES[:, 1].astype("f"))
    start, indices = np.full(6, 1 / 6, "f"), draw_indices(3000)
    points, _ = trajectory(tx, start, loss_fn=squares, data=data, indices=indices)
    assert_close(points[100:], np.tile(np.eye(6)[1], (2900, 1)), 1e-5)


def test_the_accumulator_and_the_drift_rule_read_the_mapping():
    tx = oa.adaspider(N, BATCH, penalty=SEPARABLE["l1"][0], max_drift=0.3)
    _, states = trajectory(tx, indices=draw_indices(400))
    total = states[1].accumulated_norm
    assert total[-1] - total[-100] < 1e-6
    assert states[0].drift.squared_norm_at_refresh[-1] < 1e-6


@pytest.mark.heavy
def test_complex_entries_shrink_in_modulus():
    def distance(z, batch):
        return jnp.mean(jnp.sum(jnp.abs(z[None] - batch) ** 2, axis=1)) / 2

    data = np.array([3 + 4j, 0.3j])[None] + (X[:, :2] - X[:, :2].mean(0))
    options = {"method": oa.preconditioned_spider, "penalty": penalties.l1(1), "tol": 1e-9}
    assert_close(
        oa.minimize(distance, np.zeros(2, complex), data, **options).params, [2.4 + 3.2j, 0], 1e-8
    )


@pytest.mark.heavy
def test_unpenalised_entries_cross_zero_within_one_step():
    """There are more of them than one step may pin and free again."""
    tx, start = oa.preconditioned_spider(N, penalty=penalties.l1(0)), np.full(50, 1e-9)
    update, _ = tx.update(np.ones(50), tx.init(start), start)
    assert_close(update, -1e-4 / 50**0.5, 1e-12)


@pytest.mark.heavy
def test_a_solution_is_the_splitting_s_fixed_point_however_early_it_stops(monkeypatch):
    monkeypatch.setattr(constants, "ADMM_ITERATIONS_PER_ROUND", 1)
    monkeypatch.setattr(constants, "MAX_ADMM_ROUNDS", 1)
    tx, data = oa.preconditioned_spider(N, BATCH, penalty=OTHERS["simplex"]), (FEATURES, TARGETS)
    points, _ = trajectory(
        tx, np.zeros((3, 2)), loss_fn=squares, data=data, indices=draw_indices(600)
    )
    assert_close(points[-1], solution("simplex"), 1e-7)
