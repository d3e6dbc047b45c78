"""Times solvers to one gap. Each is told the least effort that reaches it, found beforehand."""

import json
import math
import os
import statistics
import subprocess
import sys
import time

import jax

GAP, PATIENCE = 1e-8, 30


def timed(function, *args):
    start = time.perf_counter()
    value = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, value


def output_of(module, *arguments, package=None):
    """The JSON that a module prints last, in a new process. `package` holds another version."""
    path = os.pathsep.join(filter(None, [package, os.getcwd()]))
    command = [sys.executable, "-P", "-m", module, *arguments]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path})
    return json.loads(output.splitlines()[-1])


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


def fewest_iterations(fit, gap_of):
    """`(iterations, seconds, gap)` by doubling and then bisecting, up to the first that is enough.

    A solver that is still far off gets a few seconds, and one that is near gets more.
    """

    def point(count):
        seconds, solution = timed(fit, count)
        if seconds < 0.2:
            seconds = statistics.median(timed(fit, count)[0] for _ in range(3))
        return count, seconds, float(gap_of(solution))

    points = [point(4)]
    while not (gap := points[-1][2]) <= GAP:
        if len(points) > 1 and gap == points[-2][2]:  # It has stopped by itself.
            return points[:-1]
        if points[-1][1] > (PATIENCE / 2 if gap < 1e-3 else PATIENCE / 8) or points[-1][0] > 4000:
            return points
        points.append(point(2 * points[-1][0]))
    low, high = points[-1][0] // 2, points[-1][0]
    while high - low > max(1, high // 8):
        points.append(point(middle := (low + high) // 2))
        low, high = (low, middle) if points[-1][2] <= GAP else (middle, high)
    return sorted(each for each in points if each[0] <= high)
