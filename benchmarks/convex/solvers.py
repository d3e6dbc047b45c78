"""Each solver runs a fit until its gap is met, and tells how many passes that took."""

import contextlib
import functools

import jax
import numpy as np
import optax
import scipy.optimize

import optax_adaspider as oa
from benchmarks.convex.newton import Exact
from benchmarks.convex.problems import loss_fn

MAX_PASSES, GAPS = 150, {"float64": 1e-6, "float32": 1e-4}


class Judge:
    """The gap is (f − f*)/min(f(0) − f*, |f*|), in float64, and infinite outside the bounds."""

    def __init__(self, fit, first, least):
        self.fit, self.exact, self._first, self._least = fit, Exact(fit), first, least

    def gap(self, x):
        if self.fit.bounds and np.any(np.clip(x, *self.fit.bounds) != x):
            return np.inf
        return self.gap_of_loss(self.exact.value(x))

    def gap_of_loss(self, loss):
        return (loss - self._least) / max(min(self._first - self._least, abs(self._least)), 1e-300)

    def is_met(self, x):
        return self.gap(x) <= GAPS[self.fit.dtype]

    def outcome(self, x, passes):
        is_below_start = bool(self.exact.value(x) <= self._first)
        return {
            "passes": passes,
            "gap": self.gap(x),
            "met": bool(self.is_met(x)),
            "sound": is_below_start,
        }


def with_minimize(judge, method=oa.preconditioned_spider, **options):
    start, data, args = judge.fit.arguments(judge.fit.dtype)
    result = oa.minimize(
        loss_fn,
        start,
        data,
        args=args,
        method=method,
        penalty=judge.fit.penalty,
        tol=0,
        max_passes=MAX_PASSES,
        callback=lambda result: judge.is_met(result.params),
        check_inputs=False,
        **options,
    )
    return judge.outcome(np.asarray(result.params), result.passes)


def with_defaults(function, judge):
    """The call that a user makes, which must find its own place to stop."""
    start, data, args = judge.fit.arguments(judge.fit.dtype)
    result = function(loss_fn, start, data, args=args, penalty=judge.fit.penalty)
    outcome = judge.outcome(np.asarray(result.params), result.passes)
    return {**outcome, "claimed": result.converged, "message": result.message}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(rows, batch_size, penalty, params, state, chosen, data, args):
    batch = tuple(each[chosen] for each in data)
    value_and_grad = oa.value_and_grad_from_state(loss_fn, chunk_size=rows)
    _, grads = value_and_grad(params, batch, *args, state=state, data=data)
    tx = oa.preconditioned_spider(rows, batch_size, penalty=penalty)
    updates, state = tx.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def with_own_loop(judge, seed=0):
    """With no `full_value`. It ends on a refresh, and returns the point that it then holds."""
    params, data, args = jax.device_put(judge.fit.arguments(judge.fit.dtype))
    rows, penalty = len(data[0]), jax.device_put(judge.fit.penalty)
    size, generator = min(-(-rows // 128), 128), np.random.default_rng(seed)
    state, passes = oa.preconditioned_spider(rows, size, penalty=penalty).init(params), 0.0
    while True:
        is_refresh = int(state[0].steps_until_refresh) == 0
        passes += 1 if is_refresh else 2 * size / rows
        if is_refresh and (passes > MAX_PASSES - 2 or judge.is_met(np.asarray(params))):
            return judge.outcome(np.asarray(params), passes)
        chosen = generator.integers(rows, size=size)
        params, state = _step(rows, size, penalty, params, state, chosen, data, args)


def with_lbfgs(judge):
    """SciPy's L-BFGS-B, always in float64. An L1 term becomes bounds on x's two signs."""
    exact, fit, tried = judge.exact, judge.fit, []
    signs = np.array([1.0] if fit.strength is None else [1.0, -1.0])
    bounds = None if fit.bounds is None else np.c_[tuple(map(np.ravel, fit.bounds))]
    start = np.zeros(len(signs) * exact.start.size)

    def evaluate(parts):
        parts = parts.reshape(len(signs), -1)
        loss, gradient = exact.smooth(x := signs @ parts)
        gap = judge.gap_of_loss(loss + exact.strength @ abs(x))
        tried.append((np.nan_to_num(gap, nan=np.inf), x.reshape(exact.start.shape)))
        if gap <= GAPS[fit.dtype] or len(tried) == MAX_PASSES:
            raise StopIteration
        slopes = np.outer(signs, gradient) + exact.strength
        return loss + exact.strength @ parts.sum(0), slopes.ravel()

    with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
        bounds = bounds if fit.strength is None else [(0, None)] * len(start)
        options = {"jac": True, "bounds": bounds, "options": {"ftol": 0, "gtol": 0}}
        scipy.optimize.minimize(evaluate, start, method="L-BFGS-B", **options)
    return judge.outcome(min(tried, key=lambda each: each[0])[1], len(tried))


# These are stopped at the gap, or after `MAX_PASSES`.
STOPPED_AT_GAP = {"minimize": with_minimize, "own loop": with_own_loop, "L-BFGS": with_lbfgs}
SOLVERS = {
    "fit": functools.partial(with_defaults, oa.fit),
    "fit, never newton": functools.partial(
        with_defaults, functools.partial(oa.fit, method=oa.preconditioned_spider)
    ),
    **STOPPED_AT_GAP,
}
