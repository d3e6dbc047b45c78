"""A fit holds what the docs say, and one that the machine cannot hold is refused at once."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver import build, memory, term

_generator = np.random.default_rng(0)
IDS, Y = _generator.integers(2000, size=4000), _generator.normal(size=4000)


def effects(table, batch):
    return jnp.mean((table[batch[0]] - batch[1]) ** 2) + table @ table / 4000


def test_data_that_cannot_be_copied_is_refused_before_it_is_read():
    rows = np.broadcast_to(np.nan, (2**40, 50))
    with pytest.raises(MemoryError, match=r"The data and JAX's copy .* GiB.*mmap_mode"):
        oa.fit(lambda w, batch: jnp.mean(batch @ w), np.zeros(50), rows)


def test_params_that_cannot_be_copied_are_refused():
    with pytest.raises(MemoryError, match="copies of the params"):
        oa.minimize(effects, np.broadcast_to(0.0, 2**45), (IDS, Y))


@pytest.mark.heavy
def test_l_bfgs_is_refused_before_the_probe_and_its_cure_works(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 30 * 8 * 2000)
    with monkeypatch.context() as patch:
        patch.setattr(build, "probe", None)
        with pytest.raises(MemoryError, match=r"float64 copies of the 2000 params.*auto_spider"):
            oa.fit(effects, np.zeros(2000), (IDS, Y))
    result = oa.fit(effects, np.zeros(2000), (IDS, Y), method=oa.auto_spider)
    best = np.bincount(IDS, Y, 2000) / (np.bincount(IDS, minlength=2000) + 1)
    np.testing.assert_allclose(result.params, best, atol=1e-2)
    assert not result.converged and "too little memory" in result.message


def test_a_loss_that_needs_all_rows_at_once_is_named_as_the_cause(monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("INTERNAL: Out of memory allocating 2601270400032 bytes.")

    monkeypatch.setattr(term.Term, "loss_and_gradient", fail)
    with pytest.raises(MemoryError, match="not a mean over rows, so it takes all"):
        oa.fit(lambda x, batch: jnp.sum((x - batch) ** 2), 0.0, Y)
    with pytest.raises(jax.errors.JaxRuntimeError):
        oa.fit(lambda x, batch: jnp.mean((x - batch) ** 2), 0.0, Y)


def test_large_data_is_widened_a_chunk_at_a_time(monkeypatch):
    monkeypatch.setattr(term, "UNCHUNKED_BYTES", 2**16)
    rows, seen = np.ones((4000, 600), np.float32), []

    def loss_fn(w, batch):
        seen.append((batch.dtype, len(batch)))
        return jnp.mean((batch @ w) ** 2)

    with enable_x64(False):
        start = jnp.ones((600, 2))
        problem = build.build_problem(Objective(loss_fn, ()), start, rows, build.Reading())
        wide = problem.with_terms(lambda each: each.for_many_passes(start)).wide
        seen.clear()
        with wide.precision():
            assert wide.evaluate(wide.start)[0] == pytest.approx(600**2, rel=1e-14)
    assert wide.terms[0].data.rows.dtype == np.float32
    assert all(dtype == np.float64 and length <= 1024 for dtype, length in seen) and seen


@pytest.mark.slow
def test_l_bfgs_holds_about_the_stated_copies_of_the_params():
    start = np.zeros(2**21)
    tracemalloc.start()
    try:
        assert oa.fit(effects, start, (IDS, Y)).converged
        copies = tracemalloc.get_traced_memory()[1] / start.nbytes
    finally:
        tracemalloc.stop()
    assert 0.8 < copies / memory.COPIES_FOR_DESCENT < 1.1
