"""What a GPU or TPU would be given. The programs are lowered for both, which needs neither."""

import functools
import gc
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from support import problem
from support.methods import METHODS

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core.programs import programs_called_by
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.gradients import dtypes, from_state, full

ROWS = 2048
WRAPPERS = {
    "MultiSteps": lambda tx: optax.MultiSteps(tx, 2),
    "apply_if_finite": lambda tx: optax.apply_if_finite(tx, 3),
    "chain": lambda tx: optax.chain(tx, optax.clip(1.0)),
    "named_chain": lambda tx: optax.named_chain(("ours", tx)),
    "conditionally_mask": lambda tx: optax.conditionally_mask(tx, lambda step: step > 0),
    "conditionally_transform": lambda tx: optax.conditionally_transform(tx, lambda step: step > 0),
    "inject_hyperparams": lambda _: optax.inject_hyperparams(oa.auto_spider)(ROWS, 16),
}
# In one step of a user's loop. Two are the helper's, which choose between a refresh and a batch.
CONDITIONALS = dict.fromkeys(METHODS, 2) | dict.fromkeys(["mars", "mars_exact", "storm"], 0)
CONDITIONALS |= {"auto_spider": 4, "preconditioned_spider": 6, "preconditioned_kronecker": 6}
CONDITIONALS |= {"adasvrg_untuned": 3, "katyusha_xw": 3}


@pytest.fixture
def float32():
    with enable_x64(False):
        yield


def table(columns, is_sparse):
    features = scipy.sparse.random(ROWS, columns, 4 / columns, "csr", np.float32, 0)
    targets = np.sin(np.arange(2 * ROWS, dtype=np.float32)).reshape(ROWS, 2)
    return np.zeros((columns, 2), np.float32), (
        features if is_sparse else features.toarray(),
        targets,
    )


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def is_entrywise(product):
    """One that sums over no axis is no matrix product, and XLA makes it a multiplication."""
    return "dot_general" in product and "contracting_dims = [] x []" in product


def checked(traced):
    """The number of products, after checking the programs for both platforms."""
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert all("HIGHEST" in each or is_entrywise(each) for each in products)
    assert "callback" not in text and not re.search(r"[<x]f64>", text)
    return len(products)


def unconditional(program):
    """The equations that always run, outside of any loop."""
    for equation in program.eqns:
        yield equation
        if equation.primitive.name not in ("cond", "while", "scan"):
            for inner in programs_called_by(equation):
                yield from unconditional(inner)


def conditionals(program):
    return sum(each.primitive.name == "cond" for each in unconditional(program))


def traced_step(tx, is_sparse):
    w, (features, targets) = table(6, is_sparse)
    value_and_grad = oa.value_and_grad_from_state(squares)

    def step(w, state, targets):
        batch, data = (features[:16], targets[:16]), (features, targets)
        return tx.update(value_and_grad(w, batch, state=state, data=data)[1], state, w)

    return jax.jit(step).trace(w, jax.eval_shape(tx.init, w), targets)


@pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", METHODS)
def test_the_step_of_each_method(name, is_sparse, float32):
    traced = traced_step(METHODS[name].build(ROWS), is_sparse)
    assert checked(traced) >= 2 and conditionals(traced.jaxpr.jaxpr) == CONDITIONALS[name]


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_step_under_each_wrapper(wrapper, float32):
    assert checked(traced_step(WRAPPERS[wrapper](oa.auto_spider(ROWS, 16)), is_sparse=True)) >= 2


def test_plain_gradients_under_a_wrapper_are_still_watched(float32):
    tx, w = optax.MultiSteps(oa.auto_spider(ROWS, 16), 2), jnp.zeros(3)
    assert "callback" in str(jax.make_jaxpr(tx.update)(w, tx.init(w), w))


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("factory", "columns", "is_sparse"),
    [
        (oa.newton, 6, True),
        (oa.preconditioned_spider, 6, False),
        (oa.preconditioned_spider, 600, True),
    ],
)
def test_solve(factory, columns, is_sparse, float32):
    w, (features, targets) = table(columns, is_sparse)
    solve = jax.jit(lambda targets: oa.solve(squares, w, (features, targets), method=factory))
    assert checked(solve.trace(targets)) >= 2


