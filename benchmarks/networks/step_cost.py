"""A non-refresh step against an SGD step, and the full gradient's memory against the data size.

python -m benchmarks.networks.step_cost
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_adaspider as oa
from optax_adaspider.experiments.network import EluNetwork, make_loss

BATCH_SIZE, SAMPLES, ROUNDS, STEPS_PER_ROUND = 128, 6000, 30, 20


def make_data(samples):
    generator = np.random.default_rng(0)
    pixels = generator.random((samples, 784), np.float32)
    return jnp.asarray(pixels), jnp.asarray(generator.integers(10, size=samples))


def make_timer(tx, value_and_grad, params, batch, data):
    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, batch, data):
        loss, grads = value_and_grad(params, batch, state=state, data=data)
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state, loss

    # The first step compiles, and is the only refresh.
    carry = step(jax.tree.map(jnp.copy, params), tx.init(params), batch, data)

    def seconds_per_step():
        nonlocal carry
        jax.block_until_ready(carry)
        start = time.perf_counter()
        for _ in range(STEPS_PER_ROUND):
            carry = step(*carry[:2], batch, data)
        jax.block_until_ready(carry)
        return (time.perf_counter() - start) / STEPS_PER_ROUND

    return seconds_per_step


def main():
    model, data = EluNetwork(), make_data(SAMPLES)
    loss_fn = make_loss(model)
    params = model.init(jax.random.key(0), data[0][:1])
    batch = jax.tree.map(lambda leaf: leaf[:BATCH_SIZE], data)

    def plain(params, batch, state, data):
        return jax.value_and_grad(loss_fn)(params, batch)

    reduced = oa.value_and_grad_from_state(loss_fn)
    methods = {
        "sgd": (optax.sgd(0.01), plain),
        "adamw": (optax.adamw(1e-3), plain),
        "mars": (oa.mars(1e-3), plain),
        "adaspider": (oa.adaspider(SAMPLES, BATCH_SIZE, refresh_every=10**6), reduced),
        "auto_spider": (oa.auto_spider(SAMPLES, BATCH_SIZE, refresh_every=10**6), reduced),
    }
    timers = {name: make_timer(*method, params, batch, data) for name, method in methods.items()}
    # Rounds alternate between the methods, so that a slow spell hits them all.
    seconds = np.array([[timer() for timer in timers.values()] for _ in range(ROUNDS)])
    print(f"jax {jax.__version__} on {jax.default_backend()}")
    for name, column in zip(timers, seconds.T, strict=True):
        low, ratio, high = np.percentile(column / seconds[:, 0], [25, 50, 75])
        print(
            f"{name:11} {np.median(column) * 1e3:5.2f} ms per step, "
            f"{ratio:.2f} x SGD (quartiles {low:.2f} to {high:.2f})"
        )
    low, ratio, high = np.percentile(seconds[:, 2] / seconds[:, 1], [25, 50, 75])
    print(f"mars takes {ratio:.2f} x AdamW (quartiles {low:.2f} to {high:.2f})")

    gradient = jax.jit(functools.partial(oa.full_gradient, loss_fn))
    for samples in (SAMPLES, 10 * SAMPLES):
        memory = gradient.lower(params, make_data(samples)).compile().memory_analysis()
        print(f"full gradient of {samples} rows: {memory.temp_size_in_bytes / 1e6:.1f} MB working")


if __name__ == "__main__":
    main()
