"""Small networks with their data: smooth regressions, and classifiers of Fashion-MNIST."""

import dataclasses
import functools
from collections.abc import Callable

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
    is_regression: bool
    batch_size: int = 64

    def start(self, seed):
        return self.model.init(jax.random.key(seed), self.train[0][:1])

    def loss(self, params, batch, key=None):
        """With a key, dropout is on."""
        outputs = self.model.apply(params, batch[0], rngs=None if key is None else {"dropout": key})
        if self.is_regression:
            return jnp.mean((outputs[:, 0] - batch[1]) ** 2)
        errors = optax.softmax_cross_entropy_with_integer_labels(outputs, batch[1])
        return jnp.mean(errors) + WEIGHT_DECAY / 2 * optax.tree.norm(params, squared=True)

    def test_score(self, params):
        """The mean squared error, or the accuracy in per cent."""
        if self.is_regression:
            return float(self.loss(params, self.test))
        return 100 * float(
            np.mean(self.model.apply(params, self.test[0]).argmax(1) == self.test[1])
        )


def _perceptron(activation, widths):
    layers = [each for width in widths for each in (nn.Dense(width), activation)]
    return nn.Sequential(layers[:-1])


def regression(function: Callable, inputs, activation, widths):
    points = np.random.default_rng(0).uniform(-1, 1, (2 * SAMPLES, inputs)).astype("float32")
    values = function(*points.T).astype("float32")
    train, test = zip(np.split(points, 2), np.split(values, 2), strict=True)
    return Network(_perceptron(activation, (*widths, 1)), train, test, is_regression=True)


def waves(a, b, c, d):
    return np.sin(3 * a) * np.cos(2 * b) + c * d**2 + np.exp(-4 * (a - c) ** 2)


def ridges(a, b, c):
    return np.log(2 + a * b + np.sin(2 * c) / 2) + np.tanh(2 * (a + b * c))


def friedman(a, b, c, d, e):
    """Friedman's first function, on [−1, 1]⁵ and a tenth of its size."""
    return np.sin(np.pi * (a + 1) * (b + 1) / 4) + c**2 / 2 + d / 2 + e / 4


def ripple(a, b):
    return np.cos(7 * np.sqrt(a**2 + b**2 + 0.05)) / (1 + a**2) + a * b


def arm(a, b, c, d, e, f):
    """The reach of a planar arm with three joints and three lengths."""
    angles, lengths = np.cumsum([a, b, c], axis=0), 1 + np.array([d, e, f]) / 2
    return np.abs(np.sum(lengths * np.exp(1j * angles), axis=0))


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
    return Network(model, train, test, is_regression=False)


# The constants of `preconditioned_spider` were chosen on the first two of each, and on the first
# function with 20 hidden units.
REGRESSIONS = {
    "tanh 4-64-64-1": lambda: regression(waves, 4, nn.tanh, (64, 64)),
    "GELU 3-48-48-1": lambda: regression(ridges, 3, nn.gelu, (48, 48)),
    "SiLU 5-32-32-32-1": lambda: regression(friedman, 5, nn.silu, (32, 32, 32)),
    "tanh 2-24-24-1": lambda: regression(ripple, 2, nn.tanh, (24, 24)),
    "GELU 6-96-1": lambda: regression(arm, 6, nn.gelu, (96,)),
}
CLASSIFIERS = {
    "ELU 784-64-64-10": lambda: fashion(_perceptron(nn.elu, (64, 64, 10))),
    "ReLU 784-64-64-10": lambda: fashion(_perceptron(nn.relu, (64, 64, 10))),
    "convolutional": lambda: fashion(Convolutional()),
    "transformer": lambda: fashion(Transformer()),
}
