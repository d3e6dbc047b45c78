"""What `fit` chooses, once `minimize` has read the sizes of the problem."""

from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature import iterative
from optax_adaspider.curvature.distance import MAX_PARAMS, obstacle_to
from optax_adaspider.loop.driver import newton_passes
from optax_adaspider.loop.method import Kind, as_method
from optax_adaspider.loop.problem import Problem
from optax_adaspider.optimizers import newton, preconditioned_spider
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import has_pieces

# Newton's Hessian costs n·d² products for n rows and d params. Up to here that is less time than
# `preconditioned_spider` takes to compile.
_MOST_NEWTON_WORK, _MOST_NEWTON_PARAMS = 2**27, 256
# Newton's method gets the steps that this many products pay for, within these limits.
_NEWTON_BUDGET, _NEWTON_STEPS = 2**34, (100, 3000)
# A run that cannot stop by the distance spends its whole budget, so it keeps the smaller default.
_PASSES = 500
_MAX_DISTANCE = 1e-3


class Choice(NamedTuple):
    """None leaves a setting to the default of `minimize`."""

    method: Any
    max_passes: int | None
    max_distance: float | None


class Preset(NamedTuple):
    """`fit` passes this as the `method` of `minimize`. Without `may_be_newton`, it stays."""

    method: Any = preconditioned_spider
    may_be_newton: bool = True

    def choice_for(self, problem: Problem, params: Tree, penalty: Penalty | None) -> Choice:
        rows, size = problem.num_samples, real_size(params)
        if as_method(self.method, (1, 1)).kind_for(params) is Kind.NEWTON:
            return Choice(self.method, None, None)  # It has its own distance and budget.
        if size > MAX_PARAMS:
            return Choice(self.method, None, iterative.NEAR)
        if obstacle_to(problem.objective, params, penalty) or problem.couples_rows:
            return Choice(self.method, None, _MAX_DISTANCE)
        is_small = size <= _MOST_NEWTON_PARAMS and rows * size**2 <= _MOST_NEWTON_WORK
        is_suited = self.may_be_newton and is_small and problem.is_in_memory
        if not (is_suited and (penalty is None or has_pieces(penalty, params))):
            return Choice(self.method, _PASSES, _MAX_DISTANCE)
        # Its factorisations cost about as much as 20·d more rows.
        steps = np.clip(_NEWTON_BUDGET // ((rows + 20 * size) * size**2), *_NEWTON_STEPS)
        return Choice(newton, int(steps) * newton_passes(params), None)
