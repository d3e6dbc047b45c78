"""A loss in float64, and whether it has such a form."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core.compile import trace
from optax_adaspider._core.programs import follow, operation_names, programs_called_by
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced, is_under_jit
from optax_adaspider.gradients.objective import LossFn, Objective
from optax_adaspider.gradients.terms import Terms


def has_float64() -> bool:
    """A TPU emulates only part of it."""
    return jax.default_backend() != "tpu"


def _wide_dtype(leaf: Any) -> Any:
    """None for a leaf that holds no floats."""
    if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)):
        return None
    return np.dtype(complex if jnp.issubdtype(leaf.dtype, jnp.complexfloating) else float)


def to_dtype(leaf: Any, dtype: Any) -> Any:
    """Casts a leaf of floats, and leaves any other as it is."""
    if _wide_dtype(leaf) is None or leaf.dtype == dtype:
        return leaf
    if (
        isinstance(leaf, jax.Array)
        and not is_traced(leaf)
        and not is_under_jit()
        and len(leaf.devices()) == 1
    ):
        return jax.device_put(np.asarray(leaf, dtype))  # This compiles nothing.
    return leaf.astype(dtype)


def to_float64(tree: Tree) -> Tree:
    """It must be called with 64-bit types enabled."""
    return jax.tree.map(lambda leaf: to_dtype(leaf, _wide_dtype(leaf)), tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InFloat64:
    """A loss that widens its batch and its other arguments."""

    loss_fn: LossFn

    def __call__(self, params: Tree, *others: Any) -> Any:
        return self.loss_fn(params, *to_float64(others))


def in_float64(objective: Objective) -> Objective:
    loss_fn: LossFn = InFloat64(objective.loss_fn)
    if isinstance(terms := objective.loss_fn, Terms):
        loss_fn = Terms({name: InFloat64(x) for name, x in terms.losses.items()}, terms.has_aux)
    return dataclasses.replace(objective, loss_fn=loss_fn)


def _narrowest_in(program: Any, sources: int) -> np.dtype:
    """Among the floats that depend on the program's first so many inputs."""
    found: list[np.dtype] = [np.dtype(float)]

    def rule(equation: Any, inputs: list[bool]) -> list[bool]:
        for inner in programs_called_by(equation) if any(inputs) else ():
            labels = inputs if equation.primitive.name == "jit" else [True] * len(inner.invars)
            follow(inner, labels, False, rule)
        is_float = [_wide_dtype(each.aval) is not None for each in equation.outvars]
        results = [any(inputs) and each for each in is_float]
        found.extend(
            jnp.finfo(x.aval.dtype).dtype
            for x, own in zip(equation.outvars, results, strict=True)
            if own
        )
        return results

    follow(program, [index < sources for index in range(len(program.invars))], False, rule)
    return coarsest(found)


def _loss(params: Tree, objective: Objective, batch: Tree) -> jax.Array:
    return objective.value(params, batch)[0]


def narrowest_dtype(objective: Objective, params: Tree, batch: Tree) -> np.dtype:
    """The coarsest dtype that the loss computes in, if it is given float64.

    It is that of the params if float64 fails, or would change the loss: random numbers differ
    between dtypes, and a callback runs outside our choice of them.
    """
    own = coarsest_dtype(params)
    if not has_float64():
        return own
    try:
        with enable_x64(True):
            wide = jax.eval_shape(to_float64, params)
            program = trace(_loss, wide, in_float64(objective), batch).jaxpr
            names = operation_names(program)
            if any(name.startswith("custom_vjp") for name in names):  # Its rule is traced later.
                trace(jax.grad(_loss), wide, in_float64(objective), batch)
    except Exception:  # Such as a loop whose carry is float32. A real fault shows in the run.
        return own
    found = _narrowest_in(program, len(jax.tree.leaves(params)))
    return (
        coarsest([found, own])
        if any("random_bits" in x or "callback" in x for x in names)
        else found
    )


def coarsest(dtypes: list[np.dtype]) -> np.dtype:
    return max(dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps))


def coarsest_dtype(params: Tree) -> np.dtype:
    return coarsest([jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(params)])
