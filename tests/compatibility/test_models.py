"""Flax Linen, Flax NNX and Equinox, with dropout and BatchNorm."""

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
from support.loops import assert_follows_reference, iterates
from support.problem import (
    BATCH,
    CHUNK,
    DATA,
    INDICES,
    START,
    N,
    X,
    assert_close,
    gradient,
    loss_of_scores,
    take,
)

import optax_adaspider as oa

KERNEL, BIAS = START[1:, None], START[:1]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_linen_with_the_stock_train_state(method):
    model = nn.Dense(1)

    def loss(params, batch):
        return loss_of_scores(model.apply({"params": params}, batch[0])[:, 0], batch[1], params)

    value_and_grad = oa.value_and_grad_from_state(loss)

    @jax.jit
    def step(state, batch, data):
        _, grads = value_and_grad(state.params, batch, state=state, data=data)
        return state.apply_gradients(grads=grads)

    params = {"bias": BIAS, "kernel": KERNEL}
    state, seen = TrainState.create(apply_fn=model.apply, params=params, tx=method.build()), []
    for rows in INDICES:
        state = step(state, take(DATA, rows), DATA)
        seen.append(flat(state.params))
    assert_follows_reference(seen, method)


def nnx_linear():
    model = nnx.Linear(8, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))
    model.kernel[...], model.bias[...] = KERNEL, BIAS
    return model


def nnx_loss(model, batch):
    return loss_of_scores(model(batch[0])[:, 0], batch[1], nnx.state(model, nnx.Param))


def train_nnx(model, tx, loss, *args, wrt=nnx.Param, steps=None, transform=nnx.jit):
    optimizer = nnx.Optimizer(model, tx, wrt=wrt)
    value_and_grad = oa.value_and_grad_from_state(loss, chunk_size=CHUNK)

    @transform
    def step(model, optimizer, batch, data, *args):
        _, grads = value_and_grad(model, batch, *args, state=optimizer, data=data)
        optimizer.update(model, grads)

    for rows in INDICES[:steps]:
        step(model, optimizer, take(DATA, rows), DATA, *args)
        yield flat(nnx.state(model, nnx.Param))


def test_nnx_with_the_stock_optimizer(method):
    assert_follows_reference(list(train_nnx(nnx_linear(), method.build(), nnx_loss)), method)


def test_nnx_keeps_the_order_of_named_chains_and_wrappers():
    method = optax.inject_hyperparams(oa.adaspider)(N, BATCH)
    tx = optax.apply_if_finite(optax.named_chain(("z", method), ("a", optax.identity())), 3)
    assert_close(list(train_nnx(nnx_linear(), tx, nnx_loss)), iterates(method))
    wrong = optax.named_chain(("z", optax.clip(1.0)), ("a", method))
    with pytest.raises(ValueError, match="before the estimator"):
        list(train_nnx(nnx_linear(), wrong, nnx_loss))


def test_nnx_without_jit():
    tx = oa.adaspider(N, BATCH)
    actual = list(train_nnx(nnx_linear(), tx, nnx_loss, transform=lambda step: step))
    assert_close(actual, iterates(tx))


def test_nnx_trains_only_what_the_optimizer_tracks():
    tx, only_kernel = oa.svrg(N, BATCH, learning_rate=0.2), nnx.PathContains("kernel")
    actual = list(train_nnx(nnx_linear(), tx, nnx_loss, wrt=only_kernel))
    assert_close(actual, iterates(optax.chain(tx, optax.freeze({"b": True, "w": False}))))


@pytest.mark.heavy
def test_the_other_helpers_and_minimize_take_nnx_models():
    model, other = nnx_linear(), nnx_linear()
    other.kernel[...], other.bias[...] = -KERNEL, -BIAS
    assert_close(flat(oa.full_gradient(nnx_loss, model, DATA, chunk_size=CHUNK)), gradient(START))
    difference = oa.gradient_difference(nnx_loss, model, other, DATA)
    assert_close(flat(difference), gradient(START) - gradient(-START))
    result = oa.minimize(nnx_loss, model, DATA, method=oa.auto_spider)
    assert isinstance(result.params, nnx.Linear)
    assert np.linalg.norm(gradient(flat(result.params))) <= 1e-6
    assert_close(flat(model), START, 0)
    with pytest.raises(ValueError, match=r"also has state.*nnx\.Optimizer"):
        oa.solve(nnx_loss, NoisyModel(), DATA)


def test_equinox_with_none_leaves(method):
    class Model(eqx.Module):
        bias: jax.Array
        kernel: jax.Array
        activation: object

    model = Model(jnp.array(BIAS), jnp.array(KERNEL[:, 0]), lambda scores: scores)
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def loss(params, batch):
        model = eqx.combine(params, static)
        scores = model.activation(batch[0] @ model.kernel + model.bias)
        return loss_of_scores(scores, batch[1], params)

    assert params.activation is None
    assert_follows_reference(iterates(method.build(), params, loss_fn=loss), method)
    with pytest.raises(TypeError, match=r"activation is function.*eqx.partition"):
        method.build().init(model)


