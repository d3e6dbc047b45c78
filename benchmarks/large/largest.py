"""The largest problems: the most params, the most sparse rows and the most dense ones."""

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.preprocessing import OneHotEncoder

from benchmarks.large import data as sources
from benchmarks.large.data import levels, word_weights
from benchmarks.large.problems import by_name, linear
from benchmarks.tables import signs

_ROWS_AT_ONCE = 100_000


def many_intents():
    frame = sources.requests()
    features = word_weights(frame.text, ngram_range=(1, 2), min_df=2)
    return linear("softmax", features, levels(frame.label), ridge=0.1)


def late_routes():
    frame = sources.flights()
    month, carrier = frame.month.astype(str), frame.carrier
    groups = [frame.dest + month, carrier + frame.dest, frame.sched_dep_time.astype(str)]
    groups = pd.concat([*groups, frame.origin + carrier + month], axis=1).to_numpy()
    columns = OneHotEncoder().fit_transform(groups), frame[["distance"]].to_numpy() / 1000
    features = scipy.sparse.hstack(columns, "csr")
    return linear("logistic", features, signs(frame.arr_delay > 15), ridge=1.0)


def all_pixels():
    return linear("softmax", *sources.images("mnist", 60_000), ridge=1.0)


def tall(rows=10_000_000, columns=50, correlation=0.9):
    """Simulated in float32. Each column has this correlation with the one before."""
    generator, lags = np.random.default_rng(0), abs(np.arange(columns) - np.c_[:columns])
    mixing = np.linalg.cholesky(correlation**lags).T.astype(np.float32)
    features = np.empty((rows, columns), np.float32)
    for part in np.array_split(features, -(-rows // _ROWS_AT_ONCE)):
        part[:] = generator.standard_normal(part.shape, np.float32) @ mixing
    scores = features @ generator.standard_normal(columns, np.float32) / columns**0.5
    targets = signs(scores + generator.logistic(size=rows) > 1).astype(np.float32)
    return linear("logistic", features, targets, ridge=1.0)


PROBLEMS = by_name(many_intents, late_routes, all_pixels, tall)
