"""Tries a large model's loss round a point with a small gradient, to see whether it is a minimum.

A bound from the gradient holds only where the loss is a bowl. So the loss must rise as a quadratic
does over a standard error, stay level along flat directions, and fall along none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optax_adaspider._core.branching import array_module, finite_or_zero, only_if, repeat_while
from optax_adaspider.solver.curvature.distance import LEAST_VARIANCE
from optax_adaspider.solver.curvature.preconditioner import Preconditioner
from optax_adaspider.solver.outcomes import Outcome
from optax_adaspider.solver.problem import Problem

# Over one standard error, a quadratic rises by half the variance. A tail's wall rises by far more.
_MOST_RISE = 20.0
_KICK, _MOST_KICKS, _BEYOND, _FAR = 0.1, 12, 10.0, 1000.0


class Site(NamedTuple):
    """A point to be tried.

    Attributes:
        evaluate: gives the loss and its gradient at any point, without the penalty.
        point, loss, gradient: the point, and those two there.
        start: where the fit began.
        recent: the sum of its last steps, or None.
        is_free: the entries that no penalty holds.
    """

    evaluate: Callable[[Any], tuple[Any, Any]]
    point: Any
    loss: Any
    gradient: Any
    start: Any
    recent: Any
    is_free: Any

    def rises(self, move: Any, onward: float = 1.0, over_tangent: bool = True) -> Any:
        """The rise of the loss one `move` back, and `onward` moves ahead. NaN is infinite."""
        xp = array_module(move)

        def both() -> Any:
            return xp.stack(
                [
                    self.evaluate(self.point + x)[0] - self.loss - self.gradient @ x * over_tangent
                    for x in (-move, onward * move)
                ]
            )

        found = only_if(move.any(), both, xp.zeros(2, move.dtype))
        return xp.where(xp.isnan(found), xp.inf, found)


def _falls_along_silent_entries(site: Site, metric: Preconditioner, level: Any, rows: int) -> Any:
    """Entries whose gradient is zero in every row, such as factors at zero, show no way down.

    So they get a random kick, which power iteration turns towards the most negative curvature.
    """
    xp, ridge, is_silent = (
        array_module(metric.ridge, site.point),
        metric.ridge,
        metric.is_silent & site.is_free,
    )
    variance = xp.where(metric.variance > 0, metric.variance, abs(site.loss) / rows)
    units = xp.where(ridge > 0, (variance / ridge) ** 0.5, 1 + abs(site.point))
    units = _KICK * is_silent * units
    kick = is_silent * np.random.default_rng(0).normal(size=len(units)).astype(units.dtype)

    def turned(now: tuple[Any, ...]) -> tuple[Any, ...]:
        count, kick, _ = now
        loss, gradient = site.evaluate(site.point + units * kick)
        change, own = units * (gradient - site.gradient), units**2 * ridge * kick
        # If only the ridge answers, the loss does not depend on these entries.
        is_coupled = (abs(change - own) > 1e-6 * abs(own)).any()
        following = kick - finite_or_zero(change * xp.linalg.norm(kick) / xp.linalg.norm(change))
        following *= finite_or_zero(xp.linalg.norm(kick) / xp.linalg.norm(following))
        return xp.where(is_coupled, count + 1, _MOST_KICKS), following, loss < site.loss - level

    first = xp.where(is_silent.any(), 0, _MOST_KICKS), kick, xp.asarray(False)
    return repeat_while(lambda now: (now[0] < _MOST_KICKS) & ~now[2], turned, first)[2]


def _entries_in_a_tail(site: Site, move: Any, wall: Any, level: Any) -> Any:
    """What is left of `move` without the entries that have a minimum, if it still rises by `wall`.

    Their slopes point uphill at both ends of the move, even if it is far too long. A tail's slope
    never turns. One entry's move can hide another's turn, so the rest are tried again.
    """
    level = level / (move != 0).sum()

    def thinned(now: tuple[Any, Any]) -> tuple[Any, Any]:
        move = now[0]
        (back, behind), (ahead, beyond) = (site.evaluate(site.point + x) for x in (-move, move))
        is_low = (back - site.loss <= wall) & (ahead - site.loss <= wall)
        turns = (-move * behind > level) & (move * beyond > level)
        left = move * ~(turns | is_low)
        return left, turns.any() & left.any()

    return repeat_while(lambda now: now[1], thinned, (move, move.any()))[0]


def _began_beside_a_wall(site: Site, metric: Preconditioner, path: Any, gain: float) -> bool:
    """A run that starts in a tail may end in the slight bowl that the data's rounding gives it.

    Its entries then cancel along the path, which lowers the loss by only `gain` variances.
    """
    variance = metric.variance
    if not (LEAST_VARIANCE < gain < 2 and metric.diagonal @ path**2 > _FAR**2 * variance):
        return False
    behind, beyond = site.rises(path * (2 / gain) ** 0.5)
    return bool(behind > _MOST_RISE * max(variance, beyond / 2))


def keeps_falling(problem: Problem, site: Site, metric: Preconditioner, is_tried: Any) -> Any:
    """These entries' part of the path, if it leads down a tail; or else zero."""
    path = site.point - site.start
    path = path * problem.is_open(site.point, path) * is_tried
    back, ahead = site.rises(path, _FAR, over_tangent=False)
    rounding = _FAR * problem.epsilon * finite_or_zero(back)
    is_falling = (ahead <= rounding) & (_FAR * back > metric.variance)
    if site.recent is not None and not is_falling:
        is_falling = _began_beside_a_wall(site, metric, path, back / metric.variance)
    return path * is_falling


