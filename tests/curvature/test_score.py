"""The distance from the rows' gradients alone, where their covariance is singular."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adaspider as oa
from optax_adaspider.curvature import distance
from optax_adaspider.curvature.score import score_test_at
from optax_adaspider.curvature.surface import Part, Surface
from optax_adaspider.gradients.objective import Objective

_generator = np.random.default_rng(0)
X = np.c_[np.ones(600), _generator.normal(size=(600, 2))]
LABELS = np.argmax(X @ _generator.normal(size=(3, 3)) + _generator.gumbel(size=(600, 3)), axis=1)
START = np.zeros((3, 3))


def softmax(w, batch, ridge, tilt=0.0):
    losses = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1])
    return losses.mean() + ridge * jnp.sum(w[1:] ** 2) + tilt * w[0].sum()


def measured(point, data, *args, sample=slice(None)):
    """The distance from the scores, or None; and that from the Hessian."""

    def surface(rows):
        part = Part(
            Objective(softmax, args), lambda: [jax.tree.map(lambda x: x[rows], data)], 600, 1024
        )
        return Surface([part], START, None)

    vectors = point.ravel(), np.ravel(jax.grad(softmax)(point, data, *args)), START.ravel()
    whole = surface(slice(None))
    test = score_test_at(surface(sample), whole, *vectors, {})
    exact, _ = distance.assess(whole, *vectors, lambda _, points: np.zeros(len(points)))
    return test and test.distance_at(*vectors[:2]), exact.distance


@pytest.mark.parametrize("ridge", [0.0, 1e-3])
def test_a_softmax_needs_no_hessian(ridge):
    best = np.asarray(oa.fit(softmax, START, (X, LABELS), args=(ridge,)).params)
    for move in 0.01 * np.eye(3), 0.01 * np.ones((3, 3)):  # The second is a shift of all logits.
        found, exact = measured(best + move, (X, LABELS), ridge)
        assert found == pytest.approx(exact, rel=0.5, abs=1e-4)


def test_what_only_looks_like_a_symmetry_is_left_to_the_hessian():
    assert measured(START, (X, LABELS), 1e-3, 1e-3)[0] is None  # The loss falls along the shift.
    repeated = X[:, [0, 1, 1]]
    assert measured(START, (repeated, LABELS), 1e-3, sample=slice(300))[0] is not None
    repeated[-1, 2] += 1  # One row outside the sample tells the two columns apart.
    assert measured(START, (repeated, LABELS), 1e-3, sample=slice(300))[0] is None
