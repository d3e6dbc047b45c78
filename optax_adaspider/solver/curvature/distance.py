"""How far a point is from a minimum, in standard errors, and whether there is a minimum at all.

With g the gradient, the Newton step is H⁻¹·g, and the params' covariance is H⁻¹·V·H⁻¹, where V
is the covariance of g. So the step is √(gᵀ·V⁻¹·g) standard errors long, in any units. That holds
only if the quadratic model does, so the Hessian is measured again at the end of the step. Where
it has changed or vanished, the loss itself is probed.

The code has no branches on values: `minimize` runs it on NumPy arrays, and `solve` traces it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.branching import array_module, finite_or_zero, only_if
from optax_adaspider._core.hessians import OTHER_SCALE
from optax_adaspider.solver.curvature.symmetry import count_symmetries
from optax_adaspider.solver.curvature.whitening import whitening
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.problem import Problem

# Up to this size the Hessian may be formed. `preconditioner.py` needs none.
MAX_PARAMS = 1024
# A point that cannot be improved counts as converged within this many standard errors.
NEAR = 0.03
# Where one row alone determines a direction, the variance along it vanishes. So each variance is
# taken to be at least this fraction of the typical one.
LEAST_VARIANCE = 0.01
# In the whitened basis, a curvature is near 1. Below the first threshold it counts as zero, and
# below the second its sign may be a rounding error.
NO_CURVATURE, _SURE_CURVATURE = 1e-5, 0.25
# The quadratic model is doubted if a curvature changes by this much over the Newton step. In a tail
# that flattens out, it falls by a factor of e or more.
_MOST_CHANGE = 0.5
# The farthest probe of the loss goes this many times as far as the params have moved in the fit.
_FAR = 1000.0
# Over so many standard errors, a quadratic rises by far less than the variance, and by far more.
_SHORT, _LONG, _LOPSIDED = 0.1, 3.0, 20.0
# Noise alone does not give a slope of this many standard errors.
INSIGNIFICANT = 4.0
# A param whose noise is below this share of the typical one belongs to an output in other units.
_OTHER_UNITS = 0.01
_LOSS_ROUNDINGS, _SLOPE_ROUNDINGS, _PARAM_ROUNDINGS, _EXACT_ROUNDINGS = 64, 16, 8, 8


class Assessment(NamedTuple):
    """The result of testing whether a point is a minimum.

    Attributes:
        distance: in standard errors. It is NaN where the derivatives are not finite.
        decrement: gᵀ·H⁻¹·g, twice the fall of the loss that the Newton step predicts.
        relative_step: that step's length over the params', with each scaled by its curvature.
        is_mean: the loss is a mean over rows. If not, `distance` means nothing.
        is_exact: the data are fitted to rounding, so the standard errors are rounding too.
        fault: why this is no minimum, even if the distance is small.
        blame: each param's share in the fault.
        variance: the typical ratio of the gradient's variance to the curvature.
        noise_ratios: that ratio for each param, if the outputs' units differ widely; else zero.
        at_least: if `distance` is only an upper bound, a lower one; otherwise None.
        near: a run that cannot go on has converged within this distance.
    """

    distance: Any
    decrement: Any
    relative_step: Any
    is_mean: Any = np.True_
    is_exact: Any = np.False_
    fault: Any = Outcome.NONE
    blame: Any = None
    near: float = NEAR
    variance: Any = np.nan
    noise_ratios: Any = None
    at_least: Any = None

    def is_within(self, distance: float, relative_step: float) -> Any:
        """Whether the point is within `distance` standard errors of a minimum.

        An exact fit, or a loss that is not a mean, has no standard errors. Then the test is whether
        the Newton step is at most `relative_step` times the size of the params.
        """
        has_errors = self.is_mean & ~self.is_exact
        is_short = ~has_errors & (self.relative_step <= relative_step)
        return (self.is_mean & (self.distance <= distance)) | is_short

    def is_near(self, epsilon: float) -> Any:
        """Whether the point is near enough to count as converged in a run that has stalled."""
        is_rounding = self.is_within(self.near, 4 * exact_share(epsilon))
        return is_rounding | (~self.is_mean & (self.relative_step <= epsilon ** (2 / 3)))


UNMEASURED = Assessment(*np.full(3, np.nan))


class LocalModel(NamedTuple):
    """What an assessment leaves for later use near the same point.

    Attributes:
        step: the Newton step.
        basis: one in which the Hessian is diagonal, with entries of ±1 or 0.
        coordinates: gives a step's coordinates in that basis.
        distance_at: estimates the distance from a point and its gradient, without reading the data.
    """

    step: Any
    basis: Any
    coordinates: Any
    distance_at: Callable[[Any, Any], Any]


def exact_share(epsilon: float) -> float:
    """A fit counts as exact if its residuals are below this fraction of the fitted values."""
    return max(8 * epsilon, 2e-12)


def is_exact_fit(problem: Problem, variance: Any, size: Any, entries_size: Any) -> tuple[Any, Any]:
    """Whether the residuals are rounding: in the params' dtype, and in that of the computation.

    `size` is xᵀ·H·x, which measures the fitted values. `entries_size` is the same with the diagonal
    of H, which measures the terms that add up to them.
    """
    noise = problem.num_samples * variance
    is_at_floor = (noise <= exact_share(problem.epsilon) ** 2 * entries_size) & (size > 0)
    # Terms may cancel so far that their rounding is as large as the fitted values themselves.
    is_at_floor &= noise <= problem.epsilon**0.5 * size
    is_rounded = (noise <= _EXACT_ROUNDINGS**2 * problem.finest_curvature * size) & (size > 0)
    return is_rounded | (is_at_floor & (not problem.is_narrow)), is_at_floor


def noise_ratios(spreads: Any, curvatures: Any, is_common: Any) -> tuple[Any, Any]:
    """Each param's variance over its curvature; and if some are far below the rest, by how much.

    Only params that most rows reach get a ratio, because a rare one may have no noise by chance.
    """
    xp, is_common = array_module(spreads, curvatures), is_common & (curvatures > 0) & (spreads > 0)
    ratios = xp.where(is_common, spreads / curvatures, 0)
    least = xp.where(is_common, ratios, xp.inf).min() * is_common.sum() / ratios.sum()
    return ratios, xp.where(least < _OTHER_UNITS, least / _OTHER_UNITS, 1)


class _Model:
    """The quadratic model at a point, along `directions` that each have a curvature of ±1 or 0."""

    def __init__(self, problem: Problem, point: Any, gradient: Any) -> None:
        raw = problem.read(point, np.eye(len(point), dtype=point.dtype))
        self.xp = xp = array_module(raw.hessian, point)
        self.epsilon = problem.epsilon
        # Where a curvature is about to underflow, the gradient may have done so already.
        smallest = float(np.finfo(trees.real_dtype(problem.like)).tiny) ** 0.85
        cancels = xp.stack([each.cancels(self.epsilon) for each in raw.moments]).all(0)
        is_zero = (abs(raw.hessian) < smallest) | cancels[None] | cancels[:, None]
        self.raw = raw._replace(hessian=xp.where(is_zero, 0, raw.hessian))
        self.curvatures = abs(finite_or_zero(self.raw.hessian).diagonal())
        self.face = problem.face(point, gradient * ~cancels, self.curvatures.mean())
        least = problem.finest_curvature / NO_CURVATURE
        self.basis, inverse, own = whitening(
            finite_or_zero(self.raw.hessian), self.face, problem.epsilon, least
        )
        # Params that cancel are read as flat from here on, so only a probe of the loss clears them.
        self.read_basis, self.cancels = self.basis * ~cancels[:, None], cancels
        # Moving by the last digit exposes a mismatch between the rows that is only rounding.
        self.here = problem.read((1 - problem.epsilon) * point, self.read_basis)

        # Whitened curvatures are at most about 1. Adding 9 to the directions that the penalty holds
        # fixed keeps their eigenvectors from mixing with the free ones.
        is_held = abs(self.basis).sum(0) == 0
        hessian = finite_or_zero(self.here.hessian) + own + xp.diag(9 * is_held)
        self.values, vectors = xp.linalg.eigh(hessian)
        self.is_free = (vectors**2).T @ is_held < 0.5
        self.is_curved = self.is_free & (abs(self.values) >= NO_CURVATURE)
        roots = xp.where(self.is_curved, abs(self.values), 1) ** 0.5
        self._turn = vectors / roots[None]
        self.directions = self.basis @ self._turn
        self.coordinates = (vectors * roots[None]).T @ inverse
        self.variance = self.typical_variance(self.here.covariance)
        self.spreads = abs(finite_or_zero(self.raw.covariance).diagonal())
        self._variances, self._axes = xp.linalg.eigh(
            self.turned(finite_or_zero(self.here.covariance))
        )

        # Along a symmetry, the curvature, the variance and the slope are all rounding errors, so
        # such a direction is left out of the distance. A tail looks the same, so it is doubtful.
        slope, spreads = self.face.slope @ self.directions, self.turned(self.here.covariance)
        rounding = _SLOPE_ROUNDINGS * problem.epsilon * problem.num_samples * self.variance
        is_weak = abs(self.values) < _SURE_CURVATURE
        is_quiet = spreads.diagonal() < LEAST_VARIANCE * self.variance
        self._counts = ~(is_weak & is_quiet & ((roots * slope) ** 2 <= rounding))
        # So are columns that differ only by the rounding of the params' dtype.
        is_noise = (roots * slope) ** 2 <= INSIGNIFICANT**2 * abs(self.values) * self.variance
        self._counts &= self.is_curved | ~is_noise
        self.slope = slope * self._counts
        self.step = -self.directions @ (self.slope * self.is_curved)
        # Params that neither the loss's curvature nor the penalty's involves.
        self.is_unused = (abs(self.raw.hessian).sum(0) == 0) & (abs(self.basis).sum(1) > 0)
        self.is_unused &= abs(self.face.directions) @ self.face.curvature == 0

    def turned(self, matrix: Any) -> Any:
        """Converts a matrix from the coordinates of `basis` to those of `directions`."""
        return self._turn.T @ matrix @ self._turn

    def typical_variance(self, covariance: Any) -> Any:
        """The gradient's variance, averaged over the directions that have curvature."""
        variances = self.turned(finite_or_zero(covariance)).diagonal() * self.is_curved
        return self.xp.maximum(variances.sum() / self.xp.maximum(self.is_curved.sum(), 1), 0)

    def metric(self, least_variance: Any) -> Any:
        """The matrix W for which ‖W·g‖ is the distance in standard errors."""
        errors = self.xp.maximum(self._variances, least_variance) ** 0.5
        return (self.directions * self._counts[None] @ (self._axes / errors[None])).T

    def decrement(self, unsettled: Any) -> Any:
        """gᵀ·H⁻¹·g. It is infinite if a param has a clear slope but no curvature."""
        xp = self.xp
        is_unbounded = (self.is_unused & (self.face.slope**2 > NEAR**2 * self.spreads)).any()
        decrement = xp.where(is_unbounded, xp.inf, (self.slope**2).sum() + unsettled)
        is_finite = xp.isfinite(self.raw.hessian).all() & xp.isfinite(self.here.hessian).all()
        return xp.where(is_finite, decrement, xp.nan)

    def doubtful(self, later_hessian: Any) -> tuple[Any, Any]:
        """Compares the Hessian with the one at the end of the Newton step.

        Returns orthonormal columns that span the directions along which the quadratic model fails,
        and a mask of the other directions that have negative curvature.
        """
        xp, values = self.xp, self.values
        is_sure = self._counts & self.is_curved & ((values > 0) | (values < -_SURE_CURVATURE))
        change = self.turned(later_hessian - self.here.hessian)
        change = xp.where(xp.isfinite(change), change, xp.eye(len(values), dtype=values.dtype))
        change = change * is_sure[:, None] * is_sure[None] - xp.diag(1 * (self.is_free & ~is_sure))
        changes, vectors = xp.linalg.eigh(change)
        doubtful = vectors * (abs(changes) > _MOST_CHANGE)[None]
        return doubtful, is_sure & (values < 0) & ((doubtful**2).sum(1) < 0.5)

    def slack(self, later_hessian: Any) -> Any:
        """How far beyond the Newton step the minimum may lie, if the curvature falls along it."""
        xp, step = self.xp, self._turn @ (self.slope * self.is_curved)
        fall = step @ (self.here.hessian - later_hessian / OTHER_SCALE**2) @ step
        share = finite_or_zero(fall / (self.slope**2).sum())
        return 1 / (1 - xp.clip(share, 0, _MOST_CHANGE))

    def has_lost_a_slope(self, point: Any) -> Any:
        """Whether a param's slope is hidden by terms that cancel and are far above the loss."""
        errors = sum(x.mismatch[:-1] / abs(x.loss) for x in self.raw.moments) * abs(point)
        return (self.cancels & (errors > _LOSS_ROUNDINGS * self.epsilon)).any()

    def unresolved(self) -> Any:
        """How many directions look flat, beside the params that the loss does not use."""
        return (self.is_free & ~(self._counts & self.is_curved)).sum() - self.is_unused.sum()

    def curved_axes(self) -> tuple[Any, Any]:
        """Orthonormal columns for the curved directions, and for those with hardly any noise."""
        axes = self._axes * (self._counts & self.is_curved)[:, None]
        axes *= ((axes**2).sum(0) > 0.5)[None]
        return axes, axes * (self._variances <= LEAST_VARIANCE * self.variance)[None]

    def blame(self, columns: Any) -> Any:
        """Each param's largest share in any of these combinations of the directions."""
        scales = self.xp.where(self.curvatures > 0, self.curvatures, 1) ** 0.5
        sizes = abs(scales[:, None] * (self.directions @ columns))
        return (sizes / self.xp.where(sizes.max(0) > 0, sizes.max(0), 1)[None]).max(1)


