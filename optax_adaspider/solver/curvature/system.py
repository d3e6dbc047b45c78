"""Linear systems with the Hessian at a minimum, for standard errors and for derivatives.

The preconditioners are those of `fit`: the Hessian itself for few params, and otherwise a survey.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, finite_or_zero, only_if
from optax_adaspider._core.layout import real_size, to_host_vector, to_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers, is_traced
from optax_adaspider.solver.curvature import distance
from optax_adaspider.solver.curvature.conjugate_gradients import (
    Solutions,
    conjugate_gradients,
    dots,
)
from optax_adaspider.solver.curvature.faces import Face, mapping_times
from optax_adaspider.solver.curvature.frame import Layout
from optax_adaspider.solver.curvature.moments import on_host
from optax_adaspider.solver.curvature.preconditioner import Survey
from optax_adaspider.solver.curvature.whitening import whitening
from optax_adaspider.solver.problem import Problem

# Up to this size, the Hessian is formed for many targets, and if the iteration runs out.
MAX_FORMED_SIZE = 4096
# Forming it takes about as long as a solve for every so many params.
_PARAMS_PER_TARGET = 16
# With the Hessian as preconditioner, this asks for one step in float64 and two in float32.
_TOLERANCE = 1e-16
MOST_PRODUCTS, _MOST_PRODUCTS_IF_FORMED = 5000, 80


class _Approximation(NamedTuple):
    """A preconditioner M, and what measuring it has shown.

    Attributes:
        inverse: multiplies columns by M⁻¹.
        diagonal: about that of the Hessian.
        variance: the typical ratio of the gradient's variance to the curvature.
        rank: counts the free directions that are not flat. A survey may miss some flat ones.
        tolerance: for a solve's squared residual.
    """

    inverse: Callable[[Any], Any]
    diagonal: Any
    variance: Any
    rank: Callable[[], Any]
    tolerance: Any = _TOLERANCE


def forms_hessian(size: int, targets: int) -> bool:
    return size <= max(distance.MAX_PARAMS, min(_PARAMS_PER_TARGET * targets, MAX_FORMED_SIZE))


def _flat(tree: Tree) -> Any:
    return to_vector(tree, trees.real_dtype(tree)) if has_tracers(tree) else to_host_vector(tree)


class System:
    """The Hessian H at `problem.like`, on the directions that the penalty leaves free.

    Let J be the Jacobian of the proximal map with step η. It is 0 across a bound or a kink, and 1
    where there is no penalty. The matrix S = J·H·J + J·(I − J)/η is symmetric, and J·S⁻¹·J is the
    inverse Hessian of loss and penalty together.

    Args:
        problem: its params are the minimum.
        targets: the number of columns that `solve` will get.
        hessian: multiplies columns by H, or by what stands in for it.
    """

    def __init__(self, problem: Problem, targets: int, hessian: Callable[[Any, Any], Any]) -> None:
        self._problem, point = problem, _flat(problem.like)
        loss, gradient = problem.loss_and_gradient(problem.like)
        self.loss, self.gradient = on_host(loss), _flat(gradient)
        # If anything that the loss reads is traced, all that follows must be.
        self.point = point + 0 * self.gradient if is_traced(self.gradient) else point
        self.hessian = functools.partial(hessian, self.point)
        self._is_formed = forms_hessian(real_size(problem.like), targets)
        with np.errstate(all="ignore"):
            self.approximation = self._formed() if self._is_formed else self._surveyed()

    def _mapping_times(self, of_point: Any, of_gradient: Any) -> Any:
        """(I − J)·of_point/η + J·of_gradient, which is the gradient mapping's derivative."""
        problem = self._problem
        if problem.penalty is None:
            return of_gradient
        arrays = map(problem.cast, (self.point, self.gradient, of_point, of_gradient))
        return on_host(mapping_times(problem.penalty, problem.like, *arrays))

    def freed(self, columns: Any) -> Any:
        """J·columns."""
        return self._mapping_times(0 * columns, columns)

    def _restricted(self, hessian: Callable[[Any], Any], columns: Any) -> Any:
        free = self.freed(columns)
        return self._mapping_times(free, hessian(free))

    def _formed(self) -> _Approximation:
        problem, zeros = self._problem, 0 * self.point
        identity = array_module(zeros).eye(len(zeros), dtype=zeros.dtype)
        read = problem.read(self.point, identity)
        matrix = self._restricted(lambda x: read.hessian @ x, identity)
        least = problem.finest_curvature / distance.NO_CURVATURE
        face = Face(identity, zeros, zeros, zeros)
        basis = whitening(finite_or_zero(matrix), face, problem.epsilon, least).basis
        # A closure over `self` would keep the data alive until the garbage collector runs.
        free, hessian = self.freed(basis), self.hessian
        spread, count = (dots(free, x @ free).sum() for x in (read.covariance, read.hessian))
        return _Approximation(
            inverse=lambda columns: basis @ (basis.T @ columns),
            diagonal=abs(read.hessian.diagonal()),
            variance=finite_or_zero(abs(spread / count)),
            rank=lambda: (abs(dots(free, hessian(free))) >= distance.NO_CURVATURE).sum(),
        )

    def _surveyed(self) -> _Approximation:
        problem, point, xp = self._problem, self.point, array_module(self.point)
        is_free = self.freed(np.cos(np.arange(len(point), dtype=point.dtype))[:, None])[:, 0] != 0
        layout = Layout(problem.like, problem.dense_columns, is_free if xp is np else None)
        known = point, self.loss, problem.slope(point, self.gradient), layout
        measure = functools.partial(Survey(problem, point).measure, *known)
        metric = measure(measure())  # The first only finds the units in which to probe.
        frame, is_flat = metric.frame, metric.inverses == 0
        # A target's part along a flat direction must show in its residual.
        units = frame.of_diagonal(xp.where(metric.diagonal > 0, metric.diagonal, 1))
        inverses = xp.where(is_flat, 1 / units, metric.inverses)[None]
        # An error along a noisier output's params would swamp the standard errors of the others.
        share = xp.where(metric.variance > 0, metric.least_variance / metric.variance, 1)
        held = (~is_free & ~is_flat[: len(point)]).sum()
        return _Approximation(
            inverse=lambda columns: frame.steps_from(inverses * frame.of_gradients(columns.T)).T,
            diagonal=metric.diagonal,
            variance=metric.variance,
            rank=lambda: len(point) - is_flat.sum() - held,
            tolerance=_TOLERANCE * share,
        )

    def solve(self, targets: Any) -> Solutions:
        """J·S⁻¹·J·targets."""
        operator, epsilon = functools.partial(self._restricted, self.hessian), self._problem.epsilon

        def with_help_of(own: _Approximation, is_formed: bool, free: Any) -> Solutions:
            def precondition(residuals: Any) -> Any:
                return self.freed(own.inverse(self.freed(residuals)))

            limits = own.tolerance, _MOST_PRODUCTS_IF_FORMED if is_formed else MOST_PRODUCTS
            found = conjugate_gradients(operator, precondition, free, *limits, epsilon)
            # With the Hessian itself, only a flat direction can keep the iteration going.
            return found._replace(has_run_out=found.has_run_out & (not is_formed))

        def solved(_: Any, free: Any) -> tuple[Any, tuple[Any, ...]]:
            found = with_help_of(self.approximation, self._is_formed, free)
            if not self._is_formed and len(self.point) <= MAX_FORMED_SIZE:
                has_failed = found.has_run_out.any()
                found = only_if(has_failed, lambda: with_help_of(self._formed(), True, free), found)
            return found[0], found[1:]

        free = self.freed(targets)
        if is_traced(self.point):  # A loop has no reverse derivative.
            found = jax.lax.custom_linear_solve(
                operator, free, solved, symmetric=True, has_aux=True
            )
        else:
            found = solved(operator, free)
        return Solutions(self.freed(found[0]), *found[1])
