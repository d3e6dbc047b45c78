"""A problem as a function of one float64 vector, with SciPy's L-BFGS-B."""

import contextlib

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree

from benchmarks.tables import LOSSES


def on_device(data):
    def converted(leaf):
        return BCOO.from_scipy_sparse(leaf) if scipy.sparse.issparse(leaf) else jax.device_put(leaf)

    return jax.tree.map(converted, data)


class Objective:
    """Its value includes the L1 term."""

    def __init__(self, problem):
        self.problem, self._data = problem, on_device(problem.data)
        start, self.unravel = ravel_pytree(problem.start)
        self.start = np.asarray(start)
        self._smooth = jax.jit(
            jax.value_and_grad(lambda x, data: problem.loss_fn(self.unravel(x), data))
        )
        self.strength, self.lower = np.zeros(len(start)), np.full(len(start), -np.inf)
        if problem.penalty is not None:
            pieces = problem.penalty.pieces(problem.start)
            self.strength, self.lower = (np.asarray(ravel_pytree(x)[0]) for x in pieces[:2])

    def smooth(self, x):
        loss, gradient = self._smooth(x, self._data)
        return float(loss), np.asarray(gradient)

    def value(self, params):
        x = np.asarray(ravel_pytree(params)[0], float)
        return self.smooth(x)[0] + self.strength @ abs(x) if np.all(x >= self.lower) else np.inf

    def dispersion(self, params):
        """The rows' squared slopes over their curvatures, both with respect to their scores."""
        params = jax.tree.map(lambda leaf: np.asarray(leaf, float), params)
        scores, loss = self.problem.scores(params, self._data), LOSSES[self.problem.family]

        def of_row(own, target):
            def value(x):
                return loss(x[None], target[None])[0]

            curvatures = jax.numpy.atleast_2d(jax.hessian(value)(own))
            return (jax.grad(value)(own) ** 2).sum(), curvatures.trace()

        squares, curvatures = jax.lax.map(
            lambda x: of_row(*x), (scores, self._data[-1]), batch_size=500
        )
        return float(squares.sum() / curvatures.sum())

    def lbfgs_b(self, passes, is_enough):
        """The loss at each evaluation. L1 terms become bounds on two signs."""
        signs = np.array([1.0, -1.0] if self.strength.any() else [1.0])
        lower = np.zeros(2 * len(self.start)) if self.strength.any() else self.lower
        losses = []

        def evaluate(parts):
            parts = parts.reshape(len(signs), -1)
            loss, gradient = self.smooth(x := signs @ parts)
            losses.append(np.nan_to_num(loss + self.strength @ abs(x), nan=np.inf))
            if len(losses) == passes or is_enough(losses[-1]):
                raise StopIteration
            slopes = np.outer(signs, gradient) + self.strength
            return loss + self.strength @ parts.sum(0), slopes.ravel()

        with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
            scipy.optimize.minimize(
                evaluate,
                np.tile(self.start, len(signs)),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(lower) if np.isfinite(lower).any() else None,
                options={"ftol": 0, "gtol": 0},
            )
        return losses
