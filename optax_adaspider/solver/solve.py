"""`minimize` as a pure function, for `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import any_across_vmap, only_if, unless_finished
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.constants import with_own_constants
from optax_adaspider._core.layout import from_vector, real_size, to_vector
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import batches_per_pass, is_under_jit
from optax_adaspider.data.dataset import whole_arrays
from optax_adaspider.data.rows import count_rows, is_ragged, with_room_for_any
from optax_adaspider.data.sparse import entries_per_row
from optax_adaspider.gradients import full, sharding
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.profile import profile_of
from optax_adaspider.gradients.reduction import NEWTON_CHUNK_SIZE, is_long_sum
from optax_adaspider.gradients.shapes import warn_of_broadcast
from optax_adaspider.gradients.state_lookup import find_estimator
from optax_adaspider.gradients.terms import by_term, each_of, has_terms, make_objective
from optax_adaspider.optimizers import adaspider
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import mapping_under, short_step
from optax_adaspider.solver import driver, start
from optax_adaspider.solver.checks.plain_means import is_plainly_a_mean
from optax_adaspider.solver.curvature.distance import (
    MAX_PARAMS,
    NEAR,
    Assessment,
    assess,
    obstacle_to,
)
from optax_adaspider.solver.curvature.frame import Layout
from optax_adaspider.solver.curvature.implicit import at_rest, solve_linear
from optax_adaspider.solver.curvature.preconditioner import Survey
from optax_adaspider.solver.curvature.probes import Site, fault_at
from optax_adaspider.solver.curvature.surface import MOST_ROWS_AT_ONCE, Part, Surface
from optax_adaspider.solver.method import Kind, Method
from optax_adaspider.solver.prepare import Workload, prepare
from optax_adaspider.solver.terms import shared_out, split_batch_size
from optax_adaspider.solver.verdict import (
    DEFAULT_TOL,
    Goal,
    Standing,
    Verdict,
    is_as_low,
    is_better,
    judge,
)

# Each epoch's step numbers are offset by this, so that no two steps give a loss the same PRNG key.
_EPOCH_STRIDE = np.uint32(2654435761)
# With no `tol`, Newton's method stops after this many steps in a row that gain nothing.
_IDLE_NEWTON_STEPS = 3
# If the target norm is met too far from the minimum, it is multiplied by a factor in this range.
_TIGHTENING = (1e-3, 0.1)


class Solution(NamedTuple):
    """The result of `solve`.

    It describes the last finite point at which the exact loss was measured. If a self-tuning method
    has not converged, it describes the best such point instead.

    Attributes:
        params: that point.
        loss: the mean loss there, with the penalty.
        gradient_norm: the norm of the gradient, or with a penalty of the gradient mapping.
        passes: the work done, in units of n single-sample gradients.
        converged: the norm is at most `tol`; with no `tol`, the params are near a minimum, in
            standard errors. Nothing warns if it is not, so check it.
    """

    params: Tree
    loss: jax.Array
    gradient_norm: jax.Array
    passes: jax.Array
    converged: jax.Array


class SolutionWithTerms(NamedTuple):
    """A `Solution` for a dict of losses, with each one's mean."""

    params: Tree
    loss: jax.Array
    gradient_norm: jax.Array
    passes: jax.Array
    converged: jax.Array
    term_losses: dict[Any, jax.Array]


class _Task(NamedTuple):
    """The arguments of `solve`, checked and with their defaults filled in."""

    method: Method
    objective: Objective
    data: Tree
    batch_sizes: Any
    chunk_size: int
    max_passes: Scalar
    tol: Scalar | None
    key: Any

    def exact(self, params: Tree, epoch: Any = 0) -> tuple[jax.Array, Tree]:
        objective = self.objective.with_keys_folded(epoch)
        return full.mean_over_arrays(objective, params, self.data, self.chunk_size, True)


class _Measured(NamedTuple):
    params: Tree
    loss: jax.Array
    gradient_norm: jax.Array


