"""Reads from the params' tree which leaves form a layer, and which are small."""

import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import boxes
from optax_adaspider._core.layout import real_shape
from optax_adaspider._core.packing import LARGEST_FLATTENED
from optax_adaspider._core.trees import Tree


class Layer(NamedTuple):
    """Two leaves, by number. The bias runs along the kernel's first axis, or else its last."""

    kernel: int
    bias: int
    has_outputs_first: bool


class Roles(NamedTuple):
    """The leaves that share one dense metric, and the layers among the others."""

    small: list[int]
    layers: list[Layer]


class _Leaf(NamedTuple):
    number: int
    parent: tuple[Any, ...]
    name: str
    shape: tuple[int, ...]


def _real_leaves(params: Tree) -> list[_Leaf]:
    pairs = jax.tree.leaves_with_path(boxes.unboxed(params))
    return [
        _Leaf(number, path[:-1], jax.tree_util.keystr(path[-1:], simple=True), jnp.shape(leaf))
        for number, (path, leaf) in enumerate(pairs)
        if jnp.size(leaf) and not jnp.iscomplexobj(leaf)
    ]


def _as_layer(kernel: _Leaf, bias: _Leaf) -> Layer | None:
    outputs = math.prod(bias.shape)
    is_vector = outputs == max(bias.shape, default=1) <= LARGEST_FLATTENED
    if not is_vector or math.prod(kernel.shape) <= outputs:
        return None
    ends = (1, 1) if len(kernel.shape) == 1 else (kernel.shape[0], kernel.shape[-1])
    is_first, is_last = (size == outputs for size in ends)
    if not (is_first or is_last):
        return None
    # Equinox stores a `weight` as (outputs, inputs), and Flax a `kernel` as (inputs, outputs).
    return Layer(kernel.number, bias.number, is_first and (not is_last or kernel.name == "weight"))


def _likeness(kernel: _Leaf, bias: _Leaf) -> tuple[Any, ...]:
    """Ranks the siblings whose shape fits, as `b1` and `b2` may both fit `w1`."""
    return (
        bias.name.lower().startswith(("b", "intercept")),
        re.findall(r"\d+", bias.name) == re.findall(r"\d+", kernel.name),
        -abs(bias.number - kernel.number - 0.5),
    )


def _layers(params: Tree) -> list[Layer]:
    """Pairs each kernel with a sibling that is shaped like its bias. A wrong guess does no harm."""
    families: dict[Any, list[_Leaf]] = {}
    for leaf in _real_leaves(params):
        families.setdefault(leaf.parent, []).append(leaf)
    layers = []
    for family in families.values():
        for kernel in family:
            found = [(_likeness(kernel, x), own) for x in family if (own := _as_layer(kernel, x))]
            layers += [max(found)[1]] if found else []
    biases = {layer.bias for layer in layers}
    return [layer for layer in layers if layer.kernel not in biases]


def roles_of(params: Tree, most_small_entries: int) -> Roles:
    """The smallest leaves are taken first. Leaves of one shape are taken together or not at all."""
    shapes, layers = list(map(real_shape, jax.tree.leaves(params))), _layers(params)
    # A bias goes where its largest kernel goes.
    ranks = [(math.prod(shape), shape) for shape in shapes]
    for layer in layers:
        ranks[layer.bias] = max(ranks[layer.bias], ranks[layer.kernel])
    small: list[int] = []
    for rank in sorted(set(ranks)):
        more = small + [number for number, own in enumerate(ranks) if own == rank and rank[0]]
        if sum(math.prod(shapes[number]) for number in more) > most_small_entries:
            break
        small = more
    return Roles(sorted(small), [layer for layer in layers if layer.kernel not in small])
