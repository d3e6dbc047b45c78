"""What the self-tuning rule asks of a metric M, whose inverse is P."""

from typing import Any, NamedTuple, Protocol

import jax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties import Penalty
from optax_adaspider.steps.rollback import RollbackState, Verdict
from optax_adaspider.steps.rule import StepContext


class Pair(NamedTuple):
    """s = x_t − x_{t−1} and y = v_t − v_{t−1}, with P·y, s·y, s·M·s and y·P·y."""

    s: Tree
    y: Tree
    solved_y: Tree
    product: jax.Array
    s_in_metric: jax.Array
    y_in_metric: jax.Array


class Lesson(NamedTuple):
    """What a step's learning means for the rule.

    Attributes:
        was_rebuilt: the metric has jumped, so what was measured in the old one is out of date.
        step_factor: a step size times this gives a step as long in the new metric.
        restarts: the momentum must be dropped.
        has_drifted: in this metric, the estimate's error may have outgrown the estimate.
        max_momentum: the most momentum that the metric's age allows.
    """

    was_rebuilt: jax.Array | bool = False
    step_factor: jax.Array | float = 1.0
    restarts: jax.Array | bool = False
    has_drifted: jax.Array | bool = False
    max_momentum: jax.Array | float = 1.0


class Move(NamedTuple):
    """The update is u = momentum·u − gain·P·(v + lead·y)."""

    momentum: jax.Array
    gain: jax.Array
    lead: jax.Array

    def ahead(self, estimate: Tree, change: Tree) -> Tree:
        """v + β·y estimates the gradient one momentum step ahead, as Nesterov's method wants."""
        return trees.add(estimate, trees.scale(self.lead, change))

    def after(self, previous: Tree, descent: Tree) -> Tree:
        return trees.add(trees.scale(self.momentum, previous), trees.scale(-self.gain, descent))


class Metric(Protocol):
    """At each step the rule calls `measure`, `judge`, `learn` and `precondition`, in turn."""

    @property
    def penalty(self) -> Penalty | None: ...

    def init(self, params: Tree) -> Any: ...

    def measure(
        self, state: Any, context: StepContext, previous_update: Tree, rollback: RollbackState
    ) -> tuple[Any, Pair]: ...

    def judge(
        self, state: Any, context: StepContext, pair: Pair, rollback: RollbackState
    ) -> Verdict:
        """Whether the steps since the last good point should be undone."""

    def learn(
        self,
        state: Any,
        context: StepContext,
        pair: Pair,
        counts: jax.Array,
        verdict: Verdict,
        path: Tree,
    ) -> tuple[Any, Lesson]:
        """`counts` says that the pair is a secant of one batch. `path` is the epoch's so far."""

    def precondition(
        self, state: Any, context: StepContext, pair: Pair, move: Move
    ) -> tuple[Any, Tree]:
        """P·(v + lead·y)."""

    def proximal_point(
        self, state: Any, context: StepContext, pair: Pair, move: Move, previous_update: Tree
    ) -> tuple[Any, Tree]:
        """With a penalty, in place of `precondition`: the prox in M of the move's end."""


def differences(context: StepContext) -> tuple[Tree, Tree]:
    return (
        trees.subtract(context.params, context.anchor_point),
        trees.subtract(context.estimate, context.anchor_gradient),
    )
