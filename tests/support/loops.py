"""The plain training loop, and the same loop driven by a NumPy reference."""

import jax
import numpy as np
import optax

import optax_adaspider as oa
from support import problem
from support.problem import CHUNK, DATA, INDICES, START, N, take, to_params, to_vector


def make_step(tx, loss_fn=problem.loss_fn, **options):
    value_and_grad = oa.value_and_grad_from_state(loss_fn, chunk_size=CHUNK, **options)

    def step(params, state, batch, data, *args):
        _, grads = value_and_grad(params, batch, *args, state=state, data=data)
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return step


def scan_steps(step, params, state, batches, data):
    """The params and the state after each step."""

    def body(carry, batch):
        carry = step(*carry, batch, data)
        return carry, carry

    return jax.lax.scan(body, (params, state), batches)[1]


def trajectory(tx, params=None, *, loss_fn=problem.loss_fn, data=DATA, indices=INDICES):
    params = to_params(START) if params is None else params

    @jax.jit
    def run(params, batches, data):
        return scan_steps(make_step(tx, loss_fn), params, tx.init(params), batches, data)

    return run(params, take(data, indices), data)


def iterates(tx, params=None, **options):
    return to_vector(trajectory(tx, params, **options)[0])


def stepwise(step, params, state, data=DATA, indices=INDICES, place=lambda batch: batch):
    """The iterates of a Python loop over `step`, and its last params and state."""
    seen = []
    for rows in indices:
        params, state = step(params, state, place(take(DATA, rows)), data)
        # Simulated devices share threads, so queued collectives could wait for each other.
        seen.append(to_vector(jax.block_until_ready((params, state))[0]))
    return np.array(seen), params, state


def drive(
    make_reference, indices=INDICES, after=None, gradient=problem.gradient, x=START, along=None
):
    """A reference's iterates. `after` is an optax transformation of its updates.

    With `along`, each step starts from that run's iterate, so that rounding errors do not add up.
    """
    step = 0
    reference = make_reference(x, gradient, lambda point: gradient(point, indices[step]))
    state = after and after.init(to_params(x))
    seen = []
    for step in range(len(indices)):
        update = reference.send(x if step else None)
        if after is not None:
            updates, state = after.update(to_params(update), state, to_params(x))
            update = to_vector(updates)
        seen.append(x + update)
        x = seen[-1] if along is None else along[step]
    return np.array(seen)


def expected(method, indices=INDICES, **options):
    sizes = (N, len(indices[0]))
    return drive(lambda *a: method.reference(*a, *sizes, **method.settings), indices, **options)


def assert_follows_reference(actual, method, indices=INDICES, **options):
    problem.assert_close(actual, expected(method, indices, **options), method.tolerance)
