"""No value changes on its way in by more than a float's rounding, and mistakes are named."""

import functools
import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from support.problem import X, Y, assert_close

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64

pytestmark = pytest.mark.filterwarnings("error")
WIDE = 1_600_000_000_000 + 10**10 * np.arange(6)
COUNTS = np.arange(6)


@pytest.fixture
def without_x64():
    with enable_x64(False):
        yield


def total(leaf):
    return (leaf.todense() if hasattr(leaf, "todense") else leaf).astype("float32").sum() / len(
        leaf
    )


def by_helper(loss_fn, data, *args):
    state = oa.adaspider(6).init(0.0)
    return oa.value_and_grad_from_state(loss_fn)(0.0, data, *args, state=state, data=data)[1]


# Each gives the mean that the loss saw, as the slope of a linear loss.
CALLS = {
    "minimize": lambda f, data, *args: (
        oa.minimize(f, 0.0, data, args=args, max_passes=1).gradient_norm
    ),
    "solve": lambda f, data, *args: oa.solve(f, 0.0, data, args=args, max_passes=1).gradient_norm,
    "loader": lambda f, data, *args: oa.full_gradient(f, 0.0, [data], *args),
    "helper": by_helper,
}


def mean_seen(call, value, place):
    if place == "data":
        return CALLS[call](lambda x, batch: x * total(batch[0]), (value,))
    return CALLS[call](lambda x, batch, own: x * total(own), (np.zeros(6, "f"),), value)


class TorchLike:
    """A tensor that needs `detach` before NumPy may read it."""

    dtype = "torch.float32"

    def __init__(self, requires_grad=True):
        self.requires_grad = requires_grad

    def detach(self):
        return TorchLike(False)

    cpu = resolve_conj = lambda self: self

    def __array__(self, dtype=None, copy=None):
        assert not self.requires_grad
        return COUNTS * 1.0


KEPT = {
    "uint64": COUNTS.astype("uint64"),
    "big-endian": COUNTS.astype(">f8"),
    "long double": COUNTS.astype(np.longdouble),
    "matrix": scipy.sparse.csr_matrix(COUNTS[:, None]).todense(),
    "nothing masked": np.ma.masked_greater(COUNTS, 9),
    "tiny beside ordinary": COUNTS + 1e-300,
    "nullable": pd.Series(COUNTS, dtype="UInt64"),
    "categories": pd.Series(pd.Categorical(COUNTS, categories=COUNTS[::-1])),
    "polars": pl.Series(COUNTS).cast(pl.Decimal(9, 2)),
    "sparse": scipy.sparse.coo_array(COUNTS[:, None]),
    "tensor": TorchLike(),
}
ROUNDED = {
    "int64": (WIDE, r"\[0\] is int64"),
    "negative": (-WIDE, r"\[0\] is int64"),
    "uint64": (WIDE.astype("uint64"), r"\[0\] is uint64"),
    "pandas": (pd.DataFrame({"time": WIDE}), "Column 'time' of"),
    "polars": (pl.DataFrame({"time": WIDE}), "Column 'time' of"),
    "sparse": (scipy.sparse.csr_array(WIDE[:, None]), "is int64"),
}
REFUSED = {
    "huge": (np.c_[COUNTS, 1e39 * COUNTS], r"Column 1 of .*\[0\].* infinite in float32. Rescale"),
    "negative": (-1e39 * COUNTS, "infinite in float32"),
    "tiny": (1e-50 * COUNTS, "zero in float32. Rescale"),
    "huge in a frame": (pd.DataFrame({"mass": 1e39 * COUNTS}), "Column 'mass'.*infinite"),
    "huge and sparse": (scipy.sparse.csr_array(1e39 * COUNTS[:, None]), "infinite"),
    "masked": (np.ma.masked_greater(COUNTS, 3), "masked array.*filled"),
    "dates": (COUNTS.astype("datetime64[D]"), "dates.*days since"),
    "durations": (pd.Series(COUNTS.astype("timedelta64[s]"), name="wait"), "Column 'wait'.*dates"),
    "polars dates": (pl.Series("day", COUNTS, pl.Int32).cast(pl.Date), "Column 'day'.*dates"),
    "missing": (pd.Series([1, None, 3, 4, 5, 6], dtype="Int64"), "missing value in row 1"),
    "records": (np.zeros(6, [("a", "f8")]), "text, dates or objects"),
}
WAYS = [("minimize", "data"), ("loader", "data"), ("helper", "data"), ("helper", "args")]


