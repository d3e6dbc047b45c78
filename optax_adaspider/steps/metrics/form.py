"""What the scatter metric asks of the form in which it is held."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_adaspider._core.trees import Tree


class Sample(NamedTuple):
    """A centred z with its pair, s·y, and v_{t−1} with its gradient mapping.

    Unless it `counts`, z, y and s·y are zero.
    """

    z: Tree
    s: Tree
    y: Tree
    product: jax.Array
    previous_estimate: Tree
    previous_mapping: Tree
    counts: jax.Array


class Tally(NamedTuple):
    """The pairs seen, their total weight, and the problem's sizes."""

    seen: jax.Array
    weight: jax.Array
    num_samples: jax.Array
    batch_size: jax.Array


class Epoch(NamedTuple):
    """The latest exact gradient, its change, the path and its end. In mid-epoch the change is 0."""

    path: Tree
    change: Tree
    gradient: Tree
    point: Tree


class Proposal(NamedTuple):
    """The update u should minimize u·M·u/2 − push·u + gain·r(params + u)."""

    params: Tree
    push: Tree
    gain: jax.Array


class Form(Protocol):
    """`statistics` change at every step, and `factors` at rebuilds only."""

    @property
    def is_near_hessian(self) -> bool:
        """If so, old momentum only overshoots, and an exact gradient is worth having sooner."""

    def init(self, params: Tree) -> tuple[Any, Any]:
        """Empty statistics, and the factors of the identity."""

    def memory(self, period: jax.Array) -> jax.Array:
        """The pairs over which a weight falls by e."""

    def absorb(self, statistics: Any, sample: Sample, keep: jax.Array) -> Any: ...

    def rebuild(self, statistics: Any, factors: Any, tally: Tally, epoch: Epoch) -> Any: ...

    def solve(self, factors: Any, tree: Tree) -> Tree:
        """The inverse metric, up to a scale, times `tree`."""


class ProximalForm(Form, Protocol):
    def dual(self, factors: Any, update: Tree, carried: Tree) -> Tree:
        """M·u for the last update. `carried` is that, unless M has just been rebuilt."""

    def proximal_point(self, factors: Any, proposal: Proposal) -> tuple[Any, Tree, Tree]:
        """The factors to keep, params + u, and M·u."""


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """A metric spans many orders of magnitude, which TF32 and bfloat16 products would lose."""
    return jnp.matmul(left, right, precision="highest")
