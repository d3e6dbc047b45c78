"""The noisy diamonds network, stopped on validation data: `fit` against tuned Adam.

    python -m benchmarks.networks.early_stopping

A fifth of the training rows are held out. Adam's rate and schedule are chosen on them.
"""

import itertools
import statistics

import optax

import optax_adaspider as oa
from benchmarks.networks.rivals import BATCH_SIZE
from benchmarks.networks.surrogates import diamonds
from optax_adaspider.experiments.commands import print_table

PASSES, SEEDS = 200, 5


def main():
    problem = diamonds()
    cut = len(problem.train[0]) * 4 // 5
    train, held_out = tuple(x[:cut] for x in problem.train), tuple(x[cut:] for x in problem.train)

    def runs(function, seeds=SEEDS, **options):
        starts = ((seed, problem.start(seed)) for seed in range(seeds))
        return [function(problem.loss, x, train, key=seed, **options) for seed, x in starts]

    adam = {"batch_size": BATCH_SIZE, "max_passes": PASSES, "validation": held_out}
    rates = [10 ** (exponent / 2) for exponent in range(-7, -2)]
    decayed = (optax.cosine_decay_schedule(rate, PASSES * cut // BATCH_SIZE) for rate in rates)
    best = min(
        map(optax.adam, itertools.chain(rates, decayed)),
        key=lambda tx: runs(oa.minimize, 1, method=tx, **adam)[0].validation_loss,
    )
    results = {
        "fit": runs(oa.fit),
        "fit, validation": runs(oa.fit, validation=held_out),
        "Adam, validation": runs(oa.minimize, method=best, **adam),
    }
    errors = {
        name: [float(problem.test_error(r.params)) for r in own] for name, own in results.items()
    }
    print_table(
        [
            {
                "call": name,
                "median test error": f"{statistics.median(own):.4f}",
                "range": f"{min(own):.4f} to {max(own):.4f}",
                "median passes": f"{statistics.median(r.passes for r in results[name]):.0f}",
            }
            for name, own in errors.items()
        ]
    )


if __name__ == "__main__":
    main()
