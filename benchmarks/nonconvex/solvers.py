"""The solvers of the non-convex benchmarks, and a check of their answers that is none of ours.

Each solver takes a problem with `loss_fn` and `data`, and a start. It returns the params, and
whether it says that they have converged.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optax_adaspider as oa

NEAR = 0.05


def ours(function, problem, start):
    result = function(problem.loss_fn, start, problem.data)
    return np.asarray(result.params, float), bool(result.converged)


def scipy_bfgs(problem, start, **options):
    value_and_grad = jax.jit(jax.value_and_grad(problem.loss_fn))

    def evaluate(x):
        return [
            np.asarray(each, float) for each in value_and_grad(x.astype(start.dtype), problem.data)
        ]

    found = scipy.optimize.minimize(evaluate, start.astype(float), jac=True, options=options)
    return found.x, found.success


def least_squares(problem, start, **options):
    residuals = functools.partial(problem.residuals, batch=problem.data)
    functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    found = scipy.optimize.least_squares(functions[0], start, functions[1], **options)
    return found.x, found.success


def optimistix(name, problem, start):
    import optimistix as optx

    solver, options = (
        getattr(optx, name)(rtol=1e-12, atol=1e-14),
        {"max_steps": 5000, "throw": False},
    )
    if name == "BFGS":
        found = optx.minimise(problem.loss_fn, solver, jnp.asarray(start), problem.data, **options)
    else:
        arguments = problem.residuals, solver, jnp.asarray(start), problem.data
        found = optx.least_squares(*arguments, **options)
    return np.asarray(found.value, float), bool(found.result == optx.RESULTS.successful)


_TIGHT = {"method": "lm", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 20_000}
ON_LOSSES = {
    "fit": functools.partial(ours, oa.fit),
    "preconditioned_spider": functools.partial(
        ours, functools.partial(oa.minimize, method=oa.preconditioned_spider)
    ),
    "SciPy BFGS": scipy_bfgs,
    "SciPy BFGS, gtol=0": functools.partial(scipy_bfgs, gtol=0, maxiter=5000),
}
SOLVERS = {
    **ON_LOSSES,
    "least_squares": least_squares,
    "least_squares, tight": functools.partial(least_squares, **_TIGHT),
    "Optimistix LM": functools.partial(optimistix, "LevenbergMarquardt"),
    "Optimistix BFGS": functools.partial(optimistix, "BFGS"),
}


@functools.cache
def _derivatives(loss_fn):
    def row_gradients(x, data):
        return jax.vmap(lambda row: jax.grad(loss_fn)(x, jax.tree.map(lambda a: a[None], row)))(
            data
        )

    hessian = jax.jacrev(jax.grad(loss_fn))
    return [*map(jax.jit, (jax.value_and_grad(loss_fn), hessian, row_gradients))]


def _in_float64(data):
    return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, data)


@np.errstate(all="ignore")
def local_minimum(problem, params):
    """SciPy's exact trust-region method from `params`, in float64 and in units of their sizes."""
    (value_and_grad, hessian, _), data = _derivatives(problem.loss_fn), _in_float64(problem.data)
    units = np.where(params == 0, 1, abs(params))

    def evaluate(x):
        value, gradient = map(np.asarray, value_and_grad(units * x, data))
        return (value, units * gradient) if np.isfinite(value) else (np.inf, 0 * x)

    def curvature(x):
        return np.nan_to_num(units[:, None] * np.asarray(hessian(units * x, data)) * units)

    options = {"gtol": 0, "maxiter": 200, "initial_trust_radius": 0.01}
    points = [params / units]
    # Far from any minimum, SciPy's subproblem may end without a step.
    with contextlib.suppress(UnboundLocalError):
        settings = {
            "method": "trust-exact",
            "options": options,
            "callback": lambda x: points.append(x),
        }
        scipy.optimize.minimize(evaluate, points[0], jac=True, hess=curvature, **settings)
    return units * points[-1]


@np.errstate(all="ignore")
def standard_errors_between(problem, minimum, params):
    """By the sandwich covariance at `minimum`. It is infinite if that is no strict minimum."""
    (_, hessian, row_gradients), data = _derivatives(problem.loss_fn), _in_float64(problem.data)
    hessian, rows = np.asarray(hessian(minimum, data)), np.asarray(row_gradients(minimum, data))
    units = np.diag(hessian) ** -0.5
    scaled = units[:, None] * hessian * units
    if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-14):
        return np.inf
    gradient = units * (hessian @ (params - minimum) + rows.mean(0))
    return len(rows) * np.linalg.norm(np.linalg.lstsq((rows * units).T, gradient, rcond=1e-15)[0])


def distance_to_a_minimum(problem, params):
    try:
        return standard_errors_between(problem, local_minimum(problem, params), params)
    except (ValueError, np.linalg.LinAlgError):  # The params are not finite.
        return np.inf
