"""Whether `fit` can tell a large model with no minimum from one that barely has a minimum.

    python -m benchmarks.large.no_minimum

Each model has 300 or 1100 group effects with a ridge term, and 12 columns with none. Two of those
are an intercept and a treatment. If the control arm has no event, they run off together. Each fit
is started from zero, and once more from its own end.
"""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import optax_adaspider as oa
from optax_adaspider.experiments.commands import print_table

ROWS, COVARIATES = 8000, 10
GROUPS = 300, 1100  # Up to 512 params share one dense basis.
SEEDS = range(200, 400)  # The test was designed on lower ones.
FAMILIES = {
    "logistic": lambda scores, y: jnp.logaddexp(0, scores) - y * scores,
    "Poisson": lambda scores, y: jnp.exp(scores) - y * scores,
    "probit": lambda scores, y: -jax.scipy.special.log_ndtr((2 * y - 1) * scores),
}


def loss_fn(params, batch, family):
    scores = params["effects"][batch[0]] + batch[1] @ params["w"]
    return jnp.mean(FAMILIES[family](scores, batch[2])) + 2 * jnp.sum(params["effects"] ** 2) / ROWS


def outcome(seed, size):
    generator, rows = np.random.default_rng(seed), np.arange(ROWS)
    family, dtype = list(FAMILIES)[seed % 3], (np.float32, np.float64)[seed // 3 % 2]
    controls = generator.choice([1, 2, 5, 30, 300, 3000])
    events = generator.choice([0, 0, 1, 3]) if controls > 3 else 0
    groups, columns = (
        generator.integers(size, size=ROWS),
        generator.normal(size=(ROWS, COVARIATES)),
    )
    scores = generator.normal(0, 0.5, size)[groups] + generator.normal(0, 0.7)
    scores += columns @ generator.normal(0, 0.2, COVARIATES)
    is_count = family == "Poisson"
    y = generator.poisson(np.exp(scores)) if is_count else generator.logistic(size=ROWS) < scores
    y = np.where(rows < controls, rows < events, y)

    form = generator.choice(["standardised", "raw", "mixed"])
    if form == "raw":
        centres = np.r_[300, 30, generator.normal(0, 3, COVARIATES - 2)]
        columns = (columns + centres) * 10 ** generator.uniform(-2, 2, COVARIATES)
    design = np.c_[np.ones(ROWS), rows >= controls, columns]
    width = design.shape[1]
    if form == "mixed":
        design = design @ generator.normal(size=(width, width))
        design *= 10 ** generator.uniform(-1, 1, width)
    elif form == "standardised" and size == GROUPS[0]:
        design[:, 1] = rows < controls  # Then this one param runs off.

    start = {"effects": np.zeros(size, dtype), "w": np.zeros(width, dtype)}
    data = groups, dtype(design), dtype(y)
    result = oa.fit(loss_fn, start, data, args=(family,))
    again = oa.fit(loss_fn, result.params, data, args=(family,))
    arm = "1 or 3 events" if events else f"no event in {'1 or 2' if controls < 3 else '5 or more'}"
    says = "runs off" if "runs off" in result.message else "neither"
    columns = "standardised" if form == "standardised" else "raw or mixed"
    return arm, columns, "converged" if result.converged else says, again.converged


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    outcomes = [outcome(seed, size) for size in GROUPS for seed in SEEDS]
    counts = collections.Counter(each[:3] for each in outcomes)
    counts += collections.Counter((*each[:2], "again") for each in outcomes if each[3])
    print_table(
        [
            {"control arm": arm, "columns": columns}
            | {says: counts[arm, columns, says] for says in ("converged", "runs off", "neither")}
            | {"converged from its end": counts[arm, columns, "again"]}
            for arm, columns in sorted({key[:2] for key in counts})
        ]
    )


if __name__ == "__main__":
    main()
