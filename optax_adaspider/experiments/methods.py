"""The methods that the studies compare, by name, and one run of any of them."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import optax

import optax_adaspider as oa
from optax_adaspider._core.trees import Tree
from optax_adaspider.experiments.store import Record
from optax_adaspider.solver.result import Measurement


def _sgd(num_samples: int, batch_size: int, *, learning_rate: float) -> Any:
    return optax.sgd(learning_rate)


def _adagrad(
    num_samples: int, batch_size: int, *, learning_rate: float, epsilon: float = 1e-4
) -> Any:
    # optax adds its eps under the square root, so the usual ε is squared.
    return optax.adagrad(learning_rate, initial_accumulator_value=0.0, eps=epsilon**2)


def _adam(num_samples: int, batch_size: int, *, learning_rate: float) -> Any:
    return optax.adam(learning_rate)


def _prodigy(num_samples: int, batch_size: int) -> Any:
    return optax.contrib.prodigy()


METHODS: dict[str, tuple[str, Callable[..., Any]]] = {
    "adaspider": ("AdaSpider", oa.adaspider),
    "auto_spider": ("auto_spider", oa.auto_spider),
    "preconditioned_spider": ("preconditioned_spider", oa.preconditioned_spider),
    "spider": ("SPIDER", oa.spider),
    "spiderboost": ("SpiderBoost", oa.spiderboost),
    "svrg": ("SVRG", oa.svrg),
    "adasvrg": ("AdaSVRG", oa.adasvrg),
    "katyusha_xw": ("KatyushaXw", oa.katyusha_xw),
    "sgd": ("SGD", _sgd),
    "adagrad": ("AdaGrad", _adagrad),
    "adam": ("Adam", _adam),
    "prodigy": ("Prodigy", _prodigy),
    "gradient_descent": ("Gradient descent", _sgd),
}


def title(method: str) -> str:
    return METHODS[method][0]


def warn_if_worse(runs: Sequence[Record], method: str, dataset: str) -> None:
    """Of the runs that are reported, whether new or stored; never of those that only tune."""
    ends = [math.inf if run["stop_reason"] == "non_finite" else run["loss"][-1] for run in runs]
    worse = [
        (end, run["loss"][0]) for end, run in zip(ends, runs, strict=True) if end > run["loss"][0]
    ]
    if worse:
        end, start = max(worse)
        warnings.warn(
            f"{method} on {dataset} ended worse than it began in {len(worse)} of {len(runs)} runs: "
            f"the loss rose from {start:.4g} to {end:.4g}. If the columns are in their own units, "
            "standardise them or try preconditioned_spider.",
            RuntimeWarning,
            stacklevel=2,
        )


def run_method(
    method: str, keywords: Record, loss_fn: Any, params: Tree, data: Tree, **options: Any
) -> Record:
    """Runs `minimize`, and gives its history and stop reason in a form fit for JSON."""
    # `Partial` lets float keywords be traced, so that a sweep compiles once.
    factory = jax.tree_util.Partial(METHODS[method][1], **keywords)
    with warnings.catch_warnings():
        # In a sweep divergence is an outcome, and is read off the stored run.
        warnings.filterwarnings(
            "ignore", "The loss, gradient or params became|Interrupted|.*worse than"
        )
        result = oa.minimize(loss_fn, params, data, method=factory, **options)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt  # A partial run must not be stored as a finished one.
    history = result.history
    columns = {name: history[name].tolist() for name in Measurement._fields}
    return {**columns, "stop_reason": result.stop_reason}
