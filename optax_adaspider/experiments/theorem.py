"""Oracle calls to reach ‖∇f‖ ≤ ε on a synthetic non-convex sum, beside the bound n + √n/ε²."""

import math
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core.progress import progress_bar
from optax_adaspider._core.trees import Tree
from optax_adaspider.experiments import plots
from optax_adaspider.experiments.defaults import THEOREM_EPSILONS, THEOREM_SIZES
from optax_adaspider.experiments.methods import run_method, title
from optax_adaspider.experiments.store import Record, stored_run, write_table

DIMENSION = 32
# Each rival gets its best rate for every n and ε.
_RATES: dict[str, list[Record]] = {
    "adaspider": [{}],
    "gradient_descent": [{"learning_rate": rate} for rate in (1.0, 3.0, 10.0)],
    "sgd": [{"learning_rate": rate} for rate in (1e-4, 1e-3, 1e-2, 1e-1)],
}


def robust_loss(weights: jax.Array, batch: Tree) -> jax.Array:
    """Mean log(1 + r²)/2 of the residuals r. For unit rows each term is 1-smooth."""
    features, targets = batch
    return jnp.mean(jnp.log1p((features @ weights - targets) ** 2)) / 2


def make_sum(samples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit rows whose columns shrink as 1/j, so that there is curvature at many scales."""
    generator = np.random.default_rng([seed, samples])
    features = generator.normal(size=(samples, DIMENSION)) / np.arange(1, DIMENSION + 1)
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    return features, features.sum(axis=1) + 0.5 * generator.normal(size=samples)


def _run(
    samples: int, method: str, keywords: Record, seed: int, budget: Record, folder: Path
) -> Record:
    def compute() -> Record:
        is_exact = method == "gradient_descent"
        return run_method(
            method,
            keywords,
            robust_loss,
            jnp.zeros(DIMENSION),
            make_sum(samples, seed),
            # One reshuffled batch of n rows is the whole sum.
            batch_size=samples if is_exact else 1,
            reshuffle=is_exact,
            key=seed,
            progress=False,
            **budget,
        )

    settings = {"study": "theorem", "method": method, "keywords": keywords, "samples": samples}
    with enable_x64(True):
        return stored_run(folder, {**settings, "seed": seed, **budget}, compute)


def oracle_calls(run: Record, samples: int, epsilon: float) -> float:
    """The work up to the first measurement at or below ε; infinite if there is none."""
    pairs = zip(run["passes"], run["gradient_norm"], strict=True)
    return next((passes * samples for passes, norm in pairs if norm <= epsilon), math.inf)


def bound(samples: int, epsilon: float) -> float:
    return samples + math.sqrt(samples) / epsilon**2


def run_theorem_check(
    folder: Path,
    *,
    sizes: Sequence[int] = THEOREM_SIZES,
    epsilons: Sequence[float] = THEOREM_EPSILONS,
    seeds: int = 3,
    max_calls: float = 2e7,
) -> list[Record]:
    """Writes `theorem.csv` and `theorem.png`, and returns the table's rows."""
    sizes, epsilons = sorted(sizes), sorted(epsilons, reverse=True)
    fixed_size, fixed_epsilon = sizes[len(sizes) // 2], epsilons[len(epsilons) // 2]
    calls: dict[tuple[str, int, float], np.ndarray] = {}
    with progress_bar(len(sizes) * len(_RATES), None, unit="sweeps") as bar:
        for samples in sizes:
            targets = epsilons if samples == fixed_size else [fixed_epsilon]
            budget = {"tol": min(targets), "max_passes": min(max_calls / samples, 5000.0)}
            for method, candidates in _RATES.items():
                sweep = [
                    [_run(samples, method, keywords, seed, budget, folder) for seed in range(seeds)]
                    for keywords in candidates
                ]
                for epsilon in targets:
                    work = [[oracle_calls(run, samples, epsilon) for run in runs] for runs in sweep]
                    calls[method, samples, epsilon] = np.array(min(work, key=np.mean))
                bar.update()

    figure, panels = plots.new_figure(2)
    by_size = [(samples, fixed_epsilon) for samples in sizes]
    by_epsilon = [(fixed_size, epsilon) for epsilon in epsilons]
    for axes, cases, positions in zip(
        panels, (by_size, by_epsilon), (sizes, epsilons), strict=True
    ):
        axes.plot(positions, [bound(*case) for case in cases], "k--", label="n + √n/ε²")
        for method in _RATES:
            values = np.array([calls[(method, *case)] for case in cases]).T
            curve = plots.Curve(method, title(method), np.array(positions), values)
            plots.draw(axes, curve, markevery=1)
        axes.set(xscale="log", ylabel="oracle calls to reach ε")
    panels[0].set(xlabel="n", title=f"ε = {fixed_epsilon:g}")
    panels[1].set(xlabel="ε", title=f"n = {fixed_size}")
    panels[1].invert_xaxis()
    plots.save(figure, folder / "theorem.png")
    rows = [
        {"method": m, "n": n, "epsilon": e, "oracle_calls": work.mean(), "bound": bound(n, e)}
        for (m, n, e), work in calls.items()
    ]
    write_table(folder / "theorem.csv", rows)
    return rows
