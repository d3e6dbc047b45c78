"""Losses that divide by their batch's own weight."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import references
from support.loops import drive, make_step
from support.methods import METHODS
from support.problem import BATCH, INDICES, START, N, X, Y, assert_close, take

import optax_adaspider as oa

# Sorted, so that chunks differ, and some have no weight.
WEIGHTS = np.r_[np.linspace(0.5, 9, 40), np.zeros(32), np.ones(24)]
DATA, W = (X, Y + (WEIGHTS > 2), WEIGHTS), START[1:]
LOADER = [take(DATA, slice(start, start + 10)) for start in range(0, N, 10)]
POSITIVE = (*DATA[:2], WEIGHTS + 0.1)


def loss_fn(w, batch):
    return jnp.sum(batch[2] * (batch[0] @ w - batch[1]) ** 2) / jnp.sum(batch[2]) / 8 + w @ w / 20


def weight_fn(batch):
    return jnp.sum(batch[2])


def gradient(w, rows=slice(None), data=DATA):
    """Of the batch's weighted sum, over the weight that so many rows have on average."""
    x, y, weights = take(data, rows)
    total = x.T @ (weights * (x @ w - y)) / 4 + weights.sum() * w / 10
    return total / (len(y) * data[2].mean())


def minimum(data=DATA):
    at_zero = gradient(np.zeros(8), data=data)
    return np.linalg.solve([gradient(e, data=data) - at_zero for e in np.eye(8)], -at_zero)


@pytest.mark.parametrize("data", [DATA, LOADER], ids=["arrays", "loader"])
@pytest.mark.parametrize("chunk_size", [1, 7, 16, N])
def test_full_gradients_are_exact(data, chunk_size):
    options = {"weight_fn": weight_fn, "chunk_size": chunk_size}
    loss, actual = oa.full_value_and_gradient(loss_fn, W, data, **options)
    assert_close(actual, gradient(W), 1e-13)
    assert_close(loss, loss_fn(W, DATA), 1e-13)


ROWS = np.array([*INDICES[:2], np.arange(48, 64), *INDICES[3:]])  # One batch has no weight.


def reference(method):
    def make(*oracle):
        one_leaf = {"leaves": ()} if method.reference is references.mars else {}
        return method.reference(*oracle, N, BATCH, **method.settings, **one_leaf)

    return drive(make, ROWS, gradient=gradient, x=W)


def run(step, tx, data=DATA, place=lambda tree: tree, w=W):
    state, seen = tx.init(w), []
    for rows in ROWS:
        w, state = jax.block_until_ready(step(w, state, place(take(DATA, rows)), place(data)))
        seen.append(np.asarray(w))
    return seen


@pytest.mark.heavy
def test_steps_are_unbiased_and_a_batch_without_weight_changes_nothing(method):
    tx = method.build()
    # With no refresh, the helper does not read the data's weights.
    mean_weight = None if method.has_refresh else WEIGHTS.mean()
    step = make_step(tx, loss_fn, weight_fn=weight_fn, mean_weight=mean_weight)
    assert_close(run(jax.jit(step), tx), reference(method), 1e-9)


@pytest.mark.parametrize("options", [{}, {"mean_weight": WEIGHTS.mean()}])
def test_the_helper_with_a_loader(options):
    tx = oa.adaspider(N, BATCH)
    step = make_step(tx, loss_fn, weight_fn=weight_fn, **options)
    assert_close(run(step, tx, LOADER), reference(METHODS["adaspider"]))


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("style", ["shard_map", "axis_name", "plain"])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_devices_are_combined_by_weight(kind, style):
    mesh, tx = jax.make_mesh((8,), ("data",), (kind,)), oa.adaspider(N, BATCH)
    axis_name = None if style == "plain" else "data"
    step = make_step(tx, loss_fn, weight_fn=weight_fn, axis_name=axis_name)
    if style == "shard_map":
        specs = (P(), P(), P("data"), P("data"))
        step = jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=P())
    place = functools.partial(jax.device_put, device=NamedSharding(mesh, P("data")))
    w = jnp.asarray(W)
    if jax.__version_info__ < (0, 10):  # There `jax.grad` itself needs the params on the mesh.
        w = jax.device_put(w, NamedSharding(mesh, P()))
    with jax.set_mesh(mesh):
        actual = run(jax.jit(step), tx, place=place, w=w)
    assert_close(actual, reference(METHODS["adaspider"]))


