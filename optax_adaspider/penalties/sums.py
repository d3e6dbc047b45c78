"""Sums of penalties whose proximal map is known exactly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import has_tracers
from optax_adaspider.penalties.base import Penalty, Pieces
from optax_adaspider.penalties.bounds import _Box
from optax_adaspider.penalties.norms import _GroupNorms
from optax_adaspider.penalties.separable import Separable


@jax.tree_util.register_pytree_node_class
class _Sum(Penalty):
    """L1 terms and boxes, which are its settings."""

    def pieces(self, params: Tree) -> Pieces:
        if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
            raise TypeError("A sum of penalties needs real params. Add the strengths instead.")
        each = [trees.widen(term.pieces(params)) for term in self._settings]
        strength, lower, upper = (
            functools.reduce(lambda *pair, join=join: jax.tree.map(join, *pair), parts)
            for join, parts in zip(
                (jnp.add, jnp.maximum, jnp.minimum), zip(*each, strict=True), strict=True
            )
        )
        # Traced bounds cannot be checked, so crossed ones must show in the result.
        return Pieces(
            strength, jax.tree.map(lambda a, b: jnp.where(a > b, jnp.nan, a), lower, upper), upper
        )

    def _joined(self, params: Tree) -> Separable:
        return Separable.tree_unflatten(None, map(jax.tree.leaves, self.pieces(params)))

    def _by_leaf(self, name: str, params: Tree, *others: Any) -> Tree:
        leaves, structure = jax.tree.flatten(params)
        return jax.tree.unflatten(structure, getattr(self._joined(params), name)(leaves, *others))

    def check(self, params: Tree) -> None:
        for term in self._settings:
            term.check(params)
        if not has_tracers(self):
            with jax.ensure_compile_time_eval():
                lower = self.pieces(
                    jax.tree.map(lambda x: np.zeros(np.shape(x), jnp.result_type(x)), params)
                ).lower
                for path, leaf in jax.tree.leaves_with_path(lower):
                    if np.isnan(leaf).any():
                        raise ValueError(
                            f"The boxes on params{jax.tree_util.keystr(path)} do not overlap."
                        )

    def value(self, params: Tree) -> jax.Array:
        return functools.reduce(jnp.add, (term.value(params) for term in self._settings))

    def prox(self, params: Tree, step_size: Scalar) -> Tree:
        return self._by_leaf("prox", params, step_size)

    def prox_by_entry(self, params: Tree, step_sizes: Tree) -> Tree:
        return self._by_leaf("prox_by_entry", params, jax.tree.leaves(step_sizes))

    def project(self, params: Tree) -> Tree:
        return self.prox(params, 0.0)

    def mapping(self, params: Tree, gradient: Tree, step_size: Scalar | None = None) -> Tree:
        return self._by_leaf("mapping", params, jax.tree.leaves(gradient), step_size)

    def tie(self, diagonal: Tree) -> Tree:
        return diagonal


def sum_of(*penalties: Penalty) -> Penalty:
    terms = [
        term
        for each in penalties
        for term in (each._settings if isinstance(each, _Sum) else [each])
    ]
    for term in terms:
        if not (isinstance(term, _Box) or (isinstance(term, _GroupNorms) and term._static == ())):
            raise TypeError(
                "Only penalties.l1 and penalties.box can be added: for other sums no exact "
                "proximal map is known. If you know one, give it as Penalty(value, prox)."
            )
    return _Sum.tree_unflatten(None, terms)