def _probed_fault(
    model: _Model, doubtful: Any, point: Any, path: Any, losses_at: Any, level_at: Any
) -> Any:
    """Evaluates the loss along the doubtful directions, to see which fault they have, if any.

    They are harmless if the loss is constant along them. `path` leads from the start of the fit to
    `point`, and `level_at(loss)` is the largest change that counts as none.
    """
    xp, is_in_doubt = model.xp, abs(doubtful).sum() > 0
    project = model.directions @ doubtful @ doubtful.T @ model.coordinates
    along_path, along_point = project @ path, project @ point
    unused = model.is_unused * (point + np.cos(np.arange(len(point))).astype(point.dtype))
    moves = [0 * path, _FAR * path, -along_path, along_path]
    moves += [-along_point, along_point, unused, -_FAR * unused]
    losses = losses_at(is_in_doubt, point[None] + xp.stack(moves))
    rises, level = losses - losses[0], level_at(losses[0])
    is_plateau = is_in_doubt & ~(abs(rises[2:]).max() <= level)
    keeps_falling = (rises[1] <= level) & (abs(path).sum() > 0)
    # Far out, rounding changes the loss too: through its curvature, and through each row's slope.
    errors = (_PARAM_ROUNDINGS * model.epsilon * point) ** 2
    rounding = model.curvatures @ errors + (model.spreads @ errors) ** 0.5
    has_levelled_off = (rises[2] > level + abs(rises[3])) & (abs(rises[3]) <= level + rounding)
    runs_off = keeps_falling | has_levelled_off
    return xp.where(is_plateau, xp.where(runs_off, Outcome.RUNS_OFF, Outcome.PLATEAU), Outcome.NONE)


