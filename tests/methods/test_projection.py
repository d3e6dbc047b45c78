"""The self-tuning methods reach the constrained minimum when the caller projects their steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections
from scipy.optimize import lsq_linear

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.steps import safeguard
from optax_adaspider.steps.metrics.projected import BOUNDS, COUPLED, NO_CONSTRAINT

N, BATCH, SHAPE, SIZE = 1000, 20, (4, 3), 12
METHODS = {
    "dense": oa.preconditioned_spider(N, BATCH),
    "eigenbasis": oa.preconditioned_spider(N, BATCH, max_factor_size=8),
    "full_batch": oa.preconditioned_spider(N, BATCH, max_factor_size=8, full_batch=True),
    "diagonal": oa.auto_spider(N, BATCH),
}
SETS = {
    "simplex": functools.partial(projections.projection_simplex, scale=2.0),
    "vertex": functools.partial(projections.projection_simplex, scale=0.01),
    "ball": functools.partial(projections.projection_l2_ball, scale=1.5),
    "each row in a ball": jax.vmap(functools.partial(projections.projection_l2_ball, scale=0.7)),
    "hyperplane": lambda w: w - w.mean() + 1,
}


def problem(seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(N, SIZE)) + generator.normal(size=(N, 1))
    return x, x @ generator.normal(size=SIZE) + generator.normal(size=N)


def squares(w, batch):
    return jnp.mean((batch[0] @ w.ravel() - batch[1]) ** 2)


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(tx, project, start, data):
    """For each step: the params that it began from, its estimate, its update and its state."""

    def step(carry, rows):
        w, state = carry
        batch = data[0][rows], data[1][rows]
        _, v = oa.value_and_grad_from_state(squares)(w, batch, state=state, data=data)
        update, state = tx.update(v, state, w)
        return (project(w + update), state), (w, v, update, state)

    rows = jax.random.randint(jax.random.key(0), (1000, BATCH), 0, N)
    start = start.reshape(SHAPE)
    return jax.lax.scan(step, (start, tx.init(start)), rows)[1]


def end_of(tx, project, data, start=None):
    """In float32, whose rounding makes a stopped entry harder to tell."""
    with enable_x64(False):
        start = np.zeros(SIZE) if start is None else start
        arrays = jax.tree.map(np.float32, (start, data))
        return np.ravel(run(tx, project, *arrays)[0][-1])


def in_box(w):
    return jnp.clip(w, 0, 0.5)


def least_in_box(x, y, units=1):
    return lsq_linear(x, y, (0, 0.5 * units), "bvls", tol=1e-14).x


def least_in_set(project, x, y):
    hessian, linear = x.T @ x, x.T @ y
    rate = 1 / np.linalg.norm(hessian, 2)

    def descend(_, w):
        return project((w - rate * (hessian @ w - linear)).reshape(SHAPE)).ravel()

    return jax.lax.fori_loop(0, 2000, descend, jnp.zeros(SIZE))


def constraints_of(states):
    return np.array(safeguard.without_constraint(states[1].safeguard)[1])


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", METHODS)
def test_bounds(name):
    for x, y in map(problem, range(5)):
        # The second start is infeasible, and has a lower loss than any feasible point.
        for start in (None, np.linalg.lstsq(x, y)[0]):
            found = end_of(METHODS[name], in_box, (x, y), start)
            np.testing.assert_allclose(found, least_in_box(x, y), atol=2e-5)


def test_bounds_keep_the_metric_that_raw_columns_need():
    for seed in range(5):
        (x, y), units = (
            problem(seed),
            np.random.default_rng(seed).permutation(np.logspace(-2, 2, SIZE)),
        )
        found = end_of(METHODS["dense"], in_box, (x * units, y))
        np.testing.assert_allclose(found * units, least_in_box(x, y, units), atol=2e-5)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("name", ["dense", "eigenbasis", "diagonal"])
def test_sets_that_couple_entries(name, kind):
    for data in map(problem, range(3)):
        found = end_of(METHODS[name], SETS[kind], data)
        np.testing.assert_allclose(found, least_in_set(SETS[kind], *data), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_the_params_beside_frozen_ones_reach_their_minimum(name):
    (x, y), keeps = problem(0), np.arange(SIZE).reshape(SHAPE) >= 3
    tx = optax.chain(METHODS[name], optax.stateless(lambda update, _: update * keeps))
    found = end_of(tx, jnp.asarray, (x, y))
    np.testing.assert_allclose(found, [0, 0, 0, *np.linalg.lstsq(x[:, 3:], y)[0]], atol=2e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", [np.float32, np.float64, jnp.bfloat16])
@pytest.mark.parametrize("name", ["dense", "eigenbasis", "diagonal"])
def test_rounding_is_not_taken_for_a_constraint(name, dtype):
    *_, states = run(METHODS[name], jnp.asarray, jnp.zeros(SIZE, dtype), problem(0))
    assert np.all(constraints_of(states) == NO_CONSTRAINT)


@pytest.mark.heavy
def test_a_held_entry_goes_downhill_and_the_others_follow_the_metric():
    w, v, updates, states = run(METHODS["dense"], in_box, jnp.zeros(SIZE), problem(0))
    w, v, updates = (np.reshape(each, (-1, SIZE)) for each in (w, v, updates))
    first, metric = np.argmax(constraints_of(states) == BOUNDS), states[1].metric
    for t in range(first + 1, first + 20):
        is_held = (w[t] == w[t - 1]) & (updates[t - 1] != 0)
        assert is_held.any() and np.all(np.sign(updates[t])[is_held] == -np.sign(v[t])[is_held])
        planned = np.array(metric.update[0][t]) @ metric.whitening[t]
        np.testing.assert_allclose(updates[t][~is_held], planned[~is_held], atol=1e-12)


def test_a_coupled_set_gets_the_euclidean_step_with_momentum():
    w, v, updates, states = run(METHODS["dense"], SETS["ball"], jnp.zeros(SIZE), problem(0))
    first, control = np.argmax(constraints_of(states) == COUPLED), states[1].step_control
    for t in range(first + 1, first + 4):
        eta, pairs = control.step_size[t], states[1].num_pairs[t]
        beta = np.clip(1 - 3 * eta * abs(control.curvature[t]), 0, (pairs - 1) / (pairs + 2))
        ahead = v[t] + beta * (v[t] - v[t - 1])
        expected = beta * (w[t] - w[t - 1]) - eta * (1 - beta) * ahead
        np.testing.assert_allclose(updates[t], expected, rtol=1e-9)


@pytest.mark.heavy
def test_the_metric_returns_once_a_coupled_set_no_longer_binds():
    tx, data = METHODS["dense"], problem(0)
    w, *_, states = run(tx, SETS["ball"], jnp.zeros(SIZE), data)
    t = np.argmax(constraints_of(states) == COUPLED) + 5
    w, state = w[t + 1], jax.tree.map(lambda x: x[t], states)
    assert constraints_of(state) == COUPLED
    for _ in range(3):
        update, state = jax.jit(tx.update)(jax.grad(squares)(w, data), state, w)
        w += update
    assert constraints_of(state) == BOUNDS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "project", "seed"),
    [
        ("full_batch", SETS["each row in a ball"], 58),
        ("dense", SETS["simplex"], 180),
        ("diagonal", functools.partial(projections.projection_simplex, scale=0.2), 186),
    ],
    ids=["first binds under L-BFGS", "start shrinks the steps to rounding", "beside a vertex"],
)
def test_starts_that_hide_the_set(name, project, seed):
    data, start = problem(100 + seed), np.random.default_rng(seed).normal(size=SIZE)
    found = end_of(METHODS[name], project, data, start)
    np.testing.assert_allclose(found, least_in_set(project, *data), atol=1e-4)