class _Progress(NamedTuple):
    """The state of the compiled loop over epochs.

    Attributes:
        params, state: where the next epoch starts.
        refreshes, steps: the full gradients so far, and the steps between them.
        may_overflow: the method can recover if the next measurement is not finite.
        answer: the point to return if the run stops now.
        passes: the work up to the last finite measurement.
        tol: the gradient norm at which to stop.
        idle_steps: how many of the last Newton steps gained nothing.
    """

    params: Tree
    state: Any
    refreshes: jax.Array
    steps: jax.Array
    may_overflow: jax.Array
    answer: _Measured
    passes: jax.Array
    tol: jax.Array
    idle_steps: jax.Array


def _drawn(key: jax.Array, data: Tree, size: int) -> Tree:
    if size >= (samples := count_rows(data)):
        return data
    rows = jax.random.randint(key, (size,), 0, samples, jnp.int32)
    return sharding.take_batch(with_room_for_any(data, size), rows)


def _judged(
    task: _Task, epoch: jax.Array, now: _Progress, loss: jax.Array, norm: jax.Array
) -> tuple[_Progress, jax.Array]:
    """The progress after measuring this loss and gradient norm, and whether they end the run."""
    answer, epsilon = now.answer, trees.coarsest_epsilon(now.params)
    tol, idle_steps = now.tol, now.idle_steps
    is_kept, is_met = jnp.isfinite(loss) & jnp.isfinite(norm), norm <= tol
    if task.tol is None and Kind.of(now.state) is Kind.NEWTON:
        rounding = 8 * epsilon * jnp.abs(loss)
        is_idle = (loss >= answer.loss - rounding) & (norm >= answer.gradient_norm / 2)
        idle_steps = jnp.where(is_idle, idle_steps + 1, 0)
        is_met |= idle_steps >= _IDLE_NEWTON_STEPS
    if Kind.of(now.state).is_safeguarded:
        best = optax.tree.where(epoch == 0, (loss, norm), (answer.loss, answer.gradient_norm))
        if not task.objective.is_random:
            is_met &= is_as_low(loss, best[0], epsilon)
        is_kept &= is_met | is_better((loss, norm), best, epsilon)
    answer = optax.tree.where(is_kept, _Measured(now.params, loss, norm), answer)
    return now._replace(answer=answer, tol=tol, idle_steps=idle_steps), is_met


def _epoch(task: _Task, epoch: jax.Array, now: _Progress) -> tuple[jax.Array, _Progress]:
    """Measures the loss and, unless that ends the run, takes steps until the next measurement."""
    samples, size = task.method.sizes
    dtype, has_estimator = trees.real_dtype(now.params), find_estimator(now.state) is not None
    terms = each_of(task.objective, task.data), each_of(task.objective, task.batch_sizes)
    drawn = sum(min(count_rows(rows), own) for rows, own in zip(*terms, strict=True))
    step_cost = driver.gradients_per_row(now.state, now.params) * drawn / samples
    passes = has_estimator * (now.refreshes + 1).astype(dtype) + step_cost * now.steps.astype(dtype)

    exact = task.exact(now.params, epoch)
    loss, norm = driver.loss_and_norm(task.method, now.params, *exact)
    is_finite = jnp.isfinite(loss) & jnp.isfinite(norm)
    now, is_met = _judged(task, epoch, now, loss, norm)

    # The measurement that ends the run must fit the budget too.
    spare = (task.max_passes - passes - has_estimator) / step_cost * (1 + 4 * jnp.finfo(dtype).eps)
    most = 2**30 if has_estimator else batches_per_pass(samples, size)
    stop = jnp.clip(jnp.floor(spare) + has_estimator, 0, most).astype(jnp.uint32)
    stop = jnp.where(jnp.where(is_finite, ~is_met, now.may_overflow), stop, jnp.uint32(0))
    epoch_key = jax.random.fold_in(task.key, epoch)

    def batch_at(index: jax.Array) -> Tree:
        key = jax.random.fold_in(epoch_key, index)
        if not has_terms(task.objective):
            return _drawn(key, task.data, task.batch_sizes)
        keys = jax.random.split(key, len(task.data))
        return dict(zip(task.data, map(_drawn, keys, *terms), strict=True))

    stretch = driver.Stretch(jnp.uint32(0), stop, epoch * _EPOCH_STRIDE, jnp.array(True))
    params, state, taken = driver.run_stretch(
        task.method, task.objective, now.params, now.state, exact, batch_at, stretch
    )
    # A run that stops here and then goes on repeats this measurement, which counts once.
    has_refreshed = (stop > 0).astype(jnp.uint32)
    steps = now.steps + taken - has_refreshed * jnp.uint32(has_estimator)
    return stop > 0, now._replace(
        params=params,
        state=state,
        refreshes=now.refreshes + has_refreshed,
        steps=steps,
        may_overflow=is_finite & Kind.of(state).is_safeguarded,
        passes=jnp.where(is_finite, passes, now.passes),
    )


