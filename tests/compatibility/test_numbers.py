"""Dtypes, overflow, zero gradients, donation and differentiation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import metric_references, references
from support.loops import expected, iterates, make_step, scan_steps, stepwise, trajectory
from support.problem import (
    BATCH,
    CHUNK,
    DATA,
    INDICES,
    START,
    N,
    X,
    assert_close,
    gradient,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64


def starts_with_a_probe(method):
    return method.factory is not oa.adaspider and not method.settings


def types(tree):
    return jax.tree.map(jax.typeof, tree)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("bias", "weights"),
    [("bfloat16",) * 2, ("float16",) * 2, ("float32",) * 2, ("float64", "bfloat16")],
)
def test_dtypes_are_kept_and_each_step_matches_to_rounding(method, bias, weights, monkeypatch):
    params, tx = (
        {"b": jnp.array(START[:1], bias), "w": jnp.array(START[1:], weights)},
        method.build(),
    )

    def widened(params):
        return optax.tree.cast(params, jnp.float64)

    def rounded(vector):
        return np.r_[
            vector[:1].astype(bias).astype(float), vector[1:].astype(weights).astype(float)
        ]

    def rounded_gradient(x, rows=None):
        chunks = np.split(np.arange(N), range(CHUNK, N, CHUNK)) if rows is None else [rows]
        each = [rounded(gradient(x, own)) for own in chunks]
        return np.average(each, axis=0, weights=list(map(len, chunks)))

    # `scan` refuses a state whose dtypes change.
    points, states = trajectory(tx, params, loss_fn=lambda x, rows: loss_fn(widened(x), rows))
    actual, epsilon = to_vector(widened(points)), float(jnp.finfo(weights).eps)
    if starts_with_a_probe(method):  # It is longer in 16 bits.
        method = method._replace(settings={"epsilon": epsilon})
    monkeypatch.setattr(metric_references, "EPSILON", epsilon)
    start = rounded(START)
    exact = expected(method, gradient=rounded_gradient, x=start, along=actual)
    errors, lengths = abs(actual - exact).max(1), abs(exact - np.r_[[start], actual[:-1]]).max(1)
    np.testing.assert_array_less(errors, epsilon * abs(exact).max(1) + 0.05 * lengths)
    # MARS keeps no estimate, but the moments of its AdamW.
    name = "mu" if method.reference is references.mars else "estimator"
    assert optax.tree.get(states, name)["w"].dtype == jnp.float32

    state = tx.init(params)
    updates, new_state = jax.eval_shape(tx.update, optax.tree.get(state, name), state, params)
    chex.assert_trees_all_equal_dtypes((updates, new_state), (params, state))


def test_16_bit_estimates_keep_changes_below_their_own_precision():
    tx, x = optax.chain(oa.spider_estimator(N), optax.adam(0.1)), jnp.ones(1, jnp.bfloat16)
    start = tx.init(x)
    _, state = tx.update(jnp.full(1, 1000.0, jnp.float32), start, x)
    value_and_grad = oa.value_and_grad_from_state(lambda x, _: jnp.sum(x**2) / 2)
    _, v = value_and_grad(x + 0.25, X[:1], state=state, data=X)
    _, state = tx.update(v, state, x)
    assert optax.tree.get(state, "estimator").tolist() == [1000.25]
    assert types(state) == types(start)


@pytest.mark.heavy
def test_complex_params_follow_their_real_and_imaginary_parts(method):
    def real_loss(parts, batch):
        return loss_fn({"b": jnp.zeros(1), "w": parts}, batch)

    def complex_loss(z, batch):
        return real_loss(jnp.concatenate([z.real, z.imag]), batch)

    z = jnp.asarray(START[1:5] + 1j * START[5:])
    tx = optax.inject_hyperparams(method.factory)(N, BATCH, **method.settings)
    points = iterates(tx, z, loss_fn=complex_loss)
    if method.factory is oa.auto_spider or method.reference is references.mars:
        # Its metric is shared by an entry's two parts, so instead it is invariant to phases.
        turned = iterates(tx, z * 1j, loss_fn=lambda z, batch: complex_loss(z / 1j, batch))
        assert_close(turned / 1j, points)
        assert complex_loss(points[-1], DATA) < complex_loss(z, DATA) - 0.1
    else:
        parts = iterates(method.build(), jnp.asarray(START[1:]), loss_fn=real_loss)
        assert_close(np.hstack([points.real, points.imag]), parts)


@pytest.mark.heavy
def test_a_tree_of_every_dtype(method):
    dtypes = ("bfloat16", "float16", "float32", "float64", "complex64")
    params = {dtype: jnp.ones(2, dtype) for dtype in dtypes}

    def loss(params, batch):
        return sum(jnp.sum(jnp.abs(p + 1).astype(float) ** 2) for p in params.values()) / 4

    points, _ = trajectory(method.build(), params, loss_fn=loss)
    chex.assert_trees_all_equal_dtypes(points, params)
    moved = 1 - float(points["float64"][-1, 0])
    for dtype in dtypes:
        assert_close(points[dtype][-1].astype(complex), points["float64"][-1], min(0.1, moved / 5))


@pytest.mark.heavy
def test_float16_norms_do_not_overflow(method):
    tx = method.build()

    def first_update(dtype):
        params, gradient = jnp.zeros(1000, dtype), jnp.full(1000, 2000, dtype)
        update, state = jax.jit(tx.update)(gradient, tx.init(params), params)
        chex.assert_tree_all_finite(state)
        return np.asarray(update, float)

    narrow, wide = first_update(jnp.float16), first_update(jnp.float32)
    probe = -2 * 2**-10 / 1000**0.5
    assert np.all(narrow < 0)
    np.testing.assert_allclose(narrow, probe if starts_with_a_probe(method) else wide, rtol=0.03)


def test_zero_gradients_leave_everything_in_place(method):
    with jax.debug_nans(True):
        points, states = trajectory(method.build(), loss_fn=lambda p, b: 0 * loss_fn(p, b))
    assert_close(to_vector(points), np.tile(START, (len(INDICES), 1)), 0)
    chex.assert_tree_all_finite(states)


def test_one_compilation_with_donation_and_strict_promotion(method):
    traces = []
    # Optax's own Adam raises a float to an integer power, which strict promotion refuses.
    promotion = "standard" if method.reference is references.mars else "strict"
    with enable_x64(False), jax.numpy_dtype_promotion(promotion):
        tx, params = method.build(), to_params(START, jnp.float32)
        plain_step = make_step(tx)

        def step(*arguments):
            traces.append(None)
            return plain_step(*arguments)

        state = tx.init(params)
        first_types = types(state)
        actual, _, state = stepwise(jax.jit(step, donate_argnums=(0, 1)), params, state)
    assert params["w"].is_deleted()
    assert len(traces) == 1
    assert types(state) == first_types
    assert_close(actual, expected(method), 1e-3 * method.magnification)


def test_the_state_is_strongly_typed_and_aliases_nothing(method):
    tx, params, gradient = method.build(), jnp.asarray(1.0), jnp.asarray(2.0)
    start = tx.init(params)
    _, state = tx.update(gradient, start, params)
    assert types(state) == types(start)
    for each in (start, state):
        assert not any(leaf.weak_type for leaf in jax.tree.leaves(each))
        buffers = [
            leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves((each, params, gradient))
        ]
        assert len(set(buffers)) == len(buffers)


@pytest.mark.heavy
@pytest.mark.slow_after_first
def test_grad_through_updates_matches_finite_differences(method):
    tx, direction = method.build(), np.cos(np.arange(len(START)))

    def final_loss(shift):
        params = to_params(START + shift * direction)
        points, _ = scan_steps(
            make_step(tx), params, tx.init(params), take(DATA, INDICES[:8]), DATA
        )
        return jnp.sum(points["w"][-1])

    ends = [expected(method, INDICES[:8], x=START + h * direction)[-1, 1:] for h in (1e-5, -1e-5)]
    slope = (ends[0].sum() - ends[1].sum()) / 2e-5
    assert jax.jit(jax.grad(final_loss))(0.0) == pytest.approx(slope, rel=1e-5)
