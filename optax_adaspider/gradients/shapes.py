"""Finds mistakes in how a loss treats its batch, by tracing it on stand-ins."""

import warnings
from collections.abc import Callable
from typing import Any

import jax

from optax_adaspider._core.compile import trace
from optax_adaspider._core.programs import equations
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import is_indivisible, is_ragged, map_rows
from optax_adaspider.data.sparse import is_sparse

# This is a prime, so that the row axis can be recognised in any shape.
ROWS = 10007


class BroadcastWarning(UserWarning):
    """The loss pairs every row with every other. Filter this class if that is meant."""


def traced_on(rows: int, objective: Any, params: Tree, batch: Tree) -> Any:
    shapes = map_rows(lambda x: jax.ShapeDtypeStruct((rows, *x.shape[1:]), x.dtype), batch)
    return trace(lambda own, x, rows: own.value(x, rows)[0], objective, params, shapes)


def _broadcast_shapes(program: Any) -> list[tuple[int, ...]] | None:
    """The operands of the first operation that spreads rows against rows."""
    for equation in equations(program):
        inputs = [getattr(v.aval, "shape", ()) for v in equation.invars]
        output = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
        is_spread = all(shape.count(ROWS) == 1 and len(shape) == len(output) for shape in inputs)
        if (
            output.count(ROWS) == len(inputs) == 2
            and is_spread
            and equation.primitive.name != "dot_general"
        ):
            return inputs
    return None


def warn_of_broadcast(objective: Any, params: Tree, batch: Tree) -> None:
    if is_ragged(batch) or is_indivisible(batch):
        return
    try:
        with jax.numpy_rank_promotion("allow"):
            shapes = _broadcast_shapes(traced_on(ROWS, objective, params, batch).jaxpr)
    except Exception:  # The loss may refuse so odd a batch.
        return
    if shapes is not None:
        left, right = (str(shape).replace(str(ROWS), "b") for shape in shapes)
        warnings.warn(
            f"loss_fn broadcasts shapes {left} and {right}, and so pairs every row with every "
            "other. A target of shape (n, 1) beside a prediction of shape (b,), or the reverse, "
            "does that: drop the axis with [:, 0]. If the loss is pairwise on purpose, call "
            "warnings.simplefilter('ignore', optax_adaspider.BroadcastWarning).",
            BroadcastWarning,
            stacklevel=3,
        )


def blame_sparse_rows(error: Exception, evaluate: Callable[[Tree], Any], batch: Tree) -> None:
    """Raises if the loss, which has just failed, would have taken the same rows dense."""
    if not any(map(is_sparse, jax.tree.leaves(batch, is_sparse))):
        return

    def dense(node: Any) -> Any:
        return jax.ShapeDtypeStruct(node.shape, node.dtype) if is_sparse(node) else node

    try:
        jax.eval_shape(evaluate, jax.tree.map(dense, batch, is_leaf=is_sparse))
    except Exception:
        return
    raise TypeError(
        "loss_fn fails on sparse rows, which reach it as a BCOO, though it takes dense ones. Use "
        "them only as batch @ w or r @ batch, or call .todense() on the batch first, as a Flax "
        f"layer needs. It raised {type(error).__name__}: {error}"
    ) from error


def blame_example_loss(error: Exception, evaluate: Callable[[Tree], Any], batch: Tree) -> None:
    """Raises if the loss, which has just failed on a batch, would have taken one example."""
    try:
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
        jax.eval_shape(evaluate, example)
    except Exception:
        return
    raise (ValueError if isinstance(error, ValueError) else TypeError)(
        "loss_fn fails on a batch, though it takes a single example. It must return the mean loss "
        "of a batch whose leaves have a leading axis of rows, even if that axis has length 1. Wrap "
        "the loss of one example, as you would give it to vmap(grad), in "
        f"optax_adaspider.batch_loss(loss_fn). It raised {type(error).__name__}: {error}"
    ) from error
