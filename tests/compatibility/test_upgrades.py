"""The self-tuning states of earlier releases come back whole, and are never misread."""

import gzip
import pickle

import chex
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from support import ROOT, earlier_runs, flax_runs
from support.checkpoints import ADDED_OR_DROPPED, CASES, advance, fresh
from support.loops import make_step
from support.problem import BATCH, DATA, N, assert_close, draw_indices, gradient, take, to_vector

import optax_adaspider as oa
from optax_adaspider.solver import result

RELEASED = ROOT / "tests" / "released"
CHECKPOINTS = ["0.1.0/auto_spider", "0.2.0/preconditioned_spider", "0.2.0/preconditioned_kronecker"]


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_flax_checkpoint_fails_as_it_is_and_continues_once_upgraded(name):
    content, tx = (RELEASED / f"{name}.msgpack").read_bytes(), CASES[name[6:]].build()
    with pytest.raises(ValueError, match="upgrade_state"):
        serialization.from_bytes(fresh(tx), content)
    saved = serialization.msgpack_restore(content)
    restored = oa.upgrade_state(saved, fresh(tx))
    assert jax.tree.map(jax.typeof, restored) == jax.tree.map(jax.typeof, fresh(tx))
    anchor, rule = saved["state"].values()
    for field in ("estimator", "previous_params", "steps_until_refresh"):
        chex.assert_trees_all_equal(getattr(restored["state"][0], field), anchor[field])
    if "kronecker" not in name:
        assert restored["state"][1].step_control.step_size == rule["step_size"]
    points, _ = advance(jax.jit(make_step(tx)), restored, draw_indices(400))
    assert_close(gradient(points[-1]), 0, 1e-8)


def in_written_order(saved):
    if not isinstance(saved, dict):
        return [] if saved is None else [saved]
    kept = (name for name in saved if name not in ADDED_OR_DROPPED)
    return [x for name in kept for x in in_written_order(saved[name])]


@pytest.mark.heavy
@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
@pytest.mark.parametrize(
    "name", ["auto_spider", "preconditioned_spider", "preconditioned_kronecker"]
)
def test_each_field_keeps_its_value_and_a_failed_restore_names_the_cure(name, version):
    content, tx = (RELEASED / version / f"{name}.msgpack").read_bytes(), CASES[name].build()
    with pytest.raises(ValueError, match="upgrade_state"):
        serialization.from_bytes(fresh(tx), content)
    saved = serialization.msgpack_restore(content)
    restored = oa.upgrade_state(saved, fresh(tx))
    assert jax.tree.map(jax.typeof, restored) == jax.tree.map(jax.typeof, fresh(tx))
    new, old = serialization.to_state_dict(restored["state"][1]), saved["state"]["1"]
    if "kronecker" in name:  # The next test covers its metric and step size.
        new, old = new["safeguard"], old["safeguard"]
    # Fields were renamed but not reordered, so their order checks the table of names.
    chex.assert_trees_all_equal(in_written_order(new), in_written_order(old))
    points, _ = advance(jax.jit(make_step(tx)), restored, draw_indices(400))
    assert_close(gradient(points[-1]), 0, 1e-8)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", earlier_runs.WITH_BASES)
def test_an_eigenbasis_of_0_4_0_goes_on_as_it_would_have_or_seeds_a_new_one(name):
    saved = serialization.msgpack_restore(
        gzip.decompress((RELEASED / "0.4.0" / "more" / f"{name}.msgpack.gz").read_bytes())
    )
    tx, params, loss_fn = earlier_runs.with_bases(name)
    like = {"params": params, "state": tx.init(params), "next_params": params}
    restored, step = oa.upgrade_state(saved, like), jax.jit(make_step(tx, loss_fn))
    params, state = restored["params"], restored["state"]
    for number, rows in enumerate(draw_indices(300)[earlier_runs.STOP :]):
        params, state = step(params, state, take(DATA, rows), DATA)
        if number == 0 and name == "kept_bases":
            chex.assert_trees_all_close(params, restored["next_params"], atol=1e-12)
    assert optax.tree.norm(jax.grad(loss_fn)(params, DATA)) < 1e-6


