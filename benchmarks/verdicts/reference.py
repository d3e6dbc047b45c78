"""The distance of fitted params from the minimum, in NumPy and float64, with none of our code."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import expit


def _rows(family, scores, targets):
    """Each row's loss, slope and curvature."""
    if family == "squares":
        return (scores - targets) ** 2 / 2, scores - targets, np.ones_like(scores)
    if family == "poisson":
        return np.exp(scores) - targets * scores, np.exp(scores) - targets, np.exp(scores)
    shares = expit(scores)
    return np.logaddexp(0, scores) - targets * scores, shares - targets, shares * (1 - shares)


def _first_score(family, targets):
    return np.log(targets.mean(0)) if family == "poisson" else 0 * targets[0]


def _by_newton(fit, targets):
    """One output's best scores and ridge term, with orthonormal columns for the raw ones."""
    columns, rows = fit.columns.astype(float), len(targets)
    dense = np.linalg.qr(np.c_[np.ones(rows), columns - columns.mean(0)])[0]
    tables = [scipy.sparse.eye(own.max() + 1, format="csr")[own] for own in fit.ids]
    design = scipy.sparse.hstack([dense, *tables], "csr") if tables else dense
    ridge = rows * fit.ridge * (np.arange(design.shape[1]) >= dense.shape[1])
    weights = np.zeros(design.shape[1])
    weights[0] = _first_score(fit.family, targets) / dense[0, 0]

    def value(weights):
        return _rows(fit.family, design @ weights, targets)[0].sum() + ridge @ weights**2 / 2

    for _ in range(100):
        _, slopes, curvatures = _rows(fit.family, design @ weights, targets)
        hessian = design.T @ (scipy.sparse.diags(curvatures) @ design) + np.diag(ridge)
        gradient = design.T @ slopes + ridge * weights
        # The damping holds a symmetry still, and further steps undo its effect on the rest.
        hessian = np.asarray(hessian) + 1e-12 * np.diag(np.diag(hessian))
        step = scipy.linalg.solve(hessian, gradient, assume_a="sym")
        if step @ gradient < 1e-8 * (slopes @ slopes) / curvatures.sum():
            return design @ weights, ridge @ weights**2 / 2
        while not value(weights - step) <= value(weights):
            step /= 2
        weights -= step
    raise RuntimeError("Newton's method did not converge.")


def _penalty(fit, weights):
    sizes = np.linalg.norm(weights, axis=1)
    return 0.0 if fit.penalty == "box" else len(fit.targets) * fit.strength @ sizes


def _by_proximal_steps(fit, targets):
    """Accelerated proximal gradient steps on standardised columns, with restarts."""
    columns, rows = fit.columns.astype(float), len(targets)
    units = columns.std(0)
    design = np.c_[(columns - columns.mean(0)) / units, np.ones(rows)]
    weights = np.zeros((design.shape[1], targets.shape[1]))
    weights[-1] = _first_score(fit.family, targets)
    ahead, momentum = weights, 0
    for _ in range(20_000):
        _, slopes, curvatures = _rows(fit.family, design @ ahead, targets)
        rate = 0.15 / curvatures.mean(0).max()
        new = ahead - rate * design.T @ slopes / rows
        if fit.penalty == "box":
            new[:-1] = np.maximum(new[:-1], 0)
        else:
            sizes = np.linalg.norm(new[:-1], axis=1) + 1e-300
            new[:-1] *= np.maximum(1 - rate * fit.strength / units / sizes, 0)[:, None]
        if rows * np.sum((new - ahead) ** 2) < 1e-9 * rate**2 * np.mean(slopes**2):
            return design @ new, _penalty(fit, new[:-1] / units[:, None])
        momentum = 0 if np.sum((ahead - new) * (new - weights)) > 0 else momentum + 1
        ahead, weights = new + momentum / (momentum + 3) * (new - weights), new
    raise RuntimeError("The proximal steps did not converge.")


def distance(fit, params):
    """√(2·excess/c), for the summed loss's excess and each output's own dispersion c."""
    weights, targets = np.asarray(params["w"], float), fit.targets.astype(float)
    tables = [np.asarray(table, float) for table in params["tables"]]
    scores = fit.columns.astype(float) @ weights + np.asarray(params["b"], float)
    scores += sum(table[own, None] for table, own in zip(tables, fit.ids, strict=True))

    def squared(found, own, best, least, targets):
        losses, slopes, curvatures = _rows(fit.family, best, targets)
        excess = np.sum(_rows(fit.family, found, targets)[0] - losses) + own - least
        return 2 * max(excess, 0) * curvatures.sum() / np.sum(slopes**2)

    if fit.penalty:
        best = _by_proximal_steps(fit, targets)
        return squared(scores, _penalty(fit, weights), *best, targets) ** 0.5
    own = len(targets) * fit.ridge * sum(table @ table for table in tables) / 2
    outputs = zip(scores.T, targets.T, strict=True)
    return sum(squared(x, own, *_by_newton(fit, y), y) for x, y in outputs) ** 0.5
