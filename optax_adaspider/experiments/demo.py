"""Races the methods on three problems made from tables that ship with scikit-learn."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.model_selection import train_test_split

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core.trees import Tree
from optax_adaspider.experiments import plots
from optax_adaspider.experiments.logistic import logistic_loss
from optax_adaspider.experiments.methods import METHODS, title
from optax_adaspider.experiments.network import EluNetwork, accuracy, make_loss

_RIVALS = ("sgd", "adam")
_WEIGHT_DECAY = 1e-2


@dataclasses.dataclass(frozen=True)
class _Race:
    heading: str
    loss_fn: Callable[..., jax.Array]
    start: Tree
    data: Tree
    args: tuple[Any, ...] = ()
    test_accuracy: Callable[[Tree], float] | None = None

    def _fit(self, method: str, options: dict[str, Any], **keywords: float) -> oa.MinimizeResult:
        # `Partial` lets the rate be traced, so that a sweep compiles once.
        factory = jax.tree_util.Partial(METHODS[method][1], **keywords)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return oa.minimize(
                self.loss_fn, self.start, self.data, args=self.args, method=factory, **options
            )

    def run(self, method: str, **options: Any) -> tuple[oa.MinimizeResult, str]:
        """A rival gets the power of ten that ends with a lower loss than its neighbours."""
        if method not in _RIVALS:
            return self._fit(method, options), "untuned"

        @functools.cache
        def fit_at(exponent: int) -> oa.MinimizeResult:
            return self._fit(method, options, learning_rate=10.0**exponent)

        def final_loss(exponent: int) -> float:
            result = fit_at(exponent)
            return math.inf if result.stop_reason == "non_finite" else result.loss

        best, centre = -3, None
        while best != centre:
            centre, best = best, min(best, best - 1, best + 1, key=final_loss)
        return fit_at(best), f"rate {10.0**best:g}"


def _tables() -> list[_Race]:
    cells, is_benign = load_breast_cancer(return_X_y=True)
    signs, start = 2.0 * is_benign - 1, np.zeros(cells.shape[1])
    scaled = (cells - cells.mean(axis=0)) / cells.std(axis=0)
    return [
        _Race("A standardised table", logistic_loss, start, (scaled, signs), ("l2", 0.1)),
        _Race("The same table, raw", logistic_loss, start, (cells, signs), ("l2", 0.1)),
    ]


def _network(seed: int) -> _Race:
    pixels, labels = load_digits(return_X_y=True)
    train_pixels, test_pixels, train_labels, test_labels = train_test_split(
        pixels / 16, labels, test_size=0.2, random_state=0, stratify=labels
    )
    model = EluNetwork(widths=(32, 10))
    cross_entropy = make_loss(model)

    def loss_fn(params: Tree, batch: Tree) -> jax.Array:
        penalty = _WEIGHT_DECAY / 2 * optax.tree.norm(params, squared=True)
        return cross_entropy(params, batch) + penalty

    start = optax.tree.cast(model.init(jax.random.key(seed), train_pixels[:1]), float)
    score = functools.partial(accuracy, model, data=(test_pixels, test_labels))
    return _Race(
        "A Flax network on digits", loss_fn, start, (train_pixels, train_labels), (), score
    )


def run_demo(folder: Path, *, max_passes: float = 100.0, seed: int = 0) -> None:
    figure, panels = plots.new_figure(3)
    options = {"max_passes": max_passes, "key": seed, "tol": 1e-8, "progress": False}
    with enable_x64(True):
        for race, axes in zip([*_tables(), _network(seed)], panels, strict=True):
            print(race.heading)
            for method in (*_RIVALS, "adaspider", "preconditioned_spider"):
                result, setting = race.run(method, **options)
                line = f"{title(method)}, {setting}".ljust(32) + f"loss: {result.loss:.6f}"
                line += f"  gradient norm: {result.gradient_norm:.1e}  passes: {result.passes:3.0f}"
                if race.test_accuracy is not None:
                    line += f"  test accuracy: {race.test_accuracy(result.params):.1f} %"
                print(f"  {line}", flush=True)
                label = f"{title(method)}, {'best rate' if method in _RIVALS else setting}"
                history = result.history
                plots.draw(
                    axes, plots.Curve(method, label, history.passes, history.gradient_norm[None])
                )
            axes.set(title=race.heading, xlabel="passes", ylabel="gradient norm")
    plots.save(figure, folder / "demo.png")
    print(f"plot: {folder / 'demo.png'}")
