"""Frames, series and other objects with `__array__` are read by position."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support.loops import iterates, make_step
from support.problem import assert_close

import optax_adaspider as oa

ROWS = 24
_generator = np.random.default_rng(0)
COLUMNS = {
    "height": _generator.normal(size=ROWS),
    "children": _generator.integers(4, size=ROWS),
    "smokes": _generator.random(ROWS) < 0.5,
}
X, Y = np.column_stack(list(COLUMNS.values())), _generator.normal(size=ROWS)
START = np.array([0.5, -1, 2])


class Tensor:
    """As a torch tensor is: iterable, with `__array__`."""

    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values

    def __iter__(self):
        return iter(self._values)


def loss_fn(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


_INDEX = _generator.permutation(ROWS)
KINDS = {
    "pandas": (pd.DataFrame(COLUMNS, index=_INDEX), pd.Series(Y, index=_INDEX)),
    "nullable": (pd.DataFrame(COLUMNS).convert_dtypes(), pd.Series(Y, dtype="Float64")),
    "objects": (pd.DataFrame(COLUMNS).astype(object), pd.Series(Y, dtype="category")),
    "polars": (pl.DataFrame(COLUMNS), pl.Series(Y)),
}


def run(data, **options):
    return oa.minimize(loss_fn, START, data, max_passes=6, **options).params


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_frames_give_the_run_of_their_arrays(kind):
    data = KINDS[kind]
    assert_close(run(data), run((X, Y)))
    assert_close(run(list(data)), run((X, Y)))
    parts = [slice(start, start + 8) for start in range(0, ROWS, 8)]
    batches = [tuple(getattr(each, "iloc", each)[rows] for each in data) for rows in parts]
    assert_close(run(batches), run([(X[rows], Y[rows]) for rows in parts]))

    tx = oa.adaspider(ROWS, 8)
    params, state = START, tx.init(START)
    for batch in batches:
        params, state = make_step(tx, loss_fn)(params, state, batch, data)
    indices = np.arange(ROWS).reshape(3, 8)
    assert_close(params, iterates(tx, START, loss_fn=loss_fn, data=(X, Y), indices=indices)[-1])


def test_anything_with_an_array_interface():
    assert_close(run((Tensor(X), Tensor(Y))), run((X, Y)))
    batches = list(zip(np.split(X, 3), np.split(Y, 3), strict=True))
    assert_close(run([[Tensor(x), Tensor(y)] for x, y in batches]), run(batches))
    alone = oa.full_gradient(lambda w, x: jnp.mean(x @ w), START, Tensor(X))
    assert_close(alone, X.mean(0))


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    ("column", "error", "words"),
    [
        (["a", "b", "c"], TypeError, "holds text"),
        (["1", "2", "3"], TypeError, "holds text"),
        (np.arange(3).astype("datetime64[ms]"), TypeError, "holds text, dates"),
        ([1, None, 3], ValueError, "has a missing value in row 1"),
        ([True, False, None], ValueError, "has a missing value in row 2"),
        ([np.nan, 1.0, 2.0], ValueError, "has a missing value in row 0"),
    ],
)
def test_a_bad_column_is_named(library, column, error, words):
    frame = library.DataFrame({"age": [1, 2, 3], "town": column})
    with pytest.raises(error, match=rf"Column 'town' of data\[0\] {words}"):
        run((frame, Y[:3]))
    with pytest.raises(error, match=rf"Column 'town' of batch\[1\] {words}"):
        run([(X[:3], frame["town"])])
