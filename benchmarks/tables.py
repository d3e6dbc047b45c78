"""Losses of linear models, and real tables that ship in packages."""

from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

LOSSES = {
    "logistic": lambda score, sign: jax.nn.softplus(-sign * score),
    "squares": lambda score, y: (score - y) ** 2 / 2,
    "poisson": lambda score, y: jnp.exp(score) - y * score,
    "softmax": optax.softmax_cross_entropy_with_integer_labels,
}


def packaged(package, path):
    """A table that ships in a package, read without importing that package."""
    return pd.read_csv(metadata.distribution(package).locate_file(f"{package}/{path}"))


def from_statsmodels(name):
    path = f"statsmodels/datasets/{name}/{name}.csv"
    return pd.read_csv(metadata.distribution("statsmodels").locate_file(path))


def design(frame, categories=()):
    """An intercept, the numbers as they are, and categories one-hot less one level."""
    frame = pd.get_dummies(pd.DataFrame(frame), columns=list(categories), drop_first=True)
    return np.column_stack([np.ones(len(frame)), frame.to_numpy(float)])


def signs(condition):
    return np.where(condition, 1.0, -1.0)
