"""Turns leaves into plain real arrays for linear algebra, and back."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from optax_adaspider._core.trees import Tree

# A message names at most `_MOST_NAMED` entries, each at least `_NAMED_SHARE` of the largest.
_NAMED_SHARE, _MOST_NAMED = 0.1, 8


def explicit_spec(array: jax.Array) -> PartitionSpec | None:
    """The array's partition spec if its mesh is explicit, and otherwise None."""
    sharding = jax.typeof(array).sharding
    return sharding.spec if AxisType.Explicit in sharding.mesh.axis_types else None


def resharded(array: jax.Array, like: jax.Array, spec: PartitionSpec | None) -> jax.Array:
    """`array` with this spec, or with that of `like`. On an automatic mesh it is unchanged."""
    if (own := explicit_spec(like)) is None:
        return array
    mesh = jax.typeof(like).sharding.mesh
    return jax.sharding.reshard(array, NamedSharding(mesh, own if spec is None else spec))


def to_host(array: jax.Array) -> np.ndarray:
    """If other processes hold parts of the array, they must all make this call."""
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        return np.asarray(multihost_utils.process_allgather(array, tiled=True))
    return np.asarray(array)


def contract(subscripts: str, *operands: jax.Array, like: jax.Array | None = None) -> jax.Array:
    """An `einsum` at full precision. On an explicit mesh it is sharded as `like`, or replicated."""
    placed = [each for each in operands if explicit_spec(each) is not None]
    sharding = None
    if placed:
        spec = PartitionSpec() if like is None else jax.typeof(like).sharding.spec
        sharding = NamedSharding(jax.typeof(placed[0]).sharding.mesh, spec)
    return jnp.einsum(subscripts, *operands, precision="highest", out_sharding=sharding)


def with_spare_index(
    indices: np.ndarray, values: jax.Array | float, size: int
) -> tuple[np.ndarray, jax.Array]:
    """For a scatter with `mode="drop"` into a vector of this size, one more index that is dropped.

    If a scatter has only one index and the vector is sharded, XLA applies it to every shard.
    """
    values = jnp.broadcast_to(values, indices.shape).ravel()
    return np.append(indices, size), jnp.pad(values, (0, 1))


def real_shape(leaf: jax.Array) -> tuple[int, ...]:
    return (*jnp.shape(leaf), 2) if jnp.iscomplexobj(leaf) else jnp.shape(leaf)


def real_size(tree: Tree) -> int:
    return sum(int(np.prod(real_shape(leaf))) for leaf in jax.tree.leaves(tree))


def to_real(leaf: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """A replicated array, in which a complex leaf's two parts are a last axis."""
    leaf = resharded(leaf, leaf, PartitionSpec())
    return (jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf).astype(dtype)


def from_real(array: jax.Array, like: jax.Array) -> jax.Array:
    array = array.reshape(real_shape(like))
    if jnp.iscomplexobj(like):
        array = jax.lax.complex(array[..., 0], array[..., 1])
    return resharded(array.astype(like.dtype), like, None)


def to_vector(tree: Tree, dtype: jnp.dtype) -> jax.Array:
    return jnp.concatenate([to_real(leaf, dtype).ravel() for leaf in jax.tree.leaves(tree)])


def to_host_vector(tree: Tree) -> np.ndarray:
    """`to_vector` in NumPy and float64, which compiles nothing."""
    leaves = map(to_host, jax.tree.leaves(tree))
    parts = (np.stack([x.real, x.imag], -1) if np.iscomplexobj(x) else x for x in leaves)
    return np.concatenate([part.astype(float, copy=False).ravel() for part in parts])


def from_host_vector(vector: np.ndarray, like: Tree) -> Tree:
    """`from_vector` in NumPy."""
    (leaves, structure), first, parts = jax.tree.flatten(like), 0, []
    for leaf in leaves:
        is_complex = leaf.dtype.kind == "c"
        part = vector[first : (first := first + leaf.size * (1 + is_complex))]
        part = part[::2] + 1j * part[1::2] if is_complex else part
        parts.append(part.reshape(leaf.shape).astype(leaf.dtype, copy=False))
    return jax.tree.unflatten(structure, parts)


def entry_names(tree: Tree) -> list[str]:
    """A name for each entry of `to_vector(tree)`."""
    return [
        f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(real_shape(leaf))
    ]


def names_of(tree: Tree, sizes: np.ndarray, by_leaf: bool = False) -> str:
    """Lists for a message the entries, or with `by_leaf` the leaves, whose `sizes` are large."""
    named, first = [], 0
    is_large = ~(sizes < _NAMED_SHARE * sizes.max())
    for path, leaf in jax.tree.leaves_with_path(tree):
        own = is_large[first : (first := first + real_size(leaf))].reshape(real_shape(leaf))
        indices = np.argwhere(own)[: 1 if by_leaf else _MOST_NAMED + 1].tolist()
        named += [
            f"params{jax.tree_util.keystr(path)}{'' if by_leaf else x or ''}" for x in indices
        ]
    return ", ".join(named[:_MOST_NAMED]) + (" and more" if len(named) > _MOST_NAMED else "")


def split_by_leaf(vector: jax.Array, like: Tree) -> list[jax.Array]:
    return jnp.split(vector, np.cumsum([real_size(leaf) for leaf in jax.tree.leaves(like)])[:-1])


def from_vector(vector: jax.Array, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(from_real, split_by_leaf(vector, like), leaves))
