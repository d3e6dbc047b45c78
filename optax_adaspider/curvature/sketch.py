"""The noise of the gradient and the diagonal of the Hessian, from sweeps over the rows.

The rows are dealt at random into pairs of batches. Within a pair, the difference of the gradients
is pure noise: the mean cancels, and so does a ridge term. Added up in a few groups, these
differences are the rows of a matrix E, and EᵀE estimates the gradient's covariance. In the second
sweep each group multiplies its own Hessian by random signs, which is Hutchinson's estimate of the
diagonal. No row's own gradient is needed, so the cost is that of three passes, or of five if some
entries are nearly collinear.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import only_if
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.hessians import hessian_times
from optax_adaspider._core.layout import real_size, to_host
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers, is_traced
from optax_adaspider.curvature.moments import evaluate
from optax_adaspider.curvature.surface import Part, Surface, array_module
from optax_adaspider.data.rows import count_rows, with_room_for, with_room_for_any
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.objective import Objective

_PASSES_OF_NOISE, _PASSES_OF_PRODUCT = 1, 2
MOST_PASSES = _PASSES_OF_NOISE + 2 * _PASSES_OF_PRODUCT
# The groups: as many as fit into this many numbers, within these limits.
_NUMBERS, _GROUPS = 2**23, (16, 64)
# An entry's variance is well sampled if this share of the groups adds to it, and else rare. Normal
# noise gives a third.
_WELL_SAMPLED, _RARE = 1 / 4, 1 / 8
# One entry's curvature may be off by half, so a typical value takes at least this many entries.
_FEWEST_TYPICAL = 32
# A curvature is taken to be at least this fraction of what the entry's variance suggests.
_LEAST_CURVATURE = 0.1
# A correlation matrix from the groups is of use for up to a third as many params.
_GROUPS_PER_BLOCK_ENTRY = 3
# Its singular values are kept above so many rounding errors, and above this floor.
_BLOCK_ROUNDINGS, _LEAST_ROOT = 1000, 1e-6
# Below this singular value, entries are nearly collinear.
_COLLINEAR = 0.1
# A ridge term gives every group the same curvature. The data's has more relative variance.
_VARIANCE_OF_DATA = 0.3


class Sketch(NamedTuple):
    """What the sweeps found. With `block`, `curvatures` make a preconditioner that has no units.

    Attributes:
        spreads: the variance of each entry of the gradient.
        curvatures: the Hessian's diagonal. Where the estimate is noisy, it errs upwards.
        variance: the typical ratio of the two, which is 1/n for a likelihood.
        is_coupled: entries whose gradient has no noise, though it depends on other entries.
        block: the entries that are the most likely to be collinear, as a year and an intercept are.
        units, root: in these units, the block's Hessian is about rootᵀ·root.
        is_collinear: some of the block's entries are nearly collinear.
    """

    spreads: Any
    curvatures: Any
    variance: Any
    is_coupled: Any
    block: Any
    units: Any
    root: Any
    is_collinear: Any

    @property
    def passes(self) -> Any:
        return _PASSES_OF_NOISE + _PASSES_OF_PRODUCT * (1 + self.is_collinear)

    def preconditioner(self, is_free: Any) -> Callable[[Any], Any]:
        """About the inverse of the Hessian of the free entries alone."""
        xp = array_module(is_free, self.curvatures)
        is_kept = xp.asarray(is_free)[self.block]
        roots, axes = _singular(self.root, is_kept)
        whitening = axes * (is_kept * self.units)[None] / roots[:, None]
        inverses = is_free / xp.where(self.curvatures > 0, self.curvatures, xp.inf)

        def apply(vector: Any) -> Any:
            within = whitening.T @ (whitening @ vector[self.block])
            return _with_entries(inverses * vector, self.block, within)

        return apply

    def without_block(self) -> "Sketch":
        """The sketch whose preconditioner is the diagonal alone."""
        xp, own = array_module(self.curvatures), self.curvatures[self.block]
        units = xp.where(own > 0, own, xp.inf) ** -0.5
        return self._replace(units=units, root=xp.eye(len(own), dtype=self.root.dtype))


def _with_entries(array: Any, indices: Any, values: Any) -> Any:
    """Sets entries of the last axis. A NumPy array is overwritten."""
    if array_module(array, indices, values) is jnp:
        return jnp.asarray(array).at[..., indices].set(values.astype(array.dtype))
    array[..., indices] = values
    return array


def _singular(columns: Any, is_kept: Any) -> tuple[Any, Any]:
    """The singular values and axes, with unit vectors in place of the other columns."""
    xp = array_module(columns, is_kept)
    stacked = xp.concatenate([columns * is_kept[None], xp.diag(~is_kept).astype(columns.dtype)])
    return tuple(xp.linalg.svd(xp.nan_to_num(stacked), full_matrices=False)[1:])


@filtered_jit
def _group_sums(
    objective: Objective, like: Tree, point: Any, batch: Tree, indices: Any, probes: Any
) -> jax.Array:
    """`indices` has the axes group, pair, half and row. Without probes, it gives the noise."""

    def of_group(group: tuple[jax.Array, Any]) -> jax.Array:
        halves, probe = group[0].reshape(-1, indices.shape[-1]), group[1]

        def add(total: jax.Array, half: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            rows = sharding.take_batch(batch, half[0])

            def gradient(x: jax.Array) -> jax.Array:
                return evaluate(objective, like, x, rows)[:-2]

            if probe is None:
                return total + half[1] * gradient(point), None
            return total + hessian_times(gradient, point, probe[:, None])[:, 0], None

        signs = jnp.tile(jnp.array([1, -1], point.dtype), len(halves) // 2)
        return jax.lax.scan(add, jnp.zeros_like(point), (halves, signs))[0]

    return jax.lax.map(of_group, (indices, probes))


def _swept(part: Part, like: Tree, point: Any, groups: int, probes: Any = None) -> Any:
    """Each group's share of the noise, or of the Hessian times its probe."""
    assert part.num_samples is not None
    total: Any = np.zeros((groups, len(point)), point.dtype)
    generator, first = np.random.default_rng(0), 0
    for batch in part.batches():
        rows = count_rows(batch, "batch")
        count = min(-(-groups * rows // part.num_samples), -(-rows // 2), groups)
        pairs = -(-rows // (2 * count * part.chunk_size))
        shape = count, pairs, 2, -(-rows // (2 * count * pairs))
        # A few rows are taken twice, so that none is left out.
        indices = np.resize(generator.permutation(rows).astype(np.uint32), shape)
        is_compiling = has_tracers((batch, point))
        batch = (
            with_room_for_any(batch, shape[-1]) if is_compiling else with_room_for(batch, indices)
        )
        own, first = (first + np.arange(count)) % groups, first + count
        found = _group_sums(
            part.objective, like, point, batch, indices, None if probes is None else probes[own]
        )
        share = rows / (part.num_samples * 2 * count * pairs)
        if is_traced(found):
            total = jnp.asarray(total).at[own].add(share * found)
        else:
            for group, row in zip(own, to_host(found), strict=True):
                total[group] += share * row
    return total


def _probe_sizes(spreads: Any, is_rare: Any, like: Tree) -> Any:
    """One over each entry's noise. A rare entry's may vanish, so its leaf's mean is added."""
    xp, sizes = array_module(spreads), []
    ends = np.cumsum([real_size(leaf) for leaf in jax.tree.leaves(like)])[:-1]
    for own, rare in zip(xp.split(spreads**0.5, ends), xp.split(is_rare, ends), strict=True):
        sizes.append(own + rare * (own * rare).sum() / xp.maximum(((own > 0) & rare).sum(), 1))
    size = xp.concatenate(sizes)
    return 1 / xp.where(size > 0, size, xp.where(size.max() > 0, size.max(), 1))


def _median(values: Any, mask: Any) -> Any:
    xp = array_module(values, mask)
    return xp.sort(xp.where(mask, values, xp.inf))[mask.sum() // 2 % len(values)]


def _block_of(scaled: Any, spreads: Any, is_usable: Any, like: Tree) -> Any:
    """The small leaves, and the entries whose noise is most like that of the noisiest entry."""
    xp, count = array_module(scaled), min(len(scaled) // _GROUPS_PER_BLOCK_ENTRY, len(spreads))
    sizes = np.array([real_size(leaf) for leaf in jax.tree.leaves(like)])
    likeness = abs(scaled[:, xp.argmax(spreads)] @ scaled)
    merit = is_usable * (likeness + np.repeat(sizes <= count, sizes) / 2)
    return xp.argsort(-merit)[:count]


@np.errstate(all="ignore")
def sketch_at(surface: Surface, point: Any) -> Sketch:
    """`surface` must have all the rows, because an entry may occur in only one."""
    like, dtype = surface.like, trees.real_dtype(surface.like)
    groups = int(np.clip(_NUMBERS // len(point), *_GROUPS))

    def swept(probes: Any = None) -> Any:
        return sum(_swept(x, like, point.astype(dtype), groups, probes) for x in surface.parts)

    noise = swept()
    xp, largest = array_module(noise), abs(noise).max(0)
    scaled = noise / xp.where(largest > 0, largest, 1)[None]  # So that no square underflows.
    squares = scaled**2
    sums = squares.sum(0)
    spreads = largest.astype(point.dtype) ** 2 * sums
    sampled = xp.where(largest > 0, sums**2 / (squares**2).sum(0), 0) / groups
    del noise, squares  # Each is as large as many copies of the params.
    sampled = sampled / min(surface.num_samples / (2 * groups), 1)

    signs = np.random.default_rng(0).integers(2, size=scaled.shape, dtype=np.int8) * 2 - 1
    sizes = _probe_sizes(spreads, sampled < _RARE, like).astype(dtype)
    terms = swept(signs * sizes[None]) * signs
    diagonal = terms.sum(0).astype(point.dtype) / sizes
    term_squares = (terms**2).sum(0).astype(point.dtype) / sizes / sizes
    curvatures = (diagonal**2 + term_squares) ** 0.5

    # The typical ratio is taken where the curvature is that of many rows, and not a ridge term's.
    least_sampled = xp.minimum(_WELL_SAMPLED, xp.sort(sampled)[-_FEWEST_TYPICAL:][0])
    is_typical = (sampled >= least_sampled) & (spreads > 0)
    is_of_data = is_typical & (groups * term_squares >= (1 + _VARIANCE_OF_DATA) * diagonal**2)
    is_typical = xp.where(is_of_data.any(), is_of_data, is_typical)
    ratio, bound = (_median(each / spreads, is_typical) for each in (diagonal, curvatures))
    variance = 1 / xp.maximum(ratio, _LEAST_CURVATURE * bound)
    suggested = xp.where(spreads > 0, spreads / variance, 0)
    curvatures = xp.maximum(curvatures, _LEAST_CURVATURE * suggested)

    # The noise shows the Hessian only where the data has given it.
    is_usable = (sampled >= _RARE) & (suggested >= _LEAST_CURVATURE * curvatures) & (spreads > 0)
    scaled = scaled / xp.where(largest > 0, sums**0.5, 1)[None]
    block = _block_of(scaled, spreads, is_usable, like)
    is_used = is_usable[block]
    # The SVD of the noise keeps twice the digits that its covariance would.
    roots, axes = _singular(scaled[:, block].astype(point.dtype), is_used)
    roots = xp.maximum(roots, max(_BLOCK_ROUNDINGS * surface.epsilon, _LEAST_ROOT))
    # Only the noise's own scales keep collinear entries collinear.
    scales = xp.where(is_used, suggested[block], curvatures[block])
    units = xp.where(scales > 0, scales, xp.inf) ** -0.5

    def measured_roots() -> Any:
        """Where the noise cancels, the curvature may be a ridge term's, or zero by symmetry."""
        turns = np.arange(groups)[None] % len(block) == np.arange(len(block))[:, None]
        directions = (axes * units[None])[np.arange(groups) % len(block)]
        probes = _with_entries(np.zeros(scaled.shape, dtype), block, directions)
        bends = turns @ (swept(probes) * probes).sum(1) * groups / turns.sum(1).astype(dtype)
        found = xp.where(bends > (_COLLINEAR * roots) ** 2, bends, 1) ** 0.5
        return xp.where(roots < _COLLINEAR, found, roots).astype(roots.dtype)

    is_collinear = roots.min() < _COLLINEAR
    root = only_if(is_collinear, measured_roots, roots)[:, None] * axes
    is_coupled = (spreads == 0) & (terms < 0).any(0)
    return Sketch(spreads, curvatures, variance, is_coupled, block, units, root, is_collinear)
