"""Eight simulated devices, and two real processes."""

import concurrent.futures
import math
import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import ENVIRONMENT, run_python
from support.loops import assert_follows_reference, iterates, make_step, stepwise
from support.methods import METHODS
from support.problem import (
    BATCH,
    CHUNK,
    DATA,
    START,
    N,
    assert_close,
    gradient,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa

AXIS_TYPES = {"automatic": AxisType.Auto, "explicit": AxisType.Explicit}
PARAMS = to_params(START)


def make_mesh(kind, **sizes):
    return jax.make_mesh(tuple(sizes.values()), tuple(sizes), (AXIS_TYPES[kind],) * len(sizes))


def place(mesh, tree, *axes):
    return jax.device_put(tree, NamedSharding(mesh, P(*axes)))


def run_on(mesh, step, params, tx):
    def by_rows(tree):
        return place(mesh, tree, "data")

    with jax.set_mesh(mesh):
        return stepwise(jax.jit(step), params, tx.init(params), by_rows(DATA), place=by_rows)


def mapped(step, mesh, **options):
    specs = (P(), P(), P("data"), P("data"))
    return jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=P(), **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", AXIS_TYPES)
def test_data_parallel(method, kind):
    mesh, tx = make_mesh(kind, data=8), method.build()
    actual, _, _ = run_on(mesh, make_step(tx), place(mesh, PARAMS), tx)
    assert_follows_reference(actual, method)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", AXIS_TYPES)
def test_the_state_follows_sharded_params(method, kind):
    mesh, tx = make_mesh(kind, data=2, model=4), method.build()
    params = {"b": place(mesh, PARAMS["b"]), "w": place(mesh, PARAMS["w"], "model")}
    actual, _, state = run_on(mesh, make_step(tx), params, tx)
    assert_follows_reference(actual, method)
    for each in (tx.init(params), state):
        like_weights = [leaf for leaf in jax.tree.leaves(each) if leaf.shape == (8,)]
        assert len(like_weights) >= 2
        assert all(leaf.sharding.is_equivalent_to(params["w"].sharding, 1) for leaf in like_weights)


@pytest.mark.heavy
def test_shard_map_with_a_named_axis(method):
    mesh, tx = make_mesh("automatic", data=2), method.build()
    step = mapped(make_step(tx, axis_name="data"), mesh)
    assert_follows_reference(run_on(mesh, step, place(mesh, PARAMS), tx)[0], method)


def averaged_loss(params, batch):
    return jax.lax.pmean(loss_fn(params, batch), "data")


@pytest.mark.parametrize(
    ("loss", "axis_name", "check_vma"),
    [
        (loss_fn, "data", True),
        (loss_fn, "data", False),
        (averaged_loss, "data", True),
        (averaged_loss, "data", False),
        (averaged_loss, None, True),
    ],
)
def test_shard_map_is_exact_wherever_the_loss_is_averaged(loss, axis_name, check_vma):
    mesh, tx = make_mesh("explicit", data=8), oa.adaspider(N, BATCH)
    step = mapped(make_step(tx, loss, axis_name=axis_name), mesh, check_vma=check_vma)
    assert_close(run_on(mesh, step, place(mesh, PARAMS), tx)[0], iterates(tx))


@pytest.mark.parametrize("check_vma", [True, False])
def test_shard_map_without_the_axis_name_is_refused(check_vma):
    mesh, tx = make_mesh("automatic", data=8), oa.adaspider(N, BATCH)
    with pytest.raises(ValueError, match="axis_name"):
        run_on(mesh, mapped(make_step(tx), mesh, check_vma=check_vma), place(mesh, PARAMS), tx)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", AXIS_TYPES)
def test_an_axis_name_under_jit(kind):
    mesh, tx = make_mesh(kind, data=4, model=2), oa.adaspider(N, BATCH)
    step = make_step(tx, lambda *a: (loss_fn(*a), a[1][1]), axis_name="data", has_aux=True)
    params = {"b": place(mesh, PARAMS["b"]), "w": place(mesh, PARAMS["w"], "model")}
    assert_close(run_on(mesh, step, params, tx)[0], iterates(tx))


@pytest.mark.slow
@pytest.mark.parametrize("kind", AXIS_TYPES)
def test_the_other_helpers_and_minimize_on_a_mesh(kind):
    mesh = make_mesh(kind, data=8)
    params, other = place(mesh, (PARAMS, to_params(-START)))
    data = place(mesh, DATA, "data")
    options = {"method": oa.auto_spider, "batch_size": BATCH, "max_passes": 9, "chunk_size": CHUNK}
    single = oa.minimize(loss_fn, PARAMS, DATA, **options)
    one_example = oa.batch_loss(lambda p, example: loss_fn(p, take(example, None)))
    with jax.set_mesh(mesh):
        sharded = oa.minimize(loss_fn, params, data, **options)
        full = oa.full_gradient(one_example, params, data, chunk_size=CHUNK)
        difference = oa.gradient_difference(loss_fn, params, other, data, axis_name="data")
        if kind == "explicit" and jax.__version_info__ < (0, 10):
            with pytest.raises(NotImplementedError, match=r"needs jax 0\.10"):
                oa.per_sample_gradient_difference(loss_fn, params, other, data)
            each = jax.tree.map(lambda leaf: leaf[None], difference)
        else:
            each = oa.per_sample_gradient_difference(loss_fn, params, other, data)
    assert_close(to_vector(sharded.params), to_vector(single.params))
    assert_close(to_vector(full), gradient(START))
    for mean in (to_vector(difference), to_vector(each).mean(axis=0)):
        assert_close(mean, gradient(START) - gradient(-START))


def collectives(function, *arguments):
    """Each collective of the compiled program: its kind and the numbers that it carries."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    pattern = r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    return [
        (
            kind,
            sum(math.prod(map(int, re.findall(r"\d+", s))) for s in re.findall(r"\[(.*?)\]", out)),
        )
        for out, kind in re.findall(pattern, text)
    ]


@pytest.mark.parametrize("kind", AXIS_TYPES)
@pytest.mark.parametrize("chunk_size", [5, 24, CHUNK])
def test_chunking_moves_gradients_and_never_data(kind, chunk_size):
    mesh = make_mesh(kind, data=8)

    def full(params, data):
        return oa.full_gradient(loss_fn, params, data, chunk_size=chunk_size)

    with jax.set_mesh(mesh):
        found = collectives(full, place(mesh, PARAMS), place(mesh, DATA, "data"))
    assert found
    assert all(name == "all-reduce" and size <= len(START) + 1 for name, size in found)


@pytest.mark.parametrize("style", ["shard_map", "axis_name", "plain"])
@pytest.mark.parametrize("kind", AXIS_TYPES)
def test_a_step_needs_one_all_reduce(kind, style):
    mesh, tx = make_mesh(kind, data=8), oa.adaspider(BATCH, BATCH)
    weights = place(mesh, jnp.ones((8, 50)))
    step = make_step(
        tx,
        lambda weights, batch: jnp.mean(jnp.tanh(batch[0] @ weights)),
        axis_name=None if style == "plain" else "data",
    )
    step = mapped(step, mesh) if style == "shard_map" else step
    batch = place(mesh, take(DATA, slice(BATCH)), "data")
    with jax.set_mesh(mesh):
        found = collectives(step, weights, tx.init(weights), batch, batch)
    assert {name for name, _ in found} == {"all-reduce"}
    copies = sorted(size // weights.size for _, size in found if size >= weights.size)
    # One in the refresh branch, one in the other. Unaided, XLA packs both gradients into it.
    assert copies == ([1, 2] if style == "plain" else [1, 1])


@pytest.mark.end_to_end
def test_two_processes_that_each_hold_half_the_data(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in ENVIRONMENT.items() if "proxy" not in name.lower()}

    def run(rank):
        return run_python("-m", "support.two_hosts", port, rank, tmp_path, env=direct, timeout=300)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        list(pool.map(run, range(2)))
    single = oa.minimize(loss_fn, PARAMS, DATA, batch_size=BATCH, max_passes=9)
    for rank in range(2):
        results = np.load(tmp_path / f"{rank}.npz")
        assert_close(results["minimize"], to_vector(single.params))
        for name, method in METHODS.items():
            assert_follows_reference(results[name], method)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", AXIS_TYPES)
@pytest.mark.parametrize("limit", [None, 16], ids=["auto_spider", "eigenbasis"])
def test_large_sharded_leaves_are_packed_without_being_gathered(kind, limit):
    mesh = make_mesh(kind, model=8)
    tx = oa.preconditioned_spider(N, 4, max_factor_size=limit) if limit else oa.auto_spider(N, 4)
    plain = [jnp.cos(jnp.arange(2048 * 8.0) + k).reshape(2048, 8) for k in range(2)] + [jnp.ones(8)]
    params = [place(mesh, leaf, "model") for leaf in plain]

    def two_steps(params, state):
        for _ in range(2):
            updates, state = tx.update(jax.tree.map(jnp.sin, params), state, params)
            params = jax.tree.map(jnp.add, params, updates)
        return params, state

    with jax.set_mesh(mesh):
        found = collectives(two_steps, params, tx.init(params))
        moved, state = jax.jit(two_steps)(params, start := tx.init(params))
    assert max(size for _, size in found) < 2048
    large = [leaf for leaf in jax.tree.leaves((moved, start, state)) if leaf.size >= 2048]
    assert not any(leaf.sharding.is_fully_replicated for leaf in large)
    assert_close(moved[0], jax.jit(two_steps)(plain, tx.init(plain))[0][0])
