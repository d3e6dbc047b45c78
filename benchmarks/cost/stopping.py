"""What the stopping test adds to a compiled fit of flights. Run it alone.

    python -m benchmarks.cost.stopping

`fit` is timed against `minimize` with `tol=0`, which takes the same steps and tests nothing.
"""

import jax
import numpy as np

import optax_adaspider as oa
from benchmarks.linear.peers import loss_fn
from benchmarks.linear.raw_tables import flights
from benchmarks.timing import timed

ROUNDS = 9


def main():
    jax.config.update("jax_enable_x64", True)
    table = flights()
    problem, args = (loss_fn, table.start, (table.features, table.targets)), table.args[:2]
    result = oa.fit(*problem, args=args)
    print(result.message)
    untested = {"method": oa.preconditioned_spider, "tol": 0, "max_passes": result.passes + 1e-6}
    assert oa.minimize(*problem, args=args, **untested).steps == result.steps
    calls = (
        lambda: oa.fit(*problem, args=args).params,
        lambda: oa.minimize(*problem, args=args, **untested).params,
    )
    seconds = np.array([[timed(call)[0] for call in calls] for _ in range(ROUNDS)])
    low, ratio, high = np.percentile(seconds[:, 0] / seconds[:, 1], [25, 50, 75])
    print(f"fit takes {np.median(seconds[:, 0]):.2f} s, {ratio:.3f} times the untested run")
    print(f"(quartiles {low:.3f} to {high:.3f})")


if __name__ == "__main__":
    main()
