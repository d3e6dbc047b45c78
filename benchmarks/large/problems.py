"""Standard models of 1300 to 200 000 params on real data.

No constant was chosen on `clothes` or `transfer_spelling`.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optax_adaspider as oa
from benchmarks.large import data as sources
from benchmarks.large.data import levels, word_weights
from benchmarks.tables import LOSSES, design, signs

FOLDER = Path("results/large")


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """`l1` and `lower` are prefixes of the params. A linear model also has a `ridge`."""

    loss_fn: Callable
    scores: Callable
    start: Any
    data: tuple
    l1: Any = None
    lower: Any = None
    family: str | None = None
    ridge: float = 0.0
    is_convex: bool = True

    @property
    def penalty(self):
        if self.lower is not None:
            return oa.penalties.box(self.lower)
        return None if self.l1 is None else oa.penalties.l1(self.l1)

    @property
    def rows(self):
        return len(self.data[-1])

    def in_dtype(self, dtype):
        def cast(leaf):
            return leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf

        start, data = jax.tree.map(cast, (self.start, self.data))
        return dataclasses.replace(self, start=start, data=data)


def linear(family, features, targets, ridge=0.0, l1=None, lower=None):
    """`ridge` and `l1` are strengths against the sum of the rows' losses. The bias has neither."""
    rows, classes = len(targets), (targets.max() + 1,) if family == "softmax" else ()

    def scores(params, batch):
        return batch[0] @ params["w"] + params["b"]

    def loss_fn(params, batch):
        losses = LOSSES[family](scores(params, batch), batch[1])
        return jnp.mean(losses) + ridge / (2 * rows) * jnp.sum(params["w"] ** 2)

    def by_leaf(of_weights, of_bias):
        return {"w": of_weights, "b": of_bias}

    start = by_leaf(np.zeros((features.shape[1], *classes)), np.zeros(classes))
    l1, lower = l1 and by_leaf(l1 / rows, 0.0), None if lower is None else by_leaf(lower, None)
    return Problem(loss_fn, scores, start, (features, targets), l1, lower, family, ridge / rows)


def mixed(family, columns, groups, targets, ridges, rank=0, factor_ridge=0.0):
    """Fixed effects, a table of effects for each grouping, and factors for the first two."""

    def scores(params, batch):
        features, ids, _ = batch
        total = features @ params["fixed"]
        total += sum(table[own] for table, own in zip(params["effects"], ids, strict=True))
        if rank:
            left, right = params["factors"]
            total += jnp.sum(left[ids[0]] * right[ids[1]], axis=1)
        return total

    def loss_fn(params, batch):
        squares = sum(r * table @ table for r, table in zip(ridges, params["effects"], strict=True))
        if rank:
            squares += factor_ridge * sum(jnp.sum(own**2) for own in params["factors"])
        losses = LOSSES[family](scores(params, batch), batch[2])
        return jnp.mean(losses) + squares / (2 * len(targets))

    sizes = [own.max() + 1 for own in groups]
    start = {"fixed": np.zeros(columns.shape[1]), "effects": list(map(np.zeros, sizes))}
    if rank:
        generator = np.random.default_rng(0)
        start["factors"] = [generator.normal(0, 0.1, (size, rank)) for size in sizes[:2]]
    data = columns, tuple(groups), targets
    return Problem(loss_fn, scores, start, data, family=family, is_convex=not rank)


def intents():
    frame = sources.questions()
    return linear("softmax", word_weights(frame.text, min_df=2), levels(frame.label), ridge=0.1)


def wide_factors():
    frame = sources.ratings()
    columns = design(frame[["studage", "lectage", "service", "dept"]], ["dept"])
    groups, scores = (levels(frame.s), levels(frame.d)), frame.y.to_numpy(float)
    return mixed("squares", columns, groups, scores, (13, 5), rank=50, factor_ridge=15.0)


def clothes():
    return linear("softmax", *sources.images("fashion-mnist", 20_000), ridge=10.0)


def visit_counts():
    """An elastic net."""
    frame = sources.visits()
    names = ["lncoins", "idp", "lpi", "fmde", "physlm", "disea", "hlthg", "hlthf", "hlthp"]
    features = sources.crossed_bins(frame[names], 24)
    return linear("poisson", features, frame.mdvis.to_numpy(float), ridge=20.0, l1=20.0)


def late_flights():
    """All the flights, with an effect for each aircraft."""
    frame = sources.flights()
    columns = design(frame[["distance", "sched_dep_time", "origin"]], ["origin"])
    groups = [(frame.tailnum,), (frame.month, frame.day), (frame.carrier, frame.dest)]
    groups = [levels(*each) for each in groups]
    return mixed("logistic", columns, groups, signs(frame.arr_delay > 15), (30, 2, 10))


def transfer_spelling():
    frame = sources.questions()
    features = word_weights(frame.text, analyzer="char_wb", ngram_range=(2, 5))
    return linear("logistic", features, signs(frame.label.str.contains("transfer")), ridge=0.03)


def top_up_lasso():
    frame = sources.questions()
    features = word_weights(frame.text, ngram_range=(1, 3), min_df=2)
    return linear("logistic", features, signs(frame.label.str.contains("top")), l1=0.2)


def positive_prices():
    frame = sources.diamonds().sample(20_000, random_state=1)
    features = sources.crossed_bins(
        frame[["carat", "depth", "table", "cut", "color", "clarity"]], 20
    )
    return linear("squares", features, np.log(frame.price.to_numpy()), ridge=1.0, lower=0.0)


def by_name(*functions):
    return {function.__name__: function for function in functions}


PROBLEMS = by_name(clothes, visit_counts, late_flights, transfer_spelling, top_up_lasso)
PROBLEMS |= by_name(positive_prices, wide_factors)
