"""Memory over many fits, each with a new lambda that closes over its own 10 MB array.

python -m benchmarks.cost.many_fits
"""

import jax.numpy as jnp
import numpy as np
import psutil

import optax_adaspider as oa

FITS, PRIOR_BYTES = 500, 10**7


def fit(seed):
    prior = np.random.default_rng(seed).random((PRIOR_BYTES // 8, 2), np.float32)
    return oa.minimize(
        lambda x, batch: jnp.mean((x[0] - batch) ** 2) + jnp.mean((x - prior) ** 2),
        jnp.zeros(2),
        np.linspace(0, 1, 8, dtype=np.float32),
        batch_size=4,
        max_passes=4,
    )


def main():
    process = psutil.Process()
    for count in range(1, FITS + 1):
        fit(count)
        if count == 10 or count % 100 == 0:
            megabytes, maps = process.memory_info().rss / 1e6, len(process.memory_maps(False))
            print(f"after {count} fits: {megabytes:.0f} MB resident, {maps} memory maps")


if __name__ == "__main__":
    main()