def _repeated(advance: Callable[..., Any], count: jax.Array, first: Tree) -> tuple[jax.Array, Tree]:
    """Repeats `goes_on, count, value = advance(count, value)`, for each member under `vmap`."""

    def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        is_running, count, old = carry
        goes_on, count, new = advance(count, old)
        return is_running & goes_on, count, unless_finished(is_running, new, old)

    carry = jnp.array(True), count, first
    return jax.lax.while_loop(lambda carry: any_across_vmap(carry[0]), body, carry)[1:]


def _assessed(task: _Task, params: Tree, start: Tree) -> Assessment:
    dtype, size = trees.real_dtype(params), min(task.chunk_size, MOST_ROWS_AT_ONCE)
    parts = by_term(
        lambda own, rows: Part(own, lambda: [rows], count_rows(rows), size),
        task.objective,
        task.data,
    )

    def exact_at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, gradient = task.exact(from_vector(point, params))
        return loss, to_vector(gradient, dtype)

    def losses_at(is_needed: jax.Array, points: jax.Array) -> jax.Array:
        def losses() -> jax.Array:
            return jax.lax.map(lambda x: exact_at(x)[0], points)

        return only_if(is_needed, losses, jnp.zeros(len(points), dtype))

    surface = Surface(each_of(task.objective, parts), params, task.method.penalty)
    point, start = (to_vector(x, dtype) for x in (params, start))
    loss, gradient = exact_at(point)
    with precise_matmuls():
        if len(point) <= MAX_PARAMS:
            return assess(surface, point, gradient, start, losses_at)[0]
        slope, layout = surface.slope(point, gradient), Layout(params, surface.dense_columns)
        metric = Survey(surface, point).measure(point, loss, slope, layout)
        found, is_free = metric.bound(surface, point, slope), (slope != 0) | (gradient == 0)
        site = Site(jax.jit(exact_at), point, loss, gradient, start, None, is_free)
        fault = only_if(
            found.is_near(surface.epsilon),
            lambda: fault_at(surface, site, metric, found.is_exact)[0].astype(jnp.int32),
            jnp.int32(0),
        )
        return found._replace(fault=fault)


