"""Small classifiers of Fashion-MNIST."""

import dataclasses
import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adaspider.experiments.datasets import load_images

SAMPLES, WEIGHT_DECAY = 10_000, 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    model: nn.Module
    train: tuple
    test: tuple
    batch_size: int = 64

    def start(self, seed):
        return self.model.init(jax.random.key(seed), self.train[0][:1])

    def loss(self, params, batch, key=None):
        """With a key, dropout is on."""
        outputs = self.model.apply(params, batch[0], rngs=None if key is None else {"dropout": key})
        errors = optax.softmax_cross_entropy_with_integer_labels(outputs, batch[1])
        return jnp.mean(errors) + WEIGHT_DECAY / 2 * optax.tree.norm(params, squared=True)

    def test_score(self, params):
        """The accuracy in per cent."""
        return 100 * float(
            np.mean(self.model.apply(params, self.test[0]).argmax(1) == self.test[1])
        )


def perceptron(activation, widths):
    layers = [each for width in widths for each in (nn.Dense(width), activation)]
    return nn.Sequential(layers[:-1])


class Convolutional(nn.Module):
    @nn.compact
    def __call__(self, pixels):
        x = pixels.reshape(-1, 28, 28, 1)
        for channels in (8, 16):
            x = nn.gelu(nn.Conv(channels, (3, 3), strides=2)(x))
        return nn.Dense(10)(x.reshape(len(x), -1))


class Transformer(nn.Module):
    """One block over 7 strips of an image, with dropout 0.1."""

    @nn.compact
    def __call__(self, pixels):
        dropout = functools.partial(nn.Dropout, 0.1, deterministic=not self.has_rng("dropout"))
        x = nn.Dense(32)(pixels.reshape(-1, 7, 112)) + nn.Embed(7, 32)(jnp.arange(7))
        x += dropout()(nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x)))
        x += dropout()(nn.Dense(32)(nn.gelu(nn.Dense(64)(nn.LayerNorm()(x)))))
        return nn.Dense(10)(nn.LayerNorm()(x).mean(axis=1))


def fashion(model):
    train, test = (
        (each.features[:SAMPLES] / np.float32(255), each.labels[:SAMPLES])
        for each in load_images("fashion-mnist")
    )
    return Network(model, train, test)


CLASSIFIERS = {
    "ELU 784-64-64-10": lambda: fashion(perceptron(nn.elu, (64, 64, 10))),
    "ReLU 784-64-64-10": lambda: fashion(perceptron(nn.relu, (64, 64, 10))),
    "convolutional": lambda: fashion(Convolutional()),
    "transformer": lambda: fashion(Transformer()),
}
