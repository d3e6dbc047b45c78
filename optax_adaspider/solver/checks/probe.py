"""One numeric probe of a loss, before the first step: is it a mean over rows?

The mean of two equal parts of the rows is the mean of their own means. The probe tests that on
pairs of parts that cover all the data, at params that it has moved until the loss responds, because
a ridge term or a coupling may vanish at the start. The same values show a read beyond a table.

It has no branches on values, so `solve` can trace it.
"""

import contextlib
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, finite_or_zero, repeat_while
from optax_adaspider._core.compile import DENSE_ROWS, QUICK_BUILD, filtered_jit
from optax_adaspider._core.programs import readers_of, run_rewritten
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced
from optax_adaspider.data.rows import count_rows, map_ragged, map_rows, with_room_for
from optax_adaspider.data.sparse import RaggedRows
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.solver.checks import lookups
from optax_adaspider.solver.checks.parts import LEAST_KEYS, RANDOM_PAIRS, pairs_in
from optax_adaspider.solver.curvature.moments import on_host

# The move grows within these limits, until the loss has changed by this share.
_MOVES, _RESPONSE = (1e-11, 1e6), 0.3
# A mismatch counts if it is this many rounding errors, and this many times its own change when the
# move is longer by the last factor. That rounds the loss otherwise, but leaves a flaw as it is.
_ROUNDINGS, _REPEATABLE, _NUDGE = 64, 6, 1.01
# An adaptive solver takes other steps on other rows. So a mismatch must also exceed this share of
# the differences between the parts.
_SLACK = 1e-3
# Up to this many computed values, compiling takes longer than running.
_LITTLE_WORK, _USUAL_CALLS = 2**23, 16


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


class _Trial(NamedTuple):
    """One evaluation of the loss on the first `pairs` pairs.

    Attributes:
        move: how far the params move, both absolutely and in proportion to their size.
        nudge, of_params, of_rows: factors for that move, the moved params and the rows' floats.
        first_key: the number of the first PRNG key.
    """

    pairs: Any
    move: Any
    nudge: Any = 1
    of_params: Any = 1
    of_rows: Any = 1
    first_key: Any = 0


def _scaled(batch: Tree, factor: jax.Array, objective: Objective) -> Tree:
    """Its floats times 1 or 0. Weights stay as they are, because a loss may guard against 0/0."""

    def of_dense(leaf: jax.Array) -> jax.Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf * factor.astype(leaf.dtype) if is_float else leaf

    def of_ragged(rows: RaggedRows) -> RaggedRows:
        return dataclasses.replace(rows, counts=rows.counts * (factor == 1))

    scaled = map_ragged(of_ragged, map_rows(of_dense, batch))
    if objective.weight_fn is None:
        return scaled
    program = jax.make_jaxpr(objective.weight_per_row)(batch).jaxpr
    is_weight = (readers_of(program, [x is own for x in program.invars]) for own in program.invars)
    return jax.tree.map(lambda old, new: old if next(is_weight) else new, batch, scaled)


