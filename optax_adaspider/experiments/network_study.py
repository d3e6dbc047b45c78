"""The paper's network study (§5.2)."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optax_adaspider.experiments import plots
from optax_adaspider.experiments.datasets import Dataset
from optax_adaspider.experiments.defaults import NETWORK_METHODS
from optax_adaspider.experiments.methods import title, warn_if_worse
from optax_adaspider.experiments.network_training import train
from optax_adaspider.experiments.paper_table import TABLE, paper_training
from optax_adaspider.experiments.store import Record, write_table

_COLLAPSE_POINTS = 5.0
_STEP_FALL = 3.0


def find_events(run: Record, method: str) -> list[str]:
    """Collapses of the accuracy, sudden falls of AdaSpider's step, and divergence."""
    epochs, accuracy, steps = run["epochs"], run["test_accuracy"], run["step_size"]
    events, was_collapsed = [], False
    for index in range(2, len(epochs)):
        best = max(accuracy[:index])
        is_collapsed = accuracy[index] < best - _COLLAPSE_POINTS
        if is_collapsed and not was_collapsed:
            events.append(
                f"accuracy fell from {best:.1f} to {accuracy[index]:.1f} "
                f"in epoch {epochs[index]:.0f}"
            )
        was_collapsed = is_collapsed
        if method == "adaspider" and steps[index - 1] > _STEP_FALL * steps[index] > 0:
            fall = steps[index - 1] / steps[index]
            events.append(f"step fell {fall:.0f}-fold in epoch {epochs[index]:.0f}")
    if run["stop_reason"] == "non_finite":
        events.append(f"non-finite after epoch {epochs[-1]:.0f}")
    return events


def _value_at(run: Record, column: str, epochs: np.ndarray) -> np.ndarray:
    """NaN past the end of a run that diverged."""
    return np.interp(epochs, run["epochs"], run[column], right=np.nan)


def run_network_study(
    data: tuple[Dataset, Dataset],
    folder: Path,
    *,
    settings_of: str,
    methods: Sequence[str] = NETWORK_METHODS,
    epochs: int = 100,
    adaspider_epochs: int | None = None,
    seeds: int = 5,
    hidden: Sequence[int] = (512, 512),
    c_init: float | None = None,
    max_drift: float | None = None,
) -> list[Record]:
    """Writes `<name>.csv` and `<name>.png`, and returns the table's rows."""
    name, column = data[0].name, TABLE[settings_of]
    column = column._replace(c_init=c_init or column.c_init)
    published = dict(zip(NETWORK_METHODS, column.accuracies, strict=True))
    figure, (norm_axes, accuracy_axes) = plots.new_figure(2)
    rows = []
    for method in methods:
        length = max(epochs, adaspider_epochs or 0) if method == "adaspider" else epochs
        runs = []
        for seed in range(seeds):
            training = paper_training(column, method, len(data[0].labels), length, seed)
            keywords = training.keywords
            if method == "adaspider" and max_drift is not None:
                keywords = {**keywords, "max_drift": max_drift}
            training = dataclasses.replace(training, hidden=tuple(hidden), keywords=keywords)
            runs.append(train(training, data, folder))
        warn_if_worse(runs, method, name)
        grid = np.arange(length + 1)
        norms, accuracies = (
            np.array([_value_at(run, quantity, grid) for run in runs])
            for quantity in ("gradient_norm", "test_accuracy")
        )
        plots.draw(norm_axes, plots.Curve(method, title(method), grid, norms))
        curve = plots.Curve(method, title(method), grid[1:], accuracies[:, 1:])
        plots.draw(accuracy_axes, curve, log=False)
        events = [f"seed {i}: {e}" for i, run in enumerate(runs) for e in find_events(run, method)]
        rows += [
            {
                "dataset": name,
                "method": method,
                "epochs": epoch,
                "seeds": seeds,
                "passes": float(np.mean([_value_at(run, "passes", grid)[epoch] for run in runs])),
                "test_accuracy": float(accuracies[:, epoch].mean()),
                "gradient_norm": float(norms[:, epoch].mean()),
                "paper_at_100_epochs": published[method] if name == settings_of else "",
                "events": "; ".join(events),
            }
            for epoch in sorted({epochs, length})
        ]
    norm_axes.set(title=name, xlabel="epochs", ylabel="gradient norm")
    accuracy_axes.set(title=name, xlabel="epochs", ylabel="test accuracy (%)")
    if "adaspider" in methods and len(methods) > 1:
        for axes in (norm_axes, accuracy_axes):
            plots.squeeze_beyond(axes, epochs, adaspider_epochs or epochs)
    write_table(folder / f"{name}.csv", rows)
    plots.save(figure, folder / f"{name}.png")
    return rows
