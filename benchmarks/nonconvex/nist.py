"""NIST's 27 certified nonlinear regressions, from both starts, in float64 and with defaults.

    python -m benchmarks.nonconvex.nist FOLDER [--solvers fit least_squares]

FOLDER holds the `.dat` files of the NIST Statistical Reference Datasets. A run is solved if every
param has four correct digits.
"""

import argparse
import dataclasses
import functools
import re
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

from benchmarks.nonconvex import solvers
from optax_adaspider.experiments.commands import print_table


def _rational(b, x):
    half = len(b) // 2 + 1
    return jnp.polyval(b[:half][::-1], x) / (1 + x * jnp.polyval(b[half:][::-1], x))


def _enso(b, x):
    waves = ((b[1], b[2], 12), (b[4], b[5], b[3]), (b[7], b[8], b[6]))
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for c, s, t in waves)


def _gauss(b, x):
    peaks = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


# A model serves every file whose name begins with its key.
MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    name: str
    data: tuple
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def residuals(self, params, batch):
        model = next(model for key, model in MODELS.items() if self.name.startswith(key))
        return model(params, batch[0]) - batch[1]

    def loss_fn(self, params, batch):
        return jnp.mean(self.residuals(params, batch) ** 2)


def read(path):
    text = path.read_text()
    rows = np.array([line.split() for line in re.findall(r"^ +b\d+ = +(.+)", text, re.M)], float)
    table = np.loadtxt(path, skiprows=60)
    targets = np.log(table[:, 0]) if path.stem == "Nelson" else table[:, 0]
    return Regression(path.stem, (table[:, 1:].squeeze(), targets), rows.T[:2], *rows.T[2:])


def digits(found, certified):
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(-np.log10(np.abs(found / certified - 1).max()), posinf=16))


def outcome(problem, start, solver):
    began = time.perf_counter()
    params, is_claimed = solvers.SOLVERS[solver](problem, start)
    seconds = time.perf_counter() - began
    is_solved = digits(params, problem.certified) >= 4
    loss = functools.partial(problem.loss_fn, batch=problem.data)
    is_near = is_solved or solvers.distance_to_a_minimum(problem, params) <= solvers.NEAR
    is_relabelled = not is_solved and loss(params) <= (1 + 1e-9) * loss(problem.certified)
    return is_solved, is_claimed, is_claimed and not is_near, is_relabelled, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solvers", nargs="+", default=[*solvers.SOLVERS], choices=solvers.SOLVERS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    problems, table = [read(path) for path in sorted(options.folder.glob("*.dat"))], []
    for solver in options.solvers:
        runs = {
            f"{problem.name} {index + 1}": outcome(problem, start, solver)
            for problem in problems
            for index, start in enumerate(problem.starts)
        }
        solved, claimed, false, relabelled, seconds = np.array(list(runs.values())).T
        table.append(
            {
                "solver": solver,
                "solved": f"{solved.sum():.0f} of {len(runs)}",
                "and said so": f"{(solved * claimed).sum():.0f}",
                "false claims": f"{false.sum():.0f}",
                "same loss, other params": f"{relabelled.sum():.0f}",
                "seconds": f"{seconds.sum():.3g}",
                "missed": ", ".join(name for name, run in runs.items() if not run[0])[:90],
            }
        )
    print_table(table)


if __name__ == "__main__":
    main()
