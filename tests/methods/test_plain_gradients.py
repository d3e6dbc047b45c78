"""Plain mini-batch gradients get one warning, and correct loops get none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from support import flax_runs
from support.flax_runs import OWN_DATA as DATA
from support.loops import make_step
from support.problem import START, N, draw_indices, loss_fn, take, to_params

import optax_adaspider as oa

FACTORIES = [oa.auto_spider, oa.preconditioned_spider]


def warnings_of(tx, gradient, indices, compile_update=jax.jit):
    params, update = to_params(START), compile_update(tx.update)
    state = tx.init(params)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rows in indices:
            updates, state = update(gradient(params, take(DATA, rows), state), state, params)
            params = optax.apply_updates(params, updates)
        loss = float(loss_fn(params, DATA))
    return [str(each.message) for each in caught], loss


@jax.jit
def plain(params, batch, state):
    return jax.grad(loss_fn)(params, batch)


@jax.jit
def by_hand(params, batch, state):
    anchor, gradient = state[0], jax.grad(loss_fn)
    change = optax.tree.sub(gradient(params, batch), gradient(anchor.previous_params, batch))
    estimate = optax.tree.add(anchor.estimator, change)
    return optax.tree.where(oa.needs_full_gradient(state), gradient(params, DATA), estimate)


@jax.jit
def by_helper(params, batch, state):
    return oa.value_and_grad_from_state(loss_fn)(params, batch, state=state, data=DATA)[1]


@pytest.mark.heavy
@pytest.mark.parametrize("compile_update", [jax.jit, lambda update: update], ids=["jit", "eager"])
@pytest.mark.parametrize("factory", FACTORIES)
def test_plain_gradients_warn_once(factory, compile_update):
    said, _ = warnings_of(factory(N, 8), plain, draw_indices(200, 8), compile_update)
    assert len(said) == 1 and "value_and_grad_from_state" in said[0]


@pytest.mark.heavy
@pytest.mark.parametrize("gradient", [by_hand, by_helper])
@pytest.mark.parametrize("factory", FACTORIES)
def test_a_correct_loop_that_is_compiled_in_parts_converges_in_silence(factory, gradient):
    said, loss = warnings_of(factory(N, 8), gradient, draw_indices(1100, 8))
    least = oa.minimize(loss_fn, to_params(START), DATA, method=oa.auto_spider, tol=1e-8).loss
    assert not said and loss == pytest.approx(least, abs=1e-12)


@pytest.mark.parametrize("refresh_every", [None, 4])
def test_plain_gradients_of_all_the_data_do_not_warn(refresh_every):
    tx = oa.preconditioned_spider(N, N, refresh_every=refresh_every)
    assert not warnings_of(tx, plain, [np.arange(N)] * 200)[0]


def test_only_a_step_without_the_helper_holds_the_check():
    tx, params = optax.chain(oa.auto_spider(N, 8), optax.clip(1.0)), to_params(START)
    arguments = params, tx.init(params), take(DATA, np.arange(8)), DATA
    assert "callback" not in str(jax.make_jaxpr(make_step(tx))(*arguments))
    assert "callback" in str(jax.make_jaxpr(tx.update)(params, tx.init(params), params))

    graph, state = nnx.split(flax_runs.nnx_start("dense"))
    step = jax.make_jaxpr(lambda x: flax_runs.nnx_step(*nnx.merge(graph, x), jnp.arange(16)))
    assert "callback" not in str(step(state))
