"""The covariance of fitted params."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.layout import from_vector, real_size, to_vector
from optax_adaspider._core.trees import Tree, product
from optax_adaspider._core.validation import check_count, check_params, is_traced, is_under_jit
from optax_adaspider.curvature.moments import Moments, summed_moments
from optax_adaspider.curvature.scaling import whitening_of
from optax_adaspider.gradients import full
from optax_adaspider.gradients.objective import LossFn
from optax_adaspider.gradients.shapes import warn_of_broadcast
from optax_adaspider.gradients.terms import (
    make_objective,
    refuse_terms,
)

MAX_PARAMS = 4096
# By how much two evaluations may differ: for two digits, and for the Hessian to count as regular.
_TWO_DIGITS, _NO_DIGIT = 0.01, 0.2
# Where a weak curvature is measured again, in standard errors from the params. Two roundings
# often agree by chance, so there are many.
_SHIFTS = (-1e-3, -7e-4, -3e-4, -1e-4, 2e-4, 5e-4, 8e-4, 1.1e-3)
# A param is named if it holds this share of a flat direction's largest entry.
_NAMED_SHARE, _MOST_NAMED = 0.1, 8


class Covariance(NamedTuple):
    """`matrix` is in the order of `ravel_pytree`, and `standard_errors` shaped like the params."""

    matrix: jax.Array
    standard_errors: Tree


class _Estimate(NamedTuple):
    """`weakest` is the whitened Hessian's least eigenvalue, and `direction` its eigenvector.

    `distance` is that to the minimum, squared, in typical standard errors.
    """

    matrix: jax.Array
    weakest: jax.Array
    direction: jax.Array
    distance: jax.Array


@functools.partial(jax.jit, static_argnums=2)
def _estimate(moments: Moments, basis: jax.Array, kind: str) -> _Estimate:
    values, vectors = jnp.linalg.eigh(moments.hessian)
    inverse = product(vectors / values[None], vectors.T)
    spread = product(inverse, moments.scatter)
    matrix = product(
        basis, product(product(spread, inverse) if kind == "sandwich" else inverse, basis.T)
    )
    decrement = jnp.sum(moments.gradient * product(inverse, moments.gradient))
    distance = trees.safe_divide(decrement, jnp.mean(jnp.diag(spread)))
    return _Estimate((matrix + matrix.T) / 2, values[0], product(basis, vectors[:, 0]), distance)


def _curvature_is_real(
    moments: Callable[[Tree, jax.Array], Moments],
    params: Tree,
    matrix: jax.Array,
    directions: jax.Array,
) -> jax.Array:
    """Whether the curvature along each direction stays as it is when the params move a little.

    Along a flat direction it is rounding, which changes with the point's last digits.
    """
    point = to_vector(params, matrix.dtype)
    pattern = jax.random.normal(jax.random.key(0), point.shape, point.dtype) / len(point) ** 0.5
    # About one standard error long, however the params are correlated.
    away = product(matrix, trees.safe_divide(pattern, trees.safe_sqrt(jnp.diag(matrix))))
    curvatures = jnp.diag(moments(params, directions).hessian)
    is_real = curvatures > 0
    for shift in _SHIFTS:
        scale = 1 + shift  # The products are rounded otherwise too.
        there = moments(from_vector(point + shift * away, params), scale * directions)
        is_real &= jnp.abs(jnp.diag(there.hessian) / scale**2 - curvatures) < _NO_DIGIT * curvatures
    return is_real


def _names(params: Tree, sizes: np.ndarray) -> str:
    places = [
        f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree.leaves_with_path(params)
        for index in np.ndindex(leaf.shape)
    ]
    named = [places[index] for index in np.flatnonzero(~(sizes < _NAMED_SHARE * sizes.max()))]
    return ", ".join(named[:_MOST_NAMED]) + (" and more" if len(named) > _MOST_NAMED else "")


def _explain(
    found: _Estimate, hessian: jax.Array, is_regular: Any, disagreement: Any, params: Tree
) -> None:
    if not np.isfinite(hessian).all():
        raise ValueError("The Hessian is not finite. Check the params and the data for NaNs.")
    diagonal = np.abs(np.diag(hessian))
    names = _names(params, np.abs(found.direction) * np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    wider = " Centre the columns, or use float64." if hessian.dtype == np.float32 else ""
    if not is_regular:
        raise ValueError(
            f"In {hessian.dtype}, the Hessian is singular or indefinite along {names}. Drop a "
            f"repeated column or one level of a category, or go on to a minimum.{wider}"
        )
    if disagreement > _TWO_DIGITS:
        message = (
            f"{hessian.dtype} cannot give two digits of the standard errors of {names}.{wider}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if found.distance > 1:
        message = (
            f"The params are not at a minimum, but about {found.distance**0.5:.2g} standard errors "
            "from it. Fit with a lower tol, and with no penalty."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def covariance(
    loss_fn: LossFn,
    params: Tree,
    data: Any,
    *,
    kind: Literal["sandwich", "hessian"] = "sandwich",
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    chunk_size: int = full.DEFAULT_CHUNK_SIZE,
) -> Covariance:
    """The covariance of fitted params, and their standard errors.

    With H the Hessian of the summed loss and gᵢ a row's gradient, "hessian" is H⁻¹, and "sandwich"
    is H⁻¹·Σ gᵢ·gᵢᵀ·H⁻¹. The first is right only if `loss_fn` is a mean negative log-likelihood. The
    second needs only independent rows.

    Args:
        loss_fn, data, args, has_aux: as for `minimize`. The loss must be a plain mean over rows.
        params: its minimum, with at most 4096 real entries.
        kind: "sandwich" or "hessian".
        chunk_size: the most rows to differentiate at once.

    Raises:
        ValueError: if the Hessian is singular or indefinite. It names the params involved. Under
            `jit` the result is NaN instead, as it is where two digits cannot be given.

    Example:
        >>> def loss_fn(mean, batch):
        ...     return jnp.mean((mean - batch) ** 2)
        >>> found = oa.covariance(loss_fn, 2.0, jnp.array([1.0, 1.0, 3.0, 3.0]))
        >>> round(float(found.standard_errors), 3)
        0.5
    """
    if kind not in ("sandwich", "hessian"):
        raise ValueError(f'kind must be "sandwich" or "hessian", got {kind!r}.')
    check_count(chunk_size=chunk_size)
    check_params(params)
    params, size = trees.widen(params), int(chunk_size)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("covariance needs real params. Fit the real and imaginary parts apart.")
    if not 0 < real_size(params) <= MAX_PARAMS:
        raise ValueError(f"covariance takes 1 to {MAX_PARAMS} params, but has {real_size(params)}.")
    objective = make_objective(loss_fn, args, has_aux)
    refuse_terms(objective, "covariance")
    dataset = full.dataset_for(objective, params, data).for_many_sweeps()
    first = next(dataset.sweep(size))
    warn_of_broadcast(objective, params, first)
    objective = full.as_it_stands(objective, params, first, size)

    def moments(point: Tree, basis: jax.Array) -> Moments:
        return summed_moments(objective, point, basis, dataset.sweep(size), size)

    # A raw Hessian has lost twice the digits that its products have, so it only gives a basis.
    dtype = trees.real_dtype(params)
    hessian = moments(params, jnp.eye(real_size(params), dtype=dtype)).hessian
    basis, epsilon = whitening_of(hessian, is_symmetric=True).right, trees.coarsest_epsilon(params)
    found = _estimate(moments(params, basis), basis, kind)
    # What changes when everything is rounded otherwise is rounding.
    other = _estimate(moments(trees.scale(1 + 2 * epsilon, params), 0.7 * basis), 0.7 * basis, kind)
    errors, others = (trees.safe_sqrt(jnp.diag(each.matrix)) for each in (found, other))
    disagreement = jnp.max(trees.safe_divide(jnp.abs(errors - others), errors))
    # Whitening can lift a flat direction's rounding above the rest, so try the raw weakest too.
    suspects = jnp.stack([found.direction, basis[:, -1]], axis=1)
    is_real = _curvature_is_real(moments, params, found.matrix, suspects)
    is_strong = found.weakest > epsilon**0.5
    is_regular = is_strong & is_real.all()
    is_raw_at_fault = is_strong & is_real[0] & ~is_real[1]
    found = found._replace(direction=jnp.where(is_raw_at_fault, basis[:, -1], found.direction))
    if is_traced(disagreement) or is_under_jit():
        is_sound = is_regular & (disagreement <= _TWO_DIGITS)
        found, errors = jax.tree.map(lambda x: jnp.where(is_sound, x, jnp.nan), (found, errors))
    else:
        _explain(jax.device_get(found), jax.device_get(hessian), is_regular, disagreement, params)
    return Covariance(found.matrix, from_vector(errors, params))
