"""Seeded convex fits: every loss crossed with every design, five times.

No constant was chosen on a fit whose loss or design is in `SET_ASIDE`.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import log_ndtr

import optax_adaspider as oa


def _censored(score, y, scale):
    """A Tobit model: a target of zero stands for anything at or below zero."""
    return jnp.where(y > 0, ((score - y) / scale) ** 2 / 2, -log_ndtr(-score / scale))


def _quantile(score, y, scale):
    """The 0.8 quantile's loss, smoothed over `scale`."""
    return 0.8 * (y - score) + scale * jax.nn.softplus((score - y) / scale)


# Each takes a row's score, its target, and the width that a user would set from the noise.
ROW_LOSSES = {
    "squares": lambda score, y, scale: (score - y) ** 2 / 2,
    "huber": lambda score, y, scale: optax.huber_loss(score, y, delta=scale),
    "quantile": _quantile,
    "censored": _censored,
    "poisson": lambda score, y, scale: jnp.exp(score) - y * score,
    "negative binomial": lambda score, y, scale: (y + 2) * jnp.logaddexp(score, 0.7) - y * score,
    "tweedie": lambda score, y, scale: 2 * y * jnp.exp(-score / 2) + 2 * jnp.exp(score / 2),
    "logistic": lambda score, sign, scale: jax.nn.softplus(-sign * score),
    "squared hinge": lambda score, sign, scale: jnp.maximum(0, 1 - sign * score) ** 2,
    "smooth hinge": lambda score, sign, scale: optax.huber_loss(jnp.maximum(0, 1 - sign * score)),
}
LOSSES = (*ROW_LOSSES, "softmax")
REGRESSIONS, COUNTS = LOSSES[:4], LOSSES[4:7]
DESIGNS = (
    "plain",
    "mixed units",
    "far centres",
    "near duplicates",
    "duplicates",
    "heavy tails",
    "outliers",
    "rare levels",
    "rare classes",
    "nearly separable",
    "wide",
)
SET_ASIDE = {"negative binomial", "censored", "near duplicates", "outliers"}
# Few shapes, because each is compiled.
_SHAPES = ((50, 5), (200, 12), (1000, 8), (1000, 30), (5000, 20), (50_000, 12))
_WIDE_SHAPE, _CLASSES, _REPEATS = (50, 80), 3, 5


def row_losses(scores, targets, kind, scale):
    """`kind` is traced, so that all losses of one shape share their compiled code."""
    if scores.ndim == 2:
        return optax.softmax_cross_entropy_with_integer_labels(scores, targets.astype(int))
    return jax.lax.switch(kind, list(ROW_LOSSES.values()), scores, targets, scale)


def loss_fn(weights, batch, kind, scale, ridge):
    losses = row_losses(batch[0] @ weights, batch[1], kind, scale)
    return jnp.mean(losses) + jnp.sum(ridge * weights**2) / 2


@dataclasses.dataclass(frozen=True)
class Fit:
    """A fit from zero. The data is rounded to `dtype`, and held in float64."""

    name: str
    loss: str
    design: str
    dtype: str
    features: np.ndarray
    targets: np.ndarray
    scale: float
    ridge: np.ndarray
    strength: np.ndarray | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def is_set_aside(self):
        return bool({self.loss, self.design} & SET_ASIDE)

    @property
    def penalty(self):
        if self.strength is not None:
            return oa.penalties.l1(self.strength)
        return None if self.bounds is None else oa.penalties.box(*self.bounds)

    def arguments(self, dtype):
        """The start, the data, and what `loss_fn` takes after the batch."""
        start, *data, scale, ridge = (
            np.asarray(each, dtype)
            for each in (0 * self.ridge, self.features, self.targets, self.scale, self.ridge)
        )
        return start, tuple(data), (np.int32(LOSSES.index(self.loss)), scale, ridge)


def _plain_columns(generator, design, rows, columns):
    """Columns of about unit size, on which the true model is stated."""
    plain = generator.normal(size=(rows, columns))
    plain += generator.uniform(0, 1) * generator.normal(size=(rows, 1))
    if design == "heavy tails":
        plain = generator.standard_t(2.5, (rows, columns))
        plain[:, 0] = generator.lognormal(0, 1.3, rows)
    if design in ("duplicates", "near duplicates"):
        apart = 10 ** generator.uniform(-3, -2) * (design == "near duplicates")
        plain[:, -2:] = plain[:, :2] + apart * generator.normal(size=(rows, 2))
    if design == "rare levels":
        shares = np.arange(1.0, columns) ** -generator.uniform(1.5, 3)
        level = generator.choice(columns - 1, rows, p=shares / shares.sum())
        level[: columns - 1] = np.arange(columns - 1)
        plain[:, 2:] = np.eye(columns - 1)[level][:, 1:]
    return plain


