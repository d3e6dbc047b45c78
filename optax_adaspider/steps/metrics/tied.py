"""The diagonal of the Kronecker metric, tied where a penalty's proximal map needs one step size."""

import dataclasses

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties import Penalty
from optax_adaspider.steps.metrics.form import Epoch, Proposal, Sample, Tally
from optax_adaspider.steps.metrics.kronecker import Factors, KroneckerForm

_DIAGONALS = KroneckerForm(max_factor_size=0)


@dataclasses.dataclass(frozen=True)
class TiedDiagonalForm:
    """Its factors are P, shaped like the params."""

    penalty: Penalty
    is_near_hessian = False

    def init(self, params: Tree) -> tuple[Factors, Tree]:
        ones = jax.tree.map(lambda zeros: jnp.ones_like(zeros.real), trees.wide_zeros(params))
        return _DIAGONALS.init(params)[0], ones

    def memory(self, period: jax.Array) -> jax.Array:
        return _DIAGONALS.memory(period)

    def absorb(self, statistics: Factors, sample: Sample, keep: jax.Array) -> Factors:
        return _DIAGONALS.absorb(statistics, sample, keep)

    def rebuild(self, statistics: Factors, factors: Tree, tally: Tally, epoch: Epoch) -> Tree:
        ones = jax.tree.map(jnp.ones_like, epoch.gradient)
        inverse = _DIAGONALS.solve(_DIAGONALS.rebuild(statistics, (), tally, epoch), ones)
        metric = self.penalty.tie(jax.tree.map(lambda leaf: 1 / leaf.real, inverse))
        return jax.tree.map(jnp.reciprocal, metric)

    def solve(self, factors: Tree, tree: Tree) -> Tree:
        return jax.tree.map(jnp.multiply, tree, factors)

    def dual(self, factors: Tree, update: Tree, carried: Tree) -> Tree:
        return jax.tree.map(jnp.divide, trees.widen(update), factors)

    def proximal_point(self, factors: Tree, proposal: Proposal) -> tuple[Tree, Tree, Tree]:
        trial = trees.add(proposal.params, self.solve(factors, proposal.push))
        target = self.penalty.prox_by_entry(trial, trees.scale(proposal.gain, factors))
        return factors, target, self.dual(factors, trees.subtract(target, proposal.params), None)
