"""The self-tuning rule's work follows the shapes of the leaves, not their number."""

import collections
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.loops import iterates, make_step, trajectory
from support.problem import BATCH, DATA, INDICES, START, N, assert_close, take, to_params

import optax_adaspider as oa
from optax_adaspider._core import packing

SELF_TUNING = [oa.auto_spider, oa.preconditioned_spider]
# Each leaf must still be moved in and out. These do no arithmetic.
MOVES = {"broadcast_in_dim", "concatenate", "reshape", "slice"}


@pytest.mark.heavy
@pytest.mark.parametrize("factory", SELF_TUNING)
def test_the_operations_do_not_grow_with_like_blocks(factory):
    def operations(blocks):
        params = [
            {"w": jnp.ones((24, 30)), "b": jnp.ones(30), "large": jnp.ones((90, 99))}
        ] * blocks
        tx = factory(N, BATCH)
        text = jax.jit(tx.update).lower(params, jax.eval_shape(tx.init, params), params).as_text()
        return collections.Counter(
            name for name in re.findall(r"stablehlo\.(\w+)", text) if name not in MOVES
        )

    few, many = operations(2), operations(40)
    # Recent versions of JAX pass a long constant as an argument.
    assert many.pop("constant") <= few.pop("constant")
    assert many == few


def test_small_leaves_of_unlike_shapes_share_their_factorisations():
    params, tx = [jnp.ones((33 + k, 64 - k)) for k in range(20)], oa.preconditioned_spider(N, BATCH)
    assert len(jax.tree.leaves(jax.eval_shape(tx.init, params)[1].metric.bases)) == 2


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_no_factorisation_is_batched_because_several_at_once_hang_a_cpu(transform):
    tx = oa.preconditioned_spider(N, BATCH)

    def first_update(params):
        return tx.update(params, tx.init(params), params)

    params = [jnp.ones((3, 40, 50))] * 4 + [jnp.ones((3, 200, 10))]
    text = jax.jit(transform(first_update)).lower(params).as_text()
    batch_axes = re.findall(r'lapack_.*num_batch_dims = "(\d)"', text)
    assert set(batch_axes) == {"0"}


@pytest.mark.slow
def test_padding_changes_no_iterate(monkeypatch):
    generator = np.random.default_rng(0)
    # The last two would share a stack, but only one is short enough for a basis.
    shapes = [(3, 5), (4, 6), (4, 1, 5), (5,), (6, 1), (7,)]
    start = [0.1 * generator.normal(size=shape) for shape in shapes]
    mixing = generator.normal(size=(sum(each.size for each in start), DATA[0].shape[1])) / 8

    def loss(params, batch):
        weights = jnp.concatenate([each.ravel() for each in params])
        return jnp.mean((batch[0] @ (weights @ mixing) - batch[1]) ** 2) + jnp.sum(weights**2)

    def run(longest, stacks):
        monkeypatch.setattr(packing, "_LONGEST_PADDED", longest)
        tx = oa.preconditioned_spider(N, BATCH, max_factor_size=6)
        assert len(tx.init(start)[1].metric.bases) == stacks
        points = trajectory(tx, start, loss_fn=loss)[0]
        return np.concatenate([np.ravel(each) for each in points])

    assert_close(run(128, stacks=3), run(0, stacks=6), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("as_one_vector, padded_to", [(False, 0), (False, 8), (True, 0)])
def test_packing_loses_nothing(as_one_vector, padded_to, monkeypatch):
    monkeypatch.setattr(packing, "LARGEST_FLATTENED", 4)
    monkeypatch.setattr(packing, "_LARGEST_STACKED", 8)
    generator = np.random.default_rng(0)
    shapes = [(), (1, 3), (2, 3), (0, 2), (3, 1, 3), (2, 3), (), (3, 1, 3), (4,)]
    tree = {
        dtype: [
            jnp.asarray(generator.normal(size=shape) * (1 + 2j if "complex" in dtype else 1), dtype)
            for shape in shapes
        ]
        for dtype in ("bfloat16", "float32", "float64", "complex64")
    }
    layout = packing.Packing(tree, as_one_vector, padded_to)
    packed = layout.pack(tree)
    assert len(packed) == (1 if as_one_vector else 1 + 4 * 3)
    chex.assert_trees_all_equal(
        jax.tree.map(lambda x, y: x.astype(y.dtype), layout.unpack(packed), tree), tree
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(packed, layout.zeros())


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("penalty", [None, oa.penalties.l1(0.05), oa.penalties.group_lasso(0.05)])
@pytest.mark.parametrize("limit", [None, 4], ids=["auto_spider", "eigenbasis"])
def test_the_iterates_do_not_depend_on_how_leaves_are_packed(limit, penalty, monkeypatch):
    def loss(params, batch):
        return jnp.mean(
            (batch[0] @ jnp.concatenate([params[0], params[2]]) + params[1][0] - batch[1]) ** 2
        )

    def run(flattened, stacked):
        monkeypatch.setattr(packing, "LARGEST_FLATTENED", flattened)
        monkeypatch.setattr(packing, "_LARGEST_STACKED", stacked)
        options = {"max_factor_size": limit} if limit else {}
        tx = SELF_TUNING[bool(limit)](N, BATCH, penalty=penalty, **options)
        return iterates(tx, [START[1:5], START[:1], START[5:]], loss_fn=loss)

    flat = run(100, 100)
    assert_close(run(1, 100), flat, 1e-9)
    assert_close(run(1, 0), flat, 1e-9)


@pytest.mark.heavy
def test_no_method_compiles_after_its_first_eager_steps(method, compilations):
    tx, params = method.build(), to_params(START)
    step, state = make_step(tx), tx.init(params)
    for rows in INDICES[:8]:
        params, state = step(params, state, take(DATA, rows), DATA)
    compilations.clear()
    for rows in INDICES[8:]:
        params, state = step(params, state, take(DATA, rows), DATA)
    assert not compilations
    assert_close(np.concatenate(jax.tree.leaves(params)), iterates(tx)[-1], 1e-9)


def test_an_eager_update_under_inject_hyperparams_compiles_once(compilations):
    tx, params = optax.inject_hyperparams(oa.preconditioned_spider)(N, BATCH), jnp.ones(3)
    state = tx.update(params, tx.init(params), params)[1]
    compilations.clear()
    tx.update(params, state, params)
    assert not compilations


def test_an_eager_update_sees_a_penalty_that_has_changed():
    lowest = np.zeros(())
    tx = oa.auto_spider(N, penalty=oa.penalties.projection(lambda x: jnp.maximum(x, lowest)))
    for value in (1.0, 2.0):
        lowest[()] = value
        assert tx.update(jnp.ones(()), tx.init(jnp.zeros(())), jnp.zeros(()))[0] == value
