"""One numeric probe of a loss, before the first step: is it a mean over rows?

The mean of two equal parts of the rows is the mean of their own means. The probe tests that on
pairs of parts that cover all the data, at params that it has moved until the loss responds, because
a ridge term or a coupling may vanish at the start. The same values show a read beyond a table.

It has no branches on values, so `solve` can trace it.
"""

import enum
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, finite_or_zero, only_if, repeat_while
from optax_adaspider._core.compile import DENSE_ROWS, QUICK_BUILD, filtered_jit
from optax_adaspider._core.programs import run_rewritten
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced
from optax_adaspider.data.dataset import Data
from optax_adaspider.data.rows import (
    count_rows,
    join_rows,
    map_rows,
    row_layout,
    slice_rows,
    with_room_for,
)
from optax_adaspider.gradients import full, sharding
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.solver.checks import lookups

# The fewest and the most rows in a part.
_PART_ROWS = (15, 63)
# So many pairs have random rows, and a random loss gets at least so many keys.
_RANDOM_PAIRS, _LEAST_KEYS = 6, 32
# The move grows within these limits, until the loss has changed by this share.
_MOVES, _RESPONSE = (1e-11, 1e6), 0.3
# A mismatch counts if it is this many rounding errors, and this many times its own change when the
# params' last digits change. Both margins are smaller in 16 bits.
_ROUNDINGS, _REPEATABLE = 64, 30
# An adaptive solver takes other steps on other rows. So a mismatch that varies from pair to pair
# must also exceed this share of the differences between the parts.
_SLACK = 1e-3
# Up to this many computed values, compiling takes longer than running.
_LITTLE_WORK = 2**23


class Flaw(enum.IntEnum):
    """How a loss fails to be a mean. That is unknown if it has no value on parts of the rows."""

    NONE, UNKNOWN, SUM, LENGTH, COUPLING = range(5)


EXPLANATIONS = {
    Flaw.SUM: "it sums over the batch. Return the mean (jnp.mean, not jnp.sum)",
    Flaw.LENGTH: (
        "its value depends on the batch's length. If it divides a ridge term by len(batch), divide "
        "by the number of rows of all the data instead"
    ),
    Flaw.COUPLING: (
        "the losses of parts of a batch do not average to that of the whole. If it divides by its "
        "batch's own weight or token count, pass that denominator as weight_fn. If it draws random "
        "numbers, pass the key in args"
    ),
}


class Finding(NamedTuple):
    """Under a transformation both may be traced, and `is_refused` stands in for an error."""

    flaw: Any = Flaw.NONE
    is_refused: Any = False

    @property
    def is_surely_flawed(self) -> bool:
        return not is_traced(self.flaw) and self.flaw != Flaw.NONE


