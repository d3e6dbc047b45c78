"""What MARS and STORM promise beyond the tests that every method shares."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from support import flax_runs, references
from support.loops import assert_follows_reference, drive, iterates
from support.methods import METHODS
from support.problem import (
    DATA,
    INDICES,
    START,
    X,
    assert_close,
    gradient,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa


@pytest.mark.heavy
@pytest.mark.parametrize("clipping", [{}, {"max_norm": 1.0}, {"max_norm": 0.3}], ids=str)
def test_plain_gradients_in_a_train_state_with_weight_decay(clipping):
    settings = {"learning_rate": 0.05, "weight_decay": 0.1, **clipping}
    tx = oa.mars(**settings)
    state, seen = TrainState.create(apply_fn=None, params=to_params(START), tx=tx), []
    for rows in INDICES:
        grads = jax.grad(lambda *each: 9 * loss_fn(*each))(state.params, take(DATA, rows))
        state = state.apply_gradients(grads=grads)
        seen.append(to_vector(state.params))
    method = METHODS["mars"]._replace(settings=settings)
    assert np.linalg.norm(9 * gradient(START)[1:]) > 1
    assert_follows_reference(seen, method, gradient=lambda *each: 9 * gradient(*each))


@pytest.mark.heavy
@pytest.mark.parametrize("exact", [False, True])
def test_without_its_correction_mars_is_adamw_even_on_a_whole_equinox_model(exact):
    model = eqx.nn.MLP(8, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    grads = eqx.filter_grad(lambda own: 50 * jnp.sum(jax.vmap(own)(X) ** 2))(model)
    shared = {"b1": 0.8, "b2": 0.9, "eps_root": 1e-3, "weight_decay": 0.1, "nesterov": True}
    shared["mu_dtype"] = jnp.bfloat16

    def two_steps(tx):
        state = tx.update(grads, tx.init(eqx.filter(model, eqx.is_array)), model)[1]
        updates, state = tx.update(optax.tree.scale(0.01, grads), state, model)
        return updates, optax.tree.get(state, "mu")

    ours = two_steps(oa.mars(0.1, gamma=0.0, exact=exact, **shared))
    chex.assert_trees_all_equal(ours, two_steps(optax.adamw(0.1, **shared)), strict=True)


def test_storm_s_schedule_is_read_at_the_step_that_it_weighs():
    def schedule(step):
        return 1 / (1 + np.float64(1) * step)

    found = iterates(optax.chain(oa.storm_estimator(schedule), optax.sgd(0.2)))
    assert_close(found, drive(lambda *a: references.storm(*a, None, None, 0.2, schedule)))


@pytest.mark.parametrize(
    ("tx", "weight", "keeps_estimate"),
    [(oa.mars_estimator(0.5, 0.75, exact=True), 1.5, False), (oa.storm_estimator(0.2), 0.8, True)],
)
def test_no_data_no_branch_and_one_dropout_mask_for_both_points(tx, weight, keeps_estimate):
    def loss(x, batch, rngs):
        mask = nn.Dropout(0.5, deterministic=False).apply({}, jnp.ones_like(x), rngs=rngs)
        return jnp.sum(mask * x**2) / 2, mask

    def estimate(x, state):
        rngs = {"dropout": jax.random.key(0)}
        return oa.value_and_grad_from_state(loss, has_aux=True)(x, X[:4], rngs, state=state)

    old, new, last = jnp.linspace(1.0, 2.0, 50), jnp.linspace(0.0, 1.0, 50), jnp.ones(50)
    _, state = tx.update(last, tx.init(old), old)
    (_, mask), found = estimate(new, state)
    base = last if keeps_estimate else mask * new
    assert_close(found, mask * new + weight * (base - mask * old))
    assert "cond" not in str(jax.make_jaxpr(estimate)(new, state))


@pytest.mark.parametrize(
    "after", [optax.contrib.muon(0.02), optax.contrib.prodigy()], ids=["muon", "prodigy"]
)
def test_the_estimator_chains_before_other_optimizers_in_nnx(after):
    model = flax_runs.nnx_start("auto")[0]
    optimizer = nnx.Optimizer(model, optax.chain(oa.mars_estimator(), after), wrt=nnx.Param)
    gradient_of, data = nnx.grad(flax_runs.nnx_loss), flax_runs.OWN_DATA
    step = nnx.jit(lambda model, own: own.update(model, gradient_of(model, data)))
    before = flax_runs.nnx_loss(model, DATA)
    for _ in range(150):
        step(model, optimizer)
    assert flax_runs.nnx_loss(model, DATA) < before / 2


@pytest.mark.parametrize("exact", [False, True])
def test_the_state_has_one_more_copy_of_the_params_than_adamw_s(exact):
    params = jnp.zeros(1000)
    ours, theirs = (
        optax.tree.size(tx.init(params)) for tx in (oa.mars(0.1, exact=exact), optax.adamw(0.1))
    )
    assert 1000 <= ours - theirs <= 1002


@pytest.mark.heavy
def test_minimize_counts_the_second_gradient():
    for name, steps in (("mars", 24), ("mars_exact", 12), ("storm", 12)):
        options = {"method": METHODS[name].build(), "batch_size": 16, "max_passes": 4, "tol": 0}
        assert oa.minimize(loss_fn, to_params(START), DATA, **options).steps == steps


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: oa.mars(0.1, b1=1.0), "b1 must be at least 0 and below 1"),
        (lambda: oa.mars(0.1, max_norm=0.0), "max_norm must be positive"),
        (lambda: oa.mars(0.1, gamma=-1.0), "gamma must be at least 0"),
        (lambda: oa.storm_estimator(1.5), "a must be at least 0 and at most 1"),
        (
            lambda: iterates(optax.chain(optax.clip(1.0), oa.storm_estimator(0.1))),
            "estimator first",
        ),
        (
            lambda: oa.value_and_grad_from_state(loss_fn)(
                START, DATA, state=oa.adaspider(96).init(START)
            ),
            "data=",
        ),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
