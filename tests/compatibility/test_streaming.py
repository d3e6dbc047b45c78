"""Loaders and memory-mapped arrays."""

import functools
import logging

import chex
import grain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.loops import assert_follows_reference, drive, expected, iterates, make_step, stepwise
from support.methods import METHODS
from support.problem import (
    BATCH,
    DATA,
    START,
    N,
    X,
    Y,
    assert_close,
    gradient,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa
from optax_adaspider.data import sources

PARAMS = to_params(START)
SWEEP = [np.arange(start, min(start + 20, N)) for start in range(0, N, 20)]
BATCHES = [take(DATA, rows) for rows in SWEEP]


class ReusedBuffers:
    def __iter__(self):
        buffers = np.empty((20, 8)), np.empty(20)
        for batch in BATCHES:
            for buffer, values in zip(buffers, batch, strict=True):
                buffer[: len(values)] = values
            yield take(buffers, slice(len(batch[1])))


def grain_dataset():
    return grain.MapDataset.source(list(zip(X, Y, strict=True))).batch(20)


LOADERS = {
    "list": lambda: BATCHES,
    "grain": grain_dataset,
    "grain iterable": lambda: grain_dataset().to_iter_dataset(),
    "reused buffers": ReusedBuffers,
}


@pytest.fixture
def mapped(tmp_path):
    np.save(tmp_path / "x.npy", X)
    return np.load(tmp_path / "x.npy", mmap_mode="r"), Y


@pytest.mark.parametrize("name", LOADERS)
def test_a_short_last_batch_is_weighted_by_its_size(name):
    actual = oa.full_gradient(loss_fn, PARAMS, LOADERS[name](), chunk_size=12)
    assert_close(to_vector(actual), gradient(START), 1e-14)


@pytest.mark.heavy
@pytest.mark.any_method
def test_minimize_follows_a_loader_s_own_batches(method):
    reference = expected(method, SWEEP * 10)
    for make_loader in LOADERS.values():
        result = oa.minimize(loss_fn, PARAMS, make_loader(), method=method.partial, max_passes=9)
        assert_close(to_vector(result.params), reference[result.steps - 1], method.tolerance)


def test_a_loader_run_resumes_in_mid_sweep():
    solve = functools.partial(oa.minimize, loss_fn, PARAMS, BATCHES)
    stopped = solve(max_passes=5.5)
    assert stopped.steps % len(BATCHES)
    chex.assert_trees_all_equal(
        solve(max_passes=12, resume=stopped).params, solve(max_passes=12).params
    )


@pytest.mark.heavy
@pytest.mark.any_method
def test_memory_mapped_arrays_give_the_in_memory_run(method, mapped, monkeypatch):
    monkeypatch.setattr(sources, "_BYTES_PER_BLOCK", 5000)  # Several blocks per epoch.
    options = {"method": method.partial, "batch_size": BATCH, "max_passes": 9, "chunk_size": 40}
    streamed, held = (oa.minimize(loss_fn, PARAMS, data, **options) for data in (mapped, DATA))
    assert_close(to_vector(streamed.params), to_vector(held.params))


@pytest.mark.heavy
def test_memory_mapped_arrays_never_reach_the_device_whole(mapped):
    sizes = set()

    def loss(params, batch):
        sizes.add(len(batch[1]))
        return loss_fn(params, batch)

    before = {id(array) for array in jax.live_arrays()}

    def check(result):
        assert X.shape not in [a.shape for a in jax.live_arrays() if id(a) not in before]

    oa.minimize(loss, PARAMS, mapped, max_passes=4, chunk_size=8, callback=check)
    assert N not in sizes


def test_the_helper_streams_refreshes_outside_jit(method):
    tx = method.build()
    actual, _, _ = stepwise(make_step(tx), PARAMS, tx.init(PARAMS), data=BATCHES)
    assert_follows_reference(actual, method)


def test_under_jit_a_list_of_batches_is_an_argument_and_a_loader_is_refused(mapped):
    tx = oa.adaspider(N, BATCH)
    actual, _, _ = stepwise(jax.jit(make_step(tx)), PARAMS, tx.init(PARAMS), data=BATCHES)
    assert_close(actual, iterates(tx))
    for data in (grain_dataset(), mapped):
        step = jax.jit(functools.partial(make_step(tx), data=data))
        with pytest.raises(ValueError, match="cannot be read inside jit"):
            step(PARAMS, tx.init(PARAMS), BATCHES[0])


def test_a_list_is_batches_or_one_pytree_as_the_loss_requires():
    first, second = np.arange(4.0), np.arange(4.0) ** 2
    as_batches = oa.full_gradient(lambda x, batch: jnp.mean(x * batch), 1.0, [first, second])
    as_pair = oa.full_gradient(lambda x, b: jnp.mean(x * b[0] * b[1]), 1.0, [first, second])
    assert (as_batches, as_pair) == (2.5, 9.0)
    assert_close(to_vector(oa.full_gradient(loss_fn, PARAMS, [X, Y])), gradient(START))


def test_a_used_generator_is_an_error():
    generator = (batch for batch in BATCHES)
    assert_close(to_vector(oa.full_gradient(loss_fn, PARAMS, generator)), gradient(START))
    with pytest.raises(ValueError, match="exhausted"):
        oa.full_gradient(loss_fn, PARAMS, generator)
    generator = (batch for batch in BATCHES)
    next(generator)
    with pytest.raises(ValueError, match="partly exhausted"):
        oa.full_gradient(loss_fn, PARAMS, generator)
    with pytest.raises(ValueError, match="re-iterable"):
        oa.minimize(loss_fn, PARAMS, iter(BATCHES))


class Shrinking:
    def __init__(self):
        self.sweeps = 0

    def __iter__(self):
        self.sweeps += 1
        return iter(BATCHES if self.sweeps < 3 else BATCHES[:-1])


@pytest.mark.parametrize(
    ("loader", "options", "message"),
    [
        (BATCHES[:-1], {"num_samples": N}, "num_samples is 96, but the data has 80"),
        (BATCHES[:-1], {"method": oa.adaspider(N, 20)}, "num_samples is 96, but the data has 80"),
        (grain_dataset().repeat(), {"num_samples": N}, "at least"),
        (Shrinking(), {}, "changed to 80"),
        (BATCHES, {"batch_size": 8}, "8 in this call and 20 in the loader"),
        (BATCHES, {"reshuffle": True}, "sets its own order"),
        ([*BATCHES, (X[:2] * np.nan, Y[:2])], {}, "NaN or infinite value in row 96"),
    ],
)
def test_minimize_reports_a_wrong_loader(loader, options, message):
    with pytest.raises(ValueError, match=message):
        oa.minimize(loss_fn, PARAMS, loader, **options)


def test_a_large_batch_as_data_gives_the_online_variant(method):
    large = np.arange(0, N, 2)
    tx = method.build(len(large))
    actual, _, _ = stepwise(jax.jit(make_step(tx)), PARAMS, tx.init(PARAMS), take(DATA, large))
    reference = drive(
        lambda *given: method.reference(*given, len(large), BATCH, **method.settings),
        gradient=lambda x, r=large: gradient(x, r),
    )
    assert_close(actual, reference, method.tolerance)


class Rewinding:
    def __iter__(self):
        self.unread = list(BATCHES)
        return self

    def __next__(self):
        if not self.unread:
            raise StopIteration
        return self.unread.pop(0)


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_loader_that_rewinds_itself_loses_no_batch(is_shared):
    tx, loader = oa.adaspider(N, 20, refresh_every=6, effective_samples=6), Rewinding()
    step, params, state, seen = make_step(tx), PARAMS, tx.init(PARAMS), []
    for _ in range(6):
        for batch in loader if is_shared else BATCHES:
            params, state = step(params, state, batch, loader)
            seen.append(to_vector(params))
    method = METHODS["adaspider"]._replace(settings={"refresh_every": 6, "effective_samples": 6})
    assert_follows_reference(seen, method, SWEEP * 6)


def test_minimize_with_a_loader_that_rewinds_itself():
    ours, plain = (oa.minimize(loss_fn, PARAMS, d, max_passes=9) for d in (Rewinding(), BATCHES))
    chex.assert_trees_all_equal(ours.params, plain.params)


class ReadOnce(Rewinding):
    def __init__(self):
        self.unread = list(BATCHES)

    def __iter__(self):
        logging.getLogger(__name__).debug("It does something, but does not rewind.")
        return self


@pytest.mark.parametrize("make", [ReadOnce, lambda: iter(grain_dataset()), lambda: iter(BATCHES)])
def test_an_iterator_that_does_not_rewind_gives_one_gradient_and_no_run(make):
    with pytest.raises(ValueError, match="exhausted after one pass"):
        oa.minimize(loss_fn, PARAMS, iterator := make())
    assert_close(to_vector(oa.full_gradient(loss_fn, PARAMS, iterator)), gradient(START))


def test_a_loader_with_one_kept_iterator_warns():
    class Persistent:
        def __init__(self):
            self.iterator = Rewinding()

        def __iter__(self):
            return iter(self.iterator)

    with pytest.warns(RuntimeWarning, match="one iterator for all its readers"):
        assert_close(to_vector(oa.full_gradient(loss_fn, PARAMS, Persistent())), gradient(START))
