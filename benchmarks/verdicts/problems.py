"""Seeded fits in float32 that invite a false "converged", on both sides of every size threshold."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import optax_adaspider as oa

# Rows and params. The thresholds are n·d² = 2²⁴ and 2²⁷, and 256, 512 and 1024 params.
SIZES = [(2000, 8), (18_000, 28), (24_000, 28), (2000, 240), (2400, 240), (2500, 280)]
SIZES += [(3500, 480), (4000, 560), (5000, 1000), (5500, 1080)]
_OUTPUTS = 4


def loss_fn(params, batch, family, ridge):
    columns, ids, targets = batch
    scores = columns @ params["w"] + params["b"][None]
    scores += sum(table[own, None] for table, own in zip(params["tables"], ids, strict=True))
    if family == "squares":
        losses = (scores - targets) ** 2 / 2
    else:
        losses = jnp.exp(scores) if family == "poisson" else jnp.logaddexp(0, scores)
        losses -= targets * scores
    squares = sum(table @ table for table in params["tables"])
    return jnp.mean(losses.sum(1)) + ridge * squares / 2


@dataclasses.dataclass
class Fit:
    """`strength` is that of `penalty`, which acts on `w`. The ridge acts on the tables."""

    family: str
    columns: np.ndarray
    targets: np.ndarray
    ids: tuple = ()
    ridge: float = 0.0
    penalty: str | None = None
    strength: np.ndarray | None = None
    has_minimum: bool = True

    def __post_init__(self):
        self.columns, self.targets = np.float32(self.columns), np.float32(self.targets)

    def result(self):
        start = {
            "w": np.zeros((self.columns.shape[1], self.targets.shape[1]), np.float32),
            "b": np.zeros(self.targets.shape[1], np.float32),
            "tables": [np.zeros(own.max() + 1, np.float32) for own in self.ids],
        }
        penalty = None
        if self.penalty == "box":
            penalty = oa.penalties.box({"w": 0.0, "b": None, "tables": None})
        elif self.penalty:
            strength = np.broadcast_to(self.strength[:, None], start["w"].shape)
            penalty = getattr(oa.penalties, self.penalty)({"w": strength, "b": 0, "tables": 0})
        data, args = (self.columns, self.ids, self.targets), (self.family, float(self.ridge))
        return oa.fit(loss_fn, start, data, args=args, penalty=penalty)


def _family(generator):
    return str(generator.choice(["squares", "logistic", "poisson"]))


def _targets(generator, family, scores):
    scores = scores.reshape(len(scores), -1)
    if family == "squares":
        return (scores + generator.normal(size=scores.shape)) * 10 ** generator.uniform(-3, 4)
    if family == "poisson":
        return generator.poisson(np.exp(generator.uniform(0, 4) + scores))
    return generator.logistic(size=scores.shape) < scores


def _raw_columns(generator, rows, count, outputs=1):
    """Correlated columns with their own centres and units, and scores that depend on some."""
    plain = generator.normal(size=(rows, count))
    plain += 0.6 * np.roll(plain, 1, axis=1)
    weights = generator.normal(size=(count, outputs)) * (generator.random((count, 1)) < 0.5)
    columns = (plain + generator.normal(0, 3, count)) * 10 ** generator.uniform(-2, 2, count)
    return columns, plain @ weights / (2 * count) ** 0.5


def _with_polynomial(generator, rows, count):
    """A year and its square, or an age up to its cube, among `count` columns."""
    low, high, degree = [(2015, 2025, 2), (1990, 2025, 2), (18, 90, 3)][generator.integers(3)]
    values = generator.integers(low, high, rows).astype(float)
    others, scores = _raw_columns(generator, rows, count - degree)
    curve = generator.normal(0, 0.3) * ((values - values.mean()) / values.std()) ** 2
    return np.c_[values[:, None] ** np.arange(1, degree + 1), others], scores[:, 0] + curve


def _levels(generator, rows, count):
    return generator.permutation(
        np.r_[np.arange(count), generator.integers(count, size=rows - count)]
    )


def polynomial(generator, rows, size):
    family, (columns, scores) = _family(generator), _with_polynomial(generator, rows, size - 1)
    return Fit(family, columns, _targets(generator, family, scores))


def polynomial_beside_table(generator, rows, size):
    family, (columns, scores) = _family(generator), _with_polynomial(generator, rows, 4)
    ids = _levels(generator, rows, size - 5)
    scores += generator.normal(0, 0.5, size)[ids]
    has_ridge = family != "squares" or generator.random() < 0.5
    ridge = has_ridge * 10 ** generator.uniform(-2, 1) / rows
    return Fit(family, columns, _targets(generator, family, scores), (ids,), ridge)


def outputs_in_other_units(generator, rows, size):
    make = _with_polynomial if size > 16 and generator.random() < 0.3 else _raw_columns
    columns, scores = make(generator, rows, size // _OUTPUTS - 1)
    scores = scores.reshape(rows, -1) * generator.normal(size=_OUTPUTS)
    targets = _targets(generator, "squares", scores) * 10 ** generator.uniform(-3, 3, _OUTPUTS)
    return Fit("squares", columns, targets)


def weakly_linked_tables(generator, rows, size):
    """Workers and firms along a chain: few rows tie each firm to the next. There is no ridge."""
    count, (columns, scores) = (size - 2) // 2, _raw_columns(generator, rows, 1)
    firms = _levels(generator, rows, count)
    moves = generator.random(rows) < generator.choice([0.01, 0.1, 0.4])
    order = np.argsort(firms, kind="stable")
    firsts = np.searchsorted(firms[order], np.arange(count))
    moves[order[firsts]] = True  # Every link has a row.
    workers = np.where(moves, np.minimum(firms + 1, count - 1), firms)
    effects = np.cumsum(generator.normal(size=(2, count)), axis=1) * [[1], [-1]]
    scores = scores[:, 0] + effects[0, firms] + effects[1, workers]
    return Fit("squares", columns, _targets(generator, "squares", scores), (firms, workers))


def penalised(generator, rows, size):
    family, penalty = _family(generator), str(generator.choice(["l1", "box", "group_lasso"]))
    outputs = _OUTPUTS if penalty == "group_lasso" else 1
    columns, scores = _raw_columns(generator, rows, size // outputs - 1, outputs)
    targets = _targets(generator, family, scores)
    strength = generator.uniform(0.3, 3) * targets.std() * columns.std(0) / rows**0.5
    return Fit(family, columns, targets, penalty=penalty, strength=strength)


def rare_events(generator, rows, size):
    """An arm of a trial, or a level of a table with no ridge, that has no event or just one."""
    family, events = str(generator.choice(["logistic", "poisson"])), generator.integers(2)
    is_rare = np.arange(rows) < generator.choice([2, 5, 40])
    form = generator.choice(["columns", "beside a table", "within a table"])
    columns, scores = _raw_columns(generator, rows, size - 2 if form == "columns" else 2)
    ids, ridge = (_levels(generator, rows, size - 4),) * (form != "columns"), 4 / rows
    if form == "within a table":
        family, scores, ridge, ids = (
            "poisson",
            scores + 3,
            0,
            (np.where(is_rare, size - 4, ids[0]),),
        )
    else:
        columns = np.c_[columns, ~is_rare]
        columns[:, -3:] = (
            columns[:, -3:] @ generator.normal(size=(3, 3))
            if generator.random() < 0.3
            else columns[:, -3:]
        )
    targets = np.where(is_rare, np.arange(rows) < events, _targets(generator, family, scores)[:, 0])
    return Fit(family, columns, targets[:, None], ids, ridge, has_minimum=bool(events))


def separable(generator, rows, size):
    columns, _ = _raw_columns(generator, rows, size - 1)
    scores = (columns - columns.mean(0)) / columns.std(0) @ generator.normal(size=size - 1)
    return Fit("logistic", columns, scores[:, None] > 0, has_minimum=False)


KINDS = [polynomial, polynomial_beside_table, outputs_in_other_units, weakly_linked_tables]
KINDS += [penalised, rare_events, polynomial_beside_table, penalised, rare_events, separable]


def make_fit(seed, sizes=None):
    """Any hundred seeds in a row cross every kind with every size."""
    kind, (rows, size) = KINDS[seed % len(KINDS)], sizes or SIZES[seed // len(KINDS) % len(SIZES)]
    return kind.__name__, size, kind(np.random.default_rng(seed), rows, size)