@np.errstate(all="ignore")
def fault_at(
    problem: Problem, site: Site, metric: Preconditioner, is_exact: Any
) -> tuple[Any, Any]:
    """The fault, and each entry's share in it. `metric` must be from near the point."""
    xp, variance = array_module(site.point, metric.inverses), metric.variance
    path = site.point - site.start
    is_closed = ~problem.is_open(site.point, path)
    is_open = ~is_closed & (metric.ridge == 0)
    level = LEAST_VARIANCE * variance + problem.epsilon**0.8 * abs(site.loss)
    wall = _MOST_RISE * variance + level
    units = xp.where(metric.diagonal > 0, metric.diagonal, 1) ** 0.5

    def entries_cancel(move: Any) -> Any:
        """If they do not, a wall may be the steep side of one entry's bowl, as for a low count."""
        return metric.diagonal @ move**2 > _FAR**2 * variance

    # A tail has lost its curvature, so one standard error back along it reaches far up its wall.
    anywhere = is_open.any() * metric.random_move(is_closed)
    runs_off = site.rises(anywhere).max() > wall
    findings = [(runs_off, Outcome.RUNS_OFF, abs(anywhere * path) / (abs(path) + abs(anywhere)))]
    # The data's rounding may give a tail a slight bowl, which a spread-out move does not leave.
    weakest = is_open.any() * 2 * metric.weakest_move(is_closed)
    weakest *= entries_cancel(weakest)
    low, high = xp.sort(site.rises(weakest))
    findings += [
        (high > _MOST_RISE * xp.maximum(variance, low / 2) + level, Outcome.RUNS_OFF, abs(weakest))
    ]
    falling = keeps_falling(problem, site, metric, is_open)
    findings += [(falling.any(), Outcome.RUNS_OFF, abs(falling))]
    # A basis spreads an entry over many directions, some with a ridge, so entries are tried too.
    is_curved = is_open & (metric.diagonal > 0)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), len(path))
    by_entry = finite_or_zero(is_curved * signs * (variance / is_curved.sum()) ** 0.5 / units)
    in_a_tail = _entries_in_a_tail(site, by_entry, wall, level)
    findings += [(in_a_tail.any(), Outcome.RUNS_OFF, abs(in_a_tail))]
    if site.recent is not None and (onward := is_open * site.recent).any():
        bend = abs(onward @ (site.evaluate(site.point + onward)[1] - site.gradient))
        onward = finite_or_zero(onward * (variance / bend) ** 0.5)
        low, high = sorted(site.rises(onward))
        runs_off = low < variance and high > wall
        if runs_off and not entries_cancel(onward):
            runs_off = _entries_in_a_tail(site, onward, wall, level).any()
        findings.insert(0, (runs_off, Outcome.RUNS_OFF, abs(onward)))

    # Further out it looks as flat as a symmetry, but the way back to the start, or to zero, is not.
    for step, fault in ((path, Outcome.RUNS_OFF), (site.point, Outcome.PLATEAU)):
        flat = metric.flat_part(is_open * step)
        findings += [(abs(site.rises(flat)).max() > level, fault, abs(flat))]
    # Other params may have pushed the rows into the tail, so its wall can be as far as they reach.
    reach = xp.linalg.norm(units * is_open * site.point) / xp.linalg.norm(units * flat)
    low, high = xp.sort(site.rises(finite_or_zero(_BEYOND * reach * flat)))
    is_wall = high > _MOST_RISE * xp.maximum(variance, abs(low)) + level
    findings += [(is_wall, Outcome.RUNS_OFF, abs(flat))]

    # If one group's scale collapses, its curvature makes any noise look like rounding.
    gain = xp.maximum(*(site.rises(is_exact * x, 0.0, False)[0] for x in (path, site.point)))
    has_collapsed = is_exact & (gain < _FAR**2 * problem.num_samples * metric.entry_variance)
    findings += [(has_collapsed, Outcome.RUNS_OFF, abs(site.gradient * path))]

    down = site.is_free * metric.frame.steps_from(metric.curves_down * metric.inverses**0.5)
    findings += [(down.any(), Outcome.SADDLE, abs(down) * units)]
    falls = _falls_along_silent_entries(site, metric, level, problem.num_samples)
    findings += [(falls, Outcome.SADDLE, 1.0 * (metric.is_silent & site.is_free))]
    if problem.is_narrow:
        mixed = metric.frame.steps_from(1.0 * (metric.inverses == 0)) * ~metric.is_silent
        findings += [(mixed.any(), Outcome.ROUNDING, abs(mixed) * units)]
    conditions, faults, blames = map(list, zip(*findings, strict=True))
    fault = xp.select(conditions, list(map(int, faults)), int(Outcome.NONE))
    return fault, finite_or_zero(xp.select([x & (0 * path == 0) for x in conditions], blames, 0))
