"""One of two processes that each hold half the data: `-m support.two_hosts PORT RANK FOLDER`."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def main(port, rank, folder):
    jax.config.update("jax_enable_x64", True)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, initialization_timeout=120, coordinator_bind_address=address
    )

    # Imported late, because JAX must not start a backend before the processes have joined.
    import optax_adaspider as oa
    from support.loops import make_step, stepwise
    from support.methods import METHODS
    from support.problem import BATCH, DATA, START, loss_fn, to_params, to_vector

    mesh = jax.make_mesh((2,), ("data",), axis_types=(AxisType.Auto,))
    by_rows = NamedSharding(mesh, PartitionSpec("data"))

    def own_half(tree):
        return jax.tree.map(
            lambda leaf: jax.make_array_from_process_local_data(by_rows, np.split(leaf, 2)[rank]),
            tree,
        )

    data, results = own_half(DATA), {}
    params = jax.device_put(to_params(START), NamedSharding(mesh, PartitionSpec()))
    for name, method in METHODS.items():
        tx = method.build()
        step = jax.jit(make_step(tx))
        results[name], _, _ = stepwise(step, params, tx.init(params), data, place=own_half)
    result = oa.minimize(loss_fn, params, data, batch_size=BATCH, max_passes=9, chunk_size=40)
    np.savez(f"{folder}/{rank}.npz", minimize=to_vector(result.params), **results)
    for size in (4, 1100):
        groups = np.arange(4 * size) % size
        targets = np.random.default_rng(0).normal(size=len(groups))
        start = jax.device_put(np.zeros(size), NamedSharding(mesh, PartitionSpec()))
        fitted = oa.fit(
            lambda means, batch: ((means[batch[0]] - batch[1]) ** 2).mean(),
            start,
            own_half((groups, targets)),
        )
        errors = np.asarray(fitted.params) - np.bincount(groups, targets) / 4
        assert fitted.converged and fitted.distance <= 0.1, fitted.message
        assert 2 * np.linalg.norm(errors) < 0.3  # A mean of four has a standard error of 1/2.
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
