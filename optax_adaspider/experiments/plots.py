"""Plots, drawn without pyplot so that they need no display and change no global state."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from optax_adaspider.experiments.store import write_atomically

_COLOURS = {
    "adaspider": "tab:red",
    "auto_spider": "black",
    "spider": "tab:orange",
    "spiderboost": "tab:olive",
    "svrg": "tab:blue",
    "adasvrg": "tab:cyan",
    "katyusha_xw": "tab:green",
    "sgd": "tab:gray",
    "adagrad": "tab:purple",
    "gradient_descent": "tab:brown",
}


class Curve(NamedTuple):
    """`values` has one row per seed."""

    method: str
    label: str
    positions: np.ndarray
    values: np.ndarray


def new_figure(panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * panels + 1.6, 3.8), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def draw(axes: Any, curve: Curve, *, log: bool = True, **style: Any) -> None:
    """The mean over the seeds and a band of one standard deviation, on the scale of the axis."""
    values = np.where(np.isfinite(curve.values), curve.values, np.nan)
    values = np.log(np.maximum(values, np.finfo(float).tiny)) if log else values
    mean, deviation = values.mean(axis=0), values.std(axis=0)
    lines = np.array([mean - deviation, mean, mean + deviation])
    low, middle, high = np.exp(lines) if log else lines
    colour = _COLOURS.get(curve.method, matplotlib.rcParams["lines.color"])
    width = 2.2 if curve.method in ("adaspider", "auto_spider") else 1.3
    axes.plot(curve.positions, middle, color=colour, label=curve.label, linewidth=width, **style)
    axes.fill_between(curve.positions, low, high, color=colour, alpha=0.18, linewidth=0)
    axes.set_yscale("log" if log else "linear")
    axes.grid(True, alpha=0.25)


def save(figure: Figure, path: Path) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.title.set_parse_math(False)  # A file's name may hold dollar signs.
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if len(entries) > 1:
        figure.legend(
            list(entries.values()), list(entries), loc="outside right center", frameon=False
        )
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    write_atomically(path, image.getvalue())


def save_curves(path: Path, heading: str, curves: Sequence[Curve]) -> None:
    """Gradient norm against passes."""
    figure, (axes,) = new_figure(1)
    for curve in curves:
        draw(axes, curve)
    # A diverging rival must not flatten the others.
    start = max(float(curve.values[0, 0]) for curve in curves)
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, 1e-18 * start), min(top, 100 * start) or None)
    axes.set(title=heading, xlabel="passes", ylabel="gradient norm")
    save(figure, path)
