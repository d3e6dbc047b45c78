"""The metric for many params, and the L-BFGS steps in it: step by step against NumPy."""

import functools

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from support import self_tuning_reference
from support.loops import drive, trajectory
from support.problem import N, Y, assert_close, draw_indices
from support.proximal_references import Separable

import optax_adaspider as oa
from optax_adaspider._core.leaf_roles import Layer, roles_of
from optax_adaspider.steps import constants


def compared(shapes, features, steps, *, limit, batch=4, penalties=(None,), start=0.01, **options):
    """The states of a robust regression on leaves of these shapes, whose iterates must match."""
    start, indices = np.full(features.shape[1], start), draw_indices(steps, batch)
    tolerance, is_full_batch = options.pop("tolerance", 1e-8), options.get("full_batch")

    def flat(leaves, axes=0):
        return jnp.concatenate([x.reshape(*x.shape[:axes], -1) for x in leaves], axis=-1)

    def loss(leaves, batch):
        x = flat(leaves)
        return jnp.mean(jnp.sqrt(1 + (batch[0] @ x - batch[1]) ** 2)) + 0.005 * x @ x

    def gradient(x, rows=slice(None)):
        errors = features[rows] @ x - Y[rows]
        return (errors / np.sqrt(1 + errors**2)) @ features[rows] / len(errors) + 0.01 * x

    tx = oa.preconditioned_spider(
        N, batch, max_factor_size=limit, penalty=penalties[0], full_batch=is_full_batch
    )
    params = [np.full(shape, start[0]) for shape in shapes]
    points, states = trajectory(tx, params, loss_fn=loss, data=(features, Y), indices=indices)
    options |= {"penalty": penalties[1]} if penalties[0] else {}
    reference = functools.partial(
        self_tuning_reference.preconditioned_spider,
        **{"n": N, "b": batch, "max_factor_size": limit, "shapes": shapes, **options},
    )
    expected = drive(reference, indices, gradient=gradient, x=start)
    assert_close(flat(points, 1), expected, tolerance)
    np.testing.assert_array_equal(flat(points, 1) == 0, expected == 0)
    return expected, states[1]


def columns(count, mean=0.0):
    generator = np.random.default_rng(0)
    return (generator.normal(size=(N, count)) + generator.normal(size=(N, 1)) + mean) / 3


@pytest.mark.slow
def test_kernels_long_axes_and_a_small_leaf():
    features = columns(41)
    features[:, 24:26] *= 30  # One outsized row of the second leaf.
    _, state = compared([(2, 3, 1, 4), (7, 2), (3,)], features, 30, limit=5, small=[2])
    assert state.metric.dense_block.elimination.shape[1:] == (3, 3)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(("shape", "axis"), [((7, 5), 1), ((5, 7), 0)])
def test_a_bias_along_either_axis_of_its_kernel(shape, axis):
    options = {"limit": 7, "layers": [(0, 1, axis)]}
    _, state = compared([shape, (5,)], columns(40, mean=2), 30, **options)
    assert np.any(state.metric.feature_means[0].means[-1])


@pytest.mark.heavy
@pytest.mark.parametrize("is_table", [False, True])
def test_a_long_vector_has_a_thin_basis_unless_it_is_a_table(is_table):
    features = np.eye(40)[np.arange(N) % 40] if is_table else columns(40)
    _, state = compared([(40,)], features, 40, limit=11)
    ((basis,),) = (own for own in state.metric.bases if own)
    assert basis.vectors.shape[2:] == (40, 3) and basis.is_used[-1] != is_table


ON_THE_KERNEL = np.r_[np.ones(30), 0]
PENALTIES = {
    "smooth": (None,),
    "l1": (oa.penalties.l1([0.02, 0]), Separable(strength=0.02 * ON_THE_KERNEL)),
    "box": (oa.penalties.box([0, None]), Separable(lower=np.where(ON_THE_KERNEL, 0, -np.inf))),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", PENALTIES)
def test_full_batch_steps_take_over_and_give_way(kind):
    options = {"layers": [(0, 1, None)], "full_batch": True, "penalties": PENALTIES[kind]}
    features = columns(31, mean=1) * np.logspace(0, 2, 31)[None]
    points, state = compared([(30,), (1,)], features, 70, limit=4, batch=16, **options)
    changes = np.diff(state.full_batch.progress.is_active.astype(int))
    assert 1 in changes and -1 in changes
    assert (points[-1] == 0).any() == (kind != "smooth")


def layers_of(params):
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(params)]
    return [
        (names[x.kernel], names[x.bias], x.has_outputs_first) for x in roles_of(params, 0).layers
    ]


def test_each_library_s_biases_are_paired_with_their_kernels():
    linen = nn.Sequential([nn.Dense(4), nn.Dense(4)]).init(jax.random.key(0), jnp.ones(4))
    assert roles_of(linen, 0).layers == [Layer(1, 0, False), Layer(3, 2, False)]
    model = nnx.state(nnx.Linear(4, 4, rngs=nnx.Rngs(0)))
    assert roles_of(model, 0).layers == [Layer(1, 0, False)]
    key = jax.random.key(0)
    assert layers_of(eqx.nn.Linear(4, 4, key=key)) == [(".weight", ".bias", True)]
    assert layers_of(eqx.nn.Conv2d(2, 4, 3, key=key)) == [(".weight", ".bias", True)]
    plain = {"w1": jnp.ones((4, 4)), "w2": jnp.ones((4, 4)), "b1": jnp.ones(4), "b2": jnp.ones(4)}
    assert layers_of(plain) == [("['w1']", "['b1']", False), ("['w2']", "['b2']", False)]
    assert layers_of([jnp.ones((9, 3)), jnp.ones((7, 3))]) == []


@pytest.mark.parametrize(("size", "pairs"), [(2000, 20), (4 * 10**6, 7), (10**8, 2)])
def test_the_pairs_keep_to_their_budget_and_an_own_loop_has_none(size, pairs):
    shape = jax.ShapeDtypeStruct((size,), "float32")

    def numbers(**options):
        init = oa.preconditioned_spider(N, **options).init
        return sum(x.size for x in jax.tree.leaves(jax.eval_shape(init, shape)))

    added = numbers(full_batch=True) - numbers()
    assert added // size == 2 * (pairs + 1)
    assert added < constants.PAIR_BUDGET or pairs == constants.FEWEST_PAIRS


@pytest.mark.heavy
def test_a_bias_with_no_effect_stays_where_it_is():
    def loss(layer, batch):
        hidden = batch[0] @ layer["kernel"] + layer["bias"][None]
        return jnp.mean((jnp.tanh(hidden - hidden.mean(0)[None]).mean(1) - batch[1]) ** 2)

    data = columns(6).astype("f"), Y.astype("f")
    start = {"kernel": columns(4)[:6].astype("f"), "bias": np.zeros(4, "f")}
    tx = oa.preconditioned_spider(N, 16, max_factor_size=8)
    points, _ = trajectory(tx, start, loss_fn=loss, data=data, indices=draw_indices(60, 16))
    assert abs(points["bias"]).max() < 0.01 < abs(points["kernel"][-1] - start["kernel"]).max()
