"""Each solver as a function from a number of iterations to params, starting from host arrays."""

import functools

import jax
import numpy as np
import optax
from sklearn.linear_model import LogisticRegression

import optax_adaspider as oa
from benchmarks.large.objective import on_device


def with_fit(problem, passes):
    options = {"penalty": problem.penalty, "max_passes": passes, "tol": 0}
    options["method"] = oa.preconditioned_spider
    return oa.fit(problem.loss_fn, problem.start, problem.data, **options).params


def with_scikit_learn(solver, problem, iterations):
    l1 = problem.l1["w"] if problem.l1 else 0.0
    model = LogisticRegression(
        C=1 / (problem.rows * (l1 + problem.ridge)),
        l1_ratio=l1 / (l1 + problem.ridge),
        fit_intercept="b" in problem.start,
        solver=solver,
        tol=1e-14,
        max_iter=iterations,
        random_state=0,
    ).fit(*problem.data)
    found = {"w": model.coef_.T, "b": model.intercept_}
    return {name: np.reshape(found[name], leaf.shape) for name, leaf in problem.start.items()}


@functools.partial(jax.jit, static_argnums=0)
def _optax_lbfgs(loss_fn, params, data, iterations):
    solver, loss = optax.lbfgs(), lambda params: loss_fn(params, data)

    def step(_, carry):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, iterations, step, (params, solver.init(params)))[0]


def with_optax(problem, iterations):
    return _optax_lbfgs(problem.loss_fn, problem.start, on_device(problem.data), iterations)


def scikit_learn_solvers(problem):
    """Those that take this objective. `newton-cholesky` would need the params' size squared."""
    if not problem.l1:
        names = ["newton-cg", "lbfgs", "sag"]
    else:
        names = ["saga"] if problem.family == "softmax" else ["liblinear", "saga"]
    return {name: functools.partial(with_scikit_learn, name) for name in names}
