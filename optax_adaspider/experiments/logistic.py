"""Regularised logistic regression, and stored runs on it."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core.trees import Tree
from optax_adaspider.experiments.datasets import Dataset
from optax_adaspider.experiments.methods import run_method
from optax_adaspider.experiments.store import Record, stored_run

Penalty: TypeAlias = Literal["nonconvex", "l2"]


def logistic_loss(weights: jax.Array, batch: Tree, penalty: Penalty, strength: float) -> jax.Array:
    """Mean log(1 + exp(−y·a·x)), plus λ·Σ x²/(1 + x²) or (λ/2)·‖x‖². Labels y are ±1."""
    features, labels = batch
    squares = weights**2
    terms = squares / (1 + squares) if penalty == "nonconvex" else squares / 2
    return jnp.mean(jax.nn.softplus(-labels * (features @ weights))) + strength * jnp.sum(terms)


@dataclasses.dataclass(frozen=True)
class Protocol:
    """What all runs of a comparison share. They start from zero, in float64."""

    penalty: Penalty = "nonconvex"
    strength: float = 0.1
    batch_size: int = 1
    max_passes: float = 30.0
    tol: float = 0.0


def solve(
    dataset: Dataset, protocol: Protocol, method: str, keywords: Record, seed: int, folder: Path
) -> Record:
    """The stored history of one run."""

    def compute() -> Record:
        return run_method(
            method,
            keywords,
            logistic_loss,
            jnp.zeros(dataset.features.shape[1]),
            (dataset.features, dataset.labels),
            args=(protocol.penalty, protocol.strength),
            batch_size=protocol.batch_size,
            max_passes=protocol.max_passes,
            tol=protocol.tol,
            key=seed,
            progress=False,
        )

    settings = {"study": "logistic", "data": dataset.fingerprint, "method": method, "seed": seed}
    settings |= {"keywords": keywords, **dataclasses.asdict(protocol)}
    with enable_x64(True):
        return stored_run(folder, settings, compute)


def norms_at(run: Record, passes: np.ndarray) -> np.ndarray:
    """The run's gradient norms, interpolated on a log scale; infinite after a divergence."""
    logs = np.log(np.maximum(run["gradient_norm"], np.finfo(float).tiny))
    after_end = math.inf if run["stop_reason"] == "non_finite" else None
    return np.exp(np.interp(passes, run["passes"], logs, right=after_end))


def final_norm(run: Record) -> float:
    return math.inf if run["stop_reason"] == "non_finite" else float(run["gradient_norm"][-1])


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(np.maximum(values, np.finfo(float).tiny)))))
