"""Newton's method with Levenberg and Marquardt's damping, on all the data at every step.

With H the Hessian, g the gradient and D a diagonal matrix of the params' scales, a step solves

    (|H| + μ·D²)·s = −g.

|H| has H's negative eigenvalues reversed, so every step leads downhill. The damping μ rises until
the loss falls, and shrinks when the fall is as the quadratic model predicted.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.hessians import OTHER_SCALE, hessian_times
from optax_adaspider._core.layout import from_vector, real_size, to_vector
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.trees import Tree, product
from optax_adaspider._core.validation import check_params
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import Pieces, flat_pieces, has_pieces
from optax_adaspider.penalties.discovery import declare
from optax_adaspider.steps.proximal import update_to

_MAX_PARAMS = 4096
_DAMPING_RISE, _DAMPING_FALL = 4.0, 5.0
# Beyond this damping a step is too short to matter, and the params stay where they are.
_MAX_DAMPING = 1e14
# The damping falls after a step that gains at least this share of the predicted reduction.
_GOOD_SHARE = 0.5
# As in MINPACK, a param's scale is its largest so far, so that it does not leap where its
# curvature vanishes. Only once the damping can fall no further does the scale shrink, by this.
_SCALE_DECAY = 0.5


class NewtonState(NamedTuple):
    """The damping μ, the diagonal of D, and the last eigenvectors of D⁻¹·|H|·D⁻¹.

    The next Hessian is taken along those eigenvectors. That keeps the digits of its small
    eigenvalues, which a Hessian in the params' own coordinates loses on correlated columns.
    """

    damping: jax.Array
    scale: jax.Array
    eigenvectors: jax.Array


class _Search(NamedTuple):
    damping: jax.Array
    target: jax.Array
    is_accepted: jax.Array
    is_good: jax.Array


def init(params: Tree, penalty: Penalty | None = None) -> NewtonState:
    declare(penalty)
    check_params(params)
    size, dtype = real_size(params), trees.real_dtype(params)
    if size > _MAX_PARAMS:
        raise ValueError(
            f"newton keeps a dense Hessian, and takes at most {_MAX_PARAMS} params, not {size}. "
            "Use preconditioned_spider."
        )
    if penalty is not None:
        penalty.check(params)
        if not has_pieces(penalty, params):
            raise ValueError(
                "newton takes penalties.l1, penalties.box and their sums, on real params. For "
                "another penalty, use preconditioned_spider."
            )
    return NewtonState(jnp.ones((), dtype), jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype))


def _least_damping(point: jax.Array) -> float:
    return float(jnp.finfo(point.dtype).eps) ** 2


def _cancelled(gradient: jax.Array, scaled: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Where the gradient is all rounding, the size of the terms that cancel in it; else about zero.

    `scaled(factor)` is the gradient of the loss times that factor.
    """
    factors = jnp.array([1, OTHER_SCALE], gradient.dtype)
    first, second = jax.lax.map(lambda factor: scaled(factor) / factor, factors)
    # The caller's code may sum in another order, and so leave an error where this leaves none.
    error = abs(jnp.where(first == 0, gradient, first) - second)
    share = error / jnp.maximum(error, abs(gradient))
    return jnp.where(jnp.isfinite(share), share * error / jnp.finfo(gradient.dtype).eps, 0)


