"""A pickle names its classes by module, so each class that can be stored has a released file."""

import functools
import importlib
import io
import pickle
import pkgutil
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from flax import serialization
from support import ROOT, earlier_runs, stored_runs
from support.stored_runs import FOLDER, RUNS, read

import optax_adaspider as oa
from optax_adaspider.solver.pickled_names import MOVED_CLASSES

# Where the states and results are defined.
HOMES = tuple(
    f"optax_adaspider.{x}" for x in ("estimators", "corrections", "steps", "solver.result")
)
# The records there that only pass values within a step. Any other needs a file, so a new one fails.
NEVER_STORED = {
    *("Estimator", "StepContext", "AnchoredRule", "StepResult", "Outcome", "MetricConstants"),
    *("Settings", "Setup", "Sizes", "Iterate", "SecantPair", "Norms", "Epoch", "Coefficients"),
    *("Lesson", "_Search", "_Program", "_AdmmIterate", "_Kernels", "History", "Projection"),
}


def names_in(content):
    """The classes of this package that a pickle names, as `module.name`."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(content)).load()
    return {name for name in names if name.startswith("optax_adaspider.")}


@functools.cache
def released_names():
    paths = (ROOT / "tests" / "released").rglob("*.pickle*")
    return set().union(*(names_in(read(path)) for path in paths))


def records():
    """Each NamedTuple and dataclass that `HOMES` define."""
    modules = pkgutil.walk_packages(oa.__path__, "optax_adaspider.")
    for module in (each.name for each in modules if each.name.startswith(HOMES)):
        for kind in vars(importlib.import_module(module)).values():
            is_record = hasattr(kind, "_fields") or hasattr(kind, "__dataclass_fields__")
            if isinstance(kind, type) and is_record and kind.__module__ == module:
                yield kind


def test_every_class_that_can_be_stored_has_a_released_file():
    without_a_file = {
        kind.__name__
        for kind in records()
        if f"{kind.__module__}.{kind.__name__}" not in released_names()
    }
    assert without_a_file == NEVER_STORED


def test_the_table_of_moved_classes_has_only_names_that_a_released_file_needs():
    assert {f"optax_adaspider.{path}" for path in MOVED_CLASSES} <= released_names()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", RUNS)
def test_a_result_and_a_checkpoint_of_0_5_0_open_whole_and_resume(name):
    run, _ = RUNS[name]
    old = pickle.loads(read(FOLDER / f"{name}.pickle.gz"))
    saved = serialization.msgpack_restore(read(FOLDER / f"{name}.msgpack.gz"))
    finish = functools.partial(run, max_passes=200, tol=1e-10)
    whole, resumed = finish(), finish(resume=old)

    # A large default fit now has no state, but its checkpoint is that of this method.
    has_state = jax.tree.leaves(whole.state)
    like = whole if has_state else run(method=oa.preconditioned_spider, max_passes=1)
    restored = oa.upgrade_state(saved, like.state)
    chex.assert_trees_all_equal(restored, old.state)
    chex.assert_trees_all_equal(serialization.to_state_dict(restored), saved)
    assert resumed.steps > old.steps
    assert resumed.measurements[: len(old.measurements) - 1] == old.measurements[:-1]
    assert resumed.stop_reason == whole.stop_reason
    chex.assert_trees_all_close(resumed.params, whole.params, atol=1e-6)
    # This also finds a class that is defined elsewhere, or is wrongly listed as never stored.
    assert names_in(pickle.dumps(resumed)) <= released_names()


@pytest.mark.slow
@pytest.mark.parametrize("name", stored_runs.SAVED_AGAIN)
def test_an_earlier_result_that_0_5_0_saved_again_is_the_same(name):
    first = FOLDER.parents[1] / stored_runs.SAVED_AGAIN[name] / "more" / f"{name}.pickle"
    once, twice = (pickle.loads(read(x)) for x in (first, FOLDER / f"{name}_saved_again.pickle.gz"))
    assert jax.tree.all(jax.tree.map(np.array_equal, once.state, twice.state))
    assert earlier_runs.fit(name, tol=1e-9, max_passes=400, resume=twice).converged


@pytest.mark.heavy
@pytest.mark.parametrize("version", ["0.5.0", "0.6.0"])
def test_a_result_opens_in_a_process_that_has_not_imported_the_package(version):
    content = read(FOLDER.parents[1] / version / "runs" / "validation.pickle.gz")
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).validated.row)"
    done = subprocess.run([sys.executable, "-c", program], input=content, capture_output=True)
    assert int(done.stdout) == pickle.loads(content).validated.row, done.stderr