def test_the_loss_of_a_batch_without_weight_is_zero():
    helper = oa.value_and_grad_from_state(loss_fn, weight_fn=weight_fn)
    for rows, expected in [(ROWS[2], 0), (ROWS[0], loss_fn(W, take(DATA, ROWS[0])))]:
        loss, _ = helper(W, take(DATA, rows), state=oa.adaspider(N).init(W), data=DATA)
        assert_close(loss, expected)


solve = functools.partial(oa.minimize, method=oa.auto_spider, tol=1e-7, max_passes=400)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, {"chunk_size": 16, "batch_size": 1}),
        (LOADER, {}),
        (DATA, {"method": optax.lbfgs(), "batch_size": N}),
    ],
)
def test_minimize_finds_the_weighted_minimum(data, options):
    result = solve(loss_fn, W, data, weight_fn=weight_fn, **options)
    assert result.converged
    assert_close(result.params, minimum(), 1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [1, 12])
@pytest.mark.parametrize("is_loader", [False, True])
@pytest.mark.parametrize("order", [np.arange(N), np.random.default_rng(0).permutation(N)])
def test_parts_that_do_not_average_are_refused_before_any_step(order, is_loader, size):
    data = take(POSITIVE, order)
    given = [take(data, slice(i, i + size)) for i in range(0, N, size)] if is_loader else data
    with pytest.raises(ValueError, match="weight_fn"):
        solve(loss_fn, W, given, chunk_size=size, tol=1e-5, callback=pytest.fail)


def test_a_wrong_weight_fn_and_a_level_start_are_refused_too():
    with pytest.raises(ValueError, match="do not average"):
        solve(loss_fn, W, POSITIVE, chunk_size=12, weight_fn=lambda b: jnp.sum(b[2] ** 2))

    def logistic(x, batch):
        return jnp.average(jax.nn.softplus(x * batch[0]), weights=batch[1])

    signs = np.repeat([-1.0, 1.0], 8)
    with pytest.raises(ValueError, match="weight_fn"):
        solve(logistic, 0.0, [(half, 2 + half) for half in np.split(signs, 2)])
    with pytest.raises(ValueError, match="weight_fn"):  # On 8 devices, chunks take every 12th row.
        solve(loss_fn, W, (*DATA[:2], np.tile([1.0, 2, 5], 32)), chunk_size=12)


@pytest.mark.parametrize("data", [POSITIVE, DATA, [DATA]], ids=["positive", "zeros", "one batch"])
def test_without_weight_fn_fit_takes_all_the_rows_at_once(data):
    result = oa.fit(loss_fn, W, data)
    assert result.converged
    assert_close(result.params, minimum(POSITIVE if data is POSITIVE else DATA), 1e-5)


@pytest.mark.heavy
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_dropout_is_not_mistaken_for_weights(dtype):
    def dropped(w, batch, key):
        kept = jax.random.bernoulli(key, 0.5, batch[0].shape)
        return jnp.mean(((2 * kept * batch[0]) @ w - batch[1]) ** 2)

    data = X.astype(dtype), Y.astype(dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(20):
            options = {"args": (jax.random.key(seed),), "chunk_size": 12, "tol": 1.0}
            assert solve(dropped, W.astype(dtype), data, **options).converged


@pytest.mark.parametrize(
    ("weights", "message"),
    [(lambda b: b[2], "must return a scalar"), (lambda b: 0 * b[2].sum(), "not all zero")],
)
def test_bad_weights_name_their_cause(weights, message):
    for call in (oa.minimize, oa.full_gradient):
        for data in (DATA, LOADER):
            with pytest.raises(ValueError, match=message):
                call(loss_fn, W, data, weight_fn=weights)


def test_a_chunk_without_weight_points_to_weight_fn():
    with pytest.raises(ValueError, match=r"weight_fn.*loader"):
        solve(loss_fn, W, LOADER)
