"""One stored training run of the paper's network."""

import dataclasses
import math
from pathlib import Path

import jax
import numpy as np

from optax_adaspider._core.progress import progress_bar
from optax_adaspider._core.validation import batches_per_pass
from optax_adaspider.experiments.datasets import Dataset
from optax_adaspider.experiments.methods import run_method, title
from optax_adaspider.experiments.network import EluNetwork, accuracy, make_loss
from optax_adaspider.experiments.store import Record, stored_run
from optax_adaspider.solver.result import MinimizeResult


@dataclasses.dataclass(frozen=True)
class Training:
    """A run ends after `epochs` or `max_passes`. Batches are reshuffled."""

    method: str
    keywords: Record
    batch_size: int
    seed: int
    c_init: float | None
    pixel_scale: float
    loss_scale: float
    epochs: int | None = None
    max_passes: float | None = None
    hidden: tuple[int, ...] = (512, 512)


def train(training: Training, data: tuple[Dataset, Dataset], folder: Path) -> Record:
    """The history of the run, with the test accuracy at each measurement."""

    def compute() -> Record:
        train_set, test_set = (
            jax.device_put((each.features * np.float32(training.pixel_scale), each.labels))
            for each in data
        )
        classes = 1 + max(int(each.labels.max()) for each in data)
        model = EluNetwork((*training.hidden, classes), training.c_init)
        init_key, sampling_key = jax.random.split(jax.random.key(training.seed))
        steps_per_epoch = batches_per_pass(len(data[0].labels), training.batch_size)
        accuracies, epochs = [], []
        bar = progress_bar(
            training.epochs or training.max_passes or math.inf,
            None,
            unit="epochs" if training.epochs else "passes",
            description=f"{data[0].name}, {title(training.method)}, seed {training.seed}",
        )

        def observe(result: MinimizeResult) -> bool:
            accuracies.append(accuracy(model, result.params, test_set))
            epochs.append(result.steps / steps_per_epoch)
            bar.set_postfix(test_accuracy=accuracies[-1], refresh=False)
            bar.update(min(epochs[-1] if training.epochs else result.passes, bar.total) - bar.n)
            return epochs[-1] >= (training.epochs or math.inf)

        with bar:
            history = run_method(
                training.method,
                training.keywords,
                make_loss(model, training.loss_scale),
                model.init(init_key, train_set[0][:1]),
                train_set,
                batch_size=training.batch_size,
                max_passes=training.max_passes or math.inf,
                tol=0,
                key=sampling_key,
                reshuffle=True,
                callback=observe,
                progress=False,
            )
        return {**history, "epochs": epochs, "test_accuracy": accuracies}

    fingerprints = [each.fingerprint for each in data]
    settings = {"study": "network", "data": fingerprints, **dataclasses.asdict(training)}
    return stored_run(folder, settings, compute)
