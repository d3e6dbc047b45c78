"""`fit`: `minimize` with the method, the budget and the stopping test chosen from the sizes."""

from collections.abc import Mapping
from typing import Any

from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.objective import LossFn, WeightFn
from optax_adaspider.optimizers import preconditioned_spider
from optax_adaspider.penalties import Penalty
from optax_adaspider.solver.method import Kind
from optax_adaspider.solver.minimize import minimize
from optax_adaspider.solver.preset import Preset
from optax_adaspider.solver.result import MinimizeResult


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

    A small problem is solved by `newton`, and a larger one by preconditioned L-BFGS. Both work in
    float64, and the params come back in their own dtype. Networks, random losses and loaders get
    `preconditioned_spider`. The run stops once it has shown that the params are a small fraction of
    a standard error from a minimum, which does not depend on the units of the loss or of the
    params. Above 1024 params that fraction is a tenth. Where the distance has no meaning, as with
    dropout, the run stops after 100 or 200 passes, and `converged` is false.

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
    takes_batches = any(map(options.get, ("batch_size", "reshuffle")))
    method = options.get("method", preconditioned_spider if options.get("random_iterate") else None)
    if isinstance(resume := options.get("resume"), MinimizeResult):
        takes_batches |= Kind.of(resume.state).is_safeguarded
    options["method"] = Preset(method, takes_batches)
    options |= {"args": args, "penalty": penalty, "weight_fn": weight_fn, "has_aux": has_aux}
    return minimize(loss_fn, params, data, validation=validation, wrt=wrt, **options)
