"""MARS against AdamW and Muon at equal gradient counts, where no batch is seen twice.

    python -m benchmarks.networks.without_refresh [text] [images] [--methods AdamW MARS]

Every method has a warm-up, a cosine schedule and the same weight decay. Its rate is searched on
seed 0, by factors of 2, until both neighbours are worse. Exact MARS takes two gradients a step, and
so half the steps. Runs are stored as they finish.
"""

import argparse
import functools
import math
import statistics
import sysconfig
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_adaspider as oa
from benchmarks.networks.problems import perceptron
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.datasets import load_images
from optax_adaspider.experiments.store import stored_run

FOLDER, SEEDS, WEIGHT_DECAY, WARM_UP = Path("results/without_refresh"), 3, 0.01, 0.05
CONTEXT, WIDTH = 32, 48


def muon(rate):
    return optax.contrib.muon(rate, weight_decay=WEIGHT_DECAY)


METHODS = {
    "AdamW": lambda rate: optax.adamw(rate, b2=0.99, weight_decay=WEIGHT_DECAY),
    "AdamW, b1=0.95": lambda rate: optax.adamw(rate, 0.95, 0.99, weight_decay=WEIGHT_DECAY),
    "MARS": lambda rate: oa.mars(rate, weight_decay=WEIGHT_DECAY),
    "MARS, b1=0.9": lambda rate: oa.mars(rate, b1=0.9, weight_decay=WEIGHT_DECAY),
    "clipped MARS": lambda rate: oa.mars(rate, weight_decay=WEIGHT_DECAY, max_norm=1.0),
    "clipped MARS, b1=0.9": lambda rate: oa.mars(
        rate, 0.9, weight_decay=WEIGHT_DECAY, max_norm=1.0
    ),
    "exact MARS": lambda rate: oa.mars(rate, weight_decay=WEIGHT_DECAY, exact=True),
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


class Images:
    """Fashion-MNIST, shifted by up to two pixels and mirrored at random."""

    model, gradients, batch_size, first_exponent = perceptron(nn.relu, (128, 64, 10)), 2500, 128, -8

    def __init__(self):
        train, test = load_images("fashion-mnist")
        self.test, self._labels = (test.features / np.float32(255), test.labels), train.labels
        padded = np.pad(train.features.reshape(-1, 28, 28), ((0, 0), (2, 2), (2, 2)))
        self._crops = np.lib.stride_tricks.sliding_window_view(padded, (28, 28), (1, 2))

    def batches(self, generator):
        while True:
            rows, *shifts = (
                generator.integers(n, size=self.batch_size) for n in self._crops.shape[:3]
            )
            images = self._crops[rows, *shifts]
            is_mirrored = generator.random((self.batch_size, 1, 1)) < 0.5
            images = np.where(is_mirrored, images[:, :, ::-1], images)
            yield images.reshape(len(rows), -1) / np.float32(255), self._labels[rows]


def loss_fn(params, batch, task):
    logits = task.model.apply(params, batch[0])
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()
    return loss, 100 * jnp.mean(logits.argmax(-1) == batch[1])


_evaluate = jax.jit(loss_fn, static_argnums=2)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=(2, 3))
def step(task, method, params, state, batch, rate):
    loss = functools.partial(loss_fn, task=task)
    if method == "exact MARS":
        _, grads = oa.value_and_grad_from_state(loss, has_aux=True)(params, batch, state=state)
    else:
        grads, _ = jax.grad(loss, has_aux=True)(params, batch)
    updates, state = METHODS[method](rate).update(grads, state, params)
    return optax.apply_updates(params, updates), state


def train(task, method, exponent, seed, share):
    steps = int(share * task.gradients) // (2 if method == "exact MARS" else 1)
    schedule = optax.warmup_cosine_decay_schedule(0, 2.0**exponent, int(WARM_UP * steps), steps)
    params = task.model.init(jax.random.key(seed), task.test[0][:1])
    state, batches = METHODS[method](0.0).init(params), task.batches(np.random.default_rng(seed))
    for rate, batch in zip(np.asarray(schedule(jnp.arange(steps))), batches, strict=False):
        params, state = step(task, method, params, state, batch, rate)
    loss, accuracy = map(float, _evaluate(params, task.test, task))
    return {"loss": loss, "accuracy": accuracy}


def report(task, method):
    def run(exponent, seed=0, share=1.0):
        settings = {"task": type(task).__name__, "exponent": exponent, "seed": seed, "share": share}
        compute = functools.partial(train, task, method, exponent, seed, share)
        return stored_run(FOLDER, {"study": "streams", "method": method, **settings}, compute)

    def shown(field, digits, share=1.0):
        values = [run(best, seed, share)[field] or math.nan for seed in range(SEEDS)]
        return f"{statistics.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"

    best, centre = task.first_exponent, None
    while best != centre:
        centre = best
        best = min(best, best - 1, best + 1, key=lambda each: run(each)["loss"] or math.inf)
    row = {"method": method, "rate": f"{2.0**best:.2g}", "held-out loss": shown("loss", 3)}
    if isinstance(task, Text):
        return row | {
            "with 0.8 of the gradients": shown("loss", 3, 0.8) if "MARS" in method else ""
        }
    return row | {"accuracy": shown("accuracy", 2)}


def main():
    tasks = {"text": Text, "images": Images}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(tasks))
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    options = parser.parse_args()
    for name in options.tasks:
        task = tasks[name]()
        print_table([report(task, method) for method in options.methods])


if __name__ == "__main__":
    main()
