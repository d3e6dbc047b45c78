"""The metric of `auto_spider`: P = 1/√Y, with Y each coordinate's share of ‖y‖²."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties import Penalty
from optax_adaspider.steps.metrics.interface import Lesson, Move, Pair, differences
from optax_adaspider.steps.rollback import RollbackState, Verdict, ends_steeply_uphill
from optax_adaspider.steps.rule import StepContext

# The metric remembers this many epochs, plus a few steps for when epochs are very short.
_EPOCHS, _STEPS = 2, 8
# Keeps the metric near the identity while s and y are aligned, when it has nothing to correct.
_SHRINKAGE = 16.0


@dataclasses.dataclass(frozen=True)
class DiagonalMetric:
    """Its state is Y."""

    refresh_every: Any
    penalty: Penalty | None = None

    def init(self, params: Tree) -> Tree:
        return jax.tree.map(lambda zeros: jnp.ones_like(zeros.real), trees.wide_zeros(params))

    def measure(
        self, state: Tree, context: StepContext, previous_update: Tree, rollback: RollbackState
    ) -> tuple[Tree, Pair]:
        s, y = differences(context)
        # Each root is used once, so that it is fused into its sum and never stored.
        s_in_metric = trees.inner(s, jax.tree.map(lambda x, p: x * jnp.sqrt(p), s, state))
        solved_y = jax.tree.map(lambda x, p: x * jax.lax.rsqrt(p), y, state)
        return state, Pair(s, y, solved_y, trees.inner(s, y), s_in_metric, trees.inner(y, solved_y))

    def judge(
        self, state: Tree, context: StepContext, pair: Pair, rollback: RollbackState
    ) -> Verdict:
        return Verdict(ends_steeply_uphill(rollback, context), jnp.array(False))

    def learn(
        self,
        state: Tree,
        context: StepContext,
        pair: Pair,
        counts: jax.Array,
        verdict: Verdict,
        path: Tree,
    ) -> tuple[Tree, Lesson]:
        period = trees.as_real(self.refresh_every, pair.product.dtype)
        size = sum(leaf.size for leaf in jax.tree.leaves(pair.y))
        y_norm, s_norm = (trees.safe_sqrt(trees.squared_norm(each)) for each in (pair.y, pair.s))
        cosine = trees.safe_divide(pair.product, y_norm * s_norm)
        rate = jnp.where(counts & (y_norm > 0), 1 / (_EPOCHS * period + _STEPS), 0)

        def profiled(profile: jax.Array, unit: jax.Array) -> jax.Array:
            share = float(size) * (jnp.conj(unit) * unit).real + _SHRINKAGE * cosine**2
            updated = (profile + rate * (share - profile)).astype(profile.dtype)
            return jnp.maximum(updated, jnp.finfo(profile.dtype).eps ** 2)

        unit_y = trees.scale(trees.safe_divide(1.0, y_norm), pair.y)
        state = jax.tree.map(profiled, state, unit_y)
        return state if self.penalty is None else self.penalty.tie(state), Lesson()

    def precondition(
        self, state: Tree, context: StepContext, pair: Pair, move: Move
    ) -> tuple[Tree, Tree]:
        ahead = move.ahead(context.estimate, pair.y)
        return state, jax.tree.map(lambda g, profile: g * jax.lax.rsqrt(profile), ahead, state)

    def proximal_point(
        self, state: Tree, context: StepContext, pair: Pair, move: Move, previous_update: Tree
    ) -> tuple[Tree, Tree]:
        assert self.penalty is not None
        descent = self.precondition(state, context, pair, move)[1]
        trial = trees.add(context.params, move.after(previous_update, descent))
        step_sizes = trees.scale(move.gain, jax.tree.map(jax.lax.rsqrt, state))
        return state, self.penalty.prox_by_entry(trial, step_sizes)
