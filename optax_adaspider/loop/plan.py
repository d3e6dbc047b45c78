"""The default batch size, and whether a run takes full-batch steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.loop.method import Kind, as_method

_BATCHES_PER_PASS, _LARGEST_BATCH = 128, 128
# For the eigenbasis: the batches per pass, and the fewest rows in one. A network relies on
# momentum, which helps only when a batch's noise is small. Other models gain more from many pairs.
_FOR_NETWORKS, _FOR_OTHERS = (16, 64), (64, 16)
# A step on fewer rows costs hardly less. Up to this many rows, the data is taken whole.
_CHEAP_BATCH = 256
# The rule's work on one param takes about as long as two gradients take on this many values.
_VALUES_PER_PARAM = 2


class Plan(NamedTuple):
    batch_size: int
    full_batch: bool = False


def plan_steps(
    method: Any, params: Tree, num_samples: int, sparse_rows: int, profile: Callable[[], Profile]
) -> Plan:
    """Small batches need the fewest passes, as long as a step's time goes to its rows.

    `sparse_rows` hold as many numbers as the params do, or are zero for dense data.
    """
    size = min(-(-num_samples // _BATCHES_PER_PASS), max(_LARGEST_BATCH, sparse_rows))
    kind = as_method(method, (num_samples, size)).kind_for(params)
    if kind is Kind.NEWTON:
        return Plan(num_samples)
    if kind is not Kind.EIGENBASIS:
        return Plan(size)
    has_hidden_layers, is_random, work_per_row = profile()
    batches, least = _FOR_NETWORKS if has_hidden_layers else _FOR_OTHERS
    most = max(_CHEAP_BATCH, int(_VALUES_PER_PARAM * real_size(params) / work_per_row))
    size = int(np.clip(num_samples // batches, least, most))
    # L-BFGS needs a Hessian that stays as it is, and a network's keeps changing.
    is_steady = not (has_hidden_layers or is_random)
    return Plan(num_samples if num_samples <= _CHEAP_BATCH else size, is_steady)
