"""A run as the loop sees it inside `solve`, where everything is traced."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.layout import from_vector, real_size, to_vector
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import batches_per_pass
from optax_adaspider.data.rows import count_rows, with_room_for_any
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.state_lookup import find_estimator
from optax_adaspider.solver import stretches
from optax_adaspider.solver.curvature.distance import MAX_PARAMS, Assessment, assess
from optax_adaspider.solver.curvature.frame import Layout
from optax_adaspider.solver.curvature.preconditioner import Survey
from optax_adaspider.solver.curvature.probes import Site, fault_at
from optax_adaspider.solver.loop import LoopState, Progress, Traits, run_to_the_end
from optax_adaspider.solver.method import Kind, Method
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.verdict import Goal, Trend, has_converged, is_as_low, is_better

# Each epoch's step numbers are offset by this, so that no two steps give a loss the same PRNG key.
_EPOCH_STRIDE = np.uint32(2654435761)


class _Measured(NamedTuple):
    params: Tree
    loss: jax.Array
    gradient_norm: jax.Array


class _Carry(NamedTuple):
    """A run between two epochs.

    Attributes:
        params, state, exact: where the next epoch starts, with the loss and gradient there.
        stop: the most steps that it may take.
        refreshes, steps: the full gradients so far, and the steps between them.
        may_overflow: the method can recover if the next measurement is not finite.
        last, best: the last finite measurement, and the one that an unfinished run returns.
        passes, trend: the work up to that last measurement, and those before it.
    """

    params: Tree
    state: Any
    exact: tuple[jax.Array, Tree]
    stop: jax.Array
    refreshes: jax.Array
    steps: jax.Array
    may_overflow: jax.Array
    last: _Measured
    best: _Measured
    passes: jax.Array
    trend: Trend


def _drawn(key: jax.Array, data: Tree, size: int) -> Tree:
    if size >= (samples := count_rows(data)):
        return data
    rows = jax.random.randint(key, (size,), 0, samples, jnp.int32)
    return sharding.take_batch(with_room_for_any(data, size), rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompiledRun:
    """`batch_sizes` is a number, or a dict of them. `goal` lacks its `tol`, which may be traced."""

    problem: Problem
    method: Method
    batch_sizes: Any
    max_passes: Scalar
    tol: Scalar | None
    key: Any
    kind: Kind
    goal: Goal = dataclasses.field(metadata={"static": True})

    @property
    def traits(self) -> Traits:
        problem, is_newton = self.problem, self.kind is Kind.NEWTON
        uses_hessian = real_size(problem.like) <= MAX_PARAMS
        return Traits(
            num_samples=problem.num_samples,
            can_measure=not problem.obstacle and problem.epsilon <= np.finfo(np.float32).eps.item(),
            uses_hessian=uses_hessian,
            is_cheap=uses_hessian and is_newton,
            is_deterministic=is_newton,
            assesses_at_end=True,
        )

    def from_start(self, start: Tree) -> tuple[Tree, tuple[jax.Array, ...]]:
        """The params that the loop ends with, and their gradient norm, passes and verdict.

        Under `vmap` all members are measured together, so an epoch costs one full gradient.
        """
        params, dtype = stretches.projected(self.method, start), trees.real_dtype(start)
        zero, unknown = jnp.uint32(0), jnp.full((), jnp.nan, dtype)
        nothing, (losses, norms, count, _) = _Measured(params, unknown, unknown), Trend.of(())
        first = _Carry(
            params=params,
            state=self.method.build().init(params),
            exact=(unknown, trees.wide_zeros(params)),
            stop=zero,
            refreshes=zero,
            steps=zero,
            may_overflow=jnp.array(False),
            last=nothing,
            best=nothing,
            passes=jnp.ones((), dtype),
            trend=Trend(jnp.asarray(losses, dtype), jnp.asarray(norms, dtype), count, unknown),
        )
        run = dataclasses.replace(self, problem=dataclasses.replace(self.problem, like=start))
        end = run_to_the_end(run, self.goal._replace(tol=self.tol), zero, first)
        converged, is_over = has_converged(end.outcome), end.progress.request != Outcome.NONE
        is_last = (end.outcome == Outcome.MET_TOL) | (converged & ~is_over)
        answer = optax.tree.where(is_last, end.carry.last, end.carry.best)
        return answer.params, (answer.gradient_norm, end.carry.passes, converged.astype(dtype))

    def _stepped(self, epoch: jax.Array, old: _Carry) -> _Carry:
        data, epoch_key = (
            self.problem.by_term(lambda x: x.data.rows),
            jax.random.fold_in(self.key, epoch),
        )

        def batch_at(index: jax.Array) -> Tree:
            key = jax.random.fold_in(epoch_key, index)
            if self.problem.names is None:
                return _drawn(key, data, self.batch_sizes)
            keys = zip(data, jax.random.split(key, len(data)), strict=True)
            return {name: _drawn(own, data[name], self.batch_sizes[name]) for name, own in keys}

        stretch = stretches.Stretch(jnp.uint32(0), old.stop, epoch * _EPOCH_STRIDE, jnp.array(True))
        params, state, taken = stretches.run_stretch(
            self.method, self.problem.objective, old.params, old.state, old.exact, batch_at, stretch
        )
        # The first step of an epoch uses the measurement before it, which is its refresh.
        has_refreshed = (old.stop > 0).astype(jnp.uint32) * (find_estimator(state) is not None)
        steps, refreshes = old.steps + taken - has_refreshed, old.refreshes + has_refreshed
        return old._replace(params=params, state=state, refreshes=refreshes, steps=steps)

    def advance(self, epoch: jax.Array, carry: _Carry) -> tuple[_Carry, Progress]:
        now, problem = self._stepped(epoch - 1, carry), self.problem
        exact = trees.cast_like(problem.loss_and_gradient(now.params, epoch), now.exact)
        loss, norm = stretches.loss_and_norm(self.method, now.params, *exact)
        is_finite, is_lowest = jnp.isfinite(loss) & jnp.isfinite(norm), jnp.array(True)
        is_best, epsilon, measured = is_finite, self.goal.epsilon, _Measured(now.params, loss, norm)
        if self.kind.is_safeguarded:
            best = optax.tree.where(epoch == 0, (loss, norm), now.best[1:])
            is_lowest = is_as_low(loss, best[0], epsilon) | problem.objective.is_random
            is_best &= is_better((loss, norm), best, epsilon)

        passes, stop = self._spent_and_left(now)
        goes_on = is_finite | now.may_overflow
        request = jnp.select(
            [~goes_on, stop == 0], [Outcome.NON_FINITE.value, Outcome.MAX_PASSES.value]
        )
        last, passes, trend = optax.tree.where(
            is_finite,
            (measured, passes, now.trend.after(loss, norm)),
            (now.last, now.passes, now.trend),
        )
        return now._replace(
            exact=exact,
            stop=stop * goes_on,
            may_overflow=is_finite & self.kind.is_safeguarded,
            last=last,
            best=optax.tree.where(is_best, measured, now.best),
            passes=passes,
            trend=trend,
        ), Progress(trend, is_lowest & is_finite, request, is_finite)

    def _spent_and_left(self, now: _Carry) -> tuple[jax.Array, jax.Array]:
        """The passes with this measurement, and the steps that the budget allows until the next."""
        (samples, size), dtype = self.method.sizes, trees.real_dtype(now.params)
        has_estimator, sizes = (
            find_estimator(now.state) is not None,
            jax.tree.leaves(self.batch_sizes),
        )
        drawn = sum(
            min(x.num_samples, own) for x, own in zip(self.problem.terms, sizes, strict=True)
        )
        step_cost = stretches.gradients_per_row(now.state, now.params) * drawn / samples
        passes = has_estimator * (now.refreshes + 1).astype(dtype) + step_cost * now.steps.astype(
            dtype
        )
        # The measurement that ends the run must fit the budget too.
        spare = (
            (self.max_passes - passes - has_estimator) / step_cost * (1 + 4 * jnp.finfo(dtype).eps)
        )
        most = 2**30 if has_estimator else batches_per_pass(samples, size)
        return passes, jnp.clip(jnp.floor(spare) + has_estimator, 0, most).astype(jnp.uint32)

    def assess(self, carry: _Carry, is_over: Any) -> Assessment:
        params = optax.tree.where(is_over, carry.best.params, carry.last.params)
        problem, dtype = self.problem, trees.real_dtype(params)

        def exact_at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            loss, gradient = problem.loss_and_gradient(from_vector(point, params))
            return loss, to_vector(gradient, dtype)

        def losses_at(is_needed: jax.Array, points: jax.Array) -> jax.Array:
            def losses() -> jax.Array:
                return jax.lax.map(lambda x: exact_at(x)[0], points)

            return only_if(is_needed, losses, jnp.zeros(len(points), dtype))

        point, start = (to_vector(x, dtype) for x in (params, problem.like))
        loss, gradient = exact_at(point)
        with precise_matmuls():
            if self.traits.uses_hessian:
                return assess(problem, point, gradient, start, losses_at)[0]
            slope, layout = problem.slope(point, gradient), Layout(params, problem.dense_columns)
            metric = Survey(problem, point).measure(point, loss, slope, layout)
            found, is_free = metric.bound(problem, point, slope), (slope != 0) | (gradient == 0)
            site = Site(jax.jit(exact_at), point, loss, gradient, start, None, is_free)
            fault = only_if(
                found.is_near(problem.epsilon),
                lambda: fault_at(problem, site, metric, found.is_exact)[0].astype(jnp.int32),
                jnp.int32(0),
            )
            return found._replace(fault=fault)

    def estimate(self, state: LoopState) -> jax.Array:
        """It takes the distance to fall as the gradient norm does, with a margin."""
        return 3 * state.found.distance * state.carry.last.gradient_norm / state.assessed_norm

    def is_at_floor(self, trend: Trend) -> Any:
        return np.False_  # The test would compile another gradient, and no message needs it.
