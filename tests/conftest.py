import gc
import os
from pathlib import Path

import jax
import pytest

pytest.register_assert_rewrite("support")

from support import ROOT  # noqa: E402
from support.methods import METHODS, Method  # noqa: E402

QUICK_METHODS = [METHODS[name] for name in ("adaspider", "preconditioned_spider")]
ONE_OF_EACH_ESTIMATOR = [*QUICK_METHODS, METHODS["svrg"], METHODS["mars_exact"], METHODS["mars"]]
# Each compiled program holds up to about 20 memory maps, of which Linux allows a process 65 530.
MOST_PROGRAMS = 1500


def pytest_addoption(parser):
    parser.addoption(
        "--default-setup",
        action="store_true",
        help="leave JAX as a user has it, and run only the tests marked default_setup",
    )


def pytest_configure(config):
    if config.getoption("--default-setup"):
        return
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    # The problems are tiny, so compiling takes most of the time.
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)
    gc.set_threshold(100_000)  # Tracing makes many objects, and JAX's caches keep most of them.


def _method_of(item):
    method = item.callspec.params.get("method") if hasattr(item, "callspec") else None
    return method if isinstance(method, Method) else None


@pytest.hookimpl(tryfirst=True)  # Before `-m` reads the marks.
def pytest_collection_modifyitems(config, items):
    kept, seen = [], set()
    for item in items:
        marks, method = {mark.name for mark in item.iter_markers()}, _method_of(item)
        if ("default_setup" in marks) != config.getoption("--default-setup"):
            continue
        if method and "needs_refresh" in marks and not method.has_refresh:
            continue
        if method and "any_method" in marks and method not in ONE_OF_EACH_ESTIMATOR:
            continue
        kept.append(item)
        if method and method not in QUICK_METHODS and "every_method" not in marks:
            item.add_marker("slow")
        elif "slow_after_first" in marks:
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)
    items[:] = kept


@pytest.fixture(params=METHODS.values(), ids=METHODS)
def method(request):
    return request.param


@pytest.fixture
def public_data():
    folder = Path(os.environ.get("OPTAX_ADASPIDER_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "libsvm" / "a1a").exists():
        pytest.skip("the LIBSVM files are absent: set OPTAX_ADASPIDER_DATA to a folder with them")
    return folder


_compiled, _since_freed = [], []


def _note_compilation(event, duration, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        _compiled.append(details)
        _since_freed.append(details)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


@pytest.fixture(autouse=True)
def _free_compiled_code():
    if len(_since_freed) > MOST_PROGRAMS:
        _since_freed.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    _compiled.clear()
    return _compiled