def _hessian_root(
    state: NewtonState,
    gradient_at: Callable[[jax.Array], jax.Array],
    point: jax.Array,
    value: jax.Array,
    gradient: jax.Array,
    cancelled: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """R with RᵀR = D⁻¹·|H|·D⁻¹, and the diagonal of the new D."""
    old_scale = jnp.where(state.scale > 0, state.scale, 1)
    basis = state.eigenvectors / old_scale[:, None]
    hessian = product(basis.T, hessian_times(gradient_at, point, basis))
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    # Where curvature vanishes, as in the linear part of Huber's loss, g²/|f| stands in for it.
    per_value = jax.lax.rsqrt(jnp.where(value == 0, 1, jnp.abs(value)))
    # A param that cancels, as a shift of all logits does, would seem to have tiny units, and leap.
    slopes, least = gradient * per_value, cancelled * per_value
    sizes = jnp.sqrt(jnp.abs(jnp.diag(hessian)) + product(slopes, basis) ** 2)
    sizes = jnp.maximum(sizes, jnp.finfo(point.dtype).eps ** 0.5 * product(least, abs(basis)))
    units = trees.safe_divide(1.0, sizes)
    values, vectors = jnp.linalg.eigh(units[:, None] * hessian * units[None])
    root = jnp.sqrt(jnp.abs(values))[:, None] * vectors.T * sizes[None]
    root = product(root, state.eigenvectors.T) * old_scale[None]
    scale = jnp.maximum(jnp.sqrt(jnp.sum(root**2, axis=0) + slopes**2), least)
    is_undamped = state.damping <= _least_damping(point)
    scale = jnp.maximum(scale, jnp.where(is_undamped, _SCALE_DECAY, 1) * state.scale)
    return trees.safe_divide(root, scale[None]), scale


def _damped_solver(root: jax.Array) -> tuple[Callable[..., jax.Array], jax.Array]:
    """`solve(b, μ)`, which gives (RᵀR + μ)⁻¹·b; and the eigenvectors of RᵀR."""
    _, singular_values, rows = jnp.linalg.svd(root)

    def solve(target: jax.Array, damping: jax.Array) -> jax.Array:
        return product(product(rows, target) / (singular_values**2 + damping), rows)

    return solve, rows.T


def _target_within_pieces(
    pieces: Pieces,
    root: jax.Array,
    units: jax.Array,
    point: jax.Array,
    gradient: jax.Array,
    damping: jax.Array,
) -> jax.Array:
    """The damped Newton step under L1 terms and bounds, by an active-set search.

    The search follows the step, and fixes each entry that reaches a bound or the kink of an L1
    term. The next step may free such an entry.
    """
    slope = pieces.least_subgradient(point, gradient)
    side = jnp.where(point == 0, -jnp.sign(slope), jnp.sign(point)) * (pieces.strength > 0)
    lower = jnp.where(side > 0, jnp.maximum(pieces.lower, 0), pieces.lower)
    upper = jnp.where(side < 0, jnp.minimum(pieces.upper, 0), pieces.upper)

    def advance(carry: Any) -> Any:
        _, target, is_free = carry
        moved = trees.safe_divide(target - point, units)
        pull = units * slope + product(product(root, moved), root) + damping * moved
        solve, _ = _damped_solver(root * is_free[None])
        step = -units * is_free * solve(pull * is_free, damping)
        wall = jnp.where(step > 0, upper, lower)
        room = trees.safe_divide(wall - target, step, jnp.inf)
        is_blocked = (room <= jnp.min(room)) & (room < 1)
        target = jnp.clip(target + jnp.minimum(jnp.min(room), 1) * step, lower, upper)
        return jnp.any(is_blocked), jnp.where(is_blocked, wall, target), is_free & ~is_blocked

    start = jnp.array(True), point, ~pieces.is_held(point, gradient)
    return jax.lax.while_loop(lambda carry: carry[0], advance, start)[1]


def update(
    penalty: Penalty | None,
    /,
    updates: Tree,
    state: NewtonState,
    params: Tree = None,
    *,
    value: Any = None,
    grad: Tree = None,
    value_fn: Callable[..., jax.Array] | None = None,
    **extra_args: Any,
) -> tuple[Tree, NewtonState]:
    declare(penalty)
    check_params(params)
    if value is None or value_fn is None:
        raise TypeError(
            "newton needs the loss, as optax.lbfgs does: call tx.update(grad, state, params, "
            "value=value, grad=grad, value_fn=loss_of_params)."
        )
    dtype, epsilon = trees.real_dtype(params), trees.coarsest_epsilon(params)
    _check_keywords(value_fn, extra_args)

    @jax.jit  # So that the loss is traced only once.
    @jax.value_and_grad
    def compiled(x: jax.Array, factor: jax.Array) -> jax.Array:
        return factor * jnp.asarray(value_fn(from_vector(x, params), **extra_args), dtype)

    def evaluate(x: jax.Array, factor: Any = 1) -> tuple[jax.Array, jax.Array]:
        with precise_matmuls():
            return compiled(x, jnp.asarray(factor, dtype))

    point, gradient = to_vector(params, dtype), to_vector(updates if grad is None else grad, dtype)
    value = trees.as_real(value, dtype)
    cancelled = _cancelled(gradient, lambda factor: evaluate(point, factor)[1])
    root, scale = _hessian_root(state, lambda x: evaluate(x)[1], point, value, gradient, cancelled)
    units, (solve, eigenvectors) = trees.safe_divide(1.0, scale), _damped_solver(root)
    pieces = None if penalty is None else flat_pieces(penalty, params)

    def attempt(search: _Search) -> _Search:
        if pieces is None:
            target = point - units * solve(units * gradient, search.damping)
        else:
            target = _target_within_pieces(pieces, root, units, point, gradient, search.damping)
        step = target - point
        new_value, new_gradient = evaluate(target)
        growth = 0 if pieces is None else jnp.sum(pieces.strength * (abs(target) - abs(point)))
        curved = jnp.sum(product(root, scale * step) ** 2)
        predicted = -jnp.sum(gradient * step) - curved / 2 - growth
        # A change of the loss that may be rounding is measured by the slopes at both ends instead.
        actual, rounding = value - new_value - growth, epsilon**0.5 * jnp.abs(value)
        by_slopes = -jnp.sum((gradient + new_gradient) * step) / 2 - growth
        is_rounding = jnp.maximum(abs(actual), predicted) <= rounding
        actual = jnp.where(is_rounding, by_slopes, actual)
        # Slopes that claim a fall which the loss does not show are wrong, as near an overflow.
        is_denied = is_rounding & (by_slopes > 2 * rounding)
        is_accepted = (actual >= 0) & ~is_denied & jnp.isfinite(actual + by_slopes)
        damping = jnp.where(is_accepted, search.damping, _DAMPING_RISE * search.damping)
        return _Search(damping, target, is_accepted, actual >= _GOOD_SHARE * predicted)

    found = jax.lax.while_loop(
        lambda search: ~search.is_accepted & (search.damping < _MAX_DAMPING),
        attempt,
        _Search(state.damping, point, jnp.array(False), jnp.array(False)),
    )
    damping = jnp.where(found.is_good, found.damping / _DAMPING_FALL, found.damping)
    damping = jnp.where(found.is_accepted, jnp.maximum(damping, _least_damping(point)), 1)
    # A gradient that is not finite must show in the params.
    target = jnp.where(found.is_accepted, found.target, point + 0 * gradient)
    state = NewtonState(damping, scale, eigenvectors)
    if penalty is None:
        return from_vector(target - point, params), state
    return update_to(from_vector(target, params), params, penalty), state


def transformation(penalty: Penalty | None) -> optax.GradientTransformationExtraArgs:
    functions = functools.partial(init, penalty=penalty), functools.partial(update, penalty)
    return optax.GradientTransformationExtraArgs(*functions)


def _check_keywords(function: Callable[..., Any], given: dict[str, Any]) -> None:
    """As in `optax.lbfgs`, `value_fn` must name every extra argument."""
    if unknown := sorted(given.keys() - list(inspect.signature(function).parameters)[1:]):
        raise TypeError(
            f"newton hands its extra arguments on to value_fn, which does not name {unknown}."
        )
