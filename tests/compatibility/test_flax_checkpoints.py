"""Real Flax checkpoints of earlier releases open, and partitioning annotations shard the state."""

import gzip
import pickle

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from support import ROOT, earlier_runs, flax_runs
from support.checkpoints import ADDED_OR_DROPPED
from support.flax_runs import INDICES, METHODS, STOP, nnx_start, nnx_step, table_start, table_step
from support.problem import DATA, draw_indices

import optax_adaspider as oa

RELEASED = ROOT / "tests" / "released"


def contents(tree):
    pairs = jax.tree.leaves_with_path(tree)
    kept = (x for path, x in pairs if not any(name in str(path) for name in ADDED_OR_DROPPED))
    return sorted(np.asarray(x).tobytes() for x in kept)


def restored_nnx(version, name):
    saved = ocp.StandardCheckpointer().restore(RELEASED / version / "flax" / f"nnx_{name}")
    model, optimizer = nnx_start(name)
    like = {"model": nnx.state(model), "optimizer": nnx.state(optimizer)}
    state = oa.upgrade_state(saved, like)
    chex.assert_trees_all_equal(oa.upgrade_state(saved, jax.eval_shape(lambda: like)), state)
    # Renaming fields changes their order, and nothing else.
    if version != "0.2.0" and name != "eigenbasis":
        assert contents(state) == contents(saved)
    inner = oa.upgrade_state(saved["optimizer"]["opt_state"], optimizer.opt_state)
    nnx.update(model, state["model"])
    nnx.update(optimizer, state["optimizer"])
    chex.assert_trees_all_equal(jax.tree.leaves(inner), jax.tree.leaves(optimizer.opt_state))
    return model, optimizer


@pytest.mark.slow_after_first
@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
@pytest.mark.parametrize("name", METHODS)
def test_an_nnx_checkpoint_does_as_well_as_a_run_that_had_not_stopped(name, version):
    restored, whole = restored_nnx(version, name), nnx_start(name)
    # The small leaves' dense metric is new, and needs some epochs to form.
    batches = draw_indices(60) if name == "eigenbasis" else INDICES
    for run, indices in ((restored, batches[STOP:]), (whole, batches)):
        for rows in indices:
            nnx_step(*run, rows)
    if name != "auto":  # These metrics have changed since.
        resumed, unbroken = (flax_runs.nnx_loss(model, DATA) for model, _ in (restored, whole))
        assert resumed < 1.01 * unbroken
    else:
        chex.assert_trees_all_close(nnx.state(restored[0]), nnx.state(whole[0]), atol=1e-7)


@pytest.mark.heavy
@pytest.mark.parametrize("name", METHODS)
def test_an_nnx_checkpoint_of_0_2_0_goes_on_training(name):
    model, optimizer = restored_nnx("0.2.0", name)
    before = flax_runs.nnx_loss(model, DATA)
    assert optimizer.step[...] == STOP
    assert before < flax_runs.nnx_loss(nnx_start(name)[0], DATA)
    for rows in draw_indices(100):
        nnx_step(model, optimizer, rows)
    assert flax_runs.nnx_loss(model, DATA) < before / 2


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
@pytest.mark.parametrize(("name", "is_partitioned"), [("auto", False), ("eigenbasis", True)])
def test_a_train_state_with_only_large_leaves_continues(name, is_partitioned, version):
    content = gzip.decompress((RELEASED / f"{version}/flax/table_{name}.msgpack.gz").read_bytes())
    whole = like = table_start(name, is_partitioned)
    # The eigenbasis has changed since, so the two runs meet only at the minimum.
    indices = INDICES if name == "auto" else draw_indices(60)
    for rows in indices:
        whole = table_step(whole, rows)
    state = oa.upgrade_state(serialization.msgpack_restore(content), like)
    assert all(map(np.size, jax.tree.leaves(state)))
    for rows in indices[STOP:]:
        state = table_step(state, rows)
    chex.assert_trees_all_close(state.params, whole.params, atol=1e-3)


def test_a_result_of_0_3_0_with_only_large_leaves_resumes():
    old = pickle.loads(gzip.decompress((RELEASED / "0.3.0/flax/table_auto.pickle.gz").read_bytes()))
    start = table_start("auto", False).params
    options = {"method": oa.auto_spider, "batch_size": 16, "max_passes": 9, "tol": 0}
    resumed = oa.minimize(flax_runs.table_loss, start, DATA, resume=old, **options)
    whole = oa.minimize(flax_runs.table_loss, start, DATA, **options)
    chex.assert_trees_all_close(resumed.params, whole.params, atol=1e-3)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
@pytest.mark.parametrize("name", earlier_runs.RUNS)
def test_results_with_penalties_and_wrappers_resume(name, version):
    old = pickle.loads((RELEASED / version / "more" / f"{name}.pickle").read_bytes())
    resumed = earlier_runs.fit(name, tol=1e-9, max_passes=400, resume=old)
    whole = earlier_runs.fit(name, tol=1e-9, max_passes=400)
    assert resumed.converged and resumed.measurements[:2] == old.measurements[:2]
    chex.assert_trees_all_close(resumed.params, whole.params, atol=1e-7)


MESH = jax.make_mesh((8,), ("model",), axis_types=(jax.sharding.AxisType.Auto,))
SHARDED_METHODS = [oa.auto_spider(100, 4), oa.preconditioned_spider(100, 4, max_factor_size=8)]


def share_on_one_device(state):
    leaves = jax.tree.leaves(state)
    return sum(x.addressable_shards[0].data.nbytes for x in leaves) / sum(x.nbytes for x in leaves)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("tx", SHARDED_METHODS)
def test_linen_annotations_shard_the_state(tx):
    def params():
        return {
            "stacked": [nn.Partitioned(jnp.ones((128, 128)), (None, "model")) for _ in range(2)],
            "unit axis": nn.Partitioned(jnp.ones((1, 96, 128)), (None, "model", None)),
            "small": jnp.ones(3),
        }

    shardings = nn.get_sharding(jax.eval_shape(lambda: tx.init(params())), MESH)
    state = jax.jit(lambda: tx.init(params()), out_shardings=shardings)()
    updates, state = jax.jit(tx.update, out_shardings=(None, shardings))(params(), state, params())
    assert share_on_one_device(state) < 0.13
    bare = nn.unbox(params())
    chex.assert_trees_all_close(nn.unbox(updates), tx.update(bare, tx.init(bare), bare)[0])


@pytest.mark.heavy
@pytest.mark.parametrize("tx", SHARDED_METHODS)
def test_nnx_annotations_shard_the_state(tx):
    initializer = nnx.with_partitioning(nnx.initializers.ones, (None, "model"))
    with jax.set_mesh(MESH):
        model = nnx.Linear(128, 128, kernel_init=initializer, rngs=nnx.Rngs(0))
        optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
        optimizer.update(model, nnx.state(model))
        state = nnx.state(optimizer)
        shardings = jax.tree.leaves(nnx.get_named_sharding(state, MESH))
        assert share_on_one_device(jax.device_put(jax.tree.leaves(state), shardings)) < 0.14
