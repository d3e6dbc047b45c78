"""Plots, drawn without pyplot so that they need no display and change no global state."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from optax_adaspider.experiments.store import write_atomically

_OURS = ("adaspider", "auto_spider", "preconditioned_spider")
# Colour, dashes and marker: each line can be told apart in grey too.
_STYLES = {
    "adaspider": ("tab:red", "-", "o"),
    "auto_spider": ("black", "-", "s"),
    "preconditioned_spider": ("navy", "-", "D"),
    "spider": ("tab:orange", "--", "^"),
    "spiderboost": ("tab:olive", "-.", "v"),
    "svrg": ("tab:blue", ":", "<"),
    "adasvrg": ("tab:cyan", "--", ">"),
    "katyusha_xw": ("tab:green", "-.", "P"),
    "sgd": ("tab:gray", ":", "x"),
    "adagrad": ("tab:purple", "--", "+"),
    "adam": ("darkgoldenrod", "-.", "*"),
    "gradient_descent": ("tab:brown", "-.", "h"),
}
_SPARE_STYLES = [style for method, style in _STYLES.items() if method not in _OURS]
_MARKERS_PER_LINE = 6
_SHARE_OF_THE_RACE = 0.7


class Curve(NamedTuple):
    """`values` has one row per seed."""

    method: str
    label: str
    positions: np.ndarray
    values: np.ndarray


def new_figure(panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * panels + 2, 3.8), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def draw(axes: Any, curve: Curve, *, log: bool = True, **style: Any) -> None:
    """The mean over the seeds and a band of one standard deviation, on the scale of the axis."""
    values = np.where(np.isfinite(curve.values), curve.values, np.nan)
    values = np.log(np.maximum(values, np.finfo(float).tiny)) if log else values
    mean, deviation = values.mean(axis=0), values.std(axis=0)
    lines = np.array([mean - deviation, mean, mean + deviation])
    low, middle, high = np.exp(lines) if log else lines
    drawn = len(axes.lines)
    colour, dashes, marker = _STYLES.get(curve.method, _SPARE_STYLES[drawn % len(_SPARE_STYLES)])
    # Staggered, so that the markers of lines that coincide stay apart.
    spacing = max(len(middle) // _MARKERS_PER_LINE, 1)
    style = {"marker": marker, "markevery": (3 * drawn % spacing, spacing), **style}
    style |= {"linestyle": dashes, "linewidth": 2.0 if curve.method in _OURS else 1.3}
    axes.plot(curve.positions, middle, color=colour, label=curve.label, markersize=5, **style)
    axes.fill_between(curve.positions, low, high, color=colour, alpha=0.18, linewidth=0)
    axes.set_yscale("log" if log else "linear")
    axes.grid(True, alpha=0.25)


def squeeze_beyond(axes: Any, shared: float, end: float) -> None:
    """Most of the axis goes to the part up to `shared`, which all the lines reach."""
    if shared >= _SHARE_OF_THE_RACE * end:
        return
    knots, places = (
        (-end, 0, shared, end),
        (-_SHARE_OF_THE_RACE * end / shared, 0, _SHARE_OF_THE_RACE, 1),
    )
    scale = (lambda x: np.interp(x, knots, places), lambda x: np.interp(x, places, knots))
    axes.set_xscale("function", functions=scale)
    axes.set(xlim=(0, end), xticks=np.round([*np.linspace(0, shared, 5), (shared + end) / 2, end]))
    axes.axvspan(shared, end, color="black", alpha=0.06, linewidth=0)
    axes.set_xlabel(f"{axes.get_xlabel()} (shaded: compressed)")


def save(figure: Figure, path: Path) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.title.set_parse_math(False)  # A file's name may hold dollar signs.
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if len(entries) > 1:
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside right center",
            frameon=False,
            handlelength=3.5,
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
