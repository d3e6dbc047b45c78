"""The weight initialiser of the paper's network experiments."""

import jax

from optax_adaspider._core.validation import check_positive


def c_init_uniform(c_init: float = 0.01) -> jax.nn.initializers.Initializer:
    """Uniform weights of variance `c_init / fan_in`, for use as a Flax `kernel_init`.

    The paper finds variance-reduced methods more stable with `c_init` near 0.01 than with 1.

    Examples:
        >>> weights = oa.c_init_uniform(0.03)(jax.random.key(0), (300, 200))
        >>> round(float(weights.var()) * 300, 2)
        0.03
    """
    check_positive(c_init=c_init)
    return jax.nn.initializers.variance_scaling(c_init, "fan_in", "uniform")
