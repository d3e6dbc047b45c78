"""`refresh_every` as a function of the number of earlier refreshes."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from support.loops import iterates, make_step, stepwise, trajectory
from support.problem import BATCH, DATA, INDICES, START, N, assert_close, loss_fn, to_params

import optax_adaspider as oa


def growing(count):
    return count + 1


def refresh_steps(tx, steps=16):
    def step(state, _):
        return tx.update(jnp.ones(()), state, jnp.ones(()))[1], oa.needs_full_gradient(state)

    return np.flatnonzero(jax.lax.scan(step, tx.init(jnp.ones(())), length=steps)[1]).tolist()


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (growing, [0, 1, 3, 6, 10, 15]),
        (lambda count: 7, [0, 7, 14]),
        (optax.exponential_decay(1, 1, 2), [0, 1, 3, 7, 15]),
        (lambda count: 4.9 - 2 * count, [0, 5, 8, *range(9, 16)]),
        (lambda count: jnp.where(count < 2, 2, jnp.inf), [0, 2, 4]),
    ],
    ids=["integers", "constant", "optax's", "rounded and at least one", "infinite"],
)
def test_the_steps_that_are_refreshes(schedule, expected):
    assert refresh_steps(oa.spider_estimator(N, BATCH, refresh_every=schedule)) == expected


@pytest.mark.heavy
@pytest.mark.needs_refresh
@pytest.mark.parametrize("period", [1, 4])
def test_a_constant_schedule_takes_the_steps_of_the_number(method, period):
    build = functools.partial(method.partial, N, BATCH)
    fixed = iterates(build(refresh_every=period))
    assert_close(iterates(build(refresh_every=lambda count: period)), fixed, method.tolerance)


def test_a_self_tuning_method_sets_its_step_size_from_the_current_period():
    """After a first epoch that is only a probe, both have the same period."""
    tx = oa.auto_spider(N, BATCH, refresh_every=lambda count: jnp.where(count < 1, 1, 5))
    step, params = jax.jit(make_step(tx)), to_params(START)
    _, params, (anchor, rule) = stepwise(step, params, tx.init(params), indices=INDICES[:3])
    fixed = jax.jit(make_step(oa.auto_spider(N, BATCH, refresh_every=5)))
    runs = (step, (anchor, rule)), (fixed, (anchor._replace(refresh_key=None), rule))
    assert_close(*(stepwise(own, params, state, indices=INDICES[3:])[0] for own, state in runs))


def test_early_refreshes_count():
    states = trajectory(oa.adaspider(N, BATCH, refresh_every=lambda count: 99, max_drift=0.05))[1]
    counted = optax.tree.get(states, "num_refreshes")
    assert counted[-1] == 1 + np.sum(states[0].steps_until_refresh[:-1] == 0) > 2


def test_wrappers_count_whole_steps():
    tx = oa.adaspider(N, BATCH, refresh_every=growing)
    accumulated = optax.MultiSteps(tx, 2, accumulator_dtype=jnp.float64)
    injected = optax.inject_hyperparams(oa.adaspider, "refresh_every")
    assert_close(iterates(accumulated, indices=INDICES.reshape(-1, BATCH // 2))[1::2], iterates(tx))
    assert_close(iterates(injected(N, BATCH, refresh_every=growing)), iterates(tx))


@pytest.mark.heavy
def test_a_checkpoint_keeps_the_count():
    tx, params = oa.preconditioned_spider(N, BATCH, refresh_every=growing), to_params(START)
    state = jax.tree.map(lambda x: x[-1], trajectory(tx)[1])
    content = serialization.to_bytes(state)
    chex.assert_trees_all_equal(serialization.from_bytes(tx.init(params), content), state)
    saved = serialization.msgpack_restore(content)
    chex.assert_trees_all_equal(oa.upgrade_state(saved, tx.init(params)), state)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("run", [oa.minimize, oa.solve])
def test_the_solver_takes_a_schedule(run):
    method = functools.partial(oa.preconditioned_spider, refresh_every=growing)
    assert run(loss_fn, to_params(START), DATA, method=method, batch_size=BATCH).converged


def test_a_bad_schedule_is_named():
    with pytest.raises(ValueError, match=r"refresh_every\(0\) must be positive"):
        oa.adaspider(N, refresh_every=lambda count: 4 * count)
    with pytest.raises(TypeError, match=r"refresh_every\(0\) must be one positive number"):
        oa.adaspider(N, refresh_every=lambda count: jnp.ones(2))
    with pytest.raises(ValueError, match="not both"):
        oa.adaspider(N, refresh_every=growing, refresh_probability=0.5)
    with pytest.raises(ValueError, match="has not counted its refreshes"):
        oa.adaspider(N, refresh_every=growing).update(1.0, oa.adaspider(N).init(1.0), 1.0)
