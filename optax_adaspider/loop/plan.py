"""The default batch size, and whether a run takes full-batch steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.loop.method import as_method
from optax_adaspider.optimizers import MAX_FACTOR_SIZE, newton, preconditioned_spider
from optax_adaspider.steps.metrics.eigenbasis import EigenbasisMetricState
from optax_adaspider.steps.newton import NewtonState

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
    kind = _kind_of(method, (num_samples, size), params)
    if kind is NewtonState:
        return Plan(num_samples)
    if kind is not EigenbasisMetricState:
        return Plan(size)
    has_hidden_layers, is_random, work_per_row = profile()
    batches, least = _FOR_NETWORKS if has_hidden_layers else _FOR_OTHERS
    most = max(_CHEAP_BATCH, int(_VALUES_PER_PARAM * real_size(params) / work_per_row))
    size = int(np.clip(num_samples // batches, least, most))
    # L-BFGS needs a Hessian that stays as it is, and a network's keeps changing.
    is_steady = not (has_hidden_layers or is_random)
    return Plan(num_samples if num_samples <= _CHEAP_BATCH else size, is_steady)


def _kind_of(method: Any, sizes: tuple[int, int], params: Tree) -> type | None:
    """`NewtonState` or `EigenbasisMetricState`, if the method's state has such a part."""
    built = as_method(method, sizes)
    if built.source is preconditioned_spider:
        limit = built.keywords.get("max_factor_size") or MAX_FACTOR_SIZE
        return EigenbasisMetricState if real_size(params) > limit else None
    if built.is_named:
        return NewtonState if built.source is newton else None
    try:
        state = jax.eval_shape(lambda x: built.build().init(x), params)
    except TypeError:  # A factory may need the penalty. Any other fault is reported later.
        return None
    return next((x for x in (NewtonState, EigenbasisMetricState) if trees.nodes_of(x, state)), None)
