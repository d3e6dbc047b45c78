"""The whole training loop in one call."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax

from optax_adaspider._core import trees
from optax_adaspider._core.progress import progress_bar
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_positive
from optax_adaspider.data.frames import check_same_columns
from optax_adaspider.gradients import nnx_models
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.terms import make_objective
from optax_adaspider.optimizers import adaspider, preconditioned_spider
from optax_adaspider.penalties import Penalty
from optax_adaspider.solver import driver, report, start
from optax_adaspider.solver.early_stopping import EarlyStopping, held_out_loss
from optax_adaspider.solver.method import Kind, as_method
from optax_adaspider.solver.prepare import prepare
from optax_adaspider.solver.preset import Choice, Preset, uses_hessian
from optax_adaspider.solver.result import MinimizeResult, Position, StopReason
from optax_adaspider.solver.run import Run
from optax_adaspider.solver.stateful_models import LEAST_BATCH_SIZE, StatefulModel
from optax_adaspider.solver.stopping import StoppingTest, has_slowed
from optax_adaspider.solver.terms import TermsProblem, make_problem, split_batch_size
from optax_adaspider.solver.verdict import Goal, has_stalled
from optax_adaspider.solver.wide import Wide
from optax_adaspider.solver.wide_runs import DescentRun, NewtonRun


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
            from its params, not from `params`.
        num_samples: the number of samples that the data must have.
        chunk_size: the most rows that a full gradient differentiates at once. By default 1024,
            or all of them if that takes under 32 MiB, or as many as fit a CPU's cache.
        check_inputs: look for NaNs in the data and for a loss that sums over the batch.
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
        ValueError: if the run seemed to converge, but the losses of the chunks do not average to
            that of all the data. That happens for a weighted mean with no `weight_fn`. The error's
            `result` holds the run.

    Examples:
        >>> def loss_fn(x, batch):
        ...     return jnp.mean((x - batch) ** 2)
        >>> result = oa.minimize(loss_fn, 0.0, jnp.linspace(0.0, 2.0, 100))
        >>> result.converged, round(float(result.params), 3)
        (True, 1.0)
    """
    start.refuse_tracing((params, data, args, penalty))
    objective = make_objective(loss_fn, args, has_aux, weight_fn=weight_fn)
    batch_size, term_sizes = split_batch_size(objective, batch_size)
    counts = {"batch_size": batch_size, "num_samples": num_samples, "chunk_size": chunk_size}
    preset, method = (method, method.method) if isinstance(method, Preset) else (None, method)
    method = preconditioned_spider if preset and method is None else method
    start.check_settings(max_passes, tol, method, penalty, patience=patience, **counts)
    if patience is not None and validation is None:
        raise ValueError("patience applies to the validation loss, so pass validation too.")
    if max_distance is not None:
        check_positive(max_distance=max_distance)
    if wrt is not None and not nnx_models.is_model(params):
        raise TypeError(
            "wrt picks params of a Flax NNX model, and params is not one. Pass only what should "
            "train as params, and the frozen weights in args."
        )
    has_others = wrt is not None or nnx_models.has_state(params)
    model = StatefulModel(objective, params, wrt) if has_others else None
    has_batch_norm = model is not None and model.has_statistics
    given_objective = objective
    if model is not None:
        objective, params = model.objective, model.params
        resume = resume and model.without_models(resume)
    params = start.prepare_params(params)

    earlier = {} if resume is None else resume.position._asdict()
    built_samples, built_batch_size = start.built_for(method, params)

    def agreed(name: str, in_call: Any, **others: Any) -> Any:
        values = {"in this call": in_call, "in the resumed run": earlier.get(name)}
        return start.agreed(name, values | {f"in the {k}": v for k, v in others.items()})

    problem = make_problem(
        objective,
        params,
        data,
        num_samples=agreed("num_samples", num_samples, transformation=built_samples),
        chunk_size=chunk_size and int(chunk_size),
        check_inputs=check_inputs,
        couples_rows=has_batch_norm,
    )
    if reshuffle and problem.loader_batch_size is not None:
        raise ValueError("A loader sets its own order: shuffle there, and leave reshuffle unset.")
    batch_size = agreed(
        "batch_size", batch_size, transformation=built_batch_size, loader=problem.loader_batch_size
    )
    seed = agreed("seed", start.seed_of(key))
    get_wide = functools.cache(lambda: Wide(problem, params, penalty))
    choice = preset.choice_for(problem, params, penalty, get_wide) if preset else Choice(method)
    if choice.passes_of_descent and resume is not None and not jax.tree.leaves(resume.state):
        choice = choice._replace(method=None)  # L-BFGS has taken over.
    wide = get_wide() if choice.is_wide and get_wide().is_widened else None
    own_problem, own_params, own_penalty = (
        (wide.problem, wide.surface.like, wide.surface.penalty)
        if wide
        else (problem, params, penalty)
    )
    with wide.precision() if wide else contextlib.nullcontext():
        if choice.method is None:
            sizes = problem.num_samples, batch_size or problem.num_samples
            method = as_method(preconditioned_spider, sizes).with_penalty(penalty, params)
        else:
            work, least = (
                own_problem.workload(own_params),
                LEAST_BATCH_SIZE if has_batch_norm else 1,
            )
            method = prepare(choice.method, own_params, own_penalty, work, batch_size, least)
        position = Position(
            seed=seed or (0, 0),
            num_samples=problem.num_samples,
            batch_size=method.sizes[1],
            reshuffle=bool(agreed("reshuffle", reshuffle or None)),
            next_draw=0 if random_iterate else None,
        )
        if isinstance(problem, TermsProblem):
            given = agreed("term_sizes", term_sizes and tuple(term_sizes.items()))
            term_sizes = problem.term_sizes(position.batch_size, given and dict(given))
            position = position._replace(term_sizes=tuple(term_sizes.items()))
        begin = start.without_state if choice.method is None else start.starting_point
        resume = start.widened(resume) if wide and resume else resume
        method, point = begin(method, own_params, position, resume)
    penalty = penalty if wide else method.penalty
    distance = max_distance or (choice.max_distance if tol is None else None)
    goal, kind = Goal(tol, distance, trees.coarsest_epsilon(params)), Kind.of(point.state)
    forms_hessian = uses_hessian(problem, params, penalty, kind)
    if kind is Kind.NEWTON and forms_hessian and not problem.objective.is_random:
        goal = goal.for_newton()
    if model is not None and check_inputs:
        model.check(problem, position)

    def for_user(result: MinimizeResult) -> MinimizeResult:
        return result if model is None else model.with_models(result, problem)

    early = None
    if validation is not None:
        check_same_columns(data, validation)

        def evaluated_at(params: Tree) -> Objective:
            if model is None:
                return given_objective
            return model.for_evaluation(given_objective, model.model_at(params, problem, position))

        options = {"chunk_size": chunk_size and int(chunk_size), "check_inputs": check_inputs}
        early = EarlyStopping(
            held_out_loss(evaluated_at, params, validation, options), patience, point
        )

    def mapping(params: Tree, gradient: Tree) -> Tree:
        own = dataclasses.replace(method, penalty=penalty)
        return gradient if penalty is None else driver.gradient_mapping(own, params, gradient)

    def test_of(run: Run | DescentRun, goal: Goal) -> StoppingTest:
        return StoppingTest(problem, run, params, goal, get_wide, forms_hessian)

    on_measurement = callback and (lambda result: callback(for_user(result)))
    hands_over = choice.passes_of_descent is not None
    budget = max_passes or choice.passes_of_descent or 0
    if tol == 0 and not (max_passes or max_distance):
        budget = driver.PASSES_WITH_FULL_BATCH
    run: Run | DescentRun
    reason: StopReason = "running"
    result, gradient, resumed = point, None, resume and point
    del point  # The first state must not stay on the device.
    with progress_bar(budget, progress, unit="passes") as bar:
        if choice.method is not None:
            make = functools.partial(NewtonRun, wide) if wide else functools.partial(Run, problem)
            run = make(method, result, max_passes or choice.max_passes)
            del result
            test = test_of(run, Goal(tol or 0, None, goal.epsilon) if hands_over else goal)
            result, reason, gradient = _drive(
                run, test, early, resumed, on_measurement, bar, hands_over
            )
            if hands_over and reason in ("running", "max_passes", "rounding_floor"):
                result = resumed = run.at_its_best(result)
                reason = "running" if result.passes + 1 < budget else "max_passes"
                test, gradient = test_of(run, goal), None
        if reason == "running":
            run = DescentRun(get_wide(), result, goal, budget)
            test = test_of(run, goal)
            result, reason, gradient = _drive(run, test, early, resumed, on_measurement, bar)
    if early is not None or reason != "converged":
        best = (early or run).at_its_best(result)
        result, gradient = best, gradient if best is result else None
    result, end = test.conclude(result, reason, gradient, mapping)
    if isinstance(problem, TermsProblem):
        result = dataclasses.replace(
            result, term_losses=problem.term_losses(result.params, result.steps)
        )
    return for_user(report.reported(result, end, goal, run.method_name, weight_fn is not None))


