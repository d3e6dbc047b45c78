"""What the paper proves or reports of Algorithm 1."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.loops import trajectory
from support.problem import (
    DATA,
    PENALTY,
    START,
    N,
    X,
    assert_close,
    draw_indices,
    gradient,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa
from optax_adaspider.experiments.datasets import load_binary
from optax_adaspider.experiments.logistic import logistic_loss


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(4))
def test_steps_are_bounded_and_the_step_size_never_rises(seed):
    generator = np.random.default_rng(seed)
    beta0, g0, scale = 10 ** generator.uniform([-1, -3, 0], [1, 1, 6])
    params, states = trajectory(
        oa.adaspider(N, beta0=beta0, g0=g0, effective_samples=[N, 1][seed % 2]),
        loss_fn=lambda *args: scale * loss_fn(*args),
        indices=draw_indices(2 * N, 1, seed),
    )
    lengths = np.linalg.norm(np.diff([START, *to_vector(params)], axis=0), axis=1)
    assert 0 < lengths.max() <= (1 + 1e-12) / beta0
    assert np.all(np.diff(optax.tree.get(states, "step_size")) <= 0)


def test_the_state_names_hold_the_exact_gradient_at_each_refresh():
    _, states = trajectory(oa.adaspider(N), indices=draw_indices(2 * N + 1, 1))
    estimates = to_vector(optax.tree.get(states, "estimator"))
    points = to_vector(optax.tree.get(states, "previous_params"))
    errors = np.linalg.norm(estimates - [gradient(x) for x in points], axis=1)
    assert np.flatnonzero(errors < 1e-13).tolist() == [0, N, 2 * N]
    assert_close(optax.tree.get(states, "accumulated_norm"), np.cumsum((estimates**2).sum(axis=1)))


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_is_unbiased_and_obeys_lemma_1(seed):
    x, y, old_error = np.random.default_rng(seed).normal(size=(3, len(START)))
    old_error *= seed / 10
    tx = oa.spider_estimator(N)
    _, state = tx.update(to_params(gradient(y) + old_error), tx.init(to_params(y)), to_params(y))
    value_and_grad = oa.value_and_grad_from_state(loss_fn)
    every_draw = jax.vmap(lambda batch: value_and_grad(to_params(x), batch, state=state, data=DATA))
    errors = to_vector(jax.jit(every_draw)(take(DATA, np.arange(N)[:, None]))[1]) - gradient(x)

    assert_close(errors.mean(axis=0), old_error)
    # L²·‖x − y‖² bounds this mean, so this is the tighter form of the lemma.
    differences = np.array([gradient(x, [i]) - gradient(y, [i]) for i in range(N)])
    second_moment = np.mean((differences**2).sum(axis=1))
    smoothness = ((X**2).sum(axis=1).max() + 1) / 4 + 2 * PENALTY
    assert second_moment <= smoothness**2 * np.sum((x - y) ** 2)
    assert np.mean((errors**2).sum(axis=1)) <= second_moment + old_error @ old_error


@pytest.mark.heavy
def test_a1a_reaches_1e_9_in_30_passes(public_data):
    a1a = load_binary("a1a", data_dir=public_data)
    result = oa.minimize(
        logistic_loss,
        jnp.zeros(a1a.features.shape[1]),
        (a1a.features, a1a.labels),
        args=("nonconvex", 0.1),
        batch_size=1,
        max_passes=30,
        tol=1e-9,
    )
    assert result.converged and result.gradient_norm <= 1e-9 and result.passes <= 30