def test_newton_in_a_user_s_loop(float32):
    (w, data), tx = table(6, False), oa.newton()
    update = functools.partial(tx.update, value=1.0, value_fn=lambda w: squares(w, data))
    assert checked(jax.jit(update).trace(w, tx.init(w), w)) >= 4


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("options", "columns", "is_sparse"),
    [
        ({}, 6, False),
        ({"method": oa.preconditioned_spider}, 6, False),
        ({"batch_size": 32}, 600, False),
        ({"batch_size": 32}, 600, True),
        ({}, 600, True),
    ],
)
def test_all_that_fit_compiles_on_a_tpu(options, columns, is_sparse, float32, monkeypatch):
    programs, jit = {}, jax.jit
    monkeypatch.setattr(dtypes, "has_float64", lambda: False)

    def recording_jit(function=None, **settings):
        if function is None:
            return jit(**settings)
        compiled = jit(function, **settings)

        def call(*arguments):
            if not has_tracers(arguments):
                programs.setdefault(function.__name__, compiled.trace(*arguments))
            return compiled(*arguments)

        return call if "filtered_jit" in getattr(function, "__qualname__", "") else compiled

    monkeypatch.setattr(jax, "jit", recording_jit)
    result = oa.fit(functools.partial(squares), *table(columns, is_sparse), **options)
    assert result.converged and sum(map(checked, programs.values())) >= 6


def test_a_loader_is_read_while_its_last_batch_computes_and_may_reuse_its_buffer(monkeypatch):
    events, add, wait = [], full._add_to_mean, jax.block_until_ready

    class Loader:
        def __iter__(self):
            buffer = np.zeros(4)
            for value in range(3):
                events.append("read")
                buffer[:] = value
                yield buffer

    def adding(objective, params, chunk, *others):
        events.append((chunk, add(objective, params, chunk, *others)))
        return events[-1][1]

    monkeypatch.setattr(full, "_add_to_mean", adding)
    monkeypatch.setattr(jax, "block_until_ready", lambda x: events.append(wait(x)))
    assert oa.full_gradient(lambda w, batch: jnp.mean(w * batch), 0.0, Loader()) == pytest.approx(1)
    reads, computed, awaited = events[::3], events[1::3], events[2::3]
    assert reads == ["read"] * 3 and [chunk[0] for chunk, _ in computed] == [0, 1, 2]
    assert awaited[1] is computed[0][1] and awaited[2] is computed[1][1]


def test_numpy_data_is_sent_only_for_a_refresh(monkeypatch):
    sent, estimate = [], from_state._compiled_estimate
    monkeypatch.setattr(
        from_state, "_compiled_estimate", lambda *x: sent.append(x[4]) or estimate(*x)
    )
    tx, w = oa.adaspider(problem.N, 4), problem.to_params(problem.START)
    batch = problem.take(problem.DATA, np.arange(4))
    helper = functools.partial(oa.value_and_grad_from_state(problem.loss_fn), w, batch)
    for state in tx.init(w), tx.update(w, tx.init(w), w)[1]:
        found = (helper(state=state, data=x) for x in (problem.DATA, jax.device_put(problem.DATA)))
        chex.assert_trees_all_close(*found)
    assert [each is None for each in sent] == [True, False] * 2


@pytest.mark.heavy
def test_a_run_holds_one_state_and_leaves_whole_a_result_that_a_callback_keeps():
    w, data = table(600, False)
    kept, copies, ratios = [], [], []
    options = {"method": oa.preconditioned_spider, "tol": 0, "random_iterate": True}
    run = functools.partial(oa.fit, squares, w, data, max_passes=12, **options)

    def keep(result):
        kept.append(result)
        copies.append(jax.tree.map(np.array, result.state))

    def live_bytes():
        gc.collect()
        return sum(
            {
                x.unsafe_buffer_pointer(): x.nbytes
                for x in jax.live_arrays()
                if len(x.devices()) == 1
            }.values()
        )

    def weigh(result):
        ratios.append(
            (live_bytes() - before) / sum(x.nbytes for x in jax.tree.leaves(result.state))
        )

    whole = run(callback=keep)
    chex.assert_trees_all_equal([each.state for each in kept], copies)
    for _ in range(2):
        chex.assert_trees_all_equal(run(resume=kept[2]).params, whole.params)
    data = jax.device_put(data)
    before = live_bytes()
    oa.fit(squares, w, data, method=oa.preconditioned_spider, max_passes=6, tol=0, callback=weigh)
    assert 0.9 < ratios[-1] < 1.3


@pytest.mark.heavy
@pytest.mark.parametrize("n_batch", [0, 1])
def test_xla_compiles_no_matrix_product_for_sparse_rows(n_batch, float32):
    w, (features, targets) = table(6, False)
    batch = BCOO.fromdense(features, n_batch=n_batch), targets
    lowered = jax.jit(jax.grad(squares)).lower(w, batch)
    assert "dot_general" in lowered.as_text() and " dot(" not in lowered.compile().as_text()
    assert " dot(" in jax.jit(jnp.matmul).lower(features, w).compile().as_text()