@pytest.mark.heavy
@pytest.mark.parametrize(("call", "place"), WAYS)
@pytest.mark.usefixtures("without_x64")
def test_each_kind_keeps_its_meaning_or_is_refused_by_name(call, place):
    for name, value in KEPT.items():
        assert mean_seen(call, value, place) == 2.5, name
    for value, words in ROUNDED.values():
        with pytest.warns(RuntimeWarning, match=f"{words}.*rounded to float32.*x64"):
            assert abs(mean_seen(call, value, place)) == pytest.approx(WIDE.mean(), rel=1e-6)
    for value, words in REFUSED.values():
        with pytest.raises((ValueError, TypeError), match=words):
            mean_seen(call, value, place)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.usefixtures("without_x64")
def test_every_call_checks_its_data_and_its_args(call):
    for place in ("data", "args"):
        with pytest.raises(ValueError, match="infinite in float32"):
            mean_seen(call, 1e39 * COUNTS, place)
    with pytest.raises(ValueError, match=r"args\[0\] reaches 1e\+39"):
        mean_seen(call, 1e39, "args")


def test_with_x64_wide_numbers_stay_as_they_are():
    assert oa.full_gradient(lambda x, ids: x * jnp.mean(ids % 7), 0.0, WIDE + 1) == np.mean(
        (WIDE + 1) % 7
    )


@pytest.mark.usefixtures("without_x64")
def test_a_memory_map_of_wide_integers_is_refused(tmp_path):
    np.save(tmp_path / "times.npy", WIDE)
    with pytest.raises(ValueError, match="wrap round"):
        mean_seen("minimize", np.load(tmp_path / "times.npy", mmap_mode="r"), "data")


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def in_own_loop(loss_fn, w, data):
    helper = jax.jit(oa.value_and_grad_from_state(loss_fn))
    return helper(w, data, state=oa.adaspider(len(Y)).init(w), data=data)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "call",
    [oa.fit, functools.partial(oa.solve, method=oa.newton), in_own_loop],
    ids=["fit", "solve", "own"],
)
def test_a_target_that_broadcasts_is_pointed_out_and_a_pairwise_loss_can_say_so(call):
    with jax.numpy_rank_promotion("allow"):
        with pytest.warns(oa.BroadcastWarning, match=r"shapes \(1, b\) and \(b, 1\)"):
            call(squares, np.zeros(8), (X, Y[:, None]))
        call(squares, np.zeros((8, 1)), (X, Y[:, None]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", oa.BroadcastWarning)
            call(squares, np.zeros(8), (X, Y[:, None]))


def test_frames_in_different_orders_are_pointed_out():
    frame, target = pd.DataFrame(X), pd.Series(Y)
    with pytest.warns(RuntimeWarning, match=r"data\[0\] and data\[1\] have different indexes"):
        oa.full_gradient(squares, np.ones(8), (frame[::-1], target))
    found = oa.full_gradient(squares, np.ones(8), (frame[::-1], target[::-1]))
    assert_close(found, jax.grad(squares)(np.ones(8), (X, Y)))


@pytest.mark.parametrize(
    "use",
    [
        lambda w, rows: (
            nn.Dense(1, use_bias=False).apply({"params": {"kernel": w[:, None]}}, rows).mean()
        ),
        lambda w, rows: jnp.sum(rows.T @ (rows @ w)) / rows.shape[0],
    ],
    ids=["Flax layer", "transpose"],
)
def test_a_use_of_sparse_rows_that_jax_lacks_is_named(use):
    with pytest.raises(TypeError, match=r"fails on sparse rows.*todense"):
        oa.minimize(use, np.zeros(8), scipy.sparse.csr_array(X))


def test_a_fault_of_the_loss_s_own_is_not_blamed_on_sparse_rows():
    with pytest.raises(AttributeError, match="'tuple' object has no attribute 'rows'"):
        oa.minimize(lambda w, batch: batch.rows, np.zeros(8), (scipy.sparse.csr_array(X),))


@pytest.mark.heavy
def test_a_changed_attribute_of_a_penalty_subclass_is_seen():
    class AtLeast(oa.penalties.Penalty):
        def __init__(self):
            super().__init__(lambda x: 0.0, lambda x, step_size: jnp.maximum(x, self.lowest))

    penalty = AtLeast()
    for call in (oa.minimize, oa.solve):
        for penalty.lowest in (2.0, 3.0):
            assert (
                call(lambda x, y: jnp.mean((x - y) ** 2), 5.0, Y, penalty=penalty).params
                == penalty.lowest
            )


def test_a_loss_that_reads_a_ref_sees_its_current_value():
    target = jax.new_ref(jnp.zeros(()))

    def loss(x, y):
        return jnp.mean((x - target[...] + 0 * y) ** 2)

    for value in (1.0, 2.0):
        target[...] = value
        assert_close(oa.minimize(loss, 0.0, Y).params, value, 1e-5)
        assert_close(oa.full_gradient(loss, 0.0, Y), -2 * value)