def noise_loss(params, batch, key):
    """Its gradient is a quadratic's plus noise that cancels only if both points share the key."""
    return jnp.sum(params**2) / 2 + jnp.vdot(params, jax.random.normal(key, params.shape))


@pytest.mark.heavy
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_keys_are_shared_by_the_points_and_differ_across_chunks(make_key):
    key, x = make_key(0), jnp.zeros(4000)
    assert_close(oa.gradient_difference(noise_loss, x + 1, x, X, key), np.ones(4000))
    assert_close(oa.per_sample_gradient_difference(noise_loss, x + 1, x, X[:2], key), 1)
    for data in (X, [(X[i : i + 24],) for i in range(0, N, 24)]):
        averaged_noise = oa.full_gradient(noise_loss, x, data, key, chunk_size=24)
        assert float(averaged_noise.var()) == pytest.approx(1 / 4, rel=0.1)


@pytest.mark.heavy
@pytest.mark.needs_refresh
def test_linen_dropout_is_the_same_at_both_points(method):
    """With the mask shared, the estimate is exact for the masked quadratic."""

    def loss(x, batch, rngs):
        mask = nn.Dropout(0.5, deterministic=False).apply({}, jnp.ones_like(x), rngs=rngs)
        return jnp.sum(mask * x**2) / 2, mask

    tx, x = method.build(), jnp.linspace(1.0, 2.0, 50)
    value_and_grad, state = oa.value_and_grad_from_state(loss, has_aux=True), tx.init(x)
    for step in range(3):
        rngs = {"dropout": jax.random.key(step)}
        (_, mask), v = value_and_grad(x, X[:BATCH], rngs, state=state, data=X)
        if not oa.needs_full_gradient(state):
            anchor, point = (optax.tree.get(state, n) for n in ("estimator", "previous_params"))
            assert_close(v, mask * (x - point) + anchor)
            return
        updates, state = tx.update(v, state, x)
        x = optax.apply_updates(x, updates)
    pytest.fail("every step was a refresh")


class NoisyModel(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0, dropout=1)
        self.norm = nnx.BatchNorm(8, momentum=0.5, param_dtype=jnp.float64, rngs=rngs)
        self.norm.mean, self.norm.var = nnx.BatchStat(jnp.zeros(8)), nnx.BatchStat(jnp.ones(8))
        self.dropout = nnx.Dropout(0.3, rngs=rngs)
        self.linear = nnx_linear()

    def __call__(self, inputs):
        return self.linear(self.dropout(self.norm(inputs)))


def running_means(steps):
    mean = np.zeros(8)
    for rows in INDICES[:steps]:
        mean = (mean + X[rows].mean(axis=0)) / 2
    return mean


@pytest.mark.heavy
@pytest.mark.any_method
def test_nnx_state_advances_once_per_step_with_shared_masks(method):
    draws = []

    def loss(model, batch, augmentation):
        noise = augmentation.normal(batch[0].shape)
        mask = model.dropout(jnp.ones(64))
        fingerprints = noise[0, 0], jnp.vdot(mask, 2.0 ** -jnp.arange(64))
        rows = len(noise)
        jax.debug.callback(lambda *values: draws.append((rows, *map(float, values))), *fingerprints)
        return nnx_loss(model, (batch[0], batch[1] + noise[:, 0] / 10))

    model, augmentation, steps, per_step = NoisyModel(), nnx.Rngs(5), 7, []
    for _ in train_nnx(model, method.build(), loss, augmentation, steps=steps):
        jax.effects_barrier()
        chunks = [draw for draw in draws if draw[0] == CHUNK]
        assert len({draw[1] for draw in chunks}) == len({d[2] for d in chunks}) == len(chunks)
        per_step.append((len(chunks), list(draws)))
        draws.clear()
    recursive = [seen for chunks, seen in per_step if not chunks]
    assert all(seen == [seen[0]] * method.gradients_per_step for seen in recursive)
    assert len({seen[0] for seen in recursive}) == len(recursive) > 0
    assert_close(model.norm.mean[...], running_means(steps), 1e-6)
    assert augmentation.default.count[...] == steps


@pytest.mark.heavy
@pytest.mark.any_method
def test_linen_batch_norm_advances_once_per_step(method):
    model = nn.BatchNorm(use_running_average=False, momentum=0.5, param_dtype=jnp.float64)

    def loss(params, batch, stats):
        variables = {"params": params, "batch_stats": stats}
        outputs, changed = model.apply(variables, batch[0], mutable=["batch_stats"])
        return loss_of_scores(outputs.sum(axis=1), batch[1], params), changed["batch_stats"]

    value_and_grad = oa.value_and_grad_from_state(loss, has_aux=True, chunk_size=CHUNK)

    @jax.jit
    def step(state, stats, batch):
        (_, stats), grads = value_and_grad(state.params, batch, stats, state=state, data=DATA)
        return state.apply_gradients(grads=grads), stats

    variables = model.init(jax.random.key(0), X)
    state = TrainState.create(apply_fn=None, params=variables["params"], tx=method.build())
    stats = variables["batch_stats"]
    for rows in INDICES[:7]:
        state, stats = step(state, stats, take(DATA, rows))
    chex.assert_tree_all_finite(state.params)
    assert_close(stats["mean"], running_means(7), 1e-6)
