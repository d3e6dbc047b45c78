"""Holds a tree in a few real arrays, so that work on it does not grow with its leaves."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from optax_adaspider._core import boxes, trees
from optax_adaspider._core.layout import explicit_spec, real_shape, resharded
from optax_adaspider._core.trees import Tree

# One flat vector, and then the stacks. With no small leaves the vector is None, because Orbax
# cannot save an empty array.
Packed: TypeAlias = tuple[Any, ...]

# Flattening gathers a sharded leaf, so larger ones are only stacked, which does not.
LARGEST_FLATTENED = 2**13
# Copying a larger leaf into a stack at every step costs more than compiling for it once.
_LARGEST_STACKED = 2**20
# On longer axes, work on the padding costs more than compiling for each shape.
_LONGEST_PADDED = 2**7


class _Group(NamedTuple):
    """Leaves of one shape and dtype. `shape` is their count, then their axes longer than 1."""

    members: list[int]
    shape: tuple[int, ...]
    is_flattened: bool


def _bundled(groups: list[_Group], longest: int) -> list[list[_Group]]:
    """Small groups share a stack if their axes are alike within a factor of two."""
    bundles: dict[Any, list[_Group]] = {}
    for index, group in enumerate(groups):
        axes = group.shape[1:]
        is_padded = group.is_flattened and axes and all(0 < size <= longest for size in axes)
        key = tuple((size - 1).bit_length() for size in axes) if is_padded else index
        bundles.setdefault(key, []).append(group)
    return list(bundles.values())


def _shape_of(bundle: list[_Group]) -> tuple[int, ...]:
    counts, *axes = zip(*(group.shape for group in bundle), strict=True)
    return sum(counts), *map(max, axes)


def joined(stacks: Sequence[jax.Array]) -> jax.Array:
    """Concatenates stacks along their first axis, padding the other axes with zeros."""
    shape = [max(sizes) for sizes in zip(*(stack.shape for stack in stacks), strict=True)]

    def padded(stack: jax.Array) -> jax.Array:
        ends = [(0, wanted - size, 0) for wanted, size in zip(shape, stack.shape, strict=True)]
        return jax.lax.pad(stack, jnp.zeros((), stack.dtype), [(0, 0, 0), *ends[1:]])

    return stacks[0] if len(stacks) == 1 else jnp.concatenate(list(map(padded, stacks)))


class Packing:
    """Converts between a tree of params and a few packed arrays.

    The layout depends on shapes and dtypes alone, so a checkpoint fits any mesh. With
    `as_one_vector`, all leaves are flattened, in the tree's order. Axes of up to `padded_to` may be
    padded with zeros, which `size` does not count.
    """

    def __init__(self, like: Tree, as_one_vector: bool = False, padded_to: int = 0) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._leaves = [jnp.asarray(leaf) for leaf in leaves]
        self._boxes = boxes.boxes_of(like)
        self.dtype, self.epsilon = trees.real_dtype(like), trees.coarsest_epsilon(like)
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
            is_flattened = as_one_vector or self._leaves[indices[0]].size <= LARGEST_FLATTENED
            return _Group(indices, (len(indices), *self.axes_of(indices[0])), is_flattened)

        groups = sorted(map(group, members.values()), key=lambda g: not g.is_flattened)
        self._bundles = _bundled(groups, min(padded_to, _LONGEST_PADDED))
        self._flat_shapes = [_shape_of(each) for each in self._bundles if each[0].is_flattened]
        self._sizes = list(map(math.prod, self._flat_shapes))
        self.members = [[index for g in each for index in g.members] for each in self._bundles]
        self.shapes, self.flat_size = list(map(_shape_of, self._bundles)), sum(self._sizes)
        self.size = sum(math.prod(group.shape) for group in groups)

    def axes_of(self, leaf: int) -> tuple[int, ...]:
        """The shape that this leaf has in its stack, before any padding."""
        return tuple(size for size in real_shape(self._leaves[leaf]) if size != 1)

    def place_of(self, leaf: int) -> tuple[int, int]:
        """The number of this leaf's stack, and its row there."""
        stack = next(index for index, own in enumerate(self.members) if leaf in own)
        return stack, self.members[stack].index(leaf)

    def flat_indices(self, leaf: int) -> np.ndarray:
        """Where the entries of this leaf, which must be a flattened one, lie in the flat vector."""
        stack, row = self.place_of(leaf)
        indices = np.arange(self._sizes[stack]).reshape(self.shapes[stack])[row]
        return sum(self._sizes[:stack]) + np.ravel(indices[tuple(map(slice, self.axes_of(leaf)))])

    def pack(self, tree: Tree) -> Packed:
        """Packs a tree. A real leaf for a complex param gives its value to both parts."""
        leaves = jax.tree.leaves(tree)
        return self.from_stacks(
            [joined([self._stack(group, leaves) for group in each]) for each in self._bundles]
        )

    def unpack(self, packed: Packed) -> Tree:
        """The tree that was packed, in at least float32."""
        leaves: dict[int, jax.Array] = {}
        for bundle, stack in zip(self._bundles, self.stacks(packed), strict=True):
            start = 0
            for group in bundle:
                count, *axes = group.shape
                own = jax.lax.slice(stack, [start] + [0] * len(axes), [start + count, *axes])
                leaves.update(zip(group.members, self._unstack(group, own), strict=True))
                start += count
        return jax.tree.unflatten(self._structure, [leaves[index] for index in sorted(leaves)])

    def zeros(self) -> Packed:
        """Packed zeros, sharded as the params are."""
        stacks = (self._stack(each[0], self._leaves) for each in self._bundles[len(self._sizes) :])
        flat = jnp.zeros(sum(self._sizes), self.dtype) if any(self._sizes) else None
        return flat, *map(jnp.zeros_like, stacks)

    def annotated(self, state: Tree) -> Tree:
        """`state`, with the params' partitioning annotations on its stacks of large leaves."""
        groups = [bundle[0] for bundle in self._bundles[len(self._sizes) :]]
        shapes = [(sum(self._sizes),) if any(self._sizes) else None, *(g.shape for g in groups)]

        def is_packed(node: Any) -> bool:
            return type(node) is tuple and [getattr(x, "shape", None) for x in node] == shapes

        def annotate(node: Any) -> Any:
            return (node[0], *map(self._boxed, groups, node[1:])) if is_packed(node) else node

        return jax.tree.map(annotate, state, is_leaf=is_packed)

    def _boxed(self, group: _Group, stack: jax.Array) -> Any:
        """A stack is partitioned as the first of its leaves that has annotations."""
        found = (self._boxes[index] for index in group.members)
        box = next((each for each in found if each is not None), None)
        sizes = real_shape(self._leaves[group.members[0]])

        def of_stack(names: tuple[Any, ...]) -> tuple[Any, ...]:
            return None, *(name for name, size in zip(names, sizes, strict=False) if size != 1)

        return stack if box is None else boxes.boxed_like(stack, box, of_stack)

    def stacks(self, packed: Packed) -> list[jax.Array]:
        """An array for each list of `members`."""
        flat = jnp.zeros(0, self.dtype) if packed[0] is None else packed[0]
        parts = jax.lax.split(flat, self._sizes) if self._sizes else ()
        return [*map(jax.lax.reshape, parts, self._flat_shapes), *packed[1:]]

    def from_stacks(self, stacks: Sequence[jax.Array]) -> Packed:
        parts = [stack.ravel().astype(self.dtype) for stack in stacks[: len(self._sizes)]]
        flat = jax.lax.concatenate(parts, 0) if any(self._sizes) else None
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

    def _unstack(self, group: _Group, stack: jax.Array) -> list[jax.Array]:
        likes = [self._leaves[index] for index in group.members]
        stack = stack.astype(trees.real_dtype(likes[0]))
        if jnp.iscomplexobj(likes[0]):
            stack = jax.lax.complex(stack[..., 0], stack[..., 1])
        pairs = zip(jax.lax.split(stack, [1] * len(stack)), likes, strict=True)
        return [resharded(part.reshape(like.shape), like, None) for part, like in pairs]
