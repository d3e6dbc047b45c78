"""The methods that the studies compare, by name, and one run of any of them."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import optax

import optax_adaspider as oa
from optax_adaspider._trees import Tree
from optax_adaspider.experiments.store import Record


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


def run_method(
    method: str, keywords: Record, loss_fn: Any, params: Tree, data: Tree, **options: Any
) -> Record:
    """Runs `minimize`, and gives its history and stop reason in a form fit for JSON."""
    # `Partial` lets float keywords be traced, so that a sweep compiles once.
    factory = jax.tree_util.Partial(METHODS[method][1], **keywords)
    with warnings.catch_warnings():
        # In a sweep divergence is an outcome, and is stored as the stop reason.
        warnings.filterwarnings("ignore", "The loss, gradient or params became|Interrupted")
        result = oa.minimize(loss_fn, params, data, method=factory, **options)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt  # A partial run must not be stored as a finished one.
    columns = {name: column.tolist() for name, column in vars(result.history).items()}
    return {**columns, "stop_reason": result.stop_reason}
