"""Random params, in every wrapper and through every library, come back equal and step alike."""

import itertools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState

import optax_adaspider as oa

SMALL, LARGE = [(), (3,), (2, 5), (4, 1, 3)], [(8193,), (3, 2800)]
SHAPES = {"small": SMALL, "large": LARGE, "mixed": SMALL + LARGE}
METHODS = (oa.preconditioned_spider, oa.auto_spider, oa.adaspider)
WRAPPERS = ("chain", "partition", "inject_hyperparams", "TrainState", "nnx.Optimizer")


def random_params(generator, shapes):
    """The keys are in descending order, the opposite of JAX's."""
    chosen = [shapes[0], shapes[-1], shapes[generator.integers(len(shapes))]]
    first, second, third = (
        jnp.asarray(generator.normal(size=chosen[index]), "float32")
        for index in generator.permutation(3)
    )
    return {"z": first, "m": {"y": second, "b": third}, "a": first + 1}


def wrapped(wrapper, method):
    if wrapper == "chain":
        return optax.chain(method(64, 4), optax.clip(1.0), optax.trace(0.5))
    if wrapper == "partition":
        later = {"slow": optax.trace(0.5), "fast": optax.scale_by_rms(initial_scale=1.0)}
        labels = {"z": "slow", "m": "fast", "a": "slow"}
        return optax.chain(method(64, 4), optax.partition(later, labels))
    if wrapper == "inject_hyperparams":
        return optax.inject_hyperparams(method)(64, 4, refresh_every=5)
    return method(64, 4)


def gradient(params):
    return jax.tree.map(jnp.sin, params)


class Model(nnx.Module):
    def __init__(self, params):
        self.weights = nnx.data(jax.tree.map(nnx.Param, params))


def start_and_step(wrapper, tx, params):
    """What a user would save, and a function that advances it."""
    if wrapper == "TrainState":
        start = TrainState.create(apply_fn=None, params=params, tx=tx)
        return start, lambda state: state.apply_gradients(grads=gradient(state.params))
    if wrapper == "nnx.Optimizer":
        model = Model(params)
        graph, start = nnx.split({"model": model, "opt": nnx.Optimizer(model, tx, wrt=nnx.Param)})

        def nnx_step(state):
            both = nnx.merge(graph, state, copy=True)
            both["opt"].update(both["model"], gradient(nnx.state(both["model"])))
            return nnx.state(both)

        return start, nnx_step

    def step(state):
        updates, new = tx.update(gradient(state["params"]), state["opt"], state["params"])
        return {"params": optax.apply_updates(state["params"], updates), "opt": new}

    return {"params": params, "opt": tx.init(params)}, step


def restorations(state, like, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, state)
        checkpointer.wait_until_finished()
        yield checkpointer.restore(folder, like)
        yield oa.upgrade_state(checkpointer.restore(folder), jax.eval_shape(lambda: like))
    is_nnx = isinstance(state, nnx.State)
    content = serialization.to_bytes(nnx.to_pure_dict(state) if is_nnx else state)
    yield oa.upgrade_state(serialization.msgpack_restore(content), like)
    if not is_nnx:
        yield serialization.from_bytes(like, content)
    if isinstance(state, TrainState):  # Its `tx` holds closures, which pickle refuses.
        fields = pickle.loads(pickle.dumps(dict(vars(state), tx=None)))
        yield like.replace(**dict(fields, tx=like.tx))
    else:
        yield oa.upgrade_state(pickle.loads(pickle.dumps(state)), like)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(("wrapper", "sizes"), list(itertools.product(WRAPPERS, SHAPES)))
def test_a_restored_state_is_equal_and_takes_the_same_next_step(wrapper, sizes, tmp_path):
    row, column = WRAPPERS.index(wrapper), list(SHAPES).index(sizes)
    params = random_params(np.random.default_rng([row, column]), SHAPES[sizes])
    tx = wrapped(wrapper, METHODS[(row + column) % len(METHODS)])
    like, step = start_and_step(wrapper, tx, params)
    step = jax.jit(step)
    state = step(step(step(like)))
    for restored in restorations(state, like, tmp_path / "saved"):
        chex.assert_trees_all_equal(restored, state)
        chex.assert_trees_all_equal(step(restored), step(state))
