"""`auto_spider` beside Adam, SGD and Prodigy on the paper's network, with everyday settings.

    python -m benchmarks.networks.paper_network

Pixels are in [0, 1], the loss is plain cross-entropy and the initialiser is Flax's default.
Adam and SGD take the rate with the lowest training loss after a short trial.
"""

import argparse
from pathlib import Path

import numpy as np

from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.datasets import load_images
from optax_adaspider.experiments.defaults import IMAGE_SETS
from optax_adaspider.experiments.logistic_study import describe
from optax_adaspider.experiments.network_training import Training, train
from optax_adaspider.experiments.store import write_table

BATCH_SIZE, TRIAL_PASSES = 128, 4
CANDIDATES = {
    "auto_spider": [{}],
    "adam": [{"learning_rate": rate} for rate in (3e-4, 1e-3, 3e-3)],
    "sgd": [{"learning_rate": rate} for rate in (0.03, 0.1, 0.3, 1.0)],
    "prodigy": [{}],
}


def compare(data, method, options):
    def run(keywords, passes, seed=0):
        training = Training(method, keywords, BATCH_SIZE, seed, None, 1 / 255, 1.0, None, passes)
        return train(training, data, options.out)

    keywords, *others = CANDIDATES[method]
    if others:
        keywords = min(CANDIDATES[method], key=lambda each: run(each, TRIAL_PASSES)["loss"][-1])
    for seed in range(options.seeds):
        result = run(keywords, options.passes, seed)
        accuracy = np.array(result["test_accuracy"])
        yield {
            "dataset": data[0].name,
            "method": method,
            "setting": describe(keywords),
            "seed": seed,
            "accuracy": accuracy[-1],
            "best_accuracy": accuracy.max(),
            "largest_fall": (np.maximum.accumulate(accuracy) - accuracy).max(),
            "loss": result["loss"][-1],
            "gradient_norm": result["gradient_norm"][-1],
            "stop": result["stop_reason"],
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=IMAGE_SETS)
    parser.add_argument("--methods", nargs="+", default=list(CANDIDATES), choices=CANDIDATES)
    parser.add_argument("--passes", type=int, default=60)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/networks"))
    options = parser.parse_args()
    rows = []
    for data in map(load_images, options.data):
        for method in options.methods:
            rows += compare(data, method, options)
    print_table(rows)
    write_table(options.out / "summary.csv", rows)


if __name__ == "__main__":
    main()
