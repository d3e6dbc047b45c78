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
from support.methods import METHODS  # noqa: E402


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
