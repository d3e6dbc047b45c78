"""MARS against AdamW and Muon at equal gradient counts, where no batch is seen twice.

    python -m benchmarks.networks.without_refresh

Every method has a warm-up, a cosine schedule and the same weight decay. Its rate is searched on
seed 0, by factors of 2, until both neighbours are worse. Runs are stored as they finish.
"""

import functools
import math
import sysconfig
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_adaspider as oa
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.store import stored_run

FOLDER, SEEDS, WEIGHT_DECAY, WARM_UP = Path("results/without_refresh"), 3, 0.01, 0.05
CONTEXT, WIDTH = 32, 48


def muon(rate):
    return optax.contrib.muon(rate, weight_decay=WEIGHT_DECAY)


METHODS = {
    "AdamW": lambda rate: optax.adamw(rate, b2=0.99, weight_decay=WEIGHT_DECAY),
    "MARS": lambda rate: oa.mars(rate, weight_decay=WEIGHT_DECAY),
    "MARS, b1=0.9": lambda rate: oa.mars(rate, b1=0.9, weight_decay=WEIGHT_DECAY),
    "Muon": muon,
    "MARS with Muon": lambda rate: optax.chain(oa.mars_estimator(), muon(rate)),
}


class CharacterModel(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        x = nn.Embed(128, WIDTH)(tokens) + nn.Embed(CONTEXT, WIDTH)(jnp.arange(CONTEXT))
        for _ in range(2):
            attention = nn.MultiHeadDotProductAttention(num_heads=2)
            x += attention(nn.LayerNorm()(x), mask=nn.make_causal_mask(tokens))
            x += nn.Dense(WIDTH)(nn.relu(nn.Dense(2 * WIDTH)(nn.LayerNorm()(x))))
        return nn.Dense(128)(nn.LayerNorm()(x))


class Text:
    """The next character of Python's standard library. The score is the held-out loss."""

    model, gradients, batch_size, first_exponent = CharacterModel(), 1500, 16, -7

    def __init__(self):
        files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
        text = np.frombuffer(b"".join(map(Path.read_bytes, files)), np.uint8) % 128
        windows = text[: len(text) // (CONTEXT + 1) * (CONTEXT + 1)].reshape(-1, CONTEXT + 1)
        windows = np.random.default_rng(0).permutation(windows).astype(np.int32)
        self.test, self._train = (windows[:2048, :-1], windows[:2048, 1:]), windows[2048:]

    def batches(self, generator):
        chosen = generator.permutation(self._train)[: self.gradients * self.batch_size]
        return ((batch[:, :-1], batch[:, 1:]) for batch in np.split(chosen, self.gradients))


@functools.partial(jax.jit, static_argnums=2)
def loss_fn(params, batch, task):
    logits = task.model.apply(params, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=(2, 3))
def step(task, method, params, state, batch, rate):
    updates, state = METHODS[method](rate).update(
        jax.grad(loss_fn)(params, batch, task), state, params
    )
    return optax.apply_updates(params, updates), state


def train(task, method, exponent, seed):
    steps = task.gradients
    schedule = optax.warmup_cosine_decay_schedule(0, 2.0**exponent, int(WARM_UP * steps), steps)
    params = task.model.init(jax.random.key(seed), task.test[0][:1])
    state, batches = METHODS[method](0.0).init(params), task.batches(np.random.default_rng(seed))
    for rate, batch in zip(np.asarray(schedule(jnp.arange(steps))), batches, strict=True):
        params, state = step(task, method, params, state, batch, rate)
    return {"loss": float(loss_fn(params, task.test, task))}


def report(task, method):
    def loss(exponent, seed=0):
        settings = {"study": "streams", "method": method, "exponent": exponent, "seed": seed}
        compute = functools.partial(train, task, method, exponent, seed)
        return stored_run(FOLDER, settings, compute)["loss"] or math.inf

    best, centre = task.first_exponent, None
    while best != centre:
        centre, best = best, min(best, best - 1, best + 1, key=loss)
    losses = [loss(best, seed) for seed in range(SEEDS)]
    found = f"{np.mean(losses):.3f} ± {np.std(losses, ddof=1):.3f}"
    return {"method": method, "rate": f"{2.0**best:.2g}", "held-out loss": found}


def main():
    task = Text()
    print_table([report(task, method) for method in METHODS])


if __name__ == "__main__":
    main()