def _targets(generator, loss, design, signal):
    """The targets, the loss's width, and the size of a score and of the loss's curvature."""
    rows = len(signal)
    is_rare, is_sharp = design == "rare classes", design == "nearly separable"
    is_outlier = (design == "outliers") & (generator.random(rows) < 0.03)
    if loss in REGRESSIONS:
        size = 10 ** generator.uniform(-3, 6)
        noise = 10 ** generator.uniform(*((-3, -2) if is_sharp else (-2, 0)))
        errors = generator.standard_t(3 if design == "heavy tails" else 30, rows)
        errors += 30 * is_outlier + 10 * is_rare * (generator.random(rows) < 0.02)
        level = generator.uniform(0, 1) if loss == "censored" else generator.choice([0, 3, 10])
        targets = size * (level + signal[:, 0] + noise * errors)
        scale = size * noise * {"huber": generator.uniform(0.3, 1.5), "quantile": 0.3}.get(loss, 1)
        curvature = {"quantile": 0.1 / scale, "censored": scale**-2}.get(loss, 1)
        return np.maximum(targets, 0) if loss == "censored" else targets, scale, size, curvature
    if loss in COUNTS:
        mean = 0.05 if is_rare else 10 ** generator.uniform(-0.5, 5)
        rates = mean * np.exp(np.clip(signal[:, 0] * (1.5 if is_sharp else 0.6), -6, 6))
        rates *= (1 if loss == "poisson" else generator.gamma(2, 0.5, rows)) * (1 + 9 * is_outlier)
        counts = np.maximum(generator.poisson(rates), np.arange(rows) >= rows - 2) * 1.0
        if loss == "tweedie":
            counts *= 10 ** generator.uniform(-3, 2) * generator.gamma(4, 0.25, rows)
        curvature = {"poisson": counts.mean(), "tweedie": counts.mean() ** 0.5}.get(loss, 1)
        return counts, 1.0, 1.0, curvature
    scores = signal * (15 if is_sharp else 1.5) + generator.gumbel(size=signal.shape)
    scores[:, 0] -= 5 * is_rare
    labels = np.where(is_outlier, scores.argmin(1), scores.argmax(1))
    labels[-_CLASSES:] = np.arange(_CLASSES)
    return labels * 1.0 if loss == "softmax" else np.where(labels == 0, 1.0, -1.0), 1.0, 1.0, 1.0


def make_fit(loss, design, repeat):
    generator = np.random.default_rng([LOSSES.index(loss), DESIGNS.index(design), repeat])
    rows, columns = _WIDE_SHAPE if design == "wide" else _SHAPES[generator.integers(len(_SHAPES))]
    plain = _plain_columns(generator, design, rows, columns - 1)
    truth = generator.normal(size=(columns - 1, _CLASSES)) / np.sqrt(columns - 1)
    targets, scale, size, curvature = _targets(generator, loss, design, plain @ truth)

    units = np.ones(columns)
    if design == "mixed units" or (design != "plain" and generator.random() < 0.3):
        units[1:] = 10 ** generator.uniform(-3, 4, columns - 1)
    if design == "far centres":
        plain += 10 ** generator.uniform(0, 2.5, columns - 1)
    if design == "outliers":
        plain[generator.random(plain.shape) < 0.005] *= 30
    features = np.c_[np.ones(rows), plain] * units

    shape = (columns, _CLASSES) if loss == "softmax" else (columns,)
    by_column = np.broadcast_to(np.r_[0, units[1:]], shape[::-1]).T
    # Without a ridge, these may have no minimum, or one whose loss is zero.
    is_sparse = design in ("rare levels", "rare classes") and loss not in REGRESSIONS[:3]
    may_run_off = is_sparse or loss not in REGRESSIONS + COUNTS
    has_ridge = design == "wide" or may_run_off or generator.random() < 0.3
    ridge = has_ridge * 10 ** generator.uniform(-2.5 if design == "wide" else -6, -1.5)
    penalty = {}
    if (draw := generator.random()) < 0.2:
        penalty["strength"] = 10 ** generator.uniform(-3.5, -1.5) * curvature * size * by_column
        if loss in REGRESSIONS[1:]:
            penalty["strength"] *= scale / size
    elif draw < 0.4:
        with np.errstate(divide="ignore"):
            upper = generator.uniform(0.2, 2) * size / by_column
        penalty["bounds"] = np.where((by_column > 0) & (draw < 0.3), 0, -upper), upper
    if loss in REGRESSIONS:
        ridge *= scale / size if loss != "squares" else 1
    dtype = "float32" if generator.random() < 0.35 else "float64"

    def rounded(array):
        return np.asarray(array, dtype).astype(float)

    arrays = map(rounded, (features, targets, scale, ridge * curvature * by_column**2))
    name = f"{loss}, {design}, {repeat}"
    return Fit(name, loss, design, dtype, *arrays, **jax.tree.map(rounded, penalty))


def all_fits():
    return itertools.starmap(make_fit, itertools.product(LOSSES, DESIGNS, range(_REPEATS)))
