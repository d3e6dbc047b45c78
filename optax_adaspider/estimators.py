"""The anchor of a variance-reduced estimate, and the schedule of its refreshes.

Every estimate is either the full gradient (a refresh) or

    v = ∇f_B(x) − ∇f_B(anchor point) + anchor gradient.

`value_and_grad_from_state` reads the anchor and computes v. An estimator receives v as its
`updates` and records the next anchor.
"""

import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import sizes, trees
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import (
    MAX_COUNT,
    batches_per_pass,
    check_count,
    check_params,
    check_positive,
    is_traced,
)
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import mapping_under
from optax_adaspider.penalties.discovery import check_is_penalty, declare

# The steps from one refresh to the next, or a function that gives them from the earlier refreshes.
Period: TypeAlias = int | Callable[[jax.Array], Any]

MASKED_ESTIMATOR = (
    "The estimator is inside optax.masked or optax.partition, where it cannot know the previous "
    "values of the other leaves. Put it first and mask what follows it: "
    "optax.chain(spider_estimator(n, b), optax.partition({'train': optax.chain("
    "scale_by_adaspider(n, b), optax.scale(-1)), 'frozen': optax.set_to_zero()}, labels)), "
    "or optax.chain(adaspider(n, b), optax.freeze(mask))."
)

# A float of this size still converts to int32.
_LONGEST_WAIT = 2.0**30


class DriftState(NamedTuple):
    """Σ‖v_t − v_{t−1}‖² since the last refresh, and ‖v‖² at that refresh."""

    squared_changes: jax.Array
    squared_norm_at_refresh: jax.Array


class EstimatorState(NamedTuple):
    """The state of an estimator: its anchor, and the schedule of its full gradients.

    Attributes:
        estimator: the anchor gradient, in at least float32.
        previous_params: the anchor point.
        steps_until_refresh: zero when the next step is a refresh. It counts down, so it cannot
            overflow.
        problem_size: `(num_samples, batch_size)`, which `minimize` checks against its data.
        refresh_key: what decides the next period. For random refreshes that is raw key data, for a
            schedule `{"num_refreshes": count}`, and for a fixed period None.
        drift: with `max_drift`, the sums that trigger an early refresh; otherwise None.
    """

    estimator: optax.Updates
    previous_params: optax.Params
    steps_until_refresh: jax.Array
    problem_size: jax.Array
    refresh_key: Any = None
    drift: DriftState | None = None


# The counters of the states that a gradient helper has read, by identity. Forgetting one is
# harmless: the step then checks its gradients by their values.
_read_counters: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()


def note_as_read(state: EstimatorState) -> None:
    if isinstance(state.steps_until_refresh, jax.Array):
        _read_counters[id(state.steps_until_refresh)] = state.steps_until_refresh


def was_read(state: EstimatorState) -> bool:
    """Whether a gradient helper has seen this very state, eagerly or in the same trace.

    A wrapper such as `MultiSteps` hands a `lax.cond` its own tracers for the state. So it also
    counts if a helper has run in a trace around this one.
    """
    if id(state.steps_until_refresh) in _read_counters:
        return True
    traces = [getattr(counter, "_trace", None) for counter in list(_read_counters.values())]
    trace = getattr(state.steps_until_refresh, "_trace", None)
    while (trace := getattr(trace, "parent_trace", None)) is not None:
        if any(trace is each for each in traces):
            return True
    return False


class Estimator(NamedTuple):
    """`init(params)` and `record(estimate, state, params)`, each giving an `EstimatorState`.

    Under a schedule, `scheduled_period(state)` is the length of the latest epoch.
    """

    init: Callable[[Tree], EstimatorState]
    record: Callable[[Tree, EstimatorState, Tree], EstimatorState]
    scheduled_period: Callable[[EstimatorState], jax.Array | None]
    penalty: Penalty | None = None


def refuse_masked(params: Tree) -> None:
    if trees.nodes_of(optax.MaskedNode, params):
        raise ValueError(MASKED_ESTIMATOR)


def _as_count(value: Any) -> jax.Array:
    return jnp.asarray(value if is_traced(value) else min(int(value), MAX_COUNT), jnp.int32)


def _period_after(schedule: Callable[[jax.Array], Any], num_refreshes: jax.Array) -> jax.Array:
    """The schedule's value, rounded to a whole number of steps, and at least one."""
    steps = jnp.asarray(schedule(num_refreshes), float)
    return jnp.clip(jnp.round(steps), 1, _LONGEST_WAIT).astype(jnp.int32)


def _num_refreshes(state: EstimatorState) -> Any:
    if not isinstance(state.refresh_key, Mapping):
        raise ValueError(
            "refresh_every is a schedule, but this state comes from an optimizer without one, and "
            "has not counted its refreshes. Start from tx.init(params)."
        )
    return state.refresh_key["num_refreshes"]