def _is_no_bowl(model: _Model, axes: tuple[Any, Any], point: Any, losses_at: Any) -> Any:
    """Whether the loss nearby is far from what the Hessian says.

    In a tail, rounding may leave a slight bowl or no gradient, so the Newton step shows nothing.
    But a standard error is then so long that a part of one leads back to the tail's wall.
    """
    xp, variance = model.xp, model.variance
    anywhere, quiet = (
        model.directions @ x.sum(1) * (variance / xp.maximum((x**2).sum(), 1)) ** 0.5 for x in axes
    )
    moves = xp.stack([_SHORT * anywhere, _SHORT * quiet, _LONG * quiet])
    losses = losses_at(anywhere.any(), point[None] + xp.concatenate([0 * moves[:1], moves, -moves]))
    of_penalty = (moves @ model.face.directions) ** 2 @ model.face.curvature / 2
    rises = (losses[1:] - losses[0]).reshape(2, 3) + of_penalty[None]
    level = _LOSS_ROUNDINGS * model.epsilon * abs(losses[0])
    low, high = xp.sort(xp.where(xp.isnan(rises), xp.inf, rises), axis=0)
    has_wall = (high > _LOPSIDED * xp.maximum(abs(low), _SHORT**2 * variance / 2) + level)[:2].any()
    # Two tails may have a wall on each side. So has a valley that bends, but it is not quiet.
    has_wall |= low[1] > variance + level
    # Near an overflow, the Hessian may also show a curvature that is not there.
    return has_wall | (quiet.any() & (low[2] + high[2] < _SHORT * variance - 2 * level))


