"""The `optax-adaspider` command. Without the extras, it gives its help and names them."""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from optax_adaspider.experiments import defaults
from optax_adaspider.experiments.defaults import LOGISTIC_METHODS, NETWORK_METHODS


def _positive(kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        value = kind(text)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive, got {text}")
        return value

    parse.__name__ = kind.__name__  # argparse names the type in its message.
    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="optax-adaspider",
        description="Runs the AdaSpider paper's experiments, on its data or on yours.",
        epilog="Each finished run is saved, so the same command resumes an interrupted study.",
    )
    subparsers = parser.add_subparsers(required=True, metavar="command")
    count, number = _positive(int), _positive(float)

    def command(name: str, summary: str) -> Callable[..., None]:
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(command=name)

        def option(flag: str, summary: str, default: Any = None, **settings: Any) -> None:
            shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
            summary += "" if default is None else f" (default: {shown})"
            subparser.add_argument(flag, help=summary, default=default, **settings)

        option("--out", "the results folder", Path("results") / name, type=Path)
        if name in ("logistic", "network"):
            where = f"the cache of named sets, else ${defaults.FOLDER_VARIABLE}, else the user's"
            option("--data-dir", where, type=Path)
            option("--mirror", "download from this URL, which is laid out like the cache")
            option("--seeds", "runs per method", 5, type=count)
        return option

    option = command("demo", "Race the methods on a raw table and a Flax network.")
    option("--passes", "the budget", 100.0, type=number)
    option("--seed", "seeds the weights and the sampling", 0, type=int)

    option = command("logistic", "Compare the methods on logistic regression (section 5.1).")
    option("data", "LIBSVM or CSV files, or names", defaults.PAPER_SETS, nargs="*")
    choices = (*LOGISTIC_METHODS, "preconditioned_spider")
    option("--methods", "which to run", LOGISTIC_METHODS, nargs="+", choices=choices)
    option("--tune-on", "the file or name on which rivals are tuned, else the first")
    option("--label-column", "a CSV column's name, or its number from 1")
    option("--drop-columns", "CSV columns to leave out, by name or number", nargs="+")
    option("--penalty", "the regulariser", "nonconvex", choices=("nonconvex", "l2"))
    option("--strength", "the regulariser's weight", 0.1, type=number)
    option("--batch-size", "samples per step", 1, type=count)
    option("--passes", "the budget of each run", 30.0, type=number)

    option = command("network", "Compare the methods on the ELU network (section 5.2).")
    option("data", "folders of IDX files, or names", defaults.IMAGE_SETS, nargs="*")
    option("--methods", "which to run", NETWORK_METHODS, nargs="+", choices=NETWORK_METHODS)
    option("--epochs", "the length of each run", 100, type=count)
    option("--adaspider-epochs", "run AdaSpider on to this epoch", type=count)
    settings_help = "the table's column to use, else the one with the data's name, else mnist"
    option("--settings-of", settings_help, choices=defaults.IMAGE_SETS)
    option("--hidden", "the hidden layers' widths", (512, 512), nargs="+", type=count)
    option("--c-init", "the initialiser's scale, else the table's", type=number)
    option("--max-drift", "let AdaSpider refresh early, which the paper does not", type=number)

    option = command("theorem", "Count oracle calls on a synthetic sum, beside the bound.")
    option("--sizes", "the values of n", defaults.THEOREM_SIZES, nargs="+", type=count)
    option(
        "--epsilons",
        "the gradient norms to reach",
        defaults.THEOREM_EPSILONS,
        nargs="+",
        type=number,
    )
    option("--seeds", "runs per method", 3, type=count)
    option("--max-calls", "the budget of each run", 2e7, type=number)
    return parser


def _show_warning(message: Any, *details: Any, **more_details: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        from optax_adaspider.experiments import commands
    except ModuleNotFoundError as error:
        print(
            f"error: this command needs {error.name}. Install the package with its extra: "
            'pip install ".[experiments]" in a clone, or "<wheel file>[experiments]".',
            file=sys.stderr,
        )
        return 1
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("error: out of memory. Keep fewer rows or columns.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"Interrupted. Finished runs are in {options.out}; rerun to resume.", file=sys.stderr)
        return 130
    return 0
