"""Penalties that act on each leaf by itself, with settings that may differ from leaf to leaf."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.fingerprints import fingerprint
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import has_tracers, is_traced
from optax_adaspider.penalties.base import Penalty, short_step


def as_setting(name: str, setting: Tree, absent: float | None = None) -> Tree:
    """Checks that a setting is real, and makes its ints floats so that they are traced."""

    def converted(path: Any, leaf: Any) -> Any:
        leaf = absent if leaf is None else leaf
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        is_real = array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)
        if not is_real or (not is_traced(array) and np.isnan(np.asarray(array)).any()):
            place = name + jax.tree_util.keystr(path)
            raise ValueError(f"{place} must hold real numbers, got {leaf!r}.")
        return array if isinstance(array, jax.Array) else array.astype(float)

    return jax.tree.map_with_path(converted, setting, is_leaf=lambda node: node is None)


def as_strength(strength: Tree) -> Tree:
    strength = as_setting("strength", strength)
    for path, leaf in jax.tree.leaves_with_path(strength):
        if not is_traced(leaf) and not np.all(
            (np.asarray(leaf) >= 0) & np.isfinite(np.asarray(leaf))
        ):
            place = "strength" + jax.tree_util.keystr(path)
            raise ValueError(f"{place} must be finite and not negative, got {leaf}.")
    return strength


def spread(name: str, setting: Tree, params: Tree, place: str = "") -> Iterator[Any]:
    """The setting of each leaf of the params, in order."""
    if jax.tree_util.all_leaves([setting]):
        yield from (setting for _ in jax.tree.leaves(params))
    elif jax.tree_util.all_leaves([params]):
        if not isinstance(setting, list | tuple):
            raise ValueError(f"{name}{place} is a tree, but params{place} is one array.")
        yield (jnp if has_tracers(setting) else np).asarray(setting)
    else:
        # Children are matched by bare name, so that a dict can stand for a model's attributes.
        given, wanted = trees.children_of(setting), trees.children_of(params)
        for key, (step, child) in wanted.items():
            if jax.tree.leaves(child) and key not in given:
                raise ValueError(
                    f"{name} has no entry for params{place}{step}. Give a scalar, or a tree that "
                    "is a prefix of the params."
                )
        for key in given.keys() - wanted.keys():
            raise ValueError(f"{name}{place}{given[key][0]} matches nothing in the params.")
        for key, (step, child) in wanted.items():
            if key in given and jax.tree.leaves(child):
                yield from spread(name, given[key][1], child, place + step)


def broadcasts(shape: tuple[int, ...], onto: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], onto[::-1], strict=False)
    return len(shape) <= len(onto) and all(own in (1, other) for own, other in pairs)


def fitted(name: str, place: str, setting: Any, leaf: Any) -> jax.Array:
    """A setting in the leaf's shape and precision."""
    if not broadcasts(np.shape(setting), jnp.shape(leaf)):
        raise ValueError(
            f"{name} has shape {np.shape(setting)}, which does not broadcast to params{place}, "
            f"of shape {jnp.shape(leaf)}."
        )
    dtype = jnp.finfo(jnp.result_type(leaf)).dtype
    return jnp.broadcast_to(jnp.asarray(setting, dtype), jnp.shape(leaf))


class LeafwisePenalty(Penalty):
    """A subclass names its settings, and gives the formulas for one leaf.

    `_fit` turns a leaf's settings, as the user gave them, into the arrays that the formulas take.
    """

    @property
    def _names(self) -> tuple[str, ...]:
        raise NotImplementedError

    def _check_leaf(self, place: str, leaf: Any, *settings: Any) -> None:
        raise NotImplementedError

    def _fit(self, place: str, leaf: Any, *settings: Any) -> tuple[jax.Array, ...]:
        raise NotImplementedError

    def _value(self, leaf: jax.Array, *settings: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _prox(self, leaf: jax.Array, step_size: jax.Array, *settings: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _mapping(self, leaf: jax.Array, slope: jax.Array, step: jax.Array, *settings: Any) -> Any:
        raise NotImplementedError

    def _leaves(self, params: Tree) -> Iterator[tuple[Any, ...]]:
        """Each leaf's place, the leaf, and its settings as given."""
        places = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(params))
        named = zip(self._names, self._settings, strict=True)
        settings = [list(spread(name, setting, params)) for name, setting in named]
        return zip(places, jax.tree.leaves(params), *settings, strict=True)

    def _map(self, formula: Callable[..., Any], params: Tree, *others: Tree) -> Tree:
        """`formula(leaf, *other leaves, *settings)` for each leaf."""
        results = (
            formula(jnp.asarray(own[1]), *rest, *self._fit(*own))
            for own, *rest in zip(self._leaves(params), *map(jax.tree.leaves, others), strict=True)
        )
        return jax.tree.unflatten(jax.tree.structure(params), results)

    def check(self, params: Tree) -> None:
        for own in self._leaves(params):
            jax.eval_shape(lambda own=own: self._fit(*own))
            if not has_tracers(own[2:]):
                self._check_leaf(*own[:2], *map(np.asarray, own[2:]))

    def value(self, params: Tree) -> jax.Array:
        dtype = trees.real_dtype(params)
        values = jax.tree.leaves(self._map(self._value, params))
        return sum((value.astype(dtype) for value in values), jnp.zeros((), dtype))

    def prox(self, params: Tree, step_size: Scalar) -> Tree:
        return self.prox_by_entry(params, _real_like(params, step_size))

    def prox_by_entry(self, params: Tree, step_sizes: Tree) -> Tree:
        return trees.cast_like(self._map(self._prox, params, step_sizes), params)

    def project(self, params: Tree) -> Tree:
        return self.prox(params, 0.0)

    def mapping_step(self, params: Tree, gradient: Tree) -> jax.Array:
        """The formulas of `mapping` do not cancel here, so its step size is tiny."""
        return jnp.finfo(trees.real_dtype(params)).eps ** 0.5 * short_step(params, gradient)

    def mapping(self, params: Tree, gradient: Tree, step_size: Scalar | None = None) -> Tree:
        step_size = self.mapping_step(params, gradient) if step_size is None else step_size
        steps = _real_like(params, step_size)
        return self._map(self._mapping, params, trees.widen(gradient), steps)

    def tie(self, diagonal: Tree) -> Tree:
        return diagonal


def _real_like(params: Tree, value: Scalar) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(value, trees.real_dtype(leaf)), params)


def may_read_globals(setting: Any) -> bool:
    """Whether it is a user's function or penalty, which may have changed since it was compiled."""
    is_own_penalty = isinstance(setting, Penalty) and not isinstance(setting, LeafwisePenalty)
    return is_own_penalty or callable(setting)


def _value_and_prox(penalty: Penalty, params: Tree) -> Tree:
    return penalty.value(params), penalty.prox(params, jnp.ones((), trees.real_dtype(params)))


def as_it_stands(penalty: Penalty | None, params: Tree) -> Penalty | None:
    """The same penalty, for which code compiles anew if what it computes has changed."""
    if penalty is None or not may_read_globals(penalty):
        return penalty
    current = copy.copy(penalty)
    current._static = fingerprint(_value_and_prox, penalty, params)
    return current
