"""`minimize` as a pure function, for `jit`, `vmap` and `grad`."""

import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import is_traced, is_under_jit
from optax_adaspider.gradients import nnx_models
from optax_adaspider.gradients.objective import LossFn, WeightFn
from optax_adaspider.gradients.state_lookup import find_estimator
from optax_adaspider.gradients.terms import make_objective
from optax_adaspider.optimizers import adaspider
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import short_step
from optax_adaspider.solver.build import Reading, build_problem, prepare_params, refuse_parts
from optax_adaspider.solver.compiled_run import CompiledRun
from optax_adaspider.solver.curvature.implicit import (
    at_rest,
    with_implicit_derivatives,
    without_derivatives,
)
from optax_adaspider.solver.method import check_method
from optax_adaspider.solver.options import Options, built_for
from optax_adaspider.solver.plan import Request, batch_sizes_of, planned
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.stateful_models import stateful_model
from optax_adaspider.solver.stretches import default_budget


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


def _solve(run: CompiledRun) -> Solution | SolutionWithTerms:
    problem = run.problem
    found, (norm, passes, converged) = without_derivatives(run.from_start, problem.like)
    params = with_implicit_derivatives(problem, found)
    is_refused = functools.reduce(operator.or_, (x.finding.is_refused for x in problem.terms))
    if is_traced(is_refused):
        params = trees.cast_like(trees.scale(jnp.where(is_refused, jnp.nan, 1), params), params)
        converged *= ~is_refused
    fields = params, _least_loss(problem, params), norm, passes, converged > 0
    if problem.names is None:
        return Solution(*fields)
    return SolutionWithTerms(*fields, problem.by_term(lambda x: x.loss_and_gradient(params, 0)[0]))


def _least_loss(problem: Problem, params: Tree) -> jax.Array:
    """The loss at the solution, in a form whose derivative needs no linear solve.

    By the envelope theorem, the derivative depends on the params only where a bound moves them.
    """
    params, penalty = at_rest(params), problem.penalty
    if penalty is None:
        return problem.loss_and_gradient(params)[0]
    gradient = at_rest(problem.loss_and_gradient(params)[1])
    step_size = short_step(params, gradient)
    pushed = penalty.prox(trees.subtract(params, trees.scale(step_size, gradient)), step_size)
    moved = trees.cast_like(trees.add(params, trees.subtract(pushed, at_rest(pushed))), params)
    return problem.loss_and_gradient(moved)[0] + penalty.value(moved)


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

    The arguments are those of `minimize`, but `data` must be in memory and is not checked for
    NaNs. It draws other batches than `minimize` does. A loss that `minimize` would refuse is
    refused here too. Under a transformation, where values cannot raise, the params are then NaN.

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
    check_method(method)
    objective = make_objective(loss_fn, args, has_aux, weight_fn=weight_fn)
    limits: dict[str, Any] = {"max_passes": max_passes, "tol": tol, "chunk_size": chunk_size}
    options = Options(method=method, batch_size=batch_size, penalty=penalty, **limits)
    options.check(objective)
    if nnx_models.has_state(params):
        raise ValueError(
            "solve trains params only, and this model also has state, such as BatchNorm statistics "
            "or RNG streams. Use minimize, or value_and_grad_from_state with nnx.Optimizer."
        )
    if (model := stateful_model(objective, params, None)) is not None:
        objective, params = model.objective, model.params
    params = prepare_params(params)
    reading = Reading(chunk_size and int(chunk_size), check_inputs=False, is_compiled=True)
    problem = build_problem(objective, params, data, reading)

    built_samples, built_size = built_for(method, params)
    options.agreed("num_samples", None, data=problem.num_samples, transformation=built_samples)
    size = options.agreed("batch_size", options.total_batch_size, transformation=built_size)
    problem, plan, method = planned(problem, options, Request(batch_size=size, tol=tol))
    sizes = batch_sizes_of(problem, plan.batch_size, options.term_sizes)
    state = method.state_for(params)
    location = find_estimator(state)
    if location is not None and location.wrapper(optax.MultiStepsState) is not None:
        raise ValueError("solve does not take optax.MultiSteps. Raise batch_size, or use minimize.")

    key = 0 if key is None else key
    is_seed = jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer)
    assert plan.kind is not None
    run = CompiledRun(
        problem=refuse_parts(problem, sizes),
        method=method if is_under_jit() else method.as_it_stands(params),
        batch_sizes=sizes,
        max_passes=1.0 * (default_budget(state, params) if max_passes is None else max_passes),
        tol=None if tol is None else 1.0 * tol,
        key=jax.random.key(key) if is_seed else key,
        kind=plan.kind,
        goal=plan.goal._replace(tol=None),
    )
    solution = (_solve if is_under_jit() else _compiled_solve)(run)
    return (
        solution
        if model is None
        else solution._replace(params=model.merged(solution.params, objective))
    )
