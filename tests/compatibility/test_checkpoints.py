import functools
import pickle

import chex
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from support import ROOT, run_python
from support.checkpoints import CASES, STOP, advance, fresh
from support.loops import make_step
from support.problem import (
    BATCH,
    DATA,
    INDICES,
    START,
    assert_close,
    gradient,
    loss_fn,
    to_params,
    to_vector,
)

import optax_adaspider as oa

RELEASED = sorted((ROOT / "tests" / "released").glob("*/*.msgpack"))
RESULTS = sorted((ROOT / "tests" / "released").glob("*/*.pickle"))


@pytest.mark.end_to_end
def test_a_restored_run_continues_bit_for_bit_in_a_new_process(tmp_path):
    uninterrupted = {}
    for name, method in CASES.items():
        tx = method.build()
        step = jax.jit(make_step(tx))
        _, checkpoint = advance(step, fresh(tx), INDICES[:STOP])
        assert not oa.needs_full_gradient(checkpoint["state"]), name
        (tmp_path / f"{name}.msgpack").write_bytes(serialization.to_bytes(checkpoint))
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / name, checkpoint)
        uninterrupted[name], _ = advance(step, checkpoint, INDICES[STOP:])

    run_python("-m", "support.checkpoints", tmp_path)
    for name, points in uninterrupted.items():
        for library in ("flax", "orbax"):
            restored = np.load(tmp_path / f"{name}-{library}.npy")
            np.testing.assert_array_equal(restored, points, err_msg=f"{name} with {library}")


def test_every_method_has_a_released_checkpoint():
    assert {path.stem for path in RELEASED} == set(CASES)
    assert {path.stem for path in RESULTS} == {*CASES, "adam"}


def is_unchanged(path):
    """`test_upgrades` covers the self-tuning methods' earlier layouts."""
    is_self_tuning = path.stem.startswith(("auto_spider", "preconditioned"))
    return path.parent.name >= "0.5.0" or not is_self_tuning


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "path", [*filter(is_unchanged, RELEASED)], ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_released_checkpoints_open_whole(path):
    """These files are never rewritten: a new layout needs a migration, and files of its own."""
    tx = CASES[path.stem].build()
    step = jax.jit(make_step(tx))
    restored = serialization.from_bytes(fresh(tx), path.read_bytes())
    assert jax.tree.map(jax.typeof, restored) == jax.tree.map(jax.typeof, fresh(tx))
    whole, _ = advance(step, fresh(tx), INDICES)
    resumed, _ = advance(step, restored, INDICES[STOP:])
    assert_close(resumed, whole[STOP:], CASES[path.stem].tolerance)


@pytest.mark.heavy
def test_a_wrapped_factory_resumes_a_result_that_had_no_full_batch_steps():
    (path,) = (x for x in RESULTS if x.match("0.5.0/preconditioned_kronecker.*"))
    released = pickle.loads(path.read_bytes())

    def method(*sizes):
        return oa.preconditioned_spider(*sizes, max_factor_size=8)

    options = {"method": method, "tol": 1e-9, "max_passes": 400, "resume": released}
    resumed = oa.minimize(loss_fn, to_params(START), DATA, **options)
    assert resumed.converged and resumed.measurements[:3] == released.measurements[:3]


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_released_results_open_whole_and_resume(path):
    method = optax.adam(0.1) if path.stem == "adam" else CASES[path.stem].partial
    options = {"method": method, "batch_size": BATCH, "tol": 0, "key": 7, "random_iterate": True}
    solve = functools.partial(oa.minimize, loss_fn, to_params(START), DATA, **options)
    released = pickle.loads(path.read_bytes())
    if not is_unchanged(path):
        resumed = solve(max_passes=400, tol=1e-9, resume=released)
        assert resumed.measurements[:3] == released.measurements[:3]
        chex.assert_trees_all_equal_shapes_and_dtypes(released.state, resumed.state)
        assert_close(gradient(to_vector(resumed.params)), 0, 1e-9)
        return
    for old, new in [
        (released, solve(max_passes=5.5)),
        (solve(max_passes=12, resume=released), solve(max_passes=12)),
    ]:
        assert (old.stop_reason, old.position) == (new.stop_reason, new.position)
        np.testing.assert_allclose(old.measurements, new.measurements, rtol=1e-9)
        for part in ("params", "random_iterate"):
            chex.assert_trees_all_close(getattr(old, part), getattr(new, part), atol=1e-10)
        # Another version of XLA rounds differently, and a dense metric magnifies that.
        tolerance = CASES[path.stem].tolerance if path.stem in CASES else 1e-10
        chex.assert_trees_all_close(old.state, new.state, atol=tolerance)
