"""Verdicts on made-up histories and assessments. Nothing here compiles."""

import math

import jax
import numpy as np
import pytest

from optax_adaspider.solver.conclusion import diagnose, distance_of
from optax_adaspider.solver.curvature.distance import Assessment
from optax_adaspider.solver.outcomes import FAULTS, Outcome
from optax_adaspider.solver.result import Measurement
from optax_adaspider.solver.verdict import Goal, Standing, Trend, judge

EPSILON = 2.0**-23
DEFAULT, FIT, TOL = Goal(None, None, EPSILON), Goal(None, 1e-3, EPSILON), Goal(0.1, None, EPSILON)
GOING = Standing(gradient_norm=1e-7)
STALL, OVER = GOING._replace(has_stalled=True), GOING._replace(is_over=True)


@pytest.fixture(autouse=True)
def nothing_is_traced():
    with jax.no_tracing():
        yield


def at(distance, step=1.0, fault=Outcome.NONE, is_mean=True, is_exact=False):
    return Assessment(*np.array([distance, 1, step]), np.bool(is_mean), np.bool(is_exact), fault)


def history(losses, norms):
    pairs = enumerate(zip(losses, norms, strict=True))
    return [Measurement(row + 1, loss, norm, 1.0, row) for row, (loss, norm) in pairs]


@pytest.mark.parametrize(
    ("goal", "standing", "found", "verdict"),
    [
        (FIT, GOING, at(5e-4), "CONVERGED"),
        (FIT, GOING, at(0.02), "NONE"),
        (FIT, STALL, at(0.02), "CONVERGED"),
        (FIT, OVER, at(0.02), "CONVERGED"),
        (FIT, OVER, at(0.04), "NONE"),
        (FIT, GOING._replace(is_lowest=False), at(0), "NONE"),
        (FIT, STALL, at(3), "NONE"),
        (FIT, STALL._replace(is_deterministic=True), at(3), "STALLED"),
        (FIT, STALL._replace(is_deterministic=True, is_closing_in=True), at(3), "NONE"),
        (FIT, STALL, at(3, step=EPSILON), "ROUNDING"),
        (FIT, STALL, at(0, fault=Outcome.RUNS_OFF), "STALLED"),
        (FIT, STALL, at(0, fault=Outcome.ROUNDING), "ROUNDING"),
        (FIT, GOING, at(3, step=EPSILON, is_exact=True), "CONVERGED"),
        (FIT, GOING, at(0, is_mean=False), "NONE"),
        (FIT, GOING, at(3, step=EPSILON, is_mean=False), "CONVERGED"),
        (FIT, OVER, at(math.nan), "NONE"),
        (FIT, OVER, None, "NONE"),
        (DEFAULT, GOING, at(0.02), "CONVERGED"),
        (DEFAULT, GOING, at(3), "NONE"),
        (DEFAULT, GOING, None, "NONE"),
        (DEFAULT, OVER, None, "NONE"),
        (DEFAULT.for_newton(), GOING, at(0.02), "NONE"),
        (DEFAULT.for_newton(), OVER, at(math.nan), "NONE"),
        (TOL, GOING, at(3, fault=Outcome.SADDLE), "MET_TOL"),
        (TOL, GOING._replace(is_lowest=False), None, "NONE"),
        (TOL, OVER._replace(gradient_norm=0.2), at(0), "NONE"),
        (TOL._replace(max_distance=1.0), GOING._replace(gradient_norm=0.2), at(0.5), "CONVERGED"),
    ],
)
def test_verdicts(goal, standing, found, verdict):
    assert judge(goal, standing, found) == Outcome[verdict]


@pytest.mark.parametrize("fault", [*FAULTS, Outcome.ROUNDING])
def test_with_no_tol_a_fault_is_never_converged(fault):
    generator = np.random.default_rng(0)
    for flags in generator.random((200, 8)) < 0.5:
        found = at(*generator.choice([0, 1e-9, 1e-2], 2), fault, *flags[6:])
        for goal in (DEFAULT, FIT):
            verdict = Outcome.numbered(judge(goal, Standing(0, *flags[:5]), found))
            assert verdict.stop_reason != "converged"


def has_stalled(measurements, *args, **options):
    return Trend.of(measurements).has_stalled(*args, **options)


def test_a_trend_that_is_carried_along_equals_that_of_the_history():
    whole, carried = history(0.9 ** np.arange(13), np.arange(13.0)), Trend.of(())
    for count, last in enumerate(whole, 1):
        carried = carried.after(last.loss, last.gradient_norm)
        np.testing.assert_equal(tuple(carried), tuple(Trend.of(whole[:count])))


def test_a_stall_needs_both_the_loss_and_the_norm_to_stand_still():
    level, falling = [1.0] * 10, 0.9 ** np.arange(10)
    assert has_stalled(history(level, level), EPSILON)
    assert has_stalled(history(1 + EPSILON * falling, level), EPSILON)
    assert not has_stalled(history(falling, level), EPSILON)
    assert not has_stalled(history(level, falling), EPSILON)
    assert not has_stalled(history(level, level), EPSILON, above=2)
    assert not has_stalled(history(level[:5], level[:5]), EPSILON)


@pytest.mark.parametrize(
    ("goal", "verdict", "found", "has_kink", "cause"),
    [
        (FIT, "CONVERGED", at(0), True, "NONE"),
        (TOL, "MET_TOL", at(3), True, "TOL_MET_FAR_AWAY"),
        (TOL, "MET_TOL", at(0, fault=Outcome.SADDLE), True, "SADDLE"),
        (FIT, "MAX_PASSES", at(3, fault=Outcome.RUNS_OFF), True, "RUNS_OFF"),
        (FIT, "MAX_PASSES", at(3, fault=Outcome.SADDLE), False, "MAX_PASSES"),
        (FIT, "STALLED", at(3, fault=Outcome.PLATEAU), False, "NOT_QUADRATIC"),
        (FIT, "STALLED", at(3), True, "KINK"),
        (FIT, "STALLED", at(3), False, "STALLED"),
        (FIT, "MAX_PASSES", at(3, step=EPSILON), True, "ROUNDING"),
        (FIT, "ROUNDING", at(0, fault=Outcome.ROUNDING), True, "ROUNDING"),
        (TOL, "MAX_PASSES", None, True, "NONE"),
    ],
)
def test_causes(goal, verdict, found, has_kink, cause):
    level = history([1.0] * 10, [0.01] * 10)
    assert diagnose(goal, Outcome[verdict], level, 0.01, found, lambda: has_kink) is Outcome[cause]


def test_the_distance_that_a_result_gives():
    found = at(2), at(0, fault=Outcome.PLATEAU), at(2, 0, is_exact=True), at(2, is_mean=False), None
    distances = [distance_of(each, EPSILON) for each in found]
    np.testing.assert_array_equal(distances, [2, math.inf, 0, math.nan, math.nan])
