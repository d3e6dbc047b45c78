"""Times solvers to one gap. Each is told the least effort that reaches it, found beforehand."""

import math
import statistics
import time

import jax

GAP, PATIENCE = 1e-8, 30


def timed(function, *args):
    start = time.perf_counter()
    value = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, value


def curve(fit, efforts, gap_of, patience=PATIENCE):
    """`(effort, seconds, gap)` for rising efforts, until the gap is met or a fit gets too long."""
    points = []
    for effort in efforts:
        seconds, solution = timed(fit, effort)
        points.append((effort, seconds, gap_of(solution)))
        if points[-1][2] <= GAP or seconds > patience / 3:
            break
    return points


def seconds_to_gap(fit, efforts, gap_of):
    """The median seconds of a warm fit, with the gap that is left in brackets if it is missed."""
    effort, seconds, gap = curve(fit, efforts, gap_of)[-1]
    if gap <= GAP:
        repeats = min(5, math.ceil(3 / seconds))
        seconds = statistics.median(timed(fit, effort)[0] for _ in range(repeats))
    return f"{seconds:.3g}" + ("" if gap <= GAP else f" ({gap:.0e})")
