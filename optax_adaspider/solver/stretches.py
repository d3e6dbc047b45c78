"""The compiled work between two measurements: a stretch of steps, and the figures of a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adaspider._core import sizes, trees
from optax_adaspider._core.branching import any_across_vmap, only_if, unless_finished
from optax_adaspider._core.compile import (
    QUICK_BUILD,
    SMALL_ARRAYS,
    filtered_jit,
)
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.packing import Packing
from optax_adaspider._core.trees import Tree
from optax_adaspider.estimators import EstimatorState
from optax_adaspider.gradients import full, sharding
from optax_adaspider.gradients.corrected import corrected_estimate, read_correction
from optax_adaspider.gradients.from_state import read_anchor
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.state_lookup import find_anchor, find_estimator, needs_full_gradient
from optax_adaspider.penalties.base import mapping_under
from optax_adaspider.solver.method import Kind, Method
from optax_adaspider.steps.full_batch import rings_of

# L-BFGS steps are taken where a minimum is within reach, so such a run may go on for longer.
_DEFAULT_PASSES, PASSES_WITH_FULL_BATCH, _DEFAULT_NEWTON_STEPS = 100, 200, 200


def newton_passes(size: int) -> int:
    """The cost of a Newton step: a gradient, and a Hessian-vector product for each param."""
    return 1 + 2 * size


def gradients_per_row(state: Any, params: Tree) -> int:
    """What a step costs for each row of its batch."""
    is_newton = Kind.of(state) is Kind.NEWTON
    return newton_passes(real_size(params)) if is_newton else 1 + (find_anchor(state) is not None)


def default_budget(state: Any, params: Tree) -> int:
    if Kind.of(state) is Kind.NEWTON:
        return _DEFAULT_NEWTON_STEPS * newton_passes(real_size(params))
    return PASSES_WITH_FULL_BATCH if rings_of(state) else _DEFAULT_PASSES


@filtered_jit
def initial_state(method: Method, params: Tree) -> Any:
    return method.build().init(params)


def _step_size(state: Any) -> jax.Array:
    found = optax.tree.get_all_with_path(state, "step_size")
    sizes = [value for _, value in found if isinstance(value, jax.Array) and value.ndim == 0]
    return sizes[-1].real if sizes else jnp.array(jnp.nan)


@filtered_jit
def gradient_mapping(method: Method, params: Tree, gradient: Tree) -> Tree:
    return mapping_under(method.penalty, params, gradient)


@filtered_jit
def projected(method: Method, params: Tree) -> Tree:
    return params if method.penalty is None else method.penalty.project(params)


def loss_and_norm(method: Method, params: Tree, loss: jax.Array, gradient: Tree) -> jax.Array:
    """The loss with the penalty, and the gradient norm, which is NaN if a param is not finite."""
    if method.penalty is not None:
        loss += method.penalty.value(params)
    mapping = mapping_under(method.penalty, params, gradient)
    packed = map(Packing(params).pack, (params, mapping))
    norm = trees.norm(jax.tree.map(lambda x, g: jnp.where(jnp.isfinite(x), g, jnp.nan), *packed))
    return jnp.stack([jnp.asarray(value, trees.real_dtype(params)) for value in (loss, norm)])


@filtered_jit
def summarise(method: Method, params: Tree, state: Any, loss: jax.Array, gradient: Tree) -> Any:
    """Loss and gradient norm, the step size, and the steps until a refresh is due."""
    location = find_estimator(state)
    wait = None if location is None else location.anchor.steps_until_refresh
    return loss_and_norm(method, params, loss, gradient), _step_size(state), wait


class Stretch(NamedTuple):
    """A range of steps, from `first` up to `stop`, that one compiled loop takes.

    Each step folds `offset` plus its index into the loss's PRNG keys. If `has_exact`, the loop is
    given the full gradient at the first step's params.
    """

    first: jax.Array
    stop: jax.Array
    offset: jax.Array
    has_exact: jax.Array


def _estimate(
    objective: Objective,
    params: Tree,
    state: Any,
    batch: Callable[[], Tree],
    exact: Tree,
    chunk_size: int | None,
) -> tuple[jax.Array, Tree, dict[str, Any]]:
    """The loss and gradient that the state asks for, and what else its update may need."""
    location = find_anchor(state)
    if location is not None and not location.has_refresh:
        correction = read_correction(location.anchor, params)
        (loss, _), estimate = corrected_estimate(objective, params, correction, batch())
        return loss, estimate, {}
    if location is None:
        rows = batch()

        def value_fn(params: Tree) -> jax.Array:
            if chunk_size is None:
                return objective.weigh(objective.value(params, rows)[0], rows)
            return full.loss_in_chunks(objective, rows, chunk_size)(params)

        # Each Newton step follows a measurement on the same rows.
        if Kind.of(state) is not Kind.NEWTON or objective.is_random:
            (loss, _), gradient = objective.value_and_grad(params, rows)
            exact = objective.weigh((loss, gradient), rows)
        gradient = trees.cast_like(exact[1], params)
        return exact[0], gradient, {"grad": gradient, "value_fn": value_fn}

    anchor = read_anchor(location, params)
    sizes.forget(params)  # The solver has checked its own, and any report is from another loop.

    def recurse() -> Tree:
        rows = batch()
        (loss, _), difference = objective.value_and_difference(params, anchor.point, rows)
        loss = objective.loss_across_devices(loss, rows)
        return trees.cast_like((loss, trees.add(difference, anchor.gradient)), exact)

    loss, estimate = only_if(~anchor.is_refresh, recurse, exact)
    # One lucky draw of a random loss would have every later epoch rejected.
    is_exact = Kind.of(state).is_safeguarded and not objective.is_random
    return loss, estimate, {"full_value": exact[0]} if is_exact else {}


def _idle_unless(is_running: jax.Array, state: Any) -> Any:
    """Keeps a finished member of a `vmap` from asking for refreshes while the others go on."""

    def idle(node: Any) -> Any:
        if not isinstance(node, EstimatorState):
            return node
        return node._replace(steps_until_refresh=jnp.where(is_running, node.steps_until_refresh, 1))

    return jax.tree.map(idle, state, is_leaf=lambda node: isinstance(node, EstimatorState))


def run_stretch(
    method: Method,
    objective: Objective,
    params: Tree,
    state: Any,
    exact: tuple[jax.Array, Tree],
    batch_at: Callable[[jax.Array], Tree],
    stretch: Stretch,
) -> tuple[Tree, Any, jax.Array]:
    """Takes steps until the stretch ends or a refresh is due. Also returns the step reached."""
    transformation = method.build()

    def is_due(state: Any) -> jax.Array:
        return jnp.array(False) if find_estimator(state) is None else needs_full_gradient(state)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        is_running, index, old = carry
        params, state = old[0], _idle_unless(is_running, old[1])
        own = objective.with_keys_folded(stretch.offset + index)
        loss, gradient, extra = _estimate(
            own, params, state, lambda: batch_at(index), exact, method.chunk_size
        )
        if method.is_named and Kind.of(state).is_safeguarded:
            extra["is_applied_as_it_is"] = True  # Watching for a projection takes time to compile.
        updates, state = transformation.update(gradient, state, params, value=loss, **extra)
        new = optax.apply_updates(params, updates), state, index + 1
        goes_on = is_running & (index + 1 < stretch.stop) & ~is_due(state)
        return goes_on, index + 1, unless_finished(is_running, new, old)

    def goes_on(carry: tuple[Any, ...]) -> jax.Array:
        return any_across_vmap(carry[0])

    starts = (stretch.first < stretch.stop) & (stretch.has_exact | ~is_due(state))
    carry = starts, stretch.first, (params, state, stretch.first)
    return jax.lax.while_loop(goes_on, step, carry)[2]


def take_stretch(
    method: Method,
    objective: Objective,
    params: Tree,
    state: Any,
    exact: tuple[jax.Array, Tree],
    rows: Tree,
    indices: Tree,
    bounds: jax.Array,
) -> tuple[Tree, Any, jax.Array]:
    """Runs a stretch for `minimize`. `bounds` holds its fields, so that one transfer suffices."""

    def batch_at(index: jax.Array) -> Tree:
        return sharding.take_batch(rows, jax.tree.map(lambda own: own[index], indices))

    stretch = Stretch(bounds[0], bounds[1], bounds[2], bounds[3] > 0)
    return run_stretch(method, objective, params, state, exact, batch_at, stretch)


take_steps = filtered_jit(take_stretch)
take_few_steps = filtered_jit(take_stretch, QUICK_BUILD)
take_small_steps = filtered_jit(take_stretch, SMALL_ARRAYS)
