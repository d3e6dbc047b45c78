"""Chooses the metric, and the packing that it needs, from the params' sizes and the penalty."""

import dataclasses
from typing import Any, NamedTuple

import jax

from optax_adaspider._core import trees
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.leaf_roles import roles_of
from optax_adaspider._core.packing import Packing
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.packed import PackedPenalty, pack_penalty
from optax_adaspider.steps import constants
from optax_adaspider.steps.metrics.active_set import ActiveSetMetric
from optax_adaspider.steps.metrics.dense import DenseMetric
from optax_adaspider.steps.metrics.diagonal import DiagonalMetric
from optax_adaspider.steps.metrics.eigenbasis import EigenbasisMetric
from optax_adaspider.steps.metrics.interface import Metric, Sizes
from optax_adaspider.steps.metrics.splitting import SplittingMetric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """A self-tuning method's arguments. With no `max_factor_size`, it is `auto_spider`."""

    num_samples: Any
    batch_size: Any
    refresh_every: Any
    penalty: Penalty | None
    max_factor_size: int | None = dataclasses.field(default=None, metadata={"static": True})
    full_batch: bool = dataclasses.field(default=False, metadata={"static": True})


class Setup(NamedTuple):
    """What the settings come to for params of one shape."""

    metric: Metric
    packing: Packing
    sizes: Sizes
    penalty: PackedPenalty | None


def set_up(settings: Settings, params: Tree) -> Setup:
    limit = settings.max_factor_size
    is_dense = limit is not None and real_size(params) <= limit
    # A proximal step needs a diagonal metric, so with a penalty no axis has a basis.
    longest_basis = 0 if is_dense or settings.penalty is not None else limit or 0
    packing = Packing(params, is_dense, padded_to=longest_basis)
    penalty = pack_penalty(settings.penalty, params, packing)
    counts = settings.num_samples, settings.batch_size, settings.refresh_every
    sizes = Sizes(*(trees.as_real(each * 1.0, packing.dtype) for each in counts))
    metric: Metric
    if limit is None:
        metric = DiagonalMetric(packing, sizes, penalty)
    elif not is_dense:
        roles = roles_of(params, min(limit, constants.MOST_SMALL_ENTRIES))
        metric = EigenbasisMetric(packing, sizes, penalty, roles, longest_basis)
    elif penalty is None:
        metric = DenseMetric(packing, sizes)
    elif penalty.pieces is None:
        metric = SplittingMetric(packing, sizes, penalty)
    else:
        metric = ActiveSetMetric(packing, sizes, penalty.pieces)
    return Setup(metric, packing, sizes, penalty)
