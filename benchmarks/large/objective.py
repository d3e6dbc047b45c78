"""A problem as a function of one float64 vector, with its minimum and SciPy's L-BFGS-B."""

import contextlib
import functools

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree

from benchmarks.large.problems import FOLDER
from benchmarks.linear.raw_tables import LOSSES
from optax_adaspider.experiments.store import stored_run

GAP = 1e-6
_REFERENCE_PASSES, _PASSES_BEFORE_NEWTON, _MOST_NEWTON_PARAMS = 3000, 100, 5000


def on_device(data):
    def converted(leaf):
        return BCOO.from_scipy_sparse(leaf) if scipy.sparse.issparse(leaf) else jax.device_put(leaf)

    return jax.tree.map(converted, data)


class Objective:
    """The gap is (f − f*)/min(f(start) − f*, |f*|), where f includes the L1 term."""

    def __init__(self, name, problem):
        self.name, self.problem, self._data = name, problem, on_device(problem.data)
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

    def lbfgs_b(self, passes, is_enough=lambda loss: False):
        """The loss at each evaluation, and the best point. L1 terms become bounds on two signs."""
        signs = np.array([1.0, -1.0] if self.strength.any() else [1.0])
        lower = np.zeros(2 * len(self.start)) if self.strength.any() else self.lower
        losses, best = [], [self.start]

        def evaluate(parts):
            parts = parts.reshape(len(signs), -1)
            loss, gradient = self.smooth(x := signs @ parts)
            losses.append(np.nan_to_num(loss + self.strength @ abs(x), nan=np.inf))
            best[0] = x if losses[-1] == min(losses) else best[0]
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
        return losses, best[0]

    def _newton(self, x):
        """L-BFGS-B does not get near the minimum where there are raw columns."""

        @jax.jit
        def hessian_at(x, data):
            _, times_hessian = jax.linearize(lambda x: self._smooth(x, data)[1], x)
            return jax.lax.map(times_hessian, jax.numpy.eye(len(x)))

        for _ in range(30):
            (loss, gradient), hessian = self.smooth(x), np.asarray(hessian_at(x, self._data))
            step = scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), gradient)
            if step @ gradient < 1e-12 * abs(loss):
                return x
            while self.smooth(x - step)[0] > loss:
                step /= 2
            x = x - step
        raise RuntimeError(f"Newton's method did not converge on {self.name}.")

    @functools.cached_property
    def ends(self):
        """The first loss, and the least that solvers other than ours reach in a long run."""

        def compute():
            is_small = len(self.start) <= _MOST_NEWTON_PARAMS
            has_newton = is_small and self.problem.is_convex and self.problem.penalty is None
            losses, x = self.lbfgs_b(_PASSES_BEFORE_NEWTON if has_newton else _REFERENCE_PASSES)
            return {"first": losses[0], "least": self.value(self._newton(x) if has_newton else x)}

        return stored_run(FOLDER, {"study": "large", "method": "least", "name": self.name}, compute)

    def gap(self, loss):
        first, least = self.ends["first"], self.ends["least"]
        return (np.asarray(loss) - least) / min(first - least, abs(least))
