"""Everything that calls `loss_fn`.

For complex params each helper returns the conjugate of `jax.grad`, which is the direction that
optax expects. For 16-bit params each returns float32.
"""
