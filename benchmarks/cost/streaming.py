"""Time per pass and allocated memory of `minimize` on a memory-mapped data set, at two sizes.

    python -m benchmarks.cost.streaming

Each size runs in a process of its own. Allocated memory is the peak of its anonymous pages, read
from Linux's /proc; pages of the mapped file are the system's cache, and are not counted.
"""

import concurrent.futures
import multiprocessing
import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

import optax_adaspider as oa
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.logistic import logistic_loss

ROWS, FEATURES, PASSES = 200_000, 128, 10


def write_data(folder, rows):
    generator = np.random.default_rng(0)
    weights = generator.normal(size=FEATURES)
    features = np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, (rows, FEATURES))
    labels = np.lib.format.open_memmap(folder / "y.npy", "w+", np.float32, (rows,))
    for start in range(0, rows, 10_000):
        block = generator.standard_normal((10_000, FEATURES), np.float32)
        features[start : start + 10_000] = block
        labels[start : start + 10_000] = np.sign(block @ weights)
    features.flush()
    labels.flush()


def allocated_megabytes():
    return int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def measure(folder):
    data = tuple(np.load(folder / name, mmap_mode="r") for name in ("x.npy", "y.npy"))

    def train():
        start = np.zeros(FEATURES, np.float32)
        options = {"args": ("l2", 1e-3), "batch_size": 128, "tol": 0, "progress": False}
        return oa.minimize(logistic_loss, start, data, max_passes=PASSES, **options)

    samples, finished = [], threading.Event()

    def watch():
        while not finished.wait(0.02):
            samples.append(allocated_megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    train()  # Compiles.
    finished.set()
    watcher.join()
    start = time.perf_counter()
    passes = train().passes
    return {
        "rows": len(data[1]),
        "data_MB": data[0].nbytes / 1e6,
        "seconds_per_pass": (time.perf_counter() - start) / passes,
        "peak_allocated_MB": max(samples),
    }


def main():
    rows = []
    for size in (ROWS, 10 * ROWS):
        spawn = multiprocessing.get_context("spawn")
        with (
            tempfile.TemporaryDirectory() as folder,
            concurrent.futures.ProcessPoolExecutor(1, spawn) as pool,
        ):
            write_data(Path(folder), size)
            rows.append(pool.submit(measure, Path(folder)).result())
    print_table(rows)
    print(*(f"{name} x {rows[1][name] / value:.2f}" for name, value in rows[0].items()), sep=", ")


if __name__ == "__main__":
    main()
