"""AdaSpider's step size. It does not flip the sign."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import sizes, trees
from optax_adaspider._core.trees import Scalar, Tree
from optax_adaspider._core.validation import batches_per_pass, check_positive


class ScaleByAdaSpiderState(NamedTuple):
    """The state of `scale_by_adaspider`.

    Attributes:
        accumulated_norm: the sum of the squared norms of all updates so far.
        compensation: the rounding error of that sum, which the next addition corrects.
        step_size: the last step size.
    """

    accumulated_norm: jax.Array
    compensation: jax.Array
    step_size: jax.Array


def scale_by_adaspider(
    num_samples: int,
    batch_size: int = 1,
    *,
    beta0: Scalar = 1.0,
    g0: Scalar = 1.0,
    effective_samples: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies the updates v by AdaSpider's step size γ. It does not flip their sign.

        γ_t = 1 / (m^¼ · β₀ · sqrt(√m · G₀² + Σ_{s≤t} ‖v_s‖²))

    The arguments are those of `adaspider`.

    Examples:
        >>> tx = oa.scale_by_adaspider(16)
        >>> updates, state = tx.update(jnp.zeros(2), tx.init(jnp.ones(2)))
        >>> float(state.step_size)
        0.25
    """
    default_samples = batches_per_pass(num_samples, batch_size)
    samples = default_samples if effective_samples is None else effective_samples
    check_positive(beta0=beta0, g0=g0, effective_samples=samples)
    check_sizes = sizes.SizeCheck(num_samples, batch_size)

    def step_size(accumulated_norm: jax.Array) -> jax.Array:
        m, beta, g = (trees.as_real(each, accumulated_norm.dtype) for each in (samples, beta0, g0))
        return 1 / (m**0.25 * beta * jnp.sqrt(jnp.sqrt(m) * g**2 + accumulated_norm))

    def init(params: Tree) -> ScaleByAdaSpiderState:
        sizes.forget(params)
        total = jnp.zeros((), trees.real_dtype(params))
        return ScaleByAdaSpiderState(total, jnp.zeros_like(total), step_size(total))

    def update(
        updates: Tree, state: ScaleByAdaSpiderState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, ScaleByAdaSpiderState]:
        check_sizes(updates)
        total, compensation = trees.compensated_add(
            state.accumulated_norm, state.compensation, trees.squared_norm(updates)
        )
        state = ScaleByAdaSpiderState(total, compensation, step_size(total))
        return trees.scale_in_dtype(state.step_size, updates), state

    return optax.GradientTransformationExtraArgs(init, update)
