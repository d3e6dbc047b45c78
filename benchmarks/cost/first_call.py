"""The first `minimize` on w5a in a new process, which is mostly compiling.

    python -m benchmarks.cost.first_call [FOLDER ...]

Each folder holds another version of the package, to be timed in turn with this one.
"""

import os
import statistics
import subprocess
import sys

from optax_adaspider.experiments.commands import print_table

SCRIPT = """
import sys, time, jax, jax.numpy as jnp, numpy as np, optax_adaspider as oa
from optax_adaspider.experiments.datasets import load_binary
jax.config.update("jax_enable_x64", True)
data = load_binary("w5a")
def loss_fn(w, batch):
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w))) + 5e-4 * jnp.sum(w**2)
method, start = getattr(oa, sys.argv[1]), time.perf_counter()
assert oa.minimize(loss_fn, np.zeros(300), (data.features, data.labels), method=method).converged
print(time.perf_counter() - start)
"""


def seconds(folder, method):
    command, environment = (
        [sys.executable, "-P", "-c", SCRIPT, method],
        {**os.environ, "PYTHONPATH": folder},
    )
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def main():
    cases = [
        ("", "preconditioned_spider"),
        *((each, "auto_spider") for each in ("", *sys.argv[1:])),
    ]
    rounds = [[seconds(*case) for case in cases] for _ in range(3)]
    print_table(
        [
            {"package": folder or "this one", "method": method, "seconds": statistics.median(times)}
            for (folder, method), *times in zip(cases, *rounds, strict=True)
        ]
    )


if __name__ == "__main__":
    main()
