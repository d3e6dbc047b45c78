"""`Plan`: the method, the batch size, the budget and the goal, as a pure function of the sizes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import is_little_work
from optax_adaspider._core.layout import real_size
from optax_adaspider.optimizers import MAX_FACTOR_SIZE, newton, preconditioned_spider
from optax_adaspider.penalties.base import has_pieces
from optax_adaspider.solver.curvature import preconditioner
from optax_adaspider.solver.curvature.distance import MAX_PARAMS
from optax_adaspider.solver.method import Kind, Method, as_method
from optax_adaspider.solver.options import Options
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.stretches import PASSES_WITH_FULL_BATCH, newton_passes
from optax_adaspider.solver.verdict import Goal

# Newton's Hessian costs n·d² products for n rows and d params. Up to here that is about the time of
# L-BFGS, which does worse on a network or under a penalty. Those get the second figure.
_MOST_NEWTON_WORK, _MOST_HARD_NEWTON_WORK, _MOST_NEWTON_PARAMS = 2**24, 2**27, 256
# Newton's method gets the steps that this many products pay for, within these limits.
_NEWTON_BUDGET, _NEWTON_STEPS = 2**34, (100, 3000)
# A run that cannot stop by the distance spends its whole budget, so it keeps the smaller default.
_PASSES = 500
# L-BFGS gets the passes that this many values pay for, within these limits.
_DESCENT_BUDGET, _DESCENT_PASSES = 2**32, (3000, 20_000)
_MAX_DISTANCE = 1e-3
# Where L-BFGS would do poorly, the stopping test forms the Hessian at up to this many products.
_MOST_HESSIAN_WORK = 2**36

_BATCHES_PER_PASS, _LARGEST_BATCH = 128, 128
# For the eigenbasis: the batches per pass, and the fewest rows in one. A network relies on
# momentum, which helps only when a batch's noise is small. Other models gain more from many pairs.
_FOR_NETWORKS, _FOR_OTHERS = (16, 64), (64, 16)
# A step on fewer rows costs hardly less. Up to this many rows, the data is taken whole.
_CHEAP_BATCH = 256
# The rule's work on one param takes about as long as two gradients take on this many values.
_VALUES_PER_PARAM = 2
# BatchNorm needs enough rows for a mean and a variance.
_LEAST_BATCH_NORM_ROWS = 32
# A term is taken whole if it has at most this many rows, or no more rows than a batch.
_SMALL_TERM = 32
# Every term's mean has the same weight, so even a short term gets this fraction of the batch.
_LEAST_SHARE = 0.25


class Sizes(NamedTuple):
    """All that a plan depends on of the problem.

    Attributes:
        rows, params: their numbers.
        sparse_rows, work_per_row, has_hidden_layers: as in `Term` and `Profile`.
        is_random, has_batch_norm: the loss depends on a key, or on its batch's statistics.
        can_measure: the distance to a minimum has a meaning.
        needs_all_rows: the loss is known not to be a mean.
        is_in_memory: compiled code may take any of the rows.
        has_loader: each pass runs the user's code, which is slow.
        has_penalty, has_pieces: there is a penalty; it is absent or made of L1 terms and bounds.
        epsilon: the rounding of the params.
    """

    rows: int
    params: int
    sparse_rows: int = 0
    work_per_row: float = 1.0
    has_hidden_layers: bool = False
    is_random: bool = False
    has_batch_norm: bool = False
    can_measure: bool = True
    needs_all_rows: bool = False
    is_in_memory: bool = True
    has_loader: bool = False
    has_penalty: bool = False
    has_pieces: bool = True
    epsilon: float = 2.0**-23

    @classmethod
    def of(cls, problem: Problem) -> "Sizes":
        terms, penalty = problem.terms, problem.penalty
        return cls(
            rows=problem.num_samples,
            params=real_size(problem.like),
            sparse_rows=max(term.sparse_rows for term in terms),
            work_per_row=problem.profile.work_per_row,
            has_hidden_layers=problem.profile.has_hidden_layers,
            is_random=problem.objective.is_random,
            has_batch_norm=problem.has_batch_norm,
            can_measure=not problem.obstacle,
            needs_all_rows=problem.objective.is_mean is False,
            is_in_memory=all(term.data.arrays is not None for term in terms),
            has_loader=any(term.data.loader is not None for term in terms),
            has_penalty=penalty is not None,
            has_pieces=penalty is None or has_pieces(penalty, problem.like),
            epsilon=trees.coarsest_epsilon(problem.like),
        )

    @property
    def is_small(self) -> bool:
        work = self.rows * self.params**2
        if self.params > _MOST_NEWTON_PARAMS or work > _MOST_HARD_NEWTON_WORK:
            return False
        return work <= _MOST_NEWTON_WORK or self.has_penalty or self.has_hidden_layers


class Request(NamedTuple):
    """What the caller has fixed. None leaves a setting open.

    Attributes:
        kind: that of the caller's method.
        is_fit: the budget and the goal are those of `fit`, and not of `minimize`.
        takes_batches: the caller has set something that only mini-batch steps have.
        is_after_batches: a resumed run has already handed over to L-BFGS.
        batch_size, tol, max_distance: as for `minimize`.
    """

    kind: Kind | None = None
    is_fit: bool = False
    takes_batches: bool = False
    is_after_batches: bool = False
    batch_size: int | None = None
    tol: Any = None
    max_distance: float | None = None


class Plan(NamedTuple):
    """How a problem is solved.

    Attributes:
        kind: that of the transformation which takes the first steps, or None if L-BFGS takes all.
        batch_size, full_batch: its batch size, and whether it also takes full-batch steps.
        is_wide: it works in float64.
        max_passes: its default budget. None leaves that to its state.
        passes_of_descent: if L-BFGS finishes the fit, the default budget of the whole.
        goal: where to stop.
        uses_hessian: the stopping test of the transformation's run forms the Hessian.
    """

    kind: Kind | None
    batch_size: int
    full_batch: bool
    is_wide: bool
    max_passes: int | None
    passes_of_descent: int | None
    goal: Goal
    uses_hessian: bool


def plan_for(sizes: Sizes, request: Request) -> Plan:
    rows, size, kind, is_open = sizes.rows, sizes.params, request.kind, request.kind is None
    is_steady = not (sizes.is_random or sizes.has_batch_norm or (is_open and not sizes.can_measure))
    takes_all_rows = is_open and sizes.needs_all_rows and not request.takes_batches
    max_passes, passes_of_descent, is_wide = None, None, request.is_fit and kind is Kind.NEWTON
    if is_open:
        kind = Kind.EIGENBASIS if size > MAX_FACTOR_SIZE else Kind.DENSE
    if request.is_fit and is_steady and kind is not Kind.NEWTON and size <= MAX_PARAMS:
        max_passes = _PASSES

    if is_open and is_steady:
        if sizes.is_small and sizes.has_pieces and sizes.is_in_memory and not request.takes_batches:
            # Its factorisations cost about as much as 20·d more rows.
            steps = np.clip(_NEWTON_BUDGET // ((rows + 20 * size) * size**2), *_NEWTON_STEPS)
            kind, max_passes = Kind.NEWTON, int(steps) * newton_passes(size)
            # In float64, a network would creep on for ever, with weights that grow and cancel.
            is_wide = is_little_work(rows, size) or not sizes.has_hidden_layers
        elif takes_all_rows or not (sizes.is_small or sizes.has_hidden_layers):
            work = rows * sizes.work_per_row + 20 * size
            passes_of_descent = int(np.clip(_DESCENT_BUDGET // work, *_DESCENT_PASSES))
            if request.tol == 0 and request.max_distance is None:  # It will spend them all.
                passes_of_descent = PASSES_WITH_FULL_BATCH
            has_batches = request.takes_batches or (sizes.has_loader and not takes_all_rows)
            kind = kind if has_batches and not request.is_after_batches else None

    goal, uses_hessian = (
        Goal(request.tol, request.max_distance, sizes.epsilon),
        _uses_hessian(sizes, kind),
    )
    if kind is Kind.NEWTON:
        goal = goal.for_newton() if uses_hessian and not sizes.is_random else goal
    elif request.is_fit and request.tol is None and request.max_distance is None:
        goal = goal._replace(
            max_distance=_MAX_DISTANCE if size <= MAX_PARAMS else preconditioner.NEAR
        )
    batch_size = int(
        request.batch_size or (rows if takes_all_rows else default_batch_size(sizes, kind))
    )
    # L-BFGS needs a Hessian that stays as it is, and a network's keeps changing.
    full_batch = kind is Kind.EIGENBASIS and not (sizes.has_hidden_layers or sizes.is_random)
    return Plan(
        kind, batch_size, full_batch, is_wide, max_passes, passes_of_descent, goal, uses_hessian
    )


def default_batch_size(sizes: Sizes, kind: Kind | None) -> int:
    """Small batches need the fewest passes, as long as a step's time goes to its rows."""
    rows = sizes.rows
    if kind is None or kind is Kind.NEWTON:
        return rows
    size = min(-(-rows // _BATCHES_PER_PASS), max(_LARGEST_BATCH, sizes.sparse_rows))
    if kind is Kind.EIGENBASIS:
        batches, least = _FOR_NETWORKS if sizes.has_hidden_layers else _FOR_OTHERS
        most = max(_CHEAP_BATCH, int(_VALUES_PER_PARAM * sizes.params / sizes.work_per_row))
        size = rows if rows <= _CHEAP_BATCH else int(np.clip(rows // batches, least, most))
    return max(size, min(_LEAST_BATCH_NORM_ROWS, rows) * sizes.has_batch_norm)


def _uses_hessian(sizes: Sizes, kind: Kind | None) -> bool:
    if sizes.is_small or sizes.params > MAX_PARAMS or kind is Kind.NEWTON:
        return sizes.params <= MAX_PARAMS
    is_hard = (sizes.has_hidden_layers or not sizes.has_pieces) and not sizes.needs_all_rows
    return is_hard and sizes.rows * sizes.params**2 <= _MOST_HESSIAN_WORK


def batch_sizes_of(problem: Problem, total: int, given: Any) -> Any:
    """The batch size; for a dict of losses, a dict with each term's, unless `given` has those."""
    if problem.names is None:
        return total
    for name, term in zip(problem.names, problem.terms, strict=True):
        if given and term.loader_batch_size not in (None, dict(given)[name]):
            raise ValueError(
                f"batch_size[{name!r}] is {dict(given)[name]}, but that term's loader gives "
                f"{term.loader_batch_size} rows. Make them agree."
            )

    def size_of(rows: int) -> int:
        share = max(rows / problem.num_samples, _LEAST_SHARE)
        return rows if rows <= max(total, _SMALL_TERM) else int(np.ceil(total * share))

    return dict(given) if given else problem.by_term(lambda term: size_of(term.num_samples))


def planned(problem: Problem, options: Options, request: Request) -> tuple[Problem, Plan, Method]:
    """The plan, its method, and the problem as that method sees it. `request` has no `kind` yet."""
    params, rows = problem.like, problem.num_samples

    def built(source: Any, batch_size: int) -> Method:
        return as_method(source, (rows, batch_size)).with_penalty(options.penalty, params)

    # The caller's method shows its kind and its own penalty at any batch size.
    method, penalty = None, options.penalty
    if options.method is not None:
        guess = request.batch_size or default_batch_size(Sizes.of(problem), Kind.OTHER)
        method = built(options.method, int(guess))
        penalty, request = method.penalty, request._replace(kind=method.kind_for(params))
    elif penalty is not None:
        penalty.check(params)
    problem = problem.with_penalty(penalty)
    plan = plan_for(Sizes.of(problem), request)
    chosen = newton if plan.kind is Kind.NEWTON else preconditioned_spider
    if method is None or method.sizes[1] != plan.batch_size:
        method = built(chosen if method is None else options.method, plan.batch_size)
    if plan.kind is not Kind.NEWTON:
        return problem, plan, dataclasses.replace(method, full_batch=plan.full_batch)

    if plan.batch_size < rows:
        raise ValueError(
            f"newton needs all {rows} rows at every step, but a batch has {plan.batch_size}. "
            "Leave batch_size unset and give arrays, not a loader; or use preconditioned_spider."
        )
    if plan.is_wide and method.can_be_widened(params) and problem.wide.is_widened:
        problem = problem.wide
        method = method.with_wide_penalty(problem.penalty)
    problem = problem.with_terms(lambda term: term.for_newton())
    chunk_size = max(term.newton_chunk_size or rows for term in problem.terms)
    return (
        problem,
        plan,
        dataclasses.replace(method, chunk_size=chunk_size if chunk_size < rows else None),
    )
