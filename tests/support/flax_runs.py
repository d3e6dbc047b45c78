"""Flax training runs, whose checkpoints earlier releases wrote to `released/*/flax`."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from flax.training.train_state import TrainState

import optax_adaspider as oa
from support.problem import BATCH, DATA, N, draw_indices, take

STOP, INDICES = 8, draw_indices(16)
# JAX remembers the dtype of a NumPy array that live compiled code holds, and other tests use
# `DATA` with x64 off.
OWN_DATA = jax.tree.map(np.copy, DATA)
METHODS = {
    "auto": oa.auto_spider(N, BATCH),
    "dense": oa.preconditioned_spider(N, BATCH),
    "eigenbasis": oa.preconditioned_spider(N, BATCH, max_factor_size=8),
}


def _waves(key, shape, dtype):
    """The same start under every version of JAX."""
    return jnp.asarray(np.sin(np.arange(np.prod(shape))).reshape(shape) / 3, dtype)


def nnx_start(name):
    options = {"kernel_init": _waves, "param_dtype": jnp.float64, "rngs": nnx.Rngs(0)}
    model = nnx.Sequential(nnx.Linear(8, 3, **options), jnp.tanh, nnx.Linear(3, 1, **options))
    return model, nnx.Optimizer(model, METHODS[name], wrt=nnx.Param)


def nnx_loss(model, batch):
    return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)


@nnx.jit
def nnx_step(model, optimizer, rows):
    value_and_grad = oa.value_and_grad_from_state(nnx_loss)
    data = jax.tree.map(jnp.asarray, OWN_DATA)
    _, grads = value_and_grad(model, take(data, rows), state=optimizer, data=data)
    optimizer.update(model, grads)


def table_start(name, is_partitioned):
    """The only leaf is too large for the flat vector of a packed state."""
    table = jnp.zeros((8, 1032), jnp.float32)
    params = {"table": nn.Partitioned(table, (None, "model")) if is_partitioned else table}
    return TrainState.create(apply_fn=None, params=params, tx=METHODS[name])


def table_loss(params, batch):
    return jnp.mean((batch[0] @ nn.unbox(params)["table"][:, 0] - batch[1]) ** 2)


@jax.jit
def table_step(state, rows):
    value_and_grad = oa.value_and_grad_from_state(table_loss)
    data = jax.tree.map(jnp.asarray, OWN_DATA)
    _, grads = value_and_grad(state.params, take(data, rows), state=state, data=data)
    return state.apply_gradients(grads=grads)
