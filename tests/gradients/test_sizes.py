"""Sizes that the arrays contradict are named, and correct loops stay quiet."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from jax.sharding import PartitionSpec as P

import optax_adaspider as oa

N, BATCH = 200, 16
DATA, START = np.linspace(0, 2, N), np.zeros(3)


def loss_fn(x, batch):
    return jnp.mean((x.sum() - batch) ** 2)


def as_it_is(function):
    return function


# What is compiled: the helper, the update, and the two together.
LOOPS = {
    "eager": (as_it_is, as_it_is, as_it_is),
    "one jit": (as_it_is, as_it_is, jax.jit),
    "two jits": (jax.jit, jax.jit, as_it_is),
    "only the helper": (jax.jit, as_it_is, as_it_is),
    "only the update": (as_it_is, jax.jit, as_it_is),
}


@contextlib.contextmanager
def warnings_said():
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    said.extend(str(each.message) for each in caught)


def make_step(tx, loop="one jit", loss=loss_fn, **options):
    of_helper, of_update, of_both = LOOPS[loop]
    helper, update = of_helper(oa.value_and_grad_from_state(loss, **options)), of_update(tx.update)

    def step(x, state, batch, data):
        updates, state = update(helper(x, batch, state=state, data=data)[1], state, x)
        return x + updates, state

    return of_both(step)


def said_by(tx, lengths=(BATCH,), loop="one jit", data=None):
    step, x, data = make_step(tx, loop), START, jnp.array(DATA) if data is None else data
    state = tx.init(x)
    with warnings_said() as said:
        for length in lengths:
            x, state = step(x, state, DATA[:length], data)
    return said


@pytest.mark.heavy
@pytest.mark.parametrize("loop", LOOPS)
def test_each_wrong_size_is_named_once_with_the_true_one(loop):
    assert said_by(oa.adaspider(N, BATCH), loop=loop) == []
    for sizes, words in {
        (N,): "batch_size=1, but a batch has 16 rows.",
        (N, 64): "batch_size=64, but a batch has 16 rows.",
        (60000, BATCH): "num_samples=60000, but the data has 200 rows.",
        (100, 8): "the data has 200 rows; and with batch_size=8,",
    }.items():
        (said,) = said_by(oa.adaspider(*sizes), loop=loop)
        assert words in said


@pytest.mark.needs_refresh
def test_every_method(method):
    assert "batch_size=1," in said_by(method.build(N, 1))[0]


@pytest.mark.heavy
@pytest.mark.parametrize(
    "tx",
    [
        optax.chain(oa.spider_estimator(N, BATCH), oa.scale_by_adaspider(N), optax.scale(-1)),
        optax.chain(oa.svrg_estimator(N), optax.adam(0.1)),
        optax.MultiSteps(oa.adaspider(N), 2),
        optax.apply_if_finite(oa.adaspider(N), 2),
        optax.inject_hyperparams(oa.adaspider, ("num_samples", "batch_size"))(N),
    ],
    ids=["step size", "estimator", "MultiSteps", "apply_if_finite", "inject_hyperparams"],
)
def test_chains_and_wrappers(tx):
    (said,) = said_by(tx)
    assert "batch_size=1," in said


@pytest.mark.parametrize(
    "data", [DATA, pd.Series(DATA), [DATA[:150], DATA[150:]]], ids=["NumPy", "frame", "loader"]
)
def test_data_on_the_host(data):
    assert said_by(oa.adaspider(N, BATCH), [BATCH] * 2, "only the update", data) == []
    assert "has 200 rows" in said_by(oa.adaspider(2, BATCH), loop="only the update", data=data)[0]


def test_a_list_of_batches_under_jit():
    batches = [DATA[:150], DATA[150:]]
    assert said_by(oa.adaspider(N, BATCH), data=batches) == []
    assert "has 200 rows" in said_by(oa.adaspider(150, BATCH), data=batches)[0]


def test_the_online_variant_is_quiet():
    tx, generator = oa.adaspider(64, BATCH), np.random.default_rng(0)
    step, carry = make_step(tx), (START, tx.init(START))
    with warnings_said() as said:
        for _ in range(9):
            carry = step(*carry, generator.normal(size=BATCH), generator.normal(size=64))
    assert said == []


@pytest.mark.heavy
def test_flax_loops():
    helper = oa.value_and_grad_from_state(lambda model, x: loss_fn(model.kernel[...], x))
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, oa.adaspider(N), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, data):
        optimizer.update(model, helper(model, data[:BATCH], state=optimizer, data=data)[1])

    with pytest.warns(RuntimeWarning, match="batch_size=1,"):
        step(model, optimizer, DATA)

    state = TrainState.create(apply_fn=None, params={"x": START}, tx=oa.adaspider(N))
    helper = jax.jit(oa.value_and_grad_from_state(lambda params, x: loss_fn(params["x"], x)))
    _, grads = helper(state.params, DATA[:BATCH], state=state, data=DATA)
    with pytest.warns(RuntimeWarning, match="batch_size=1,"):
        jax.jit(lambda state, grads: state.apply_gradients(grads=grads))(state, grads)


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize(
    "lengths", [(BATCH, 5, BATCH), (N % BATCH, BATCH)], ids=["last", "resumed"]
)
def test_a_short_batch_is_quiet(lengths, loop):
    assert said_by(oa.adaspider(N, BATCH), lengths, loop) == []


@pytest.mark.parametrize("loop", ["eager", "one jit"])
def test_micro_batches_are_quiet(loop):
    assert said_by(optax.MultiSteps(oa.adaspider(N, BATCH), 4), [4] * 5, loop) == []


@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.parametrize("data_spec", [P("rows"), P()], ids=["split", "replicated"])
def test_shard_map_counts_the_rows_of_all_devices(data_spec, check_vma):
    mesh = jax.sharding.Mesh(jax.devices()[:4], ("rows",))

    def said_with(*sizes):
        tx, specs = oa.adaspider(*sizes), (P(), P(), P("rows"), data_spec)
        step = make_step(tx, "eager", axis_name="rows")
        step = jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=P(), check_vma=check_vma)
        with warnings_said() as said:
            jax.eval_shape(step, START, tx.init(START), DATA[:BATCH], DATA)
        return said

    assert said_with(N, BATCH) == [] and said_with(N, 1) != []
    assert not check_vma or "a batch has 16 rows" in said_with(N, BATCH // 4)[0]


def test_terms_count_together_and_a_small_one_may_be_extra():
    losses, data = dict.fromkeys("ab", loss_fn), {"a": DATA, "b": DATA[:2]}

    def said_with(*sizes):
        tx, batch = oa.adaspider(*sizes), {"a": DATA[:BATCH], "b": DATA[:2]}
        with warnings_said() as said:
            jax.eval_shape(make_step(tx, loss=losses), START, tx.init(START), batch, data)
        return said

    assert said_with(N + 2, BATCH) == said_with(N + 2, BATCH + 2) == []
    assert said_with(N + 2) != [] and said_with(2, BATCH) != []


def test_two_models_of_one_shape_are_not_confused():
    helper, txs = oa.value_and_grad_from_state(loss_fn), (oa.adaspider(N, 4), oa.adaspider(50, 10))
    first, second = (tx.init(START) for tx in txs)
    with warnings_said() as said:
        for _ in range(2):
            _, one = helper(START, DATA[:4], state=first, data=DATA)
            _, other = helper(START, DATA[:10], state=second, data=DATA[:50])
            first, second = (
                txs[0].update(one, first, START)[1],
                txs[1].update(other, second, START)[1],
            )
    assert said == []


@pytest.mark.heavy
def test_an_estimate_that_was_never_used_is_not_held_against_a_later_run():
    unused = functools.partial(
        oa.value_and_grad_from_state(loss_fn), START, DATA[:3], data=DATA[:9]
    )
    tx = oa.adaspider(N, BATCH)
    state = tx.init(START)
    with warnings_said() as said:
        unused(state=state)
        tx.update(START, tx.init(START), START)
        unused(state=state)
        oa.minimize(loss_fn, START, DATA, method=tx, max_passes=2)
    assert said == []


def test_the_check_adds_nothing_to_the_compiled_step():
    tx = oa.adaspider(N)
    with pytest.warns(RuntimeWarning):
        lowered = make_step(tx).lower(START, tx.init(START), DATA[:BATCH], DATA)
    assert "callback" not in lowered.as_text()
