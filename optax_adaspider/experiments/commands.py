"""What each subcommand does with its options."""

from argparse import Namespace
from collections.abc import Sequence

from optax_adaspider.experiments.datasets import (
    Dataset,
    check_distinct_names,
    load_binary,
    load_images,
)
from optax_adaspider.experiments.defaults import IMAGE_SETS
from optax_adaspider.experiments.demo import run_demo
from optax_adaspider.experiments.logistic import Protocol
from optax_adaspider.experiments.logistic_study import run_logistic_study
from optax_adaspider.experiments.network_study import run_network_study
from optax_adaspider.experiments.store import Record
from optax_adaspider.experiments.theorem import run_theorem_check


def print_table(rows: Sequence[Record]) -> None:
    cells = [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    lines = [list(rows[0]), *cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def demo(options: Namespace) -> None:
    run_demo(options.out, max_passes=options.passes, seed=options.seed)


def logistic(options: Namespace) -> None:
    def load(source: str) -> Dataset:
        dataset = load_binary(
            source,
            label_column=options.label_column,
            drop_columns=options.drop_columns or (),
            data_dir=options.data_dir,
            mirror=options.mirror,
        )
        rows, columns = dataset.features.shape
        positive = int((dataset.labels > 0).sum())
        print(f"{dataset.name}: {rows} rows, {columns} features, {positive} positive labels")
        print(f"{dataset.name}: {dataset.choices}")
        return dataset

    rows = run_logistic_study(
        [load(source) for source in options.data],
        options.out,
        protocol=Protocol(options.penalty, options.strength, options.batch_size, options.passes),
        methods=options.methods,
        seeds=options.seeds,
        tune_on=load(options.tune_on) if options.tune_on else None,
    )
    print_table(rows)
    print(f"results: {options.out}")


def network(options: Namespace) -> None:
    # All are loaded first, so that a bad file does not surface hours later.
    loaded = [
        load_images(s, data_dir=options.data_dir, mirror=options.mirror) for s in options.data
    ]
    check_distinct_names([train for train, _ in loaded])
    for data in loaded:
        name = data[0].name
        rows = run_network_study(
            data,
            options.out,
            settings_of=options.settings_of or (name if name in IMAGE_SETS else "mnist"),
            methods=options.methods,
            epochs=options.epochs,
            adaspider_epochs=options.adaspider_epochs,
            seeds=options.seeds,
            hidden=options.hidden,
            c_init=options.c_init,
            max_drift=options.max_drift,
        )
        print_table(rows)
    print(f"results: {options.out}")


def theorem(options: Namespace) -> None:
    rows = run_theorem_check(
        options.out,
        sizes=options.sizes,
        epsilons=options.epsilons,
        seeds=options.seeds,
        max_calls=options.max_calls,
    )
    print_table(rows)
    print(f"results: {options.out}")
