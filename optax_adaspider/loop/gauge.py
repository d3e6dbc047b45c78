"""Measures on the host what a verdict rests on, from as few rows as will do."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_vector, real_size, to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature import distance
from optax_adaspider.curvature.distance import Assessment
from optax_adaspider.curvature.faces import NoDerivativeError
from optax_adaspider.curvature.surface import Surface
from optax_adaspider.loop.problem import Problem
from optax_adaspider.loop.result import MinimizeResult
from optax_adaspider.loop.verdict import WINDOW
from optax_adaspider.penalties import Penalty

# The first sample has 2048 rows, or 8 per param if that is more. An inconclusive one grows 8-fold,
# while a pass over it costs at most `_MOST_WORK`: about m·d² for m rows and d params.
_FIRST_ROWS, _ROWS_PER_PARAM, _GROWTH, _MOST_WORK = 2048, 8, 8, 2**36
# The test for a kink moves by this fraction of the Newton step. A smooth gradient then changes by
# about the same fraction.
_SHORT_STEP = 1e-3
# An update below half a rounding error is lost, so a short step stalls well above the floor.
_FLOOR_MARGIN, _FLOOR_MARGIN_AT_REST = 10.0, 1000.0

_from_vector = filtered_jit(from_vector)


class Gauge:
    """Measures the distance to a minimum during a run, and keeps the last assessment.

    `obstacle` says why the distance cannot be measured, and is empty if it can.
    """

    def __init__(self, problem: Problem, penalty: Penalty | None, start: Tree) -> None:
        self._problem, self._penalty, self._start = problem, penalty, start
        self.obstacle = distance.obstacle_to(problem.objective, start, penalty)
        size = real_size(start)
        self._rows = max(_FIRST_ROWS, _ROWS_PER_PARAM * size)
        # A sample of more than half the rows takes them all.
        self._most_rows = min(problem.num_samples // 2 + 1, _MOST_WORK // size**2)
        self._surface: Surface | None = None
        self._assessed: Tree = None
        self.last: Assessment | None = None

    @property
    def surface(self) -> Surface:
        if self._surface is None:
            self._surface = Surface(self._problem.parts(self._rows), self._start, self._penalty)
        return self._surface

    def _losses_at(self, is_needed: Any, points: np.ndarray) -> np.ndarray:
        def loss_at(point: np.ndarray) -> float:
            params = _from_vector(point.astype(trees.real_dtype(self._start)), self._start)
            return float(self._problem.loss_and_gradient(params, 0)[0])

        return np.array([loss_at(point) if is_needed else 0.0 for point in points])

    def assess(self, params: Tree, gradient: Tree, has_stalled: bool = False) -> Assessment | None:
        """Assesses the point, or returns None if that is impossible.

        A fault or a symmetry may be due to the sample of rows, so it is checked on larger samples.
        """
        while not self.obstacle:
            if params is not self._assessed:
                point, slope, start = map(to_host_vector, (params, gradient, self._start))
                try:
                    found = distance.assess(self.surface, point, slope, start, self._losses_at)
                except (NoDerivativeError, np.linalg.LinAlgError, jax.errors.JaxRuntimeError) as e:
                    # The last is a lack of memory, or an error in a callback.
                    cause = str(e).partition("\n")[0]
                    self.obstacle, self.last = f"the Hessian could not be computed ({cause})", None
                    break
                (self.last, self._model), self._assessed = found, params
            assert self.last is not None
            is_suspect = has_stalled or np.isinf(self.last.distance)
            if self.last.is_near(self.surface.epsilon):
                is_suspect = self.last.fault or self.last.has_symmetries
            if not is_suspect or self._rows >= self._most_rows:
                break
            self._rows, self._surface, self._assessed = _GROWTH * self._rows, None, None
        return self.last

    @np.errstate(all="ignore")
    def screen(self, params: Tree, gradient: Tree) -> float:
        """Estimates the distance with the last assessment's curvature, without reading the data."""
        return float(self._model.distance_at(to_host_vector(params), to_host_vector(gradient)))

    @np.errstate(all="ignore")
    def gradient_jumps(self, params: Tree) -> bool:
        """Whether a short step changes the gradient far more than the Hessian explains: a kink."""
        assert self.last is not None
        point, (step, basis, _) = to_host_vector(params), self._model
        points = point, point + _SHORT_STEP * step, (1 - self.surface.epsilon) * point
        here, there, rounded = (self.surface.read(each, basis) for each in points)
        jump, noise = (np.linalg.norm(each.gradient - here.gradient) for each in (there, rounded))
        is_alike = np.abs(there.hessian - here.hessian).max() < 0.1
        return bool(is_alike and jump > 100 * (_SHORT_STEP * self.last.decrement**0.5 + noise))


@filtered_jit
def _rounded_otherwise(params: Tree, gradient: Tree) -> Tree:
    def nudge(leaf: jax.Array, slope: jax.Array) -> jax.Array:
        return leaf - (jnp.sign(slope) * jnp.finfo(leaf.dtype).eps * jnp.abs(leaf))

    return trees.cast_like(jax.tree.map(nudge, params, gradient), params)


@filtered_jit
def _norm_of_difference(left: Tree, right: Tree) -> jax.Array:
    return trees.norm(trees.subtract(left, right))


def is_at_rounding_floor(
    problem: Problem, result: MinimizeResult, gradient: Tree, mapping: Tree
) -> bool:
    """Whether the params' last bits could explain the gradient norm of a stalled run."""
    norms = {each.gradient_norm for each in result.measurements[-WINDOW:]}
    margin = _FLOOR_MARGIN_AT_REST if len(norms) == 1 else _FLOOR_MARGIN
    _, nudged = problem.loss_and_gradient(_rounded_otherwise(result.params, mapping), result.steps)
    return result.gradient_norm <= margin * float(_norm_of_difference(nudged, gradient))


@filtered_jit
def _by_leaf(params: Tree, start: Tree, gradient: Tree) -> tuple[Tree, Tree]:
    return jax.tree.map(jnp.array_equal, params, start), jax.tree.map(trees.norm, gradient)


def frozen_leaves(result: MinimizeResult, start: Tree, mapping: Tree) -> list[str]:
    """The leaves that never moved, if they hold all the gradient that is left."""
    if len(jax.tree.leaves(start)) == 1:
        return []
    is_frozen, norms = jax.device_get(_by_leaf(result.params, start, mapping))
    leaves = list(zip(jax.tree.leaves_with_path(is_frozen), jax.tree.leaves(norms), strict=True))
    moving = [float(norm) for (_, frozen), norm in leaves if not frozen]
    if not moving or math.hypot(*moving) > result.gradient_norm / 100:
        return []
    return [
        f"params{jax.tree_util.keystr(path)}" for (path, frozen), norm in leaves if frozen and norm
    ]
