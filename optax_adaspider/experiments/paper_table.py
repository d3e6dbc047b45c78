"""The settings and results of the paper's network table (Table 2)."""

from typing import NamedTuple

from optax_adaspider.experiments.network_training import Training
from optax_adaspider.experiments.store import Record


class Column(NamedTuple):
    """One data set's half of the table. `accuracies` are in the order of `NETWORK_METHODS`."""

    batch_size: int
    c_init: float
    katyusha_rate: float
    spider_smoothness: float
    spiderboost_smoothness: float
    accuracies: tuple[float, ...]


TABLE = {
    "mnist": Column(
        32, 0.03, 0.005, 100.0, 200.0, (97.86, 98.11, 97.93, 98.03, 97.53, 97.01, 97.49)
    ),
    "fashion-mnist": Column(
        128, 0.01, 0.01, 50.0, 120.0, (86.19, 85.83, 86.27, 86.82, 82.22, 84.42, 84.09)
    ),
}


def paper_training(column: Column, method: str, samples: int, epochs: int, seed: int) -> Training:
    """The table's run, on pixels from 0 to 255 and with cross-entropy divided by 10."""
    keywords: dict[str, Record] = {
        "adagrad": {"learning_rate": 0.01, "epsilon": 1e-4},
        "sgd": {"learning_rate": 0.01},
        "katyusha_xw": {"learning_rate": column.katyusha_rate},
        "adasvrg": {"learning_rate": 0.1},
        "spider": {"epsilon": 0.01, "smoothness": column.spider_smoothness},
        "spiderboost": {"learning_rate": 1 / (2 * column.spiderboost_smoothness)},
        "adaspider": {"effective_samples": samples},
    }
    return Training(
        method,
        keywords[method],
        column.batch_size,
        seed,
        column.c_init,
        pixel_scale=1.0,
        loss_scale=0.1,
        epochs=epochs,
    )
