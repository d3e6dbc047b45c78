"""The paper's logistic study (§5.1): rivals are tuned on one data set and carried to the rest."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optax_adaspider._core.progress import progress_bar
from optax_adaspider.experiments import plots
from optax_adaspider.experiments.datasets import Dataset, check_distinct_names
from optax_adaspider.experiments.defaults import LOGISTIC_METHODS, UNTUNED
from optax_adaspider.experiments.logistic import (
    Protocol,
    final_norm,
    geometric_mean,
    norms_at,
    solve,
)
from optax_adaspider.experiments.methods import title, warn_if_worse
from optax_adaspider.experiments.store import Record, write_table

RATES = tuple(10.0**exponent for exponent in range(-3, 4))
# The paper states no ε for this study; this is the one of its network table.
SPIDER_EPSILON = 0.01
# Below this, float64 rounding decides the norm, and would decide the tuning.
_ROUNDING_FLOOR = 1e-14


def candidates(method: str) -> list[Record]:
    if method in (*UNTUNED, "preconditioned_spider"):
        return [{}]
    if method == "spider":  # The rate is SPIDER's largest step size, 1/(2L).
        return [{"epsilon": SPIDER_EPSILON, "smoothness": 0.5 / rate} for rate in RATES]
    return [{"learning_rate": rate} for rate in RATES]


def tune(dataset: Dataset, protocol: Protocol, method: str, seeds: int, folder: Path) -> Record:
    """The setting with the lowest final norm over the seeds; among equals, the fastest."""

    def score(keywords: Record) -> tuple[float, float]:
        runs = [solve(dataset, protocol, method, keywords, seed, folder) for seed in range(seeds)]
        norms = [max(final_norm(run), _ROUNDING_FLOOR) for run in runs]
        grid = np.linspace(1, protocol.max_passes)
        return geometric_mean(norms), geometric_mean([*np.ravel([norms_at(r, grid) for r in runs])])

    return min(candidates(method), key=score)


def describe(keywords: Record) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in keywords.items()) or "untuned"


def run_logistic_study(
    datasets: Sequence[Dataset],
    folder: Path,
    *,
    protocol: Protocol | None = None,
    methods: Sequence[str] = LOGISTIC_METHODS,
    seeds: int = 5,
    tune_on: Dataset | None = None,
) -> list[Record]:
    """Writes `summary.csv`, `curves.csv` and a plot per data set; returns the summary's rows."""
    protocol = protocol or Protocol()
    check_distinct_names(datasets)
    settings, summary = {}, []
    points: list[Record] = []
    curves: dict[str, list[plots.Curve]] = {dataset.name: [] for dataset in datasets}
    with progress_bar(len(methods), None, unit="methods", description="tuning") as bar:
        for method in methods:
            settings[method] = tune(tune_on or datasets[0], protocol, method, seeds, folder)
            bar.update()

    grid = np.linspace(1, protocol.max_passes, 60)
    with progress_bar(len(datasets) * len(methods) * seeds, None, unit="runs") as bar:
        for dataset in datasets:
            for method, keywords in settings.items():
                runs = []
                for seed in range(seeds):
                    runs.append(solve(dataset, protocol, method, keywords, seed, folder))
                    bar.update()
                warn_if_worse(runs, method, dataset.name)
                names = {"dataset": dataset.name, "method": method}
                summary.append(
                    {
                        **names,
                        "setting": describe(keywords),
                        "final_gradient_norm": geometric_mean([final_norm(run) for run in runs]),
                        "non_finite_runs": sum(run["stop_reason"] == "non_finite" for run in runs),
                    }
                )
                points += itertools.chain.from_iterable(
                    _points({**names, "seed": seed}, run) for seed, run in enumerate(runs)
                )
                norms = np.array([norms_at(run, grid) for run in runs])
                curves[dataset.name].append(plots.Curve(method, title(method), grid, norms))
    write_table(folder / "summary.csv", summary)
    write_table(folder / "curves.csv", points)
    for name, each in curves.items():
        plots.save_curves(folder / f"{name}.png", name, each)
    return summary


def _points(names: Record, run: Record) -> list[Record]:
    columns = ("passes", "loss", "gradient_norm")
    rows = zip(*(run[column] for column in columns), strict=True)
    return [names | dict(zip(columns, row, strict=True)) for row in rows]
