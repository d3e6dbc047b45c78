"""The paper's fully connected ELU network, its loss and its accuracy."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core.trees import Tree
from optax_adaspider.initializers import c_init_uniform


class EluNetwork(nn.Module):
    """Dense layers with ELU between them. With no `c_init`, Flax's default initialiser."""

    widths: tuple[int, ...] = (512, 512, 10)
    c_init: float | None = None

    @nn.compact
    def __call__(self, inputs: jax.Array) -> jax.Array:
        initializer = nn.linear.default_kernel_init
        if self.c_init is not None:
            initializer = c_init_uniform(self.c_init)
        for width in self.widths[:-1]:
            inputs = nn.elu(nn.Dense(width, kernel_init=initializer)(inputs))
        return nn.Dense(self.widths[-1], kernel_init=initializer)(inputs)


def make_loss(model: nn.Module, scale: float = 1.0) -> Callable[[Tree, Tree], jax.Array]:
    """The mean cross-entropy of `(inputs, labels)`, times `scale`."""

    def loss_fn(params: Tree, batch: Tree) -> jax.Array:
        inputs, labels = batch
        logits = jnp.asarray(model.apply(params, inputs))
        return scale * optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    return loss_fn


def accuracy(model: nn.Module, params: Tree, data: Tree) -> float:
    """The share of right predictions, in per cent."""
    inputs, labels = data
    predictions = jnp.argmax(jnp.asarray(model.apply(params, inputs)), axis=-1)
    return 100 * int(jnp.sum(predictions == labels)) / len(labels)
