"""The optimizers that people use for high-accuracy networks, each in one compiled loop."""

import functools
import importlib.util
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

BATCH_SIZE, WARM_UP = 64, 0.05


@functools.cache
def _published(name):
    """From `jax-numerical-operators`, read by itself: the package needs a finite-element stack."""
    path = metadata.distribution("jax-numerical-operators").locate_file(f"jno/optimizers/{name}.py")
    specification = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return getattr(module, name)


WITH_A_RATE = {
    "Adam": optax.adam,
    "Muon": optax.contrib.muon,
    "SOAP": lambda schedule: _published("soap")(schedule),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def with_a_rate(name, problem, params, data, passes, rate, key):
    steps = passes * len(data[0]) // BATCH_SIZE

    def schedule(step):
        share = step / steps
        cosine = (1 + jnp.cos(jnp.pi * (share - WARM_UP) / (1 - WARM_UP))) / 2
        return rate * jnp.where(share < WARM_UP, share / WARM_UP, cosine)

    tx = WITH_A_RATE[name](schedule)

    def step(index, carry):
        params, state = carry
        rows = jax.random.randint(jax.random.fold_in(key, index), (BATCH_SIZE,), 0, len(data[0]))
        grads = jax.grad(problem.loss)(params, tuple(each[rows] for each in data))
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, tx.init(params)))[0]


@functools.partial(jax.jit, static_argnums=0)
def _value_and_grad(problem, params, data):
    loss, gradient = jax.value_and_grad(problem.loss)(params, data)
    return loss, ravel_pytree(gradient)[0]


def lbfgs(problem, params, data, passes):
    """SciPy's, with 50 pairs. It returns the best point that it tried."""
    (start, unravel), tried = ravel_pytree(params), []

    def evaluate(x):
        loss, gradient = _value_and_grad(problem, unravel(x.astype(start.dtype)), data)
        tried.append((np.nan_to_num(loss, nan=np.inf), x.astype(start.dtype)))
        return float(loss), np.asarray(gradient, float)

    options = {"maxfun": passes, "maxcor": 50, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
    return unravel(min(tried[:passes], key=lambda each: each[0])[1])


@functools.partial(jax.jit, static_argnums=0)
def broyden(problem, params, data, passes):
    """Self-scaled Broyden. Each trial of its line search is a pass."""
    tx, objective = _published("ssbroyden")(), functools.partial(problem.loss, batch=data)

    def step(carry):
        params, state, spent = carry
        value, grad = optax.value_and_grad_from_state(objective)(params, state=state)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=objective)
        spent += jnp.maximum(optax.tree.get(state, "num_linesearch_steps"), 1)
        return optax.apply_updates(params, updates), state, spent

    return jax.lax.while_loop(lambda c: c[2] < passes, step, (params, tx.init(params), 1))[0]


WITHOUT_A_RATE = {"L-BFGS": lbfgs, "Broyden": broyden}
