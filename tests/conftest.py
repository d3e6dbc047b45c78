import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The problems are tiny, so compiling takes most of the time.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

pytest.register_assert_rewrite("support")

from support import ROOT  # noqa: E402
from support.methods import METHODS, Method  # noqa: E402

FEW_METHODS = [METHODS[name] for name in ("adaspider", "preconditioned_spider")]


def pytest_addoption(parser):
    parser.addoption("--few-methods", action="store_true", help="cross tests with two methods only")


def pytest_collection_modifyitems(config, items):
    def is_kept(item):
        method = item.callspec.params.get("method") if hasattr(item, "callspec") else None
        if not isinstance(method, Method):
            return True
        if not method.has_refresh and item.get_closest_marker("needs_refresh"):
            return False
        return method in FEW_METHODS or not config.getoption("--few-methods")

    items[:] = filter(is_kept, items)


@pytest.fixture(params=METHODS.values(), ids=METHODS)
def method(request):
    return request.param


@pytest.fixture
def public_data():
    folder = Path(os.environ.get("OPTAX_ADASPIDER_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "libsvm" / "a1a").exists():
        pytest.skip("the LIBSVM files are absent: set OPTAX_ADASPIDER_DATA to a folder with them")
    return folder


_compiled = []


def _note_compilation(event, duration, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        _compiled.append(details)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    _compiled.clear()
    return _compiled