def _iterate(task: _Task, params: Tree) -> tuple[Tree, tuple[jax.Array, ...]]:
    """Runs the method, and returns the params with their gradient norm, passes and verdict.

    Under `vmap` all members are measured together, so an epoch costs one full gradient.
    """
    start, dtype = params, trees.real_dtype(params)
    params = driver.projected(task.method, params)
    zero, unknown = jnp.uint32(0), jnp.full((), jnp.nan, dtype)
    state = task.method.build().init(params)
    uses_distance = task.tol is None and not obstacle_to(
        task.objective, trees.coarsest_epsilon(params)
    )
    goal, is_small = (
        Goal(task.tol, None, trees.coarsest_epsilon(params)),
        real_size(params) <= MAX_PARAMS,
    )
    goal = (
        goal.for_newton() if uses_distance and is_small and Kind.of(state) is Kind.NEWTON else goal
    )
    default = DEFAULT_TOL if goal.max_distance is None else 0
    tol = jnp.asarray(default if task.tol is None else task.tol, dtype)
    first = _Progress(
        params=params,
        state=state,
        refreshes=zero,
        steps=zero,
        may_overflow=jnp.array(False),
        answer=_Measured(params, unknown, unknown),
        passes=jnp.ones((), dtype),
        tol=tol,
        idle_steps=jnp.int32(0),
    )

    def one_epoch(epoch: jax.Array, now: _Progress) -> tuple[Any, ...]:
        goes_on, now = _epoch(task, epoch, now)
        return goes_on, epoch + 1, now

    def has_converged(now: _Progress, found: Assessment | None) -> jax.Array:
        verdict = judge(goal, Standing(now.answer.gradient_norm, is_over=True), found)
        return (verdict == Verdict.MET_TOL) | (verdict == Verdict.CONVERGED)

    def one_attempt(epoch: jax.Array, carry: tuple[_Progress, jax.Array]) -> tuple[Any, ...]:
        """Runs to the gradient norm, and asks for a lower one if that was far from a minimum."""
        epoch, now = _repeated(one_epoch, epoch, carry[0])
        found, norm = _assessed(task, now.answer.params, start), now.answer.gradient_norm
        is_met = has_converged(now, found)
        factor = jnp.clip(jnp.nan_to_num(NEAR / 3 / found.distance), *_TIGHTENING)
        goes_on = ~is_met & (norm <= now.tol) & (norm > 0)
        now = now._replace(tol=jnp.where(is_met, now.tol, factor * norm).astype(dtype))
        return goes_on, epoch, (now, is_met)

    if uses_distance:
        last, converged = _repeated(one_attempt, zero, (first, jnp.array(False)))[1]
    else:
        last = _repeated(one_epoch, zero, first)[1]
        converged = has_converged(last, None)
    return last.answer.params, (last.answer.gradient_norm, last.passes, converged.astype(dtype))


def _solve(task: _Task, params: Tree) -> Solution | SolutionWithTerms:
    penalty = task.method.penalty
    if task.objective.weight_fn is not None:
        mean_weight = full.mean_weight(task.objective, [task.data])
        task = task._replace(objective=dataclasses.replace(task.objective, mean_weight=mean_weight))

    def residual(params: Tree) -> Tree:
        return trees.cast_like(mapping_under(penalty, params, task.exact(params)[1]), params)

    # Its derivative rule keeps these two traces, out of reach of `filtered_jit`.
    params, (norm, passes, converged) = jax.lax.custom_root(
        lambda x: with_own_constants(lambda: residual(x)),
        params,
        lambda _, start: with_own_constants(lambda: _iterate(task, start)),
        functools.partial(solve_linear, is_symmetric=penalty is None),
        has_aux=True,
    )
    fields = params, _least_loss(task, params), norm, passes, converged > 0
    if not has_terms(task.objective):
        return Solution(*fields)
    losses = by_term(
        lambda own, rows: task._replace(objective=own, data=rows).exact(params)[0],
        task.objective,
        task.data,
    )
    return SolutionWithTerms(*fields, losses)


def _least_loss(task: _Task, params: Tree) -> jax.Array:
    """The loss at the solution, in a form whose derivative needs no linear solve.

    By the envelope theorem, the derivative depends on the params only where a bound moves them.
    """
    params, penalty = at_rest(params), task.method.penalty
    if penalty is None:
        return task.exact(params)[0]
    gradient = at_rest(task.exact(params)[1])
    step_size = short_step(params, gradient)
    pushed = penalty.prox(trees.subtract(params, trees.scale(step_size, gradient)), step_size)
    moved = trees.cast_like(trees.add(params, trees.subtract(pushed, at_rest(pushed))), params)
    return task.exact(moved)[0] + penalty.value(moved)


_compiled_solve = filtered_jit(_solve)


