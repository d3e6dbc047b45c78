"""Takes the padding out of sparse rows, where the loss cannot tell the difference."""

import jax

from optax_adaspider._core.programs import readers_of
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import is_ragged
from optax_adaspider.data.sparse import (
    PaddedRows,
    RaggedRows,
    as_loss_takes_it,
    is_sparse,
    without_padding,
)
from optax_adaspider.gradients.objective import Objective


def unpadded(objective: Objective, params: Tree, data: Tree) -> Tree | None:
    """`data` with ragged rows in place of padded ones; None if that gains nothing or is not safe.

    The loss then gets a BCOO that is not batched by rows, so it must do nothing but multiply by it.
    """
    nodes, structure = jax.tree.flatten(data, is_sparse)
    nodes = [without_padding(x) if isinstance(x, PaddedRows) else x for x in nodes]
    if not is_ragged(nodes):
        return None
    shapes = jax.eval_shape(as_loss_takes_it, nodes)

    def loss_and_weight(nodes: list[Tree], params: Tree) -> tuple[jax.Array, jax.Array]:
        batch = jax.tree.unflatten(structure, nodes)
        return objective.value(params, batch)[0], objective.weight_per_row(batch)

    try:
        program = jax.make_jaxpr(loss_and_weight)(shapes, params).jaxpr
    except Exception:  # Such as a `vmap` over the rows. The padded rows are known to work.
        return None
    pairs = zip(nodes, shapes, strict=True)
    is_changed = [isinstance(x, RaggedRows) for x, shape in pairs for _ in jax.tree.leaves(shape)]
    is_changed += [False] * (len(program.invars) - len(is_changed))
    is_safe = readers_of(program, is_changed) <= {"bcoo_dot_general"}
    return jax.tree.unflatten(structure, nodes) if is_safe else None