def test_orbax_s_error_names_the_cure():
    model, optimizer = flax_runs.nnx_start("dense")
    like = {"model": nnx.state(model), "optimizer": nnx.state(optimizer)}
    with pytest.raises(ValueError, match="upgrade_state"):
        ocp.StandardCheckpointer().restore(RELEASED / "0.4.0" / "flax" / "nnx_dense", like)


def test_an_upgraded_dense_metric_measures_as_the_old_one_did():
    saved = serialization.msgpack_restore((RELEASED / f"{CHECKPOINTS[1]}.msgpack").read_bytes())
    new = oa.upgrade_state(saved, fresh(CASES["preconditioned_spider"].build()))["state"][1].metric
    old = saved["state"]["1"]
    assert_close(new.estimate[0] @ new.whitening, to_vector(old["metric"]["solved_estimate"]))
    assert_close(new.update[0] @ new.whitening, to_vector(old["previous_update"]))
    assert_close(new.statistics.sums.scatter, old["metric"]["statistics"]["scatter"], 0)


def as_pickled(name, monkeypatch):
    """The result with its state in the layout of 0.2.0."""
    with monkeypatch.context() as patch:
        patch.setattr(result, "upgraded_alone", lambda state: state)
        return pickle.loads((RELEASED / "0.2.0" / "more" / f"{name}.pickle").read_bytes())


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", earlier_runs.RUNS)
def test_with_penalties_and_wrappers_from_pickles_flax_and_orbax(name, monkeypatch, tmp_path):
    old, whole = as_pickled(name, monkeypatch), earlier_runs.fit(name, tol=1e-9, max_passes=400)
    resumed = earlier_runs.fit(
        name, tol=1e-9, max_passes=400, resume=pickle.loads(pickle.dumps(old))
    )
    assert whole.converged and resumed.converged
    assert resumed.measurements[:2] == old.measurements[:2]
    chex.assert_trees_all_close(resumed.params, whole.params, atol=1e-8)

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "old", {"state": old.state})
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "old")["state"]
        with pytest.raises((ValueError, KeyError)):
            checkpointer.restore(tmp_path / "old", {"state": whole.state})
    from_flax = serialization.to_state_dict(old.state)
    upgraded = [oa.upgrade_state(each, whole.state) for each in (old.state, from_orbax, from_flax)]
    chex.assert_trees_all_equal(*upgraded)
    chex.assert_trees_all_equal_shapes_and_dtypes(upgraded[0], whole.state)
    chex.assert_trees_all_equal(oa.upgrade_state(whole.state, upgraded[0]), whole.state)


def test_a_pickle_opens_in_today_s_layout_and_an_old_state_is_refused_by_update(monkeypatch):
    old, tx = as_pickled("kronecker", monkeypatch), earlier_runs.SMALL_FACTORS(N, BATCH)
    chex.assert_trees_all_equal_shapes(pickle.loads(pickle.dumps(old)).state, tx.init(old.params))
    with pytest.raises(TypeError, match="upgrade_state"):
        tx.update(old.params, old.state, old.params)


@pytest.mark.parametrize(
    ("tx", "words"),
    [
        (oa.auto_spider(N), "change_profile.*is missing"),
        (oa.preconditioned_spider(N), "another kind"),
        (oa.preconditioned_spider(N, max_factor_size=2), "another kind"),
        (oa.adaspider(N), "does not have|is missing"),
        (optax.chain(oa.auto_spider(N), optax.adam(0.1)), "does not have|is missing"),
    ],
)
def test_the_state_of_another_optimizer_is_refused(tx, words, monkeypatch):
    old = as_pickled("lasso", monkeypatch)
    with pytest.raises(ValueError, match=words):
        oa.upgrade_state(old.state, tx.init(old.params))


@pytest.mark.parametrize("other", [np.ones(4), np.ones(3, "float32")], ids=["shape", "dtype"])
def test_the_state_of_other_params_is_refused(other):
    tx = oa.adaspider(N)
    with pytest.raises(ValueError, match=r"saved\['0'\]\['estimator'\] is float64\[3\]"):
        oa.upgrade_state(tx.init(np.ones(3)), tx.init(other))