def _probed_losses(
    objective: Objective,
    params: Tree,
    rule: Any,
    epsilon: Any,
    pool: Tree,
    pairs: Any,
    settings: Any,
) -> jax.Array:
    """For each pair, the weighted losses of its two parts and of both together."""
    trial, dtype = _Trial(*settings), settings.dtype

    def moved(leaf: jax.Array) -> jax.Array:
        pattern = 0.5 + (0.618 * jnp.arange(leaf.size, dtype=dtype)) % 1
        # Even a nudge of this move must change a param's last digits.
        step = trial.move + (trial.move + epsilon ** (1 / 3)) * abs(leaf)
        step *= trial.nudge * pattern.reshape(leaf.shape)
        return (trial.of_params * (leaf + step)).astype(leaf.dtype)

    params = jax.tree.map(moved, params)

    def loss_of(rows: jax.Array, key_index: jax.Array) -> jax.Array:
        batch = _scaled(sharding.take_batch(pool, rows), trial.of_rows, objective)
        own = objective.with_keys_folded(key_index)

        def compute() -> jax.Array:
            return own.value(params, batch)[0]

        loss = compute() if rule is None else run_rewritten(compute, rule)
        return jax.lax.stop_gradient(own.weigh(loss.astype(dtype), batch)).astype(dtype)

    def add(index: jax.Array, found: jax.Array) -> jax.Array:
        keys = 3 * (trial.first_key + index // 4).astype(jnp.uint32) + np.arange(3, dtype=np.uint32)
        parts = jax.lax.map(lambda each: loss_of(*each), (pairs[index], keys[:2]))
        return found.at[index].set(jnp.append(parts, loss_of(pairs[index].ravel(), keys[2])))

    count = trial.pairs.astype(jnp.int32)
    return jax.lax.fori_loop(0 * count, count, add, jnp.zeros((len(pairs), 3), dtype))


_quickly_compiled, _compiled = (filtered_jit(_probed_losses, x) for x in (QUICK_BUILD, DENSE_ROWS))


def _move_with_effect(losses: Callable[..., list[Any]], pool: Tree, pairs: np.ndarray) -> Any:
    (start,) = losses(pool, pairs, _Trial(2, 0.0))
    xp = array_module(start)
    is_known = xp.isfinite(start)

    def further(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        move, last_change, _ = state
        # Even a quadratic change would stay below the response.
        longer = move * xp.clip((_RESPONSE / last_change) ** 0.5, 10, 1000)
        (found,) = losses(pool, pairs, _Trial(2, longer))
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


def _rounding_share(epsilon: float) -> float:
    """For a loss of this precision. A weight or a count may be in float32, even if it is finer."""
    epsilon = max(epsilon, np.finfo(np.float32).eps.item())
    return float(min(_ROUNDINGS * epsilon, epsilon**0.5 / 2))


def _has_ridge_over_length(on_zero_rows: Any, with_smaller_params: Any, epsilon: float) -> Any:
    """Beside a column in large units such a term is lost in rounding, but not on rows of zeros.

    There its mismatch is the same for all pairs, and shrinks with the params, as rounding does not.
    """
    far, near = (_mismatches(each, False) for each in (on_zero_rows, with_smaller_params))
    rounding, share = _rounding_share(epsilon) * abs(on_zero_rows).max(), near.mean() / far.mean()
    return (abs(far.mean()) > 10 * far.std() + rounding) & (share > 0) & (share < 1 / 8)


def _mismatches(found: Any, is_random: bool) -> Any:
    """`found` has a row for each pair: the losses of its two parts, and that of both."""
    left, right, both = found.T
    if is_random:  # A row that keeps its place in a batch keeps its random numbers.
        return finite_or_zero(both[0::4] + both[1::4] - both[2::4] - both[3::4])
    return finite_or_zero(both - (left + right) / 2)


def _is_a_sum(of_random_rows: Any) -> Any:
    """Whether the whole is about the sum of its parts, or is that but for a constant."""
    left, right, both = of_random_rows.T
    rest = both - left - right
    is_constant = rest.std() < _mismatches(of_random_rows, False).std() / 10
    return is_constant | (abs(rest).sum() < 0.3 * abs(both).sum())


def _flaw_in(found: Any, nudged: Any, is_sum: Any, epsilon: float, is_random: bool) -> Any:
    xp, size = array_module(found), abs(finite_or_zero(found)).max()
    is_finite, rounding = xp.isfinite(found).all(1), _rounding_share(epsilon) * size
    left, right, _ = xp.where(is_finite[:, None], found, 0).T
    mismatch, excess = _mismatches(found, is_random), _mismatches(found, False)
    is_constant = abs(mismatch.mean()) > 10 * mismatch.std()
    again = _mismatches(nudged, is_random) * (size / abs(finite_or_zero(nudged)).max())
    allowed = rounding + _SLACK * abs(left - right).max()
    is_off = abs(mismatch).max() > xp.maximum(allowed, _REPEATABLE * abs(again - mismatch).max())
    # A part with no weight has a mean of 0/0.
    is_off |= (xp.isnan(found[:, :2]).any(1) & xp.isfinite(found[:, 2])).any()
    # For a mean, both sides hold the same rows, so under each key either is as likely to be higher.
    by_key = excess.reshape(-1, 4).mean(1) if is_random else xp.zeros(1)
    is_one_sided = abs((xp.sign(by_key) * (abs(by_key) > rounding)).mean()) > 0.9
    flaw = xp.where(is_off & (~is_constant | is_random), Flaw.COUPLING, Flaw.LENGTH)
    flaw = xp.where(is_off | is_one_sided, xp.where(is_sum, Flaw.SUM, flaw), Flaw.NONE)
    return xp.where(xp.isfinite(found).any(), flaw, Flaw.UNKNOWN)


class _NoValueError(Exception):
    pass


class _Losses:
    """Runs trials on the pairs of a pool of rows.

    Attributes:
        rule: what a read beyond a table gives. It is NaN until one may have happened.
    """

    def __init__(
        self, objective: Objective, params: Tree, profile: Profile, epsilon: float
    ) -> None:
        self._objective, self._params, self._profile = objective, params, profile
        self._epsilon, self.rule = epsilon, lookups.NAN if profile.has_lookups else None
        self._calls = 0

    def under(self, rule: Any, pool: Tree, pairs: np.ndarray, *trials: _Trial) -> list[Any]:
        work, self._calls = pairs.size * self._profile.work_per_row, self._calls + 1
        is_quick = work * max(self._calls / _USUAL_CALLS, 1) <= _LITTLE_WORK  # A stream has many.
        known = self._objective, self._params, rule, self._epsilon, pool, pairs
        run = functools.partial(_quickly_compiled if is_quick else _compiled, *known)
        settings = array_module(trials[0].move).asarray(trials, trees.real_dtype(self._params))
        try:
            # Traced trials share one copy of the loss.
            found = jax.lax.map(run, settings) if is_traced(settings) else list(map(run, settings))
            return [on_host(each)[: trial.pairs] for each, trial in zip(found, trials, strict=True)]
        except Exception as error:  # A loss may refuse another batch size in any way.
            raise _NoValueError from error

    def __call__(self, pool: Tree, pairs: np.ndarray, *trials: _Trial) -> list[Any]:
        found = self.under(self.rule, pool, pairs, *trials)
        if self.rule is lookups.NAN and (is_traced(found[0]) or np.isnan(found[0]).any()):
            self.rule = lookups.FILLS[0]
            return self(pool, pairs, *trials)
        return found

    def on_pool(
        self, pool: Tree, pairs: np.ndarray, trial: _Trial, others: list[_Trial]
    ) -> list[Any]:
        """The losses in the trial, in its nudged form and in the others."""
        nudged = trial._replace(nudge=_NUDGE)
        if is_traced(trial.move):
            return self(pool, pairs, trial, nudged, *others)
        (plain,) = self(pool, pairs, trial)
        rounding = _rounding_share(self._profile.epsilon) * abs(finite_or_zero(plain)).max()
        is_exact = abs(_mismatches(plain, self._objective.is_random)).max() <= rounding / 8
        found = [plain, plain if is_exact else self(pool, pairs, nudged)[0]]
        with contextlib.suppress(_NoValueError):  # The loss may check its rows, and refuse zeros.
            found += self.under(self.rule, pool, pairs, *others) if others else []
        return found

    def reads_beyond_table(self, found: Any, pool: Tree, pairs: np.ndarray, trial: _Trial) -> Any:
        if self.rule is not lookups.FILLS[0]:
            return False
        return lookups.check(found, lambda rule: self.under(rule, pool, pairs, trial)[0])


@np.errstate(all="ignore")
def probe(
    objective: Objective,
    params: Tree,
    profile: Profile,
    epsilon: float,
    pools: Iterator[Tree],
    most_rows: int,
) -> Finding:
    """`epsilon` is the rounding of the loss's narrowest dtype, and `most_rows` limits a part."""
    losses, is_random = _Losses(objective, params, profile, epsilon), objective.is_random
    pairs_of = functools.cache(lambda rows: pairs_in(rows, most_rows, is_random))
    found: list[list[Any]] = []
    try:
        for number, pool in enumerate(pools):
            pairs, count = pairs_of(count_rows(pool))
            pool, others = with_room_for(pool, pairs.reshape(len(pairs), -1)), []
            if number == 0:
                move, covering, count = _move_with_effect(losses, pool, pairs), count, len(pairs)
                few = 4 * LEAST_KEYS if is_random else RANDOM_PAIRS
                others = [_Trial(few, 1.0, of_params=x, of_rows=0) for x in (1, 0.1)]
            trial = _Trial(count, move, first_key=number * len(pairs) % 2**22)
            found.append(losses.on_pool(pool, pairs, trial, others))
            is_beyond = losses.reads_beyond_table(found[-1][0], pool, pairs, trial)
    except _NoValueError:
        return Finding(Flaw.UNKNOWN)
    xp, on_zero_rows = array_module(found[0][0]), found[0][2:]
    plain, nudged = (xp.concatenate([own[index] for own in found]) for index in (0, 1))
    flaw = _flaw_in(plain, nudged, _is_a_sum(found[0][0][covering:]), profile.epsilon, is_random)
    if on_zero_rows:
        is_hidden = _has_ridge_over_length(on_zero_rows[0], on_zero_rows[1], profile.epsilon)
        flaw = xp.where((flaw == Flaw.NONE) & is_hidden, Flaw.LENGTH, flaw)
    return Finding(flaw if is_traced(flaw) else Flaw(int(flaw)), is_beyond)
