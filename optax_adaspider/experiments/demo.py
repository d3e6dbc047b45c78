"""Trains a small Flax network on scikit-learn's digits, which need no download."""

from pathlib import Path

import jax
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import optax_adaspider as oa
from optax_adaspider.experiments import plots
from optax_adaspider.experiments.network import EluNetwork, accuracy, make_loss


def run_demo(folder: Path, *, max_passes: float = 100.0, seed: int = 0) -> None:
    pixels, labels = load_digits(return_X_y=True)
    train_pixels, test_pixels, train_labels, test_labels = train_test_split(
        (pixels / 16).astype(np.float32), labels, test_size=0.2, random_state=0, stratify=labels
    )
    model = EluNetwork(widths=(64, 10))
    result = oa.minimize(
        make_loss(model),
        model.init(jax.random.key(seed), train_pixels[:1]),
        (train_pixels, train_labels),
        method=oa.adaspider,
        max_passes=max_passes,
        key=seed,
    )
    print(f"AdaSpider on {len(train_labels)} digits, {result.passes:.0f} passes, no learning rate")
    print(f"test accuracy: {accuracy(model, result.params, (test_pixels, test_labels)):.1f} %")
    print(f"gradient norm: {result.gradient_norm:.2e}")

    history = result.history
    figure, panels = plots.new_figure(2)
    for axes, name in zip(panels, ("loss", "gradient_norm"), strict=True):
        plots.draw(axes, plots.Curve("adaspider", "AdaSpider", history.passes, history[name][None]))
        axes.set(title="AdaSpider on digits", xlabel="passes", ylabel=name.replace("_", " "))
    plots.save(figure, folder / "demo.png")
    print(f"plot: {folder / 'demo.png'}")
