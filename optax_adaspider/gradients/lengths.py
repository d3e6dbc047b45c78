"""Counts the rows that the helper was given, for the optimizer to compare with its sizes."""

import math

import jax
import optax

from optax_adaspider._core import sizes
from optax_adaspider._core.sizes import Rows
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import count_rows
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.state_lookup import Location
from optax_adaspider.gradients.terms import each_of


def rows_of_terms(objective: Objective, given: Tree) -> list[Rows]:
    """On all devices. Unless JAX tracks that they hold different rows, they may hold the same."""
    axes = objective.within_shard_map().axes

    def of_table(table: Tree) -> Rows:
        rows, split = count_rows(table), set(axes) & sharding.varying_axes(table) if axes else ()
        return Rows(*(rows * math.prod(map(jax.lax.axis_size, own)) for own in (split, axes)))

    return [of_table(each) for each in each_of(objective, given)]


def report_lengths(location: Location, data: list[Rows], batch: list[Rows]) -> None:
    """`data` is empty if it has not been counted at this step."""
    total = Rows(sum(x.least for x in data), sum(x.most for x in data)) if data else Rows()
    # A small term may come on top of the batch size, and the state does not say how many
    # micro-batches make one batch.
    least, most = max(x.least for x in batch), sum(x.most for x in batch)
    is_accumulated = location.wrapper(optax.MultiStepsState) is not None
    params = location.anchor.previous_params
    sizes.report(params, total, Rows(least, math.inf if is_accumulated else most))
