"""A problem in float64, whatever the params' dtype, as a function of one vector on the host.

A loss that has no float64 form stays in its own dtype.
"""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_host_vector, from_vector, to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.dtypes import to_dtype, to_float64
from optax_adaspider.penalties import Penalty
from optax_adaspider.solver.curvature.surface import Surface
from optax_adaspider.solver.problem import Problem

_from_vector = filtered_jit(from_vector)


class Wide:
    """Its attributes, and its methods, are for use within `precision()`.

    Attributes:
        problem, surface: the loss, its data and its penalty.
        start: the first params, as a vector.
        loss_dtype: the narrowest dtype in which the loss computes.
    """

    def __init__(self, problem: Problem, params: Tree, penalty: Penalty | None) -> None:
        self.given_params = params
        self.start, dtype = to_host_vector(params), trees.real_dtype(params)
        self.loss_dtype = problem.narrowest_dtype(params)
        self.is_widened = self.loss_dtype == np.float64 and trees.coarsest_epsilon(params) > 1e-10
        if self.is_widened:
            # Its settings are rounded first, so that a param at a bound is still at that bound.
            penalty = jax.tree.map(lambda x: to_dtype(x, dtype), penalty)
            with self.precision():
                params, penalty = to_float64((params, penalty))
                problem = problem.in_float64(params)
        self.problem, self._is_sharded = problem, not sharding.mesh_of(self.given_params).empty
        epsilons = float(jnp.finfo(self.loss_dtype).eps), trees.coarsest_epsilon(self.given_params)
        with self.precision():
            self.surface = Surface(problem.parts(), params, penalty, *epsilons)

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        with enable_x64(True) if self.is_widened else contextlib.nullcontext():
            yield

    def params_at(self, point: np.ndarray) -> Tree:
        like = self.surface.like
        if self._is_sharded:
            return _from_vector(self.surface.cast(point), like)
        return from_host_vector(point, like)

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss without the penalty, and its gradient."""
        loss, gradient = self.problem.loss_and_gradient(self.params_at(point), 0)
        return float(loss), to_host_vector(gradient)

    def rounded_params(self, point: np.ndarray) -> Tree:
        """In the given params' dtypes, and on their devices."""
        like = self.given_params
        if self._is_sharded:
            return jax.tree.map(
                lambda x, own: jax.device_put(x, own.sharding), from_host_vector(point, like), like
            )
        return jax.device_put(from_host_vector(point, like))
