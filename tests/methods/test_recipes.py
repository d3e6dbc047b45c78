"""The methods that the recipes build, taken from the pages and compared with NumPy."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from support import ROOT, python_blocks
from support.loops import drive, iterates, trajectory
from support.problem import (
    BATCH,
    DATA,
    START,
    N,
    assert_close,
    draw_indices,
    gradient,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa

INDICES, RATE = draw_indices(40), 0.2


@functools.cache
def recipe(name):
    names = {}
    exec("\n".join(python_blocks(ROOT / "docs" / "recipes" / name)), names)
    return names


@pytest.fixture
def page():
    return recipe("own_method.md")


@pytest.mark.heavy
def test_page(page):
    params, states = trajectory(page["page"](N, BATCH, RATE, jax.random.key(3)), indices=INDICES)
    refreshes = [True, *np.array(states[0].steps_until_refresh == 0)]

    def reference(x, full, sampled):
        previous = v = None
        for is_refresh in refreshes:
            v = full(x) if is_refresh else v + sampled(x) - sampled(previous)
            previous, x = x, (yield -RATE * v)

    assert len(set(np.diff(np.flatnonzero(refreshes)))) > 2
    assert_close(to_vector(params), drive(reference, INDICES))


def test_page_refreshes_as_often_as_its_paper_says(page):
    tx, x = page["page"](N, BATCH, RATE, jax.random.key(3)), jnp.zeros(())

    def step(state, _):
        return tx.update(x, state, x)[1], oa.needs_full_gradient(state)

    share = jax.lax.scan(step, tx.init(x), length=50_000)[1].mean()
    assert share == pytest.approx(BATCH / (N + BATCH), abs=0.006)


def test_svrg_with_growing_epochs(page):
    def reference(x, full, sampled):
        for k in itertools.count():
            anchor, exact = x, full(x)
            for _ in range(2 * 2**k):
                x = yield -RATE * (sampled(x) - sampled(anchor) + exact)

    actual = iterates(page["growing_svrg"](N, BATCH, RATE, 2), indices=INDICES)
    assert_close(actual, drive(reference, INDICES))


def sarah_reference(x, full, sampled):
    rate, start, exact = RATE, None, None
    while True:
        v = full(x)
        if start is not None and (x - start) @ (v - exact) > 0:
            rate = (x - start) @ (x - start) / (N // BATCH * (x - start) @ (v - exact))
        start, exact = x, v
        for step in range(N // BATCH):
            previous, x = x, (yield -rate * v)
            if step < N // BATCH - 1:
                v = v + sampled(x) - sampled(previous)


def test_sarah_with_its_own_step_rule(page):
    actual = iterates(page["sarah"](N, BATCH, RATE), indices=INDICES)
    assert_close(actual, drive(sarah_reference, INDICES))


def test_a_train_state_tells_the_rule_of_refreshes(page):
    state = TrainState.create(
        apply_fn=None, params=to_params(START), tx=page["sarah"](N, BATCH, RATE)
    )

    def step(state, batch):
        _, v = oa.value_and_grad_from_state(loss_fn)(state.params, batch, state=state, data=DATA)
        return state.apply_gradients(grads=v), None

    end = jax.lax.scan(step, state, take(DATA, INDICES))[0].params
    assert_close(to_vector(end), drive(sarah_reference, INDICES)[-1])


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "settings"),
    [("sarah", (0.01,)), ("page", (0.1, jax.random.PRNGKey(0))), ("growing_svrg", (0.1, 2))],
)
def test_minimize_takes_the_methods(page, name, settings):
    tx = page[name](page["n"], page["b"], *settings)
    assert page["is_minimum"](
        oa.minimize(page["loss_fn"], np.zeros(4), page["data"], method=tx).params
    )


def test_saga(page):
    tx = optax.chain(page["saga_estimator"](N), optax.sgd(RATE))
    x, state, table = START, tx.init(START), np.zeros((N, len(START)))
    assert any(len(set(rows)) < BATCH for rows in INDICES)
    for rows in INDICES:
        gradients = np.array([gradient(x, [row]) for row in rows])
        update, state = tx.update(jnp.array(gradients), state, x, rows=rows)
        expected = -RATE * ((gradients - table[rows]).mean(axis=0) + table.mean(axis=0))
        assert_close(update, expected)
        x, table[rows] = x + expected, gradients


@pytest.mark.heavy
@pytest.mark.parametrize("is_dynamic", [False, True], ids=["fixed", "dynamic"])
def test_a_scale_inside_the_loss_leaves_the_steps_as_they_are(is_dynamic):
    scaled = recipe("mixed_precision.md")["scale_gradient"] if is_dynamic else optax.scale_gradient

    def scaled_loss(params, batch):
        scale = 2.0 ** (10 + jnp.sum(batch[1] > 0) % 5) if is_dynamic else 2.0**10
        params = jax.tree.map(lambda leaf: scaled(leaf, 1 / scale), params)
        return scaled(loss_fn(params, batch), scale)

    tx = oa.adaspider(N, BATCH)
    assert_close(iterates(tx, loss_fn=scaled_loss), iterates(tx))