def _check_period(period: Period) -> None:
    if not callable(period):
        check_count(refresh_every=period)
        return
    with jax.ensure_compile_time_eval():
        check_positive(**{"refresh_every(0)": period(jnp.zeros((), jnp.int32))})


def _key_data(key: jax.Array | None) -> jax.Array:
    """Raw key data, because `flax.serialization` cannot write a typed key."""
    key = jax.random.key(0) if key is None else key
    return jax.random.bits(key, (2,), jnp.uint32)


def _draw_wait(key_data: jax.Array, probability: Scalar) -> tuple[jax.Array, jax.Array]:
    """The steps before the next refresh, when each step is one with this probability."""
    key, draw_key = jax.random.split(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
    uniform = jax.random.uniform(draw_key, dtype=jnp.float32)
    wait = jnp.log1p(-uniform) / jnp.log1p(-trees.as_real(probability, uniform.dtype))
    return jax.random.key_data(key), jnp.minimum(wait, _LONGEST_WAIT).astype(jnp.int32)


def _track_drift(
    estimate: Tree, mapping: Tree, state: EstimatorState, drift: DriftState, max_drift: Scalar
) -> tuple[DriftState, jax.Array]:
    """Adds this step's change to the drift, and says whether a refresh is due.

    The paper's Lemma 1 bounds the estimate's squared error by the expected sum of squared changes.
    """
    is_refresh = state.steps_until_refresh == 0
    squared_norm = trees.squared_norm(mapping)
    change = trees.squared_norm(trees.subtract(estimate, state.estimator))
    drift = DriftState(
        squared_changes=jnp.where(is_refresh, 0, drift.squared_changes + change),
        squared_norm_at_refresh=jnp.where(is_refresh, squared_norm, drift.squared_norm_at_refresh),
    )
    # An estimate that blows up must not raise its own limit.
    signal = jnp.minimum(squared_norm, drift.squared_norm_at_refresh)
    return drift, drift.squared_changes > trees.as_real(max_drift, signal.dtype) ** 2 * signal


def make_estimator(
    num_samples: int,
    batch_size: int,
    *,
    recursive: bool,
    refresh_every: Period | None = None,
    refresh_probability: Scalar | None = None,
    key: jax.Array | None = None,
    max_drift: Scalar | None = None,
    penalty: Penalty | None = None,
) -> Estimator:
    """An estimator whose anchor moves at every step (`recursive`) or at refreshes only."""
    period = batches_per_pass(num_samples, batch_size)
    check_is_penalty(penalty)
    if refresh_every is not None:
        _check_period(refresh_every)
        period = refresh_every
    if refresh_probability is not None:
        check_positive(refresh_probability=refresh_probability)
        if not is_traced(refresh_probability) and refresh_probability.real > 1:
            raise ValueError(f"refresh_probability must be at most 1, got {refresh_probability}.")
        if refresh_every is not None:
            raise ValueError("Give refresh_every or refresh_probability, not both.")
    elif key is not None:
        raise ValueError("key only seeds random refreshes: give refresh_probability too.")
    if max_drift is not None:
        check_positive(max_drift=max_drift)
    check_sizes = sizes.SizeCheck(num_samples, batch_size)

    def init(params: Tree) -> EstimatorState:
        declare(penalty)
        check_params(params)
        refuse_masked(params)
        sizes.forget(params)
        if penalty is not None and jax.tree.leaves(params):
            penalty.check(params)
        dtype = trees.real_dtype(params)
        drift = DriftState(jnp.zeros((), dtype), jnp.zeros((), dtype))
        refresh_key: Any = None if refresh_probability is None else _key_data(key)
        if callable(period):  # A field of its own would break saved checkpoints.
            refresh_key = {"num_refreshes": jnp.zeros((), jnp.int32)}
        return EstimatorState(
            estimator=trees.wide_zeros(params),
            previous_params=trees.copy_like(params, params),
            steps_until_refresh=jnp.zeros((), jnp.int32),
            problem_size=jnp.stack([_as_count(num_samples), _as_count(batch_size)]),
            refresh_key=refresh_key,
            drift=None if max_drift is None else drift,
        )

    def record(estimate: Tree, state: EstimatorState, params: Tree) -> EstimatorState:
        declare(penalty)
        check_params(params)
        sizes.begin_update(params)
        check_sizes(params)
        is_refresh = state.steps_until_refresh == 0
        old_anchor = (state.estimator, state.previous_params)
        anchor = trees.copy_like((estimate, params), old_anchor)
        if not recursive:
            anchor = optax.tree.where(is_refresh, anchor, old_anchor)

        refresh_key = state.refresh_key
        if callable(period):
            count = _num_refreshes(state)
            wait = _period_after(period, count) - 1
            count = jnp.where(is_refresh, optax.safe_increment(count), count)
            refresh_key = {"num_refreshes": count}
        elif refresh_key is not None and refresh_probability is not None:
            next_key, wait = _draw_wait(refresh_key, refresh_probability)
            refresh_key = jnp.where(is_refresh, next_key, refresh_key)
        else:
            wait = _as_count(period) - 1
        wait = jnp.where(is_refresh, wait, state.steps_until_refresh - 1)

        drift = state.drift
        if drift is not None and max_drift is not None:
            mapping = mapping_under(penalty, params, anchor[0])
            drift, has_drifted = _track_drift(anchor[0], mapping, state, drift, max_drift)
            wait = jnp.where(has_drifted, 0, wait)
        return EstimatorState(anchor[0], anchor[1], wait, state.problem_size, refresh_key, drift)

    def scheduled_period(state: EstimatorState) -> jax.Array | None:
        if not callable(period):
            return None
        return _period_after(period, jnp.maximum(_num_refreshes(state) - 1, 0))

    return Estimator(init, record, scheduled_period, penalty)


def as_transformation(estimator: Estimator) -> optax.GradientTransformationExtraArgs:
    def update(
        updates: Tree, state: EstimatorState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, EstimatorState]:
        state = estimator.record(updates, state, params)
        # A float32 estimate of 16-bit params would change the dtype of later states.
        return trees.cast_like(updates, params), state

    return optax.GradientTransformationExtraArgs(estimator.init, update)


def spider_estimator(
    num_samples: int,
    batch_size: int = 1,
    *,
    refresh_every: Period | None = None,
    refresh_probability: Scalar | None = None,
    key: jax.Array | None = None,
    max_drift: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The state of the SPIDER estimator, as the first transformation of a chain.

    It records the params and the estimate at every step, and passes `updates` on unchanged. From
    that record, `value_and_grad_from_state` computes the next estimate on a batch B:

        v_t = ∇f_B(x_t) − ∇f_B(x_{t−1}) + v_{t−1}

    Args:
        num_samples: the number of samples n in the data.
        batch_size: the number of samples b in each step.
        refresh_every: the number of steps from one full gradient to the next; ⌈n/b⌉ by default.
            It may be a schedule: a function from the number of earlier refreshes, as a traced
            integer, to that number of steps. Its value is rounded, and is at least 1.
        refresh_probability: in place of `refresh_every`, make each step a refresh with this
            probability (PAGE; Li, Bao, Zhang and Richtárik, 2021).
        key: seeds the random refreshes.
        max_drift: also refresh once sqrt(Σ‖v_s − v_{s−1}‖²), summed since the last refresh,
            exceeds this multiple of ‖v‖ (now or at that refresh, whichever is smaller). At 1,
            the bound on the estimate's error has reached the estimate's size.

    Examples:
        >>> tx = optax.chain(
        ...     oa.spider_estimator(1000, 32),
        ...     optax.clip_by_global_norm(1.0),
        ...     oa.scale_by_adaspider(1000, 32),
        ...     optax.scale(-1),
        ... )
        >>> bool(oa.needs_full_gradient(tx.init(jnp.zeros(3))))
        True

    References:
        Fang, Li, Lin and Zhang, "SPIDER", 2018.
    """
    return as_transformation(
        make_estimator(
            num_samples,
            batch_size,
            recursive=True,
            refresh_every=refresh_every,
            refresh_probability=refresh_probability,
            key=key,
            max_drift=max_drift,
        )
    )


def svrg_estimator(
    num_samples: int,
    batch_size: int = 1,
    *,
    refresh_every: Period | None = None,
    refresh_probability: Scalar | None = None,
    key: jax.Array | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The state of the SVRG estimator, as the first transformation of a chain.

    It records the params w and the full gradient at each refresh, and passes `updates` on
    unchanged. From that record, `value_and_grad_from_state` computes the estimate on a batch B:

        v_t = ∇f_B(x_t) − ∇f_B(w) + ∇f(w)

    The arguments are those of `spider_estimator`.

    Examples:
        >>> variance_reduced_adam = optax.chain(oa.svrg_estimator(1000, 32), optax.adam(1e-3))
        >>> doubling_epochs = oa.svrg_estimator(1000, 32, refresh_every=lambda k: 8 * 2.0**k)

    References:
        Johnson and Zhang, "Accelerating stochastic gradient descent using predictive variance
        reduction", 2013.
    """
    return as_transformation(
        make_estimator(
            num_samples,
            batch_size,
            recursive=False,
            refresh_every=refresh_every,
            refresh_probability=refresh_probability,
            key=key,
        )
    )