def _probed_losses(
    objective: Objective, params: Tree, rule: Any, move: Any, pool: Tree, pairs: Any, count: Any
) -> jax.Array:
    """For the first `count` pairs, the weighted losses of each part and of both together.

    `move` holds the absolute and the relative size of the params' move, and a factor for them.
    """

    def moved(leaf: jax.Array) -> jax.Array:
        pattern = 0.5 + (0.618 * jnp.arange(leaf.size, dtype=move.dtype)) % 1
        step = (move[0] + move[1] * abs(leaf)) * pattern.reshape(leaf.shape)
        return (move[2] * (leaf + step)).astype(leaf.dtype)

    params = jax.tree.map(moved, params)

    def loss_of(rows: jax.Array, key_index: jax.Array) -> jax.Array:
        batch, own = sharding.take_batch(pool, rows), objective.with_keys_folded(key_index)

        def compute() -> jax.Array:
            return own.value(params, batch)[0]

        loss = compute() if rule is None else run_rewritten(compute, rule)
        return jax.lax.stop_gradient(own.weigh(loss.astype(move.dtype), batch)).astype(move.dtype)

    def add(index: jax.Array, found: jax.Array) -> jax.Array:
        keys = 3 * (index.astype(jnp.uint32) // 4) + jnp.arange(3, dtype=jnp.uint32)
        parts = jax.lax.map(lambda each: loss_of(*each), (pairs[index], keys[:2]))
        return found.at[index].set(jnp.append(parts, loss_of(pairs[index].ravel(), keys[2])))

    return jax.lax.fori_loop(0 * count, count, add, jnp.zeros((len(pairs), 3), move.dtype))


_quickly_compiled, _compiled = (filtered_jit(_probed_losses, x) for x in (QUICK_BUILD, DENSE_ROWS))


def _pools(data: Data, batches: Iterator[Tree]) -> Iterator[Tree]:
    """All the rows. Of a stream, each chunk is joined to the first that has its layout."""
    if not data.is_streamed:
        yield data.rows
        return
    firsts: dict[object, Tree] = {}  # Batches padded to different lengths cannot be joined.
    for batch in batches:
        batch = map_rows(np.array, batch)
        first = firsts.setdefault(
            row_layout(batch), next(slice_rows(batch, full.DEFAULT_CHUNK_SIZE))
        )
        rows, size = count_rows(batch), count_rows(first)
        for start in range(0, rows, size):
            chosen = np.arange(start, start + size) % rows  # One shape, so one compilation.
            yield join_rows([first, map_rows(operator.itemgetter(chosen), batch)])


def _pairs(rows: int, fewest_rows: int, is_random: bool) -> tuple[np.ndarray, int]:
    """The rows of each pair's two parts, and how many of the pairs cover all the rows.

    The first rows are paired with the last, which differ most if the data is sorted. For a random
    loss, each two pairs (A, B) and (C, D) are followed by (A, D) and (C, B).
    """
    size = int(np.clip(rows // 8, _PART_ROWS[0], max(_PART_ROWS[1], fewest_rows // 2)))
    needed, indices = 2 * -(-rows // (4 * size)), np.arange(rows, dtype=np.uint32)
    first, last = (
        np.resize(own, (needed, size)) for own in (indices[: -(-rows // 2)], indices[rows // 2 :])
    )
    # Data with a period may give equal parts, so there are always some of random rows too.
    count = max(2 * _LEAST_KEYS * is_random - needed, _RANDOM_PAIRS)
    others = np.random.default_rng(0).integers(rows, size=(count, 2, size), dtype=np.uint32)
    pairs = np.concatenate([np.stack([first, last[::-1]], 1), others])
    if not is_random:
        return pairs, needed
    twos = pairs.reshape(-1, 2, 2, size)
    swapped = np.stack([twos[:, :, 0], twos[:, ::-1, 1]], 2)
    return np.concatenate([twos, swapped], 1).reshape(-1, 2, size), 2 * needed


def _move_with_effect(losses_at: Callable[[Any], Any]) -> Any:
    start = losses_at(0.0)
    xp = array_module(start)
    is_known = xp.isfinite(start)

    def further(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        move, last_change, _ = state
        # Even a quadratic change would stay below the response.
        longer = move * xp.clip((_RESPONSE / last_change) ** 0.5, 10, 1000)
        found = losses_at(longer)
        is_finite = (xp.isfinite(found) | ~is_known).all()
        change = abs(finite_or_zero(found) - finite_or_zero(start)).max()
        change = xp.where(change > 0, change / abs(finite_or_zero(start)).max(), 0)
        is_saturated = (last_change > _RESPONSE / 100) & (change < 2 * last_change)
        goes_on = is_finite & (change < _RESPONSE) & ~is_saturated & (move < _MOVES[1])
        return xp.where(is_finite, longer, move), change, goes_on

    zero = 0 * finite_or_zero(start).max()
    return repeat_while(
        lambda state: state[2], further, (zero + _MOVES[0], zero + _RESPONSE / 100, zero == 0)
    )[0]


def _flaw_in(
    found: Any, rounded_otherwise: Callable[[], Any], epsilon: float, is_random: bool
) -> Any:
    """`found` has a row for each pair: the losses of its two parts, and that of both."""
    xp, is_finite = array_module(found), array_module(found).isfinite(found).all(1)

    def mismatches(losses: Any) -> Any:
        left, right, both = losses.T
        if is_random:  # A row that keeps its place in a batch keeps its random numbers.
            return finite_or_zero(both[0::4] + both[1::4] - both[2::4] - both[3::4])
        return finite_or_zero(both - (left + right) / 2)

    left, right, both = xp.where(is_finite[:, None], found, 0).T
    mismatch, excess = mismatches(found), both - (left + right) / 2
    size = abs(finite_or_zero(found)).max()
    rounding = min(_ROUNDINGS * epsilon, epsilon**0.5 / 2) * size
    is_constant = (abs(mismatch.mean()) > 10 * mismatch.std()) & (len(found) > _RANDOM_PAIRS)
    slack = _SLACK * abs(left - right).max() * ~is_constant
    largest = abs(mismatch).max()
    is_suspect = largest > rounding + slack

    def change_by_rounding() -> Any:
        other = rounded_otherwise()
        return abs(mismatches(other) * (size / abs(finite_or_zero(other)).max()) - mismatch).max()

    change = only_if(is_suspect, change_by_rounding, 0 * largest)
    is_off = is_suspect & (largest > min(_REPEATABLE, epsilon ** (-1 / 3)) * change)
    # For a mean, both sides hold the same rows, so under each key either is as likely to be higher.
    is_one_sided = np.False_
    if is_random and len(found) >= 4 * _LEAST_KEYS:
        by_key = excess.reshape(-1, 4).mean(1)
        is_one_sided = abs((xp.sign(by_key) * (abs(by_key) > rounding)).mean()) > 0.9
    # A part with no weight has a mean of 0/0.
    is_off |= (xp.isnan(found[:, :2]).any(1) & xp.isfinite(found[:, 2])).any()
    is_sum = abs(both - left - right).sum() < 0.3 * abs(both).sum()
    is_sum |= is_finite.all() & ((both - left - right).std() < excess.std() / 10)
    flaw = xp.where(is_off & (~is_constant | is_random), Flaw.COUPLING, Flaw.LENGTH)
    flaw = xp.where(is_off | is_one_sided, xp.where(is_sum, Flaw.SUM, flaw), Flaw.NONE)
    return xp.where(xp.isfinite(found).any(), flaw, Flaw.UNKNOWN)


class _NoValueError(Exception):
    pass


class _Losses:
    """Evaluates the loss on pairs of parts.

    Attributes:
        rule: what a read beyond a table gives. It is NaN until one may have happened.
    """

    def __init__(
        self, objective: Objective, params: Tree, profile: Profile, epsilon: float
    ) -> None:
        self._objective, self._params, self._profile = objective, params, profile
        self._epsilon, self.rule = epsilon, lookups.NAN if profile.has_lookups else None

    def under(
        self, rule: Any, pool: Tree, pairs: np.ndarray, count: int, move: Any, factor: float = 1
    ) -> Any:
        is_quick = pairs.size * self._profile.work_per_row <= _LITTLE_WORK
        # Each param must move far more than it does to be rounded otherwise.
        sizes = [move, move + self._epsilon ** (1 / 3), factor]
        move = array_module(move).asarray(sizes, trees.real_dtype(self._params))
        try:
            found = (_quickly_compiled if is_quick else _compiled)(
                self._objective, self._params, rule, move, pool, pairs, np.int32(count)
            )
            return found[:count] if is_traced(found) else np.asarray(found)[:count].astype(float)
        except Exception as error:  # A loss may refuse another batch size in any way.
            raise _NoValueError from error

    def __call__(self, *arguments: Any) -> Any:
        found = self.under(self.rule, *arguments)
        if self.rule is lookups.NAN and (is_traced(found) or np.isnan(found).any()):
            self.rule = lookups.FILLS[0]
            return self.under(self.rule, *arguments)
        return found


@np.errstate(all="ignore")
def probe(
    objective: Objective,
    params: Tree,
    profile: Profile,
    epsilon: float,
    data: Data,
    batches: Iterator[Tree],
    fewest_rows: int,
) -> Finding:
    """The first flaw that the loss shows.

    Streamed data is read from `batches`. `epsilon` is the rounding of the loss's narrowest dtype.
    """
    losses, is_random = _Losses(objective, params, profile, epsilon), objective.is_random
    pairs_of = functools.cache(lambda rows: _pairs(rows, fewest_rows, is_random))
    move, flaws = None, []
    try:
        for pool in _pools(data, batches):
            pairs, count = pairs_of(count_rows(pool))
            pool, is_beyond = with_room_for(pool, pairs.reshape(len(pairs), -1)), False
            if move is None:
                move = _move_with_effect(functools.partial(losses, pool, pairs, 2))
                count = len(pairs)
            place = pool, pairs, count, move
            found = losses(*place)
            if losses.rule is lookups.FILLS[0]:
                is_beyond = lookups.check(found, losses.under, *place)
            rounded_otherwise = functools.partial(losses, *place, 1 + epsilon ** (2 / 3))
            flaws.append(_flaw_in(found, rounded_otherwise, epsilon, is_random))
            if is_traced(flaws[0]):
                return Finding(flaws[0], is_beyond)
    except _NoValueError:
        flaws = [each for each in flaws if each != Flaw.NONE]
    known = [Flaw(int(each)) for each in flaws if each != Flaw.UNKNOWN]
    return Finding(next(filter(None, known), Flaw.NONE) if known else Flaw.UNKNOWN)
