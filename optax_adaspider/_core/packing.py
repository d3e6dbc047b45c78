"""Holds a tree in a few real arrays, so that work on it does not grow with its leaves."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from optax_adaspider._core import trees
from optax_adaspider._core.layout import explicit_spec, real_shape, resharded
from optax_adaspider._core.trees import Tree

# One flat vector, and then the stacks.
Packed: TypeAlias = tuple[jax.Array, ...]

# Flattening gathers a sharded leaf, so larger ones are only stacked, which does not.
_LARGEST_FLATTENED = 2**13
# Copying a larger leaf into a stack at every step costs more than compiling for it once.
_LARGEST_STACKED = 2**20


class _Group(NamedTuple):
    """Leaves of one shape and dtype. `shape` counts them first, and has no other axis of 1."""

    members: list[int]
    shape: tuple[int, ...]
    is_flattened: bool


class Packing:
    """The layout depends on shapes and dtypes alone, so a checkpoint fits any mesh.

    With `as_one_vector`, all leaves are flattened, in the tree's order.
    """

    def __init__(self, like: Tree, as_one_vector: bool = False) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._leaves = [jnp.asarray(leaf) for leaf in leaves]
        self.dtype = trees.real_dtype(like)
        members: dict[Any, list[int]] = {}
        key: Any = None
        for index, leaf in enumerate(self._leaves):
            kind = leaf.shape, leaf.dtype
            if not as_one_vector:
                key = kind, index * (leaf.size > _LARGEST_STACKED)
            elif key is None or key[0] != kind:
                key = kind, index
            members.setdefault(key, []).append(index)

        def group(indices: list[int]) -> _Group:
            leaf = self._leaves[indices[0]]
            axes = tuple(size for size in real_shape(leaf) if size != 1)
            is_flattened = as_one_vector or leaf.size <= _LARGEST_FLATTENED
            return _Group(indices, (len(indices), *axes), is_flattened)

        self._groups = sorted(map(group, members.values()), key=lambda g: not g.is_flattened)
        self._sizes = [math.prod(g.shape) for g in self._groups if g.is_flattened]
        self.members = [group.members for group in self._groups]
        self.shapes = [group.shape for group in self._groups]
        self.size = sum(map(math.prod, self.shapes))

    def pack(self, tree: Tree) -> Packed:
        """`tree` may be real where the params are complex: both parts then get its value."""
        leaves = jax.tree.leaves(tree)
        return self.from_stacks([self._stack(group, leaves) for group in self._groups])

    def unpack(self, packed: Packed) -> Tree:
        """In at least float32."""
        leaves: list[Any] = [None] * len(self._leaves)
        for group, stack in zip(self._groups, self.stacks(packed), strict=True):
            first = self._leaves[group.members[0]]
            stack = stack.astype(trees.real_dtype(first))
            if jnp.iscomplexobj(first):
                stack = jax.lax.complex(stack[..., 0], stack[..., 1])
            parts = jax.lax.split(stack, [1] * len(stack))
            for index, part in zip(group.members, parts, strict=True):
                like = self._leaves[index]
                leaves[index] = resharded(part.reshape(like.shape), like, None)
        return jax.tree.unflatten(self._structure, leaves)

    def zeros(self) -> Packed:
        """Sharded as the params are."""
        stacks = (self._stack(group, self._leaves) for group in self._groups[len(self._sizes) :])
        return jnp.zeros(sum(self._sizes), self.dtype), *map(jnp.zeros_like, stacks)

    def stacks(self, packed: Packed) -> list[jax.Array]:
        """An array for each of `shapes`."""
        parts = jax.lax.split(packed[0], self._sizes) if self._sizes else ()
        return [*map(jax.lax.reshape, parts, self.shapes), *packed[1:]]

    def from_stacks(self, stacks: Sequence[jax.Array]) -> Packed:
        parts = [stack.ravel().astype(self.dtype) for stack in stacks[: len(self._sizes)]]
        flat = jax.lax.concatenate(parts, 0) if parts else jnp.zeros(0, self.dtype)
        return flat, *stacks[len(self._sizes) :]

    def _stack(self, group: _Group, leaves: list[Any]) -> jax.Array:
        likes = [self._leaves[index] for index in group.members]
        specs = [spec for spec in map(explicit_spec, likes) if spec and any(spec)]
        spec = PartitionSpec() if group.is_flattened or not specs else specs[0]
        parts = [
            jax.lax.expand_dims(resharded(jnp.asarray(leaves[index]), like, spec), [0])
            for index, like in zip(group.members, likes, strict=True)
        ]
        stack = jax.lax.concatenate([part.astype(parts[0].dtype) for part in parts], 0)
        if jnp.iscomplexobj(likes[0]):
            stack = jnp.stack([stack.real, stack.imag if jnp.iscomplexobj(stack) else stack], -1)
        return stack.astype(trees.real_dtype(likes[0])).reshape(group.shape)
