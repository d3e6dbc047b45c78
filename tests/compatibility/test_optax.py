"""Optax's combinators and wrappers leave the iterates exact, or are refused."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import references, run_python
from support.loops import assert_follows_reference, drive, expected, iterates, make_step, stepwise
from support.methods import METHODS
from support.problem import (
    BATCH,
    CHUNK,
    DATA,
    INDICES,
    START,
    N,
    X,
    Y,
    assert_close,
    counting_loss,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa

PARAMS = to_params(START)
LABELS = {"b": "slow", "w": "fast"}
AFTER = {
    "clipping": optax.clip_by_global_norm(0.02),
    "weight decay": optax.add_decayed_weights(-0.01),
    "schedule": optax.scale_by_schedule(lambda count: 1 / (1 + jnp.float64(count))),
    "momentum": optax.trace(0.5),
    "ema": optax.ema(0.5, debias=False),
    "partition": optax.partition({"slow": optax.scale(0.1), "fast": optax.identity()}, LABELS),
    "freeze": optax.freeze({"b": True, "w": False}),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", AFTER)
def test_transformations_after_a_method(method, name):
    actual = iterates(optax.chain(method.build(), AFTER[name]))
    assert_follows_reference(actual, method, after=AFTER[name])
    assert np.abs(actual - expected(method)).max() > 1e-4


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", AFTER)
def test_transformations_between_estimator_and_step_size(name):
    rest = optax.chain(AFTER[name], oa.scale_by_adaspider(N, BATCH), optax.scale(-1))
    reference = drive(lambda *a: references.spider_steps(*a, 6, lambda v, t: v), after=rest)
    assert_close(iterates(optax.chain(oa.spider_estimator(N, BATCH), rest)), reference)


@pytest.mark.heavy
@pytest.mark.any_method
def test_nested_and_named_chains(method):
    inner = optax.named_chain(("z", optax.chain(method.build())), ("a", optax.scale(2.0)))
    assert_follows_reference(iterates(optax.chain(inner, optax.scale(0.5))), method)


@pytest.mark.heavy
def test_micro_batches_equal_one_large_batch(method):
    tx = optax.MultiSteps(method.build(), 4, accumulator_dtype=jnp.float64)
    assert_follows_reference(iterates(tx, indices=INDICES.reshape(-1, BATCH // 4))[3::4], method)


def test_micro_steps_share_one_full_gradient():
    sizes = []
    tx = optax.MultiSteps(oa.adaspider(N, BATCH), 4)
    iterates(tx, loss_fn=counting_loss(sizes), indices=INDICES[0].reshape(4, -1))
    jax.effects_barrier()
    assert sizes.count(CHUNK) == N // CHUNK


@pytest.mark.heavy
def test_a_nan_at_either_point_skips_the_step(method):
    def loss(params, batch, bad_point):
        return loss_fn(params, batch) * jnp.where(jnp.all(params["w"] == bad_point), jnp.nan, 1)

    tx = optax.apply_if_finite(method.build(), 5)
    step = jax.jit(make_step(tx, loss))
    params, state, seen, refreshes = PARAMS, tx.init(PARAMS), [], 0
    for rows in INDICES:
        batch, bad_points = take(DATA, rows), [params["w"]]
        if oa.needs_full_gradient(state):
            refreshes += 1
        elif method.gradients_per_step == 2:
            bad_points.append(optax.tree.get(state, "previous_params")["w"])
        for bad_point in bad_points:
            kept, skipped = step(params, state, batch, DATA, bad_point)
            assert not skipped.last_finite
            chex.assert_trees_all_equal((kept, skipped.inner_state), (params, state.inner_state))
            state = skipped
        params, state = step(params, state, batch, DATA, jnp.zeros(8))
        seen.append(to_vector(params))
    assert refreshes >= 3 or not method.has_refresh
    assert_follows_reference(seen, method)


@pytest.mark.heavy
@pytest.mark.any_method
def test_16_bit_params_are_told_how_to_skip_non_finite_steps(method):
    params = to_params(START, jnp.float16)
    with pytest.raises(ValueError, match="skip_not_finite"):
        iterates(optax.apply_if_finite(method.build(), 5), params)
    tx = optax.MultiSteps(method.build(), 1, should_skip_update_fn=optax.skip_not_finite)
    step, spoiled = jax.jit(make_step(tx)), (X * np.nan, Y)
    _, moved, state = stepwise(step, params, tx.init(params), indices=INDICES[:1])
    moved, state = step(moved, state, take(spoiled, INDICES[0]), spoiled)
    actual, _, _ = stepwise(step, moved, state, indices=INDICES[1:])
    assert_close(actual, stepwise(step, params, tx.init(params))[0][1:], 0)
    # Another program may round differently, and float16 has steps of 0.002 at these sizes.
    assert_close(actual, iterates(method.build(), params)[1:], 5e-3)


@pytest.mark.heavy
def test_inject_hyperparams_traces_every_setting(method):
    tx = optax.inject_hyperparams(method.factory)(N, BATCH, **method.settings)
    assert_follows_reference(iterates(tx), method)


def test_injected_beta0_and_g0_take_effect():
    tx = optax.inject_hyperparams(oa.adaspider)(N, BATCH)
    state = optax.tree.set(tx.init(PARAMS), beta0=jnp.float64(0.5), g0=jnp.float64(3.0))
    actual, _, _ = stepwise(jax.jit(make_step(tx)), PARAMS, state)
    method = METHODS["adaspider"]._replace(settings={"beta0": 0.5, "g0": 3.0})
    assert_follows_reference(actual, method)


def test_map_params_reaches_exactly_the_param_shaped_leaves(method):
    tx, params = method.build(), {"w": jnp.ones((3, 5))}
    state = tx.init(params)
    marked = optax.tree.map_params(tx, lambda _: "param", state)
    is_marked = [isinstance(leaf, str) for leaf in jax.tree.leaves(marked)]
    assert is_marked == [leaf.shape == (3, 5) for leaf in jax.tree.leaves(state)]


def test_unknown_keyword_arguments_are_ignored(method):
    tx = method.build()
    arguments = (PARAMS, tx.init(PARAMS), PARAMS)
    chex.assert_trees_all_equal(tx.update(*arguments, value=1.0, odd="x"), tx.update(*arguments))


def test_an_estimator_inside_a_mask_is_refused_if_it_needs_the_previous_params(method):
    if method.gradients_per_step == 1:
        parts = {"slow": method.build(), "fast": method.build()}
        assert_follows_reference(iterates(optax.partition(parts, LABELS)), method)
        return
    message = r"inside optax.masked or optax.partition.*chain\(spider_estimator"
    for tx in (
        optax.masked(method.build(), {"b": False, "w": True}),
        optax.masked(method.build(), {"b": True, "w": True}),
        optax.partition({"slow": optax.sgd(0.1), "fast": method.build()}, LABELS),
    ):
        with pytest.raises(ValueError, match=message):
            iterates(tx)


@pytest.mark.heavy
def test_an_estimator_inside_sam_is_refused_and_one_before_it_is_exact():
    adversary = optax.chain(optax.contrib.normalize(), optax.sgd(0.05))
    inner = oa.adaspider(N, BATCH)
    for tx in (optax.contrib.sam(inner, adversary), optax.contrib.sam(optax.sgd(0.1), inner)):
        with pytest.raises(ValueError, match=r"inside optax\.contrib\.sam"):
            iterates(tx)
        with pytest.raises(ValueError, match=r"inside optax\.contrib\.sam"):
            oa.minimize(loss_fn, PARAMS, DATA, method=tx)
    sam = optax.contrib.sam(optax.sgd(0.1), adversary)
    reference = drive(lambda *a: references.spider_steps(*a, 6, lambda v, t: v), after=sam)
    assert_close(iterates(optax.chain(oa.spider_estimator(N, BATCH), sam)), reference)


def accumulated(after):
    inner = optax.MultiSteps(oa.adaspider(N, BATCH), 4, accumulator_dtype=jnp.float64)
    return optax.chain(inner, after)


@pytest.mark.parametrize("name", ["weight decay", "momentum", "ema"])
def test_moving_the_params_between_micro_steps_is_refused(name):
    tx, message = accumulated(AFTER[name]), "between its micro-steps"
    with pytest.raises(ValueError, match=message):
        oa.minimize(loss_fn, PARAMS, DATA, method=tx, batch_size=4)
    with pytest.raises(ValueError, match=message):
        stepwise(make_step(tx), PARAMS, tx.init(PARAMS))


@pytest.mark.end_to_end
def test_under_jit_such_a_move_stops_the_program():
    script = """
