"""`fit` and `minimize`, and the one path that both take."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax

from optax_adaspider._core.progress import progress_bar
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers, is_under_jit
from optax_adaspider.data.frames import check_same_columns
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.terms import make_objective
from optax_adaspider.optimizers import adaspider, preconditioned_spider
from optax_adaspider.penalties import Penalty
from optax_adaspider.solver import report, start
from optax_adaspider.solver.build import Reading, build_problem, prepare_params, refuse_parts
from optax_adaspider.solver.conclusion import Conclusion, conclude
from optax_adaspider.solver.early_stopping import EarlyStopping, held_out_loss
from optax_adaspider.solver.examiner import Examiner
from optax_adaspider.solver.memory import blaming_whole_data, refuse_large_inputs
from optax_adaspider.solver.method import Kind, Method, check_method
from optax_adaspider.solver.monitor import Monitor
from optax_adaspider.solver.options import Options, built_for
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.plan import Plan, Request, batch_sizes_of, planned
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import MinimizeResult, Position
from optax_adaspider.solver.run import DescentRun, Run
from optax_adaspider.solver.stateful_models import StatefulModel, stateful_model
from optax_adaspider.solver.verdict import Goal


def fit(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    penalty: Penalty | None = None,
    weight_fn: WeightFn | None = None,
    validation: Any = None,
    has_aux: bool = False,
    wrt: Any = None,
    **options: Any,
) -> MinimizeResult:
    """Minimizes the mean loss over `data`, with nothing to choose.

    A small problem is solved by `newton`, and a larger one by preconditioned L-BFGS. Both work in
    float64, and the params come back in their own dtype. Networks, random losses and loaders get
    `preconditioned_spider`. The run stops once it has shown that the params are a small fraction of
    a standard error from a minimum, which does not depend on the units of the loss or of the
    params. Above 1024 params that fraction is a tenth. Where the distance has no meaning, as with
    dropout, the run stops after 100 or 200 passes, and `converged` is false.

    Args:
        loss_fn: `loss_fn(params, batch, *args)`, the mean loss of a batch, or a dict of such terms.
        params: the starting point.
        data: arrays, sparse matrices, frames or a loader, as for `minimize`.
        args: passed on to `loss_fn`.
        penalty: a non-smooth term or constraint from `penalties`.
        weight_fn: for a weighted mean, `weight_fn(batch)` is the loss's denominator.
        validation: held-out data in the form of `data`. The result is then the measured point with
            the lowest loss on it, and the run stops once that loss no longer falls.
        has_aux: `loss_fn` returns `(loss, aux)`; the aux is dropped.
        wrt: for an NNX model, a filter for the params to train, such as `nnx.LoRAParam`.
        **options: any other keyword of `minimize`, such as `max_passes`, `callback` or `resume`.
            It overrides the choice that `fit` would make.

    Returns:
        A `MinimizeResult`. Its `message` names the method, and says what to try if the fit failed.

    Examples:
        >>> def loss_fn(params, batch):
        ...     predicted = params["height"] * jnp.exp(-batch[0] / params["time"])
        ...     return jnp.mean((predicted - batch[1]) ** 2)
        >>> seconds = jnp.linspace(0, 5e-8, 100)
        >>> counts = 900 * jnp.exp(-seconds / 8e-9) + jnp.sin(jnp.arange(100.0) ** 2)
        >>> result = oa.fit(loss_fn, {"height": 500.0, "time": 2e-8}, (seconds, counts))
        >>> result.converged, round(float(result.params["time"]) * 1e9, 1)
        (True, 8.0)
    """
    options |= {"args": args, "penalty": penalty, "weight_fn": weight_fn, "has_aux": has_aux}
    if options.get("method") is None and options.get("random_iterate"):
        options["method"] = preconditioned_spider  # L-BFGS keeps no iterates.
    return _solved(loss_fn, params, data, Options(validation=validation, wrt=wrt, **options), True)


def minimize(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *,
    method: Any = adaspider,
    batch_size: int | Mapping[Any, int] | None = None,
    max_passes: float | None = None,
    tol: float | None = None,
    key: jax.Array | int | None = None,
    progress: bool | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    reshuffle: bool = False,
    random_iterate: bool = False,
    callback: Callable[[MinimizeResult], Any] | None = None,
    resume: MinimizeResult | None = None,
    num_samples: int | None = None,
    chunk_size: int | None = None,
    check_inputs: bool = True,
    weight_fn: WeightFn | None = None,
    penalty: Penalty | None = None,
    max_distance: float | None = None,
    validation: Any = None,
    patience: int | None = None,
    wrt: Any = None,
) -> MinimizeResult:
    """Minimizes the mean loss over `data`, with no Python per step.

    Each call solves the problem as it then stands, globals and closed-over arrays included, and
    compiles only if something has changed.

    Args:
        loss_fn: `loss_fn(params, batch, *args)`, the mean loss of a batch; or a dict of such
            terms, whose means are summed. `data` is then a dict with the same keys, and
            `batch_size` may be one.
        params: the starting point. An NNX model may have BatchNorm and Dropout; it comes back as
            a new model, whose statistics are measured at the returned params.
        data: a pytree of arrays, sparse matrices and frames, or a re-iterable loader of such
            batches. Arrays may be memory-mapped or sharded.
        method: a factory, called with `(num_samples, batch_size)`, or a ready optax
            transformation. Set a factory's keywords with `functools.partial`.
        batch_size: by default that of the loader or of a ready transformation, else
            min(⌈n/128⌉, 128), and more for wide sparse data. For many params,
            `preconditioned_spider` chooses by the cost of a step. At n, each batch is all the data.
        max_passes: the budget, in units of n single-sample gradients. On resume it includes
            the passes already made. It is 100 by default, 200 with full-batch L-BFGS steps, and
            for `newton` that of 200 steps.
        tol: stop once the exact gradient norm is at most this. By default the norm must reach
            1e-6, or stall, and the params must also be near a minimum, in standard errors. With
            `tol=0`, the run spends its budget and the distance is not measured.
        key: a PRNG key or an integer that seeds the sampling. The default is seed 0.
        progress: show a progress bar. By default it appears in terminals and notebooks.
        args: passed on to `loss_fn`. Each step gets its own version of any PRNG key.
        has_aux: `loss_fn` returns `(loss, aux)`; the aux is dropped.
        reshuffle: go through random permutations, and do not sample with replacement.
        random_iterate: also keep one iterate drawn uniformly from the run, which is the output of
            the paper's Algorithm 1. It takes one more copy of the params.
        callback: called with the result so far whenever the exact loss is measured, which is about
            once per epoch. If it returns True, the run stops.
        resume: an earlier result, to continue as if that call had not stopped. The run goes on
            from its params, not from `params`. If the loss or the data has changed, a new run
            starts from those params.
        num_samples: the number of samples that the data must have.
        chunk_size: the most rows that a full gradient differentiates at once. By default 1024,
            or all of them if that takes under 32 MiB, or as many as fit a CPU's cache.
        check_inputs: look for NaNs in the data, and refuse to step on batches of a loss that is
            not a mean.
        weight_fn: for a loss that divides by its batch's own weight or token count,
            `weight_fn(batch)` is that denominator.
        penalty: a non-smooth term or constraint from `penalties`, handed to the factory. The
            start is projected, the reported loss includes it, and the gradient norm is that of
            the gradient mapping.
        max_distance: stop once the params are within this many standard errors of a minimum,
            whatever the gradient norm. This is how `fit` stops.
        validation: held-out data in the form of `data`. The result is then the measured point with
            the lowest loss on it. That loss leaves out the penalty, and is not counted in passes.
        patience: stop after this many measurements with no lower validation loss. By default it
            is 10, or half as many as it took to reach the best point, if that is more.
        wrt: for an NNX model, a filter for the params to train, such as `nnx.LoRAParam`. The others
            stay as they are, have no optimizer state, and do not count towards the problem's size.

    Returns:
        The last point whose exact gradient norm was measured, also after Ctrl-C or a non-finite
        value, with the history and the reason for stopping. A self-tuning method that has not
        converged gives the best such point.

    Raises:
        ValueError: before any step, if the loss reads beyond the end of a table; or if it is not a
            mean over rows, and would be split into batches or chunks.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean((x - batch) ** 2)
        >>> result = oa.minimize(loss_fn, 0.0, jnp.linspace(0.0, 2.0, 100))
        >>> result.converged, round(float(result.params), 3)
        (True, 1.0)
    """
    check_method(method)
    options = Options(
        method=method,
        batch_size=batch_size,
        max_passes=max_passes,
        tol=tol,
        key=key,
        progress=progress,
        args=args,
        has_aux=has_aux,
        reshuffle=reshuffle,
        random_iterate=random_iterate,
        callback=callback,
        resume=resume,
        num_samples=num_samples,
        chunk_size=chunk_size,
        check_inputs=check_inputs,
        weight_fn=weight_fn,
        penalty=penalty,
        max_distance=max_distance,
        validation=validation,
        patience=patience,
        wrt=wrt,
    )
    return _solved(loss_fn, params, data, options, False)


def _solved(
    loss_fn: Any, params: Tree, data: Any, options: Options, is_fit: bool
) -> MinimizeResult:
    if has_tracers((params, data, options.args, options.penalty)) or is_under_jit():
        raise TypeError(
            "minimize reads values as it goes, so it cannot run inside jit, vmap, grad or scan. "
            "Call it outside them: it compiles its own work. For a pure function, use solve."
        )
    objective = make_objective(loss_fn, options.args, options.has_aux, weight_fn=options.weight_fn)
    options.check(objective)
    model, resume = stateful_model(objective, params, options.wrt), options.resume
    if model is not None and resume is not None:
        options = dataclasses.replace(options, resume=model.without_models(resume))

    problem, plan, method, position = _set_up(objective, params, data, model, options, is_fit)
    has_state = plan.kind is not None
    with problem.precision():
        method = method.as_it_stands(problem.like)
        first = start.starting_point(problem, method, position, options.resume, has_state)
    early = _early_stopping(objective, data, model, options, problem, first)

    if resume is not None and not (
        start.is_of_this_problem(problem if has_state else problem.wide, first)
        and (early is None or early.is_of_this_data(first, plan.goal.epsilon))
    ):
        del problem, method, first, early
        options = dataclasses.replace(options, resume=None)
        result = _solved(loss_fn, resume.params, data, options, is_fit)
        return dataclasses.replace(result, message=f"{result.message} {report.WARM_START}")

    def for_user(result: MinimizeResult) -> MinimizeResult:
        return result if model is None else model.with_models(result, problem)

    def finished(ending: Outcome) -> tuple[MinimizeResult, Conclusion]:
        result, end = conclude(monitor, plan.goal, ending)
        may_suggest_fit, name = not is_fit and options.method is adaspider, monitor.run.method_name
        result = report.reported(result, end, problem, plan.goal, name, may_suggest_fit)
        return for_user(result), end

    budget, given = options.max_passes or plan.passes_of_descent or 0, options.callback
    callback = given and (lambda result: given(for_user(result)))
    with (
        progress_bar(budget, options.progress, unit="passes") as bar,
        blaming_whole_data(problem.objective.is_mean is False),
    ):
        examiner = Examiner(problem, plan.goal, plan.uses_hessian)
        monitor = Monitor(problem, examiner, early, callback, bar, resume and first)
        if has_state:
            monitor.run = Run(problem, method, first, options.max_passes or plan.max_passes)
        else:
            monitor.run = DescentRun(problem, first, plan.goal, budget)
        del first  # The first state must not stay on the device.
        try:
            result, end = finished(_follow(monitor, plan, budget))
        except KeyboardInterrupt:  # Whenever it comes, the monitor holds the last good result.
            if monitor.result is None:
                raise
            result, end = finished(Outcome.INTERRUPTED)
    report.warn_if_alarming(result, end)
    return result


def _set_up(
    objective: Objective,
    params: Tree,
    data: Any,
    model: StatefulModel | None,
    options: Options,
    is_fit: bool,
) -> tuple[Problem, Plan, Method, Position]:
    """The checked problem, its plan, the method built for that, and where the batches start."""
    if model is not None:
        objective, params = model.objective, model.params
    refuse_large_inputs(params, data)
    params, resume = prepare_params(params), options.resume
    built_samples, built_size = built_for(options.method, params)
    reading = Reading(
        chunk_size=options.chunk_size and int(options.chunk_size),
        check_inputs=options.check_inputs,
        warns_of_broadcast=options.check_inputs,
        num_samples=options.agreed(
            "num_samples", options.num_samples, transformation=built_samples
        ),
        has_batch_norm=model is not None and model.has_statistics,
        has_open_method=options.method is None,
    )
    problem = build_problem(objective, params, data, reading)
    refuse_parts(problem)
    problem = problem.with_terms(lambda term: term.for_many_passes(params))

    loader_size = problem.terms[0].loader_batch_size if problem.names is None else None
    if options.reshuffle and loader_size is not None:
        raise ValueError("A loader sets its own order: shuffle there, and leave reshuffle unset.")
    has_stepped_on_batches = resume is not None and Kind.of(resume.state).is_safeguarded
    request = Request(
        is_fit=is_fit,
        takes_batches=bool(options.batch_size or options.reshuffle or has_stepped_on_batches),
        is_after_batches=resume is not None and not jax.tree.leaves(resume.state),
        batch_size=options.agreed(
            "batch_size", options.total_batch_size, transformation=built_size, loader=loader_size
        ),
        tol=options.tol,
        max_distance=options.max_distance,
    )
    problem, plan, method = planned(problem, options, request)
    sizes = batch_sizes_of(
        problem, plan.batch_size, options.agreed("term_sizes", options.term_sizes)
    )
    if plan.kind is not None and options.check_inputs:
        refuse_parts(problem, sizes)
    position = Position(
        seed=options.agreed("seed", options.seed) or (0, 0),
        num_samples=problem.num_samples,
        batch_size=plan.batch_size,
        reshuffle=bool(options.agreed("reshuffle", options.reshuffle or None)),
        next_draw=0 if options.random_iterate else None,
        term_sizes=None if problem.names is None else tuple(sizes.items()),
    )
    if model is not None and options.check_inputs:
        with problem.precision():
            model.check(problem, position)
    return problem, plan, method, position


def _early_stopping(
    objective: Objective,
    data: Any,
    model: StatefulModel | None,
    options: Options,
    problem: Problem,
    first: MinimizeResult,
) -> EarlyStopping | None:
    if options.validation is None:
        return None
    check_same_columns(data, options.validation)
    position = first.position

    def evaluated_at(params: Tree) -> Objective:
        if model is None:
            return objective
        return model.for_evaluation(objective, model.model_at(params, problem, position))

    reading = Reading(options.chunk_size and int(options.chunk_size), options.check_inputs)
    params = problem.given if problem.is_widened else problem.like
    loss_at = held_out_loss(evaluated_at, params, options.validation, reading)
    return EarlyStopping(loss_at, options.patience, first)


def _follow(monitor: Monitor, plan: Plan, budget: float) -> Outcome:
    """Runs the loop once; or on mini-batches until they slow down, and then with L-BFGS."""
    run, goal = monitor.run, plan.goal
    if plan.kind is None or plan.passes_of_descent is None:
        return monitor.follow(run, goal)
    ending = monitor.follow(run, Goal(goal.tol or 0, None, goal.epsilon), hands_over=True)
    if ending not in (Outcome.SLOWED, Outcome.MAX_PASSES, Outcome.ROUNDING):
        return ending
    monitor.go_to_best(run)
    if monitor.result.passes + 1 >= budget:
        return Outcome.MAX_PASSES
    return monitor.follow(DescentRun(monitor.problem, monitor.result, goal, budget), goal)
