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


def rows_on_all_devices(objective: Objective, batches: list[Tree]) -> Rows:
    """Unless JAX tracks that the devices hold different rows, they may hold the same ones.

    An axis that `axis_name` leaves out may split the rows too, if the loss averages over it.
    """
    rows, named = sum(map(count_rows, batches)), set(objective.within_shard_map().axes)
    surely = named & sharding.varying_axes(batches) if named else named
    perhaps = named | set(jax.sharding.get_abstract_mesh().manual_axes)
    return Rows(*(rows * math.prod(map(jax.lax.axis_size, axes)) for axes in (surely, perhaps)))


def report_lengths(objective: Objective, location: Location, data: list[Rows], batch: Tree) -> None:
    """`data` is empty if it has not been counted at this step."""
    total = Rows(sum(x.least for x in data), sum(x.most for x in data)) if data else Rows()
    terms = [rows_on_all_devices(objective, [x]) for x in each_of(objective, batch)]
    # A small term may come on top of the batch size, and the state does not say how many
    # micro-batches make one batch.
    least, most = max(x.least for x in terms), sum(x.most for x in terms)
    is_accumulated = location.wrapper(optax.MultiStepsState) is not None
    params = location.anchor.previous_params
    sizes.report(params, total, Rows(least, math.inf if is_accumulated else most))
