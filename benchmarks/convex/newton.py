"""The reference minimum of a fit, by a damped proximal Newton method that is none of ours."""

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.convex.problems import row_losses


@jax.jit
def _by_row(scores, targets, kind, scale):
    """Each row's loss, and its first and second derivatives by the row's scores."""

    def total(scores):
        return row_losses(scores, targets, kind, scale).sum()

    def along(direction):
        return jax.jvp(jax.grad(total), (scores,), (direction + 0 * scores,))[1]

    second = jax.vmap(along, out_axes=-1)(np.eye(scores.size // len(scores)))
    return *jax.value_and_grad(total)(scores), second


class Exact:
    """A fit's objective in float64, on flat params."""

    def __init__(self, fit):
        self.fit, (self.start, _, (self._kind, *_)) = fit, fit.arguments("float64")
        self.strength = 0 * self.start.ravel() if fit.strength is None else fit.strength.ravel()

    def _rows(self, x):
        scores = self.fit.features @ x.reshape(self.start.shape)
        return map(np.asarray, _by_row(scores, self.fit.targets, self._kind, self.fit.scale))

    def smooth(self, x):
        total, slopes, _ = self._rows(x)
        pull, rows = self.fit.ridge.ravel() * x, len(slopes)
        return total / rows + pull @ x / 2, (self.fit.features.T @ slopes).ravel() / rows + pull

    def value(self, x):
        x = np.asarray(x, float).ravel()
        return float(self.smooth(x)[0] + self.strength @ abs(x))

    def hessian_root(self, x, damping):
        """R with RᵀR = H + damping, by QR, so that raw columns cost half the digits."""
        features, (rows, _) = self.fit.features, self.fit.features.shape
        classes = x.size // features.shape[1]
        second = list(self._rows(x))[2].reshape(rows, classes, classes)
        values, vectors = np.linalg.eigh(second + damping * np.eye(classes))
        roots = vectors * np.sqrt(np.maximum(values, 0) / rows)[:, None]
        stacked = np.einsum("nj,nck->nkjc", features, roots).reshape(-1, x.size)
        diagonal = self.fit.ridge.ravel() + 1e-15 * (stacked**2).sum(0)
        return np.linalg.qr(np.r_[stacked, np.diag(np.sqrt(diagonal))], "r")


def _model_minimum(exact, x, gradient, root):
    whitening = scipy.linalg.solve_triangular(root, np.eye(len(x)), trans="T")

    def within(matrix, target, lower, upper):
        units, size = np.linalg.norm(matrix, axis=0), np.linalg.norm(target) + 1e-300
        bounds = lower * units / size, upper * units / size
        found = scipy.optimize.lsq_linear(matrix / units, target / size, bounds, "bvls", 1e-14)
        return found.x / units * size

    if exact.fit.bounds is not None:
        lower, upper = (each.ravel() for each in exact.fit.bounds)
        return np.clip(x + within(root, -whitening @ gradient, lower - x, upper - x), lower, upper)
    if (has_kink := exact.strength > 0).any():  # The dual of a lasso has bounds only.
        most, gradient = exact.strength[has_kink], gradient.copy()
        gradient[has_kink] += within(
            whitening[:, has_kink], root @ x - whitening @ gradient, -most, most
        )
    return x - whitening.T @ (whitening @ gradient)


@np.errstate(over="ignore", invalid="ignore")
def first_and_least(fit):
    """f(0) and f*."""
    exact = Exact(fit)
    x = exact.start.ravel()
    first = loss = exact.value(x)
    unit = {"quantile": 1 / fit.scale, "censored": fit.scale**-2}.get(fit.loss, 1)
    damping = 1e-6
    for _ in range(2000):
        gradient = exact.smooth(x)[1]
        target = _model_minimum(exact, x, gradient, exact.hessian_root(x, damping * unit))
        gain = gradient @ (x - target) + exact.strength @ (abs(x) - abs(target))
        if damping < 1e-9 and gain <= 1e-10 * min(first - loss, abs(loss)):
            return {"first": first, "least": min(loss, exact.value(target))}
        for length in 0.5 ** np.arange(40):
            if (trial := exact.value(x + length * (target - x))) <= loss - length * gain / 10:
                x, loss = x + length * (target - x), trial
                break
        is_negligible = gain <= 1e-10 * min(first - loss, abs(loss))
        damping = max(damping * (0.03 if length == 1 or is_negligible else 5), 1e-12)
    raise RuntimeError(f"Newton's method did not converge on {fit.name}.")