def _with_symmetries_judged(
    found: Assessment, doubtful: Any, problem: Problem, symmetries: Callable[[], Any]
) -> Assessment:
    """Clears a plateau if symmetries explain all its `doubtful` directions, and else sets one."""
    xp, is_plateau = array_module(found.fault), found.fault == Outcome.PLATEAU
    size = len(found.blame)
    is_open = is_plateau | ((found.fault == Outcome.NONE) & ~found.is_exact)
    is_open &= found.is_near(problem.epsilon) & (doubtful > 0) & (problem.num_samples > size)
    count = only_if(is_open, symmetries, 0 * doubtful)
    is_harmless = is_open & (doubtful <= count) & (count < size)
    harmless = Outcome.ROUNDING if problem.is_narrow else Outcome.NONE
    fault = xp.where(is_harmless, harmless, xp.where(is_open, Outcome.PLATEAU, found.fault))
    return found._replace(fault=fault)


@np.errstate(all="ignore")
def assess(
    problem: Problem, point: Any, gradient: Any, start: Any, losses_at: Callable[[Any, Any], Any]
) -> tuple[Assessment, LocalModel]:
    """Measures the distance to a minimum and looks for faults, in three passes over the rows.

    `gradient` is the exact gradient of the loss without its penalty. `losses_at(is_needed, points)`
    gives the loss at each point, or zeros if it is not needed.
    """
    model, epsilon = _Model(problem, point, gradient), problem.epsilon
    xp, face = model.xp, model.face
    # Scaling the basis changes the rounding, which exposes a curvature that is only rounding.
    there = problem.read(point + model.step, OTHER_SCALE * model.read_basis)

    variance = model.variance
    least = xp.maximum(LEAST_VARIANCE * variance, np.finfo(point.dtype).tiny)
    metric, unsettled = model.metric(least), model.curvatures @ face.unsettled**2
    distance = (((metric @ face.slope) ** 2).sum() + unsettled / xp.maximum(variance, least)) ** 0.5
    decrement = model.decrement(unsettled)
    is_common = sum(x.changes for x in model.raw.moments) > 0.9 * problem.num_samples
    ratios, share = noise_ratios(model.spreads, model.curvatures, is_common)
    least *= share

    # A minimum at zero has no size of its own, so a little of the start's is added.
    size = model.curvatures @ (point**2 + epsilon * start**2)
    noise, fitted = (
        model.typical_variance(there.covariance / OTHER_SCALE**2),
        model.coordinates @ point,
    )
    fitted = (fitted * model.is_curved) @ fitted + epsilon * model.curvatures @ start**2
    is_exact = is_exact_fit(problem, noise, fitted, size)[0] & xp.isfinite(there.covariance).all()

    def level_at(loss: Any) -> Any:
        # Rounding the data to the params' dtype gives a slope to a direction that had none.
        of_data = _PARAM_ROUNDINGS * problem.given_epsilon * (model.spreads @ point**2) ** 0.5
        return LEAST_VARIANCE * variance + of_data + _LOSS_ROUNDINGS * epsilon * abs(loss)

    doubtful, curves_down = model.doubtful(there.hessian / OTHER_SCALE**2)
    fault = _probed_fault(model, doubtful, point, point - start, losses_at, level_at)
    is_saddle = curves_down.any() & (fault != Outcome.RUNS_OFF)
    blame = model.blame(xp.where(is_saddle, xp.diag(1 * curves_down), doubtful))
    is_mean = model.raw.rows_add_up(point, epsilon, model.here) & problem.objective.is_mean
    is_noisy = is_mean & ~model.raw.rows_add_up(point, epsilon)
    # A narrow dtype cannot tell a symmetry from a direction that it is too coarse to resolve.
    is_noisy |= problem.is_narrow & (fault == Outcome.NONE) & (model.unresolved() > 0)
    # In a tail the noise fades, so only a minimum is judged by the noise of its smallest output.
    least = xp.maximum(
        least, xp.minimum(LEAST_VARIANCE * variance, problem.params_epsilon**2 * size)
    )
    metric = xp.where((fault == Outcome.NONE) & (least > 0), model.metric(least), metric)
    distance = xp.maximum(distance, xp.linalg.norm(metric @ face.slope)) * model.slack(
        there.hessian
    )
    found = Assessment(
        distance=xp.where(xp.isfinite(decrement), distance, decrement),
        decrement=decrement,
        relative_step=xp.where(
            (decrement == 0) & xp.isfinite(distance), 0, (decrement / size) ** 0.5
        ),
        is_mean=is_mean,
        is_exact=is_exact & model.is_curved.any(),
        fault=xp.where(is_noisy, Outcome.ROUNDING, xp.where(is_saddle, Outcome.SADDLE, fault)),
        blame=blame,
        variance=variance,
        noise_ratios=ratios * (share < 1),
    )

    def distance_at(point: Any, gradient: Any) -> Any:
        return xp.linalg.norm(metric @ problem.face(point, gradient, model.curvatures.mean()).slope)

    # If the probes found nothing, they have already judged the params that have no effect.
    count = (abs(doubtful).sum(0) > 0).sum() - (fault == Outcome.NONE) * model.is_unused.sum()
    is_due = (found.fault == Outcome.NONE) & found.is_near(epsilon) & is_mean & ~is_exact
    curved, quiet = axes = model.curved_axes()
    is_no_bowl = only_if(is_due, lambda: _is_no_bowl(model, axes, point, losses_at), is_due)
    suspects = model.unresolved() + xp.maximum(quiet.any(0).sum(), 1)
    count = xp.maximum(count, is_no_bowl * suspects)
    found = _with_symmetries_judged(
        found,
        count,
        problem,
        lambda: count_symmetries(problem, point, start, (size / fitted) ** 0.5),
    )
    runs_off = is_no_bowl & (found.fault == Outcome.PLATEAU)
    is_lost = (found.fault == Outcome.PLATEAU) & model.has_lost_a_slope(point)
    found = found._replace(
        fault=xp.where(
            runs_off, Outcome.RUNS_OFF, xp.where(is_lost, Outcome.ROUNDING, found.fault)
        ),
        blame=xp.where(runs_off, model.blame(xp.where(quiet.any(), quiet, curved)), found.blame),
    )
    return found, LocalModel(model.step, model.directions, model.coordinates, distance_at)
