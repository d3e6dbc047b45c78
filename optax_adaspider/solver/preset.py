"""What `fit` chooses, once `minimize` has read the sizes of the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.compile import is_little_work
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.optimizers import newton, preconditioned_spider
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import has_pieces
from optax_adaspider.solver.curvature import preconditioner
from optax_adaspider.solver.curvature.distance import MAX_PARAMS, obstacle_to
from optax_adaspider.solver.driver import newton_passes
from optax_adaspider.solver.method import Kind, as_method
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.wide import Wide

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


def _is_small(problem: Problem, size: int, penalty: Penalty | None) -> bool:
    work = problem.num_samples * size**2
    if size > _MOST_NEWTON_PARAMS or work > _MOST_HARD_NEWTON_WORK:
        return False
    return work <= _MOST_NEWTON_WORK or penalty is not None or problem.profile().has_hidden_layers


def _has_pieces(penalty: Penalty | None, params: Tree) -> bool:
    return penalty is None or has_pieces(penalty, params)


def uses_hessian(problem: Problem, params: Tree, penalty: Penalty | None, kind: Kind) -> bool:
    """Whether the stopping test of a transformation's run forms the Hessian."""
    rows, size = problem.num_samples, real_size(params)
    if _is_small(problem, size, penalty) or size > MAX_PARAMS:
        return size <= MAX_PARAMS
    is_hard = problem.profile().has_hidden_layers or not _has_pieces(penalty, params)
    return kind is Kind.NEWTON or (is_hard and rows * size**2 <= _MOST_HESSIAN_WORK)


class Choice(NamedTuple):
    """None leaves a setting to the default of `minimize`.

    Attributes:
        method: it takes the first steps. If it is None, L-BFGS takes them all.
        max_passes, max_distance: as for `minimize`.
        is_wide: the method works in float64.
        passes_of_descent: if L-BFGS finishes the fit, the default budget of the whole.
    """

    method: Any
    max_passes: int | None = None
    max_distance: float | None = None
    is_wide: bool = False
    passes_of_descent: int | None = None


class Preset(NamedTuple):
    """`fit` passes this as the `method` of `minimize`.

    Attributes:
        method: the caller's choice, or None.
        takes_batches: the caller has set something that only mini-batch steps have.
    """

    method: Any
    takes_batches: bool

    def choice_for(
        self, problem: Problem, params: Tree, penalty: Penalty | None, get_wide: Callable[[], Wide]
    ) -> Choice:
        rows, size, method = problem.num_samples, real_size(params), self.method
        if method is not None and as_method(method, (1, 1)).kind_for(params) is Kind.NEWTON:
            # It has its own distance and budget. A wrapper may hold values in the params' dtype.
            return Choice(method, is_wide=method in (newton, newton()))
        distance = _MAX_DISTANCE if size <= MAX_PARAMS else preconditioner.NEAR
        is_unsteady = problem.objective.is_random or problem.couples_rows
        if is_unsteady or (
            method is None and obstacle_to(problem.objective, get_wide().surface.epsilon)
        ):
            return Choice(method or preconditioned_spider, None, distance)
        by_batches = Choice(
            preconditioned_spider if method is None else method,
            _PASSES if size <= MAX_PARAMS else None,
            distance,
        )
        if method is not None or (
            _is_small(problem, size, penalty) and not _has_pieces(penalty, params)
        ):
            return by_batches
        if _is_small(problem, size, penalty) and problem.is_in_memory and not self.takes_batches:
            # Its factorisations cost about as much as 20·d more rows.
            steps = np.clip(_NEWTON_BUDGET // ((rows + 20 * size) * size**2), *_NEWTON_STEPS)
            # In float64, a network would creep on for ever, with weights that grow and cancel.
            is_wide = is_little_work(rows, size) or not problem.profile().has_hidden_layers
            return Choice(newton, int(steps) * newton_passes(params), is_wide=is_wide)
        if _is_small(problem, size, penalty) or problem.profile().has_hidden_layers:
            return by_batches
        work = rows * problem.profile().work_per_row + 20 * size
        passes = int(np.clip(_DESCENT_BUDGET // work, *_DESCENT_PASSES))
        if self.takes_batches or problem.is_streamed:
            return by_batches._replace(passes_of_descent=passes)
        return Choice(None, None, distance, passes_of_descent=passes)
