"""Estimators that need no full gradient, and so suit streams, augmentation and dropout.

Each corrects a batch's gradient g by an earlier gradient g⁻:

    v = g + weight·(base − g⁻).

For STORM the base is the last estimate, and for MARS it is g itself. `value_and_grad_from_state`
takes g⁻ at the previous params on the same batch. Approximate MARS remembers the last step's
gradient instead, and so needs no helper.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import check_params, check_positive, check_within
from optax_adaspider.estimators import refuse_masked


class CorrectionState(NamedTuple):
    """What the helper needs for the next estimate.

    Attributes:
        estimator: STORM's last estimate, in at least float32. It is None for MARS.
        previous_params: the point at which g⁻ is taken.
        weight: the weight of the next correction. It is zero at the first step.
        count: the steps taken.
    """

    estimator: optax.Updates | None
    previous_params: optax.Params
    weight: jax.Array
    count: jax.Array  # type: ignore[assignment]


class ApproximateMarsState(NamedTuple):
    """The last step's gradient, and the steps taken."""

    previous_gradient: optax.Updates
    count: jax.Array  # type: ignore[assignment]


def _first_state(params: Tree, keeps_estimate: bool) -> CorrectionState:
    check_params(params)
    refuse_masked(params)
    return CorrectionState(
        trees.wide_zeros(params) if keeps_estimate else None,
        trees.copy_like(params, params),
        jnp.zeros((), trees.real_dtype(params)),
        jnp.zeros((), jnp.int32),
    )


def _recorded(state: CorrectionState, estimate: Tree, params: Tree, weight: Any) -> CorrectionState:
    check_params(params)
    return CorrectionState(
        None if state.estimator is None else trees.copy_like(estimate, state.estimator),
        trees.copy_like(params, state.previous_params),
        trees.as_real(weight, state.weight.dtype) + jnp.zeros_like(state.weight),
        optax.safe_increment(state.count),
    )


def _clipped(tree: Tree, max_norm: Scalar | None) -> Tree:
    """Scales down each leaf that is longer than `max_norm`."""

    def shortened(leaf: jax.Array) -> jax.Array:
        squared_norm = trees.squared_norm(leaf)
        limit = trees.as_real(max_norm, squared_norm.dtype)
        return trees.scale(jax.lax.rsqrt(jnp.maximum(squared_norm / limit**2, 1)), leaf)

    return tree if max_norm is None else jax.tree.map(shortened, tree)


def with_gradients_only(params: Tree, updates: Tree) -> Tree:
    """The params with None wherever the updates have it, as for an Equinox model's functions."""
    if params is None or not any(x is None for x in jax.tree.leaves(updates, _is_none)):
        return params
    return jax.tree.map(lambda u, x: None if u is None else x, updates, params, is_leaf=_is_none)


def _is_none(node: Any) -> bool:
    return node is None


def mars_estimator(
    gamma: Scalar = 0.025,
    b1: Scalar = 0.95,
    *,
    exact: bool = False,
    max_norm: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turns a gradient g into MARS's corrected gradient c. Chain any optimizer after it.

    With g⁻ the previous gradient,

        c_t = g + γ·β₁/(1 − β₁)·(g − g⁻)

    The first step has no correction.

    Args:
        gamma: γ, the strength of the correction.
        b1: β₁, the momentum of the optimizer that follows.
        exact: if false, g⁻ is the previous step's gradient, and `update` takes plain gradients.
            If true, g⁻ is the gradient at the previous params on the same batch. That costs a
            second gradient: `update` then takes the estimate of `value_and_grad_from_state`, and
            the estimator must come first in its chain.
        max_norm: scale down each leaf of c that is longer than this. The published method does so
            at 1, which moves the minimum if gradients are large and skewed.

    Examples:
        >>> tx = optax.chain(oa.mars_estimator(), optax.contrib.muon(0.02))
        >>> tx = oa.mars_estimator(gamma=0.5, b1=0.5)
        >>> _, state = tx.update(jnp.array(0.25), tx.init(jnp.zeros(())))
        >>> float(tx.update(jnp.array(0.5), state)[0])
        0.625

    References:
        Yuan, Liu, Wu, Zhou and Gu, "MARS: unleashing the power of variance reduction for training
        large models", 2024.
    """
    check_within(0, jnp.inf, gamma=gamma)
    check_within(0, 1, b1=b1)
    if max_norm is not None:
        check_positive(max_norm=max_norm)

    def weight(like: Tree) -> jax.Array:
        strength, momentum = (trees.as_real(each, trees.real_dtype(like)) for each in (gamma, b1))
        return strength * momentum / (1 - momentum)

    def update_exactly(
        updates: Tree, state: CorrectionState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, CorrectionState]:
        params = with_gradients_only(params, updates)
        state = _recorded(state, updates, params, weight(updates))
        return trees.cast_like(_clipped(updates, max_norm), params), state

    def init(params: Tree) -> ApproximateMarsState:
        check_params(params)
        zeros = jax.tree.map(jnp.zeros_like, trees.cast_like(params, params))
        return ApproximateMarsState(zeros, jnp.zeros((), jnp.int32))

    def update(
        updates: Tree, state: ApproximateMarsState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, ApproximateMarsState]:
        previous = state.previous_gradient
        factor = jnp.where(state.count > 0, weight(updates), 0)
        corrected = trees.add(updates, trees.scale(factor, trees.subtract(updates, previous)))
        kept = trees.copy_like(updates, previous), optax.safe_increment(state.count)
        return trees.cast_like(_clipped(corrected, max_norm), previous), ApproximateMarsState(*kept)

    if exact:
        return optax.GradientTransformationExtraArgs(
            lambda x: _first_state(x, False), update_exactly
        )
    return optax.GradientTransformationExtraArgs(init, update)


def storm_estimator(a: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    """The state of STORM's estimator, as the first transformation of a chain.

    It records the params x and the estimate d, and passes `updates` on unchanged. From that record,
    `value_and_grad_from_state` computes the next estimate on a batch B:

        d_t = ∇f_B(x_t) + (1 − a)·(d_{t−1} − ∇f_B(x_{t−1})),    d_0 = ∇f_B(x_0)

    Args:
        a: the fraction of the old estimate's error that each step forgets, as a number from 0 to 1
            or a schedule. At 1 the estimate is the plain gradient, and at 0 it is SPIDER's.

    Examples:
        >>> tx = optax.chain(oa.storm_estimator(0.1), optax.sgd(0.05))
        >>> value_and_grad = oa.value_and_grad_from_state(lambda x, b: jnp.mean((x - b) ** 2))
        >>> float(value_and_grad(1.0, jnp.zeros(4), state=tx.init(1.0))[1])
        2.0

    References:
        Cutkosky and Orabona, "Momentum-based variance reduction in non-convex SGD", 2019.
    """
    if not callable(a):
        check_within(0, 1, includes_upper=True, a=a)

    def update(
        updates: Tree, state: CorrectionState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, CorrectionState]:
        forgotten = a(optax.safe_increment(state.count)) if callable(a) else a
        state = _recorded(state, updates, params, 1 - trees.as_real(forgotten, state.weight.dtype))
        return trees.cast_like(updates, params), state

    return optax.GradientTransformationExtraArgs(lambda x: _first_state(x, True), update)
