"""`fit`: `minimize` with the method, the budget and the stopping test chosen from the sizes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.curvature.distance import obstacle_to
from optax_adaspider.data.rows import count_rows
from optax_adaspider.gradients import full, nnx_models
from optax_adaspider.gradients.objective import LossFn, Objective, WeightFn
from optax_adaspider.gradients.terms import by_term, each_of, make_objective
from optax_adaspider.loop import start
from optax_adaspider.loop.driver import newton_passes
from optax_adaspider.loop.method import Kind, as_method, check_method
from optax_adaspider.loop.minimize import minimize
from optax_adaspider.loop.result import MinimizeResult
from optax_adaspider.optimizers import newton, preconditioned_spider
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.base import has_pieces
from optax_adaspider.penalties.discovery import check_is_penalty

# Newton's Hessian costs n·d² products for n rows and d params. Up to here that is less time than
# `preconditioned_spider` takes to compile.
_MOST_NEWTON_WORK, _MOST_NEWTON_PARAMS = 2**27, 256
# Newton's method gets the steps that this many products pay for, within these limits.
_NEWTON_BUDGET, _NEWTON_STEPS = 2**34, (100, 3000)
# A run that cannot stop by the distance spends its whole budget, so it keeps the smaller default.
_PASSES = 500
_MAX_DISTANCE = 1e-3


def fit(
    loss_fn: LossFn | Mapping[Any, LossFn],
    params: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    penalty: Penalty | None = None,
    weight_fn: WeightFn | None = None,
    validation: Any = None,
    has_aux: bool = False,
    wrt: Any = None,
    **options: Any,
) -> MinimizeResult:
    """Minimizes the mean loss over `data`, with nothing to choose.

    A small problem is solved by `newton`, and any other by `preconditioned_spider`. The run stops
    once the params are a small fraction of a standard error from a minimum, which does not depend
    on the units of the loss or of the params. Where that distance has no meaning, as for a large
    model, the run stops after 100 or 200 passes, and `converged` is false.

    Args:
        loss_fn: `loss_fn(params, batch, *args)`, the mean loss of a batch, or a dict of such terms.
        params: the starting point.
        data: arrays, sparse matrices, frames or a loader, as for `minimize`.
        args: passed on to `loss_fn`.
        penalty: a non-smooth term or constraint from `penalties`.
        weight_fn: for a weighted mean, `weight_fn(batch)` is the loss's denominator.
        validation: held-out data in the form of `data`. The result is then the measured point with
            the lowest loss on it, and the run stops once that loss no longer falls.
        has_aux: `loss_fn` returns `(loss, aux)`; the aux is dropped.
        wrt: for an NNX model, a filter for the params to train, such as `nnx.LoRAParam`.
        **options: any other keyword of `minimize`, such as `max_passes`, `callback` or `resume`.
            It overrides the choice that `fit` would make.

    Returns:
        A `MinimizeResult`. Its `message` names the method, and says what to try if the fit failed.

    Examples:
        >>> def loss_fn(params, batch):
        ...     predicted = params["height"] * jnp.exp(-batch[0] / params["time"])
        ...     return jnp.mean((predicted - batch[1]) ** 2)
        >>> seconds = jnp.linspace(0, 5e-8, 100)
        >>> counts = 900 * jnp.exp(-seconds / 8e-9) + jnp.sin(jnp.arange(100.0) ** 2)
        >>> result = oa.fit(loss_fn, {"height": 500.0, "time": 2e-8}, (seconds, counts))
        >>> result.converged, round(float(result.params["time"]) * 1e9, 1)
        (True, 8.0)
    """
    start.refuse_tracing((params, data, args, penalty))
    check_is_penalty(penalty)
    objective = make_objective(loss_fn, args, has_aux, weight_fn=weight_fn)
    has_others = wrt is not None or nnx_models.has_state(params)
    params_only = None if has_others else start.prepare_params(params)
    preset: dict[str, Any] = {"method": preconditioned_spider}
    if params_only is not None and not obstacle_to(objective, params_only, penalty):
        preset["max_passes"] = _PASSES
        if not {"method", "batch_size"} & options.keys():
            data, rows = _converted(objective, params_only, data)
            preset = _newton_preset(rows, params_only, penalty) or preset
    check_method(method := (preset | options)["method"])
    if params_only is not None and as_method(method, (1, 1)).kind_for(params_only) is Kind.NEWTON:
        # Newton's method has its own distance, and counts its budget in steps.
        preset = {} if "method" in options else preset
    elif options.get("tol") is None:
        preset["max_distance"] = _MAX_DISTANCE
    options |= {"args": args, "penalty": penalty, "weight_fn": weight_fn, "has_aux": has_aux}
    return minimize(loss_fn, params, data, validation=validation, wrt=wrt, **(preset | options))


def _converted(objective: Objective, params: Tree, data: Any) -> tuple[Any, int | None]:
    """The data, converted once for both calls; and its rows, if they are all in memory."""

    def in_memory(own: Objective, rows: Any) -> Any:
        return full.dataset_for(own, params, rows).arrays

    arrays = by_term(in_memory, objective, data)
    if any(each is None for each in each_of(objective, arrays)):
        return data, None
    return arrays, sum(map(count_rows, each_of(objective, arrays)))


def _newton_preset(rows: int | None, params: Tree, penalty: Penalty | None) -> dict[str, Any]:
    """The options of `minimize` for Newton's method; empty if it does not suit the problem."""
    size = real_size(params)
    if rows is None or size > _MOST_NEWTON_PARAMS or rows * size**2 > _MOST_NEWTON_WORK:
        return {}
    if penalty is not None and not has_pieces(penalty, params):
        return {}
    # Its factorisations cost about as much as 20·d more rows.
    steps = np.clip(_NEWTON_BUDGET // ((rows + 20 * size) * size**2), *_NEWTON_STEPS)
    return {"method": newton, "max_passes": int(steps) * newton_passes(params)}