def solve(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *,
    method: Any = adaspider,
    batch_size: int | Mapping[Any, int] | None = None,
    max_passes: Scalar | None = None,
    tol: Scalar | None = None,
    key: jax.Array | int | None = None,
    args: tuple[Any, ...] = (),
    penalty: Penalty | None = None,
    weight_fn: WeightFn | None = None,
    has_aux: bool = False,
    chunk_size: int | None = None,
) -> Solution | SolutionWithTerms:
    """`minimize` as a pure function, which `jit`, `vmap` and `grad` can transform.

    Under `vmap`, each member stops at its own answer. The derivatives of `params` and `loss` are
    implicit: they hold at a solution, cost one linear solve, and take no memory per pass. They
    reach `args`, the data, the penalty's settings and whatever `loss_fn` closes over.

    The arguments are those of `minimize`, but `data` must be in memory and is not checked
    for NaNs. It draws other batches than `minimize` does. By default a full gradient takes all rows
    at once, unless the loss is a plain mean that 32 bits sum more accurately in chunks. With a
    `chunk_size`, a weighted mean needs `weight_fn`.

    Examples:
        >>> def loss_fn(x, batch, strength):
        ...     return jnp.mean((x - batch) ** 2) + strength * x**2
        >>> def fitted(strength):
        ...     data = jnp.linspace(0.0, 2.0, 100)
        ...     return oa.solve(loss_fn, 0.0, data, args=(strength,)).params
        >>> [round(float(x), 3) for x in jax.vmap(fitted)(jnp.array([0.0, 1.0]))]
        [1.0, 0.5]
        >>> round(float(jax.grad(fitted)(1.0)), 3)
        -0.25
    """
    objective = make_objective(loss_fn, args, has_aux, weight_fn=weight_fn)
    batch_size, given_sizes = split_batch_size(objective, batch_size)
    start.check_settings(
        max_passes, tol, method, penalty, batch_size=batch_size, chunk_size=chunk_size
    )
    params = start.prepare_params(params)

    def in_memory(own: Objective, rows: Any) -> Tree:
        rows = whole_arrays(rows, functools.partial(own.value, params))
        warn_of_broadcast(own, params, rows)
        return rows

    data = by_term(in_memory, objective, data)
    objective = objective.with_randomness_known(params, data)
    rows = by_term(lambda _, own: count_rows(own), objective, data)
    samples, entries = sum(each_of(objective, rows)), entries_per_row(data)
    built_samples, built_size = start.built_for(method, params)
    start.agreed("num_samples", {"in the data": samples, "in the transformation": built_samples})
    size = start.agreed(
        "batch_size", {"in this call": batch_size, "in the transformation": built_size}
    )

    def chunks_of(default: int) -> int:
        if chunk_size is not None and not is_ragged(data):
            return int(chunk_size)
        if is_ragged(data) or not is_long_sum(samples, params):
            return samples
        are_means = by_term(lambda own, x: is_plainly_a_mean(own, params, x), objective, data)
        return default if all(each_of(objective, are_means)) else samples

    work = Workload(
        samples,
        int(real_size(params) / entries) if entries else 0,
        functools.partial(profile_of, objective, params, data, samples),
        functools.partial(chunks_of, NEWTON_CHUNK_SIZE),
    )
    method = prepare(method, params, penalty, work, size)
    state = jax.eval_shape(lambda x: method.build().init(x), params)
    location = find_estimator(state)
    if location is not None and location.wrapper(optax.MultiStepsState) is not None:
        raise ValueError("solve does not take optax.MultiSteps. Raise batch_size, or use minimize.")

    key = 0 if key is None else key
    is_seed = jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer)
    chunk_size, size = method.chunk_size or chunks_of(full.DEFAULT_CHUNK_SIZE), method.sizes[1]
    max_passes = driver.default_budget(state, params) if max_passes is None else max_passes
    limits = max_passes * 1.0, None if tol is None else tol * 1.0
    sizes = (given_sizes or shared_out(size, rows)) if has_terms(objective) else size
    task = _Task(
        method, objective, data, sizes, chunk_size, *limits, jax.random.key(key) if is_seed else key
    )
    if is_under_jit():
        return _solve(task, params)
    objective = full.as_it_stands(objective, params, data, chunk_size)
    return _compiled_solve(
        task._replace(method=method.as_it_stands(params), objective=objective), params
    )
