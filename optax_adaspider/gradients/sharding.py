"""What the helpers need to know of meshes and `shard_map`."""

import math
from collections.abc import Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from optax_adaspider._compat.versions import cast_to_varying, varying_axes_of
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import map_rows

AxisName: TypeAlias = Hashable | tuple[Hashable, ...] | None


def axis_tuple(axis_name: AxisName) -> tuple[Any, ...]:
    if axis_name is None:
        return ()
    return axis_name if isinstance(axis_name, tuple) else (axis_name,)


def varying_axes(tree: Tree) -> frozenset[Any]:
    """The `shard_map` axes along which some leaf differs from device to device."""
    return frozenset().union(*map(varying_axes_of, jax.tree.leaves(tree)))


def make_varying(tree: Tree, axes: tuple[Any, ...]) -> Tree:
    """Marks leaves as per-device, so that JAX does not all-reduce each gradient by itself."""

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(axis for axis in axes if axis not in varying_axes(leaf))
        return cast_to_varying(leaf, missing) if missing else leaf

    return jax.tree.map(cast, tree)


def data_axes(axis_name: AxisName) -> tuple[Any, ...]:
    """The axes to average over. With JAX's own tracking off, they must be stated."""
    mapped = jax.sharding.get_abstract_mesh().manual_axes
    if axis_name is None and mapped and not varying_axes(make_varying(jnp.zeros(()), mapped)):
        raise ValueError(
            "Inside shard_map with check_vma=False, each device could silently follow its own "
            f"gradient. Pass as axis_name the axis that splits the data, one of {mapped}, or () "
            "if the devices run independent problems."
        )
    return axis_tuple(axis_name)


def mean_over(tree: Tree, axes: tuple[Any, ...]) -> Tree:
    return jax.lax.pmean(tree, axes) if axes else tree


def mesh_of(tree: Tree) -> AbstractMesh:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def is_bound(axes: tuple[Any, ...]) -> bool:
    """Whether an enclosing `shard_map`, `pmap` or `vmap` has named these axes."""
    try:
        jax.lax.axis_size(axes)
    except NameError:
        return False
    return True


def row_groups(data: Tree, rows: int) -> int:
    """A number of equal, contiguous groups of rows such that no group spans two shards.

    A traced array on an automatic mesh does not tell its sharding, but its number of shards
    divides both the rows and the devices.
    """
    mesh = mesh_of(data)
    if mesh.empty:
        return math.gcd(rows, jax.device_count())
    sizes = (size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)
    return math.gcd(rows, math.prod(sizes))


def row_indices(leaf: jax.Array) -> jax.Array:
    """`arange(len(leaf))`, sharded like the rows of `leaf`, as `vmap` on an explicit mesh needs."""
    sharding, out_sharding = jax.typeof(leaf).sharding, None
    if AxisType.Explicit in sharding.mesh.axis_types:
        out_sharding = NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return jnp.arange(len(leaf), out_sharding=out_sharding)


def take_rows(leaf: jax.Array, indices: jax.Array) -> jax.Array:
    """`leaf[indices]`, sharded like `leaf` where an explicit mesh asks to be told."""
    sharding, out_sharding = jax.typeof(leaf).sharding, None
    if AxisType.Explicit in sharding.mesh.axis_types:
        row_axes, *others = sharding.spec
        shards = math.prod(sharding.mesh.shape[axis] for axis in axis_tuple(row_axes))
        spec = PartitionSpec(None if len(indices) % shards else row_axes, *others)
        out_sharding = NamedSharding(sharding.mesh, spec)
    return jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", out_sharding=out_sharding)


def take_batch(data: Tree, indices: Any) -> Tree:
    """The rows of `data` at `indices`. With a dict of losses, both are dicts."""
    if isinstance(indices, dict):
        return {name: take_batch(data[name], own) for name, own in indices.items()}
    return map_rows(lambda leaf: take_rows(leaf, indices), data)
