"""Small stock Flax models in a plain `TrainState` loop, below and above the dense limit.

    python -m benchmarks.networks.stock_models [--models attention gru] [--seeds 5]

A run is sound if it ends finite and below its start, and no param has run off.
"""

import argparse
import functools
import statistics

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.training.train_state import TrainState

import optax_adaspider as oa
from optax_adaspider.experiments.commands import print_table

ROWS, BATCH, STEPS, LENGTH, TOKENS, CLASSES = 512, 32, 1000, 6, 12, 3
# All params start below about 3.
RUN_OFF = 100


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


class BatchNorm(nn.Module):
    """The first bias has no effect."""

    width: int

    @nn.compact
    def __call__(self, batch):
        hidden = nn.BatchNorm(use_running_average=False)(nn.Dense(2 * self.width)(batch["x"]))
        return jnp.mean((nn.Dense(1)(nn.gelu(hidden))[:, 0] - batch["y"]) ** 2)


class Attention(nn.Module):
    """The keys' bias has no effect, nor has a shift of all logits."""

    width: int

    @nn.compact
    def __call__(self, batch):
        hidden = nn.Embed(TOKENS, self.width)(batch["tokens"])
        hidden += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(hidden))
        return cross_entropy(nn.Dense(CLASSES)(hidden.mean(1)), batch["label"])


class Gru(nn.Module):
    width: int

    @nn.compact
    def __call__(self, batch):
        hidden = nn.RNN(nn.GRUCell(self.width))(batch["x"][..., None])[:, -1]
        return jnp.mean((nn.Dense(1)(hidden)[:, 0] - batch["y"]) ** 2)


class Embeddings(nn.Module):
    """Two linear maps in a row: only their product matters."""

    width: int

    @nn.compact
    def __call__(self, batch):
        hidden = nn.Embed(4 * TOKENS, self.width)(batch["tokens"]).mean(1)
        return cross_entropy(nn.Dense(CLASSES)(hidden), batch["label"])


class Dropout(nn.Module):
    width: int

    @nn.compact
    def __call__(self, batch):
        hidden = nn.relu(nn.Dense(2 * self.width)(batch["x"]))
        hidden = nn.Dropout(0.2, deterministic=False)(hidden)
        return cross_entropy(nn.Dense(CLASSES)(hidden), batch["side"])


class Vae(nn.Module):
    width: int

    @nn.compact
    def __call__(self, batch):
        code = nn.Dense(4)(nn.tanh(nn.Dense(self.width)(batch["curve"])))
        mean, log_variance = jnp.split(code, 2, axis=1)
        noise = jax.random.normal(self.make_rng("dropout"), mean.shape)
        hidden = nn.tanh(nn.Dense(self.width)(mean + jnp.exp(log_variance / 2) * noise))
        errors = (nn.Dense(LENGTH)(hidden) - batch["curve"]) / 0.2
        divergence = jnp.exp(log_variance) + mean**2 - 1 - log_variance
        return jnp.mean(jnp.sum(errors**2, 1) + jnp.sum(divergence, 1)) / 2


# Each model, with a width below the dense limit of 1024 params and one above it.
MODELS = {
    "batchnorm": (BatchNorm, 8, 64),
    "attention": (Attention, 8, 24),
    "gru": (Gru, 8, 24),
    "embeddings": (Embeddings, 8, 32),
    "dropout": (Dropout, 8, 64),
    "vae": (Vae, 16, 64),
}


def make_data(seed):
    """The labels are noisy, so that a classifier's loss has a minimum to find."""
    generator = np.random.default_rng(seed)
    x, tokens = (
        generator.normal(size=(ROWS, LENGTH)),
        generator.integers(TOKENS, size=(ROWS, LENGTH)),
    )
    scores = generator.normal(size=(TOKENS, CLASSES))[tokens].sum(1)
    gumbel = generator.gumbel(size=(ROWS, CLASSES))
    curve = np.sin(x[:, :1] + np.arange(LENGTH)[None]) * (1 + x[:, 1:2] / 3)
    data = {
        "x": x,
        "y": np.sin(x[:, 0]) + x[:, 1] * x[:, 2] / 2 + 0.1 * generator.normal(size=ROWS),
        "tokens": tokens,
        "label": (scores + gumbel).argmax(1),
        "side": (2 * x[:, :CLASSES] * x[:, 1 : CLASSES + 1] + gumbel).argmax(1),
        "curve": curve + 0.2 * generator.normal(size=curve.shape),
    }
    return jax.tree.map(jnp.asarray, data)


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(model, tx, data, key):
    """The loss at the start and at the end, the largest entry on the way, and the params."""

    def loss_fn(params, batch, statistics, key):
        variables = {"params": params, **statistics}
        return model.apply(variables, batch, rngs={"dropout": key}, mutable=["batch_stats"])

    def step(carry, key):
        state, statistics = carry
        rows = jax.random.randint(key, (BATCH,), 0, ROWS)
        arguments = state.params, jax.tree.map(lambda x: x[rows], data), statistics, key
        if isinstance(state.opt_state[0], oa.EstimatorState):
            helper = oa.value_and_grad_from_state(loss_fn, has_aux=True)
            (_, statistics), grads = helper(*arguments, state=state, data=data)
        else:
            grads, statistics = jax.grad(loss_fn, has_aux=True)(*arguments)
        state = state.apply_gradients(grads=grads)
        return (state, statistics), jax.tree.map(lambda x: jnp.abs(x).max(), state.params)

    variables = model.init({"params": key, "dropout": key}, data)
    state = TrainState.create(apply_fn=model.apply, params=variables.pop("params"), tx=tx)
    (end, _), largest = jax.lax.scan(step, (state, variables), jax.random.split(key, STEPS))
    losses = [loss_fn(each.params, data, variables, key)[0] for each in (state, end)]
    return *losses, jax.tree.map(jnp.max, largest), end.params


def report(name, width, seeds):
    model, ours = MODELS[name][0](width), oa.preconditioned_spider(ROWS, BATCH)
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
    runs, adam_runs = (
        [jax.device_get(train(model, tx, make_data(s), jax.random.key(s))) for s in range(seeds)]
        for tx in (ours, adam)
    )
    largest = [np.max(jax.tree.leaves(run[2])) for run in runs]
    sound = [run[1] < run[0] and size < RUN_OFF for run, size in zip(runs, largest, strict=True)]
    return {
        "model": name,
        "params": optax.tree.size(runs[0][3]),
        "sound runs": f"{sum(sound)} of {seeds}",
        "start": f"{statistics.median(run[0] for run in runs):.3g}",
        "end": f"{statistics.median(run[1] for run in runs):.3g}",
        "worst end": f"{np.max([run[1] for run in runs]):.3g}",
        "largest entry": f"{np.max(largest):.3g}",
        "Adam's end": f"{statistics.median(run[1] for run in adam_runs):.3g}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    cases = ((name, width) for name in options.models for width in MODELS[name][1:])
    print_table([report(*case, options.seeds) for case in cases])


if __name__ == "__main__":
    main()
