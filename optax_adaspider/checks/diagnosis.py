"""Finds out why a fit has not converged. Its probes are not counted in `passes`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.trees import Tree
from optax_adaspider.checks.runaway import runaway_leaves

if TYPE_CHECKING:
    from optax_adaspider.loop.problem import Problem
    from optax_adaspider.loop.result import Measurement, MinimizeResult
    from optax_adaspider.loop.run import Run

# Progress is judged between the last two runs of this many measurements.
_WINDOW = 5
# An update below half a rounding error is lost, so a short step stalls well above the floor.
_FLOOR_MARGIN, _FLOOR_MARGIN_AT_REST = 10.0, 1000.0
_PROBE_GROWTH = 30.0


@filtered_jit
def _rounded_otherwise(params: Tree, gradient: Tree) -> Tree:
    def nudge(leaf: jax.Array, slope: jax.Array) -> jax.Array:
        return leaf - (jnp.sign(slope) * jnp.finfo(leaf.dtype).eps * jnp.abs(leaf))

    return trees.cast_like(jax.tree.map(nudge, params, gradient), params)


@filtered_jit
def _moved_against(params: Tree, gradient: Tree, factor: float) -> Tree:
    return trees.cast_like(trees.subtract(params, trees.scale(factor, gradient)), params)


@filtered_jit
def _distance(left: Tree, right: Tree) -> jax.Array:
    return trees.norm(trees.subtract(left, right))


@filtered_jit
def _by_leaf(params: Tree, start: Tree, gradient: Tree) -> tuple[Tree, Tree]:
    return jax.tree.map(jnp.array_equal, params, start), jax.tree.map(trees.norm, gradient)


class Diagnosis:
    """Questions about a result, given its exact gradient if that is at hand."""

    def __init__(
        self,
        problem: Problem,
        run: Run,
        result: MinimizeResult,
        gradient: Tree,
    ) -> None:
        self.problem, self.run, self.result, self._known_gradient = problem, run, result, gradient
        self._map = functools.partial(run.mapping, result.params)
        self._epsilon = trees.coarsest_epsilon(result.params)

    @functools.cached_property
    def _gradient(self) -> Tree:
        known = self._known_gradient
        return self.run.loss_at(self.result.params)[2] if known is None else known

    @functools.cached_property
    def _mapping(self) -> Tree:
        return self._map(self._gradient)

    def whole_gradient_norm(self) -> float | None:
        """None if the parts of a full gradient average to the whole, as they should."""
        return self.problem.whole_gradient_norm(self.result.params, self._map)

    def _gradient_change(self, params: Tree) -> float:
        _, gradient = self.problem.loss_and_gradient(params, self.result.steps)
        return float(_distance(gradient, self._gradient))

    def _has_stalled(self, above: float) -> bool:
        history = self.result.measurements
        earlier, recent = history[-2 * _WINDOW : -_WINDOW], history[-_WINDOW:]

        def least(name: str, measurements: Sequence[Measurement]) -> float:
            return min((getattr(each, name) for each in measurements), default=math.inf)

        norm, loss = least("gradient_norm", recent), least("loss", recent)
        has_gained = loss < least("loss", earlier) - 8 * self._epsilon * abs(loss)
        return norm > max(0.9 * least("gradient_norm", earlier), above) and not has_gained

    def should_stop_at_floor(self, tol: float) -> bool:
        """A norm that hovers just above `tol` may yet dip below it, so that run goes on."""
        is_due = tol > 0 and len(self.result.measurements) % _WINDOW == 0
        return is_due and self.is_at_rounding_floor(above=2 * tol)

    def is_at_rounding_floor(self, above: float = 0.0) -> bool:
        """Whether the run has stalled at a gradient that the params' last bits could explain."""
        if not self._has_stalled(above):
            return False
        norms = [each.gradient_norm for each in self.result.measurements[-_WINDOW:]]
        margin = _FLOOR_MARGIN_AT_REST if len(set(norms)) == 1 else _FLOOR_MARGIN
        floor = self._gradient_change(_rounded_otherwise(self.result.params, self._mapping))
        return self.result.gradient_norm <= margin * floor and not self.is_at_kink()

    def is_at_kink(self) -> bool:
        """Whether the gradient jumps just downhill: a smooth one changes in proportion."""
        params, norm = self.result.params, self.result.gradient_norm
        size = float(_distance(params, trees.wide_zeros(params)))
        length, before = max(100 * self._epsilon, 1e-9) * (size or 1), 0.0

        def change_at(length: float) -> float:
            return self._gradient_change(_moved_against(params, self._mapping, length / norm))

        while length < 1e-2 * (1 + size):
            change = change_at(length)
            if change > norm / 10:
                is_sudden = change > 10 * _PROBE_GROWTH * before
                return is_sudden and change_at(_PROBE_GROWTH * length) < 5 * change
            length, before = _PROBE_GROWTH * length, change
        return False

    def runaway_leaves(self, start: Tree) -> list[str]:
        fit = self.result
        return runaway_leaves(self.run.loss_at, start, fit.params, fit.loss, self._gradient)

    def is_slow(self) -> bool:
        history = self.result.measurements
        halfway = history[len(history) // 2]
        return len(history) > _WINDOW and self.result.gradient_norm > halfway.gradient_norm / 4

    def frozen_leaves(self, start: Tree, tol: float) -> list[str]:
        """The leaves that never moved, if they hold all the gradient that is left."""
        is_frozen, norms = jax.device_get(_by_leaf(self.result.params, start, self._mapping))
        leaves = list(
            zip(jax.tree.leaves_with_path(is_frozen), jax.tree.leaves(norms), strict=True)
        )
        moving = [float(norm) for (_, frozen), norm in leaves if not frozen]
        if not moving or math.hypot(*moving) > max(tol, self.result.gradient_norm / 100):
            return []
        return [
            f"params{jax.tree_util.keystr(path)}"
            for (path, frozen), norm in leaves
            if frozen and norm
        ]