def _show(
    bar: Any, run: Run | DescentRun, test: StoppingTest, result: MinimizeResult, gradient: Tree
) -> None:
    if bar.disable:
        return
    shown = {
        "loss": result.loss,
        "gradient_norm": result.gradient_norm,
        "distance": test.distance_shown(result, gradient),
        "validation_loss": result.validation_loss,
    }
    bar.total = None if math.isinf(run.max_passes) else run.max_passes
    bar.set_postfix({name: x for name, x in shown.items() if not math.isnan(x)}, refresh=False)
    bar.update(result.passes - bar.n)


def _drive(
    run: Run | DescentRun,
    test: StoppingTest,
    early: EarlyStopping | None,
    resume: MinimizeResult | None,
    callback: Callable[[MinimizeResult], Any] | None,
    bar: Any,
    hands_over: bool = False,
) -> tuple[MinimizeResult, StopReason, Tree]:
    """The last good result, the reason for stopping, and the exact gradient if it was measured."""
    good, gradient, may_overflow = resume, None, False
    try:
        while True:
            result, is_finite = run.measure()
            if is_finite:
                is_new = resume is None or result.steps > resume.steps
                if early is not None:
                    result = early.observe(result)
                good, gradient, may_overflow = result, run.gradient, run.kind.is_safeguarded
                asked_to_stop = callback is not None and is_new and callback(result)
                reason = test.check(result, gradient)
                _show(bar, run, test, result, gradient)
                if reason == "converged":
                    return result, reason, gradient
                if run.kind.is_safeguarded and result.steps == 0:
                    report.refuse_overflowing_start(result)
                if asked_to_stop:
                    return result, "callback", gradient
                if early is not None and early.has_run_out(result):
                    return result, "early_stopping", gradient
                is_slow = hands_over and (
                    has_slowed(result) or has_stalled(result.measurements, test.goal.epsilon)
                )
                if reason != "running" or is_slow:
                    return result, reason, gradient
            elif good is None:
                raise ValueError(
                    f"The loss ({result.loss}), its gradient (norm {result.gradient_norm}) or the "
                    "params are not finite at the start. Check the starting params, and look for "
                    "log(0), a division by zero or the gradient of sqrt at 0. "
                    + report.ZERO_WEIGHT_HINT
                )
            elif may_overflow:
                may_overflow = False  # A second one in a row was not the step's fault.
            else:
                return good, "non_finite", gradient
            if not run.advance():
                return good, "max_passes", gradient
    except KeyboardInterrupt:
        if good is None:
            raise
        return good, "interrupted", gradient
