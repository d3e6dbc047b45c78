"""The L-BFGS direction, against BFGS's own update of a dense matrix."""

import jax
import numpy as np
import pytest

from optax_adaspider.steps import lbfgs


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_recursion_is_the_bfgs_update_of_the_usable_pairs(seed, is_traced):
    generator = np.random.default_rng(seed)
    s, noise = generator.normal(size=(2, 7, 12))
    y, (gradient, initial) = s + noise / 2, generator.uniform(0.5, 2, (2, 12))
    ages = generator.permutation(7) - seed
    y[np.argmax(ages)] *= -1  # A pair that curves down is left out.
    inverse = np.diag(initial)
    for slot in np.argsort(-ages):
        if ages[slot] >= 0 and (bend := s[slot] @ y[slot]) > 0:
            projection = np.eye(12) - np.outer(s[slot], y[slot]) / bend
            inverse = projection @ inverse @ projection.T + np.outer(s[slot], s[slot]) / bend

    def direction(gradient, s, y, ages):
        s_dot_y = lbfgs.products(s, y)
        return lbfgs.times_inverse_hessian(gradient, s, y, s_dot_y, ages, lambda x: initial * x)

    found = (jax.jit(direction) if is_traced else direction)(gradient, s, y, ages)
    np.testing.assert_allclose(found, inverse @ gradient, rtol=1e-10)