import optax, optax_adaspider as oa
from support.loops import iterates
tx = optax.chain(optax.MultiSteps(oa.adaspider(96, 16), 4), optax.add_decayed_weights(-0.01))
try:
    iterates(tx)
except Exception as error:
    print(error)
"""
    # In a process of its own, because JAX raises a failed callback's error again at exit.
    assert "between its micro-steps" in run_python("-c", script)


@pytest.mark.parametrize("name", ["clipping", "partition", "freeze"])
def test_what_leaves_the_params_alone_between_micro_steps_is_exact(name):
    actual = iterates(accumulated(AFTER[name]), indices=INDICES.reshape(-1, BATCH // 4))
    assert_close(actual[3::4], expected(METHODS["adaspider"], after=AFTER[name]))


def test_minimize_makes_one_full_gradient_for_a_refresh_s_micro_steps():
    sizes, tx = [], accumulated(optax.identity())
    options = {"method": tx, "batch_size": 4, "max_passes": 6.5, "tol": 0}
    result = oa.minimize(counting_loss(sizes), PARAMS, DATA, **options)
    jax.effects_barrier()
    assert result.history.steps.tolist() == [0, 24, 48] and sizes.count(N) == 3
    assert_close(result.history.passes, 1 + np.arange(3) * (1 + 5 * 2 * BATCH / N))
