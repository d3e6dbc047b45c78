"""Builds the method for a problem's sizes, in the same way for `minimize` and `solve`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.from_state import check_not_flattened
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.gradients.state_lookup import find_anchor
from optax_adaspider.penalties import Penalty
from optax_adaspider.solver.method import Kind, Method, as_method

_BATCHES_PER_PASS, _LARGEST_BATCH = 128, 128
# For the eigenbasis: the batches per pass, and the fewest rows in one. A network relies on
# momentum, which helps only when a batch's noise is small. Other models gain more from many pairs.
_FOR_NETWORKS, _FOR_OTHERS = (16, 64), (64, 16)
# A step on fewer rows costs hardly less. Up to this many rows, the data is taken whole.
_CHEAP_BATCH = 256
# The rule's work on one param takes about as long as two gradients take on this many values.
_VALUES_PER_PARAM = 2


class Workload(NamedTuple):
    """What the choice of batches depends on.

    Attributes:
        num_samples: the rows that the data has.
        sparse_rows: so many hold as many numbers as the params do. It is zero for dense data.
        profile: gives the loss's `Profile`.
        newton_chunk_size: gives the rows that Newton's method should sum at once.
    """

    num_samples: int
    sparse_rows: int
    profile: Callable[[], Profile]
    newton_chunk_size: Callable[[], int]


def _default_steps(kind: Kind, params: Tree, work: Workload) -> tuple[int, bool]:
    """The batch size, and whether to take full-batch steps too.

    Small batches need the fewest passes, as long as a step's time goes to its rows.
    """
    rows = work.num_samples
    if kind is Kind.NEWTON:
        return rows, False
    if kind is not Kind.EIGENBASIS:
        most = max(_LARGEST_BATCH, work.sparse_rows)
        return min(-(-rows // _BATCHES_PER_PASS), most), False
    has_hidden_layers, is_random, work_per_row = work.profile()
    batches, least = _FOR_NETWORKS if has_hidden_layers else _FOR_OTHERS
    most = max(_CHEAP_BATCH, int(_VALUES_PER_PARAM * real_size(params) / work_per_row))
    size = rows if rows <= _CHEAP_BATCH else int(np.clip(rows // batches, least, most))
    # L-BFGS needs a Hessian that stays as it is, and a network's keeps changing.
    return size, not (has_hidden_layers or is_random)


def _check_state(state: Any, params: Tree) -> None:
    if trees.nodes_of(optax.LookaheadState, state):
        raise ValueError(
            "The loop keeps one set of params, and optax.lookahead needs two. Write your own loop, "
            "and give value_and_grad_from_state the fast params."
        )
    if (location := find_anchor(state)) is not None:
        check_not_flattened(location, params)


def prepare(
    given: Any,
    params: Tree,
    penalty: Penalty | None,
    work: Workload,
    batch_size: int | None,
    least_default: int = 1,
) -> Method:
    """The caller's method, checked, with its sizes and its penalty."""
    rows = work.num_samples
    guess = batch_size or _default_steps(Kind.OTHER, params, work)[0]
    kind = as_method(given, (rows, int(guess))).kind_for(params)
    default, has_full_batch = _default_steps(kind, params, work)
    size = int(batch_size or max(default, min(least_default, rows)))
    method = as_method(given, (rows, size)).with_full_batch(has_full_batch)
    method = method.with_penalty(penalty, params)
    if not method.is_named:
        state = jax.eval_shape(lambda x: method.build().init(x), params)
        _check_state(state, params)
        kind = Kind.of(state)
    if kind is not Kind.NEWTON:
        return method
    if size < rows:
        raise ValueError(
            f"newton needs all {rows} rows at every step, but a batch has {size}. "
            "Leave batch_size unset and give arrays, not a loader; or use preconditioned_spider."
        )
    chunk_size = work.newton_chunk_size()
    return dataclasses.replace(method, chunk_size=chunk_size if chunk_size < rows else None)
