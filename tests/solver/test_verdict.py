"""Verdicts on made-up histories and assessments. Nothing here compiles."""

import math

import jax
import numpy as np
import pytest

from optax_adaspider.solver.curvature.distance import Assessment, Fault
from optax_adaspider.solver.result import Measurement
from optax_adaspider.solver.verdict import (
    Cause,
    Goal,
    Standing,
    Verdict,
    diagnose,
    distance_of,
    has_stalled,
    judge,
)

EPSILON = 2.0**-23
DEFAULT, FIT, TOL = Goal(None, None, EPSILON), Goal(None, 1e-3, EPSILON), Goal(0.1, None, EPSILON)
GOING = Standing(gradient_norm=1e-7)
STALL, OVER = GOING._replace(has_stalled=True), GOING._replace(is_over=True)


@pytest.fixture(autouse=True)
def nothing_is_traced():
    with jax.no_tracing():
        yield


def at(distance, step=1.0, fault=Fault.NONE, is_mean=True, is_exact=False):
    return Assessment(*np.array([distance, 1, step]), np.bool(is_mean), np.bool(is_exact), fault)


def history(losses, norms):
    pairs = enumerate(zip(losses, norms, strict=True))
    return [Measurement(row + 1, loss, norm, 1.0, row) for row, (loss, norm) in pairs]


@pytest.mark.parametrize(
    ("goal", "standing", "found", "verdict"),
    [
        (FIT, GOING, at(5e-4), "CONVERGED"),
        (FIT, GOING, at(0.02), "RUNNING"),
        (FIT, STALL, at(0.02), "CONVERGED"),
        (FIT, OVER, at(0.02), "CONVERGED"),
        (FIT, OVER, at(0.04), "RUNNING"),
        (FIT, GOING._replace(is_lowest=False), at(0), "RUNNING"),
        (FIT, STALL, at(3), "RUNNING"),
        (FIT, STALL._replace(is_deterministic=True), at(3), "STALLED"),
        (FIT, STALL._replace(is_deterministic=True, is_closing_in=True), at(3), "RUNNING"),
        (FIT, STALL, at(3, step=EPSILON), "ROUNDING_FLOOR"),
        (FIT, STALL, at(0, fault=Fault.RUNS_OFF), "STALLED"),
        (FIT, STALL, at(0, fault=Fault.ROUNDING), "ROUNDING_FLOOR"),
        (FIT, GOING, at(3, step=EPSILON, is_exact=True), "CONVERGED"),
        (FIT, GOING, at(0, is_mean=False), "RUNNING"),
        (FIT, GOING, at(3, step=EPSILON, is_mean=False), "CONVERGED"),
        (FIT, OVER, at(math.nan), "RUNNING"),
        (FIT, OVER, None, "RUNNING"),
        (DEFAULT, GOING, at(0.02), "CONVERGED"),
        (DEFAULT, GOING, at(3), "RUNNING"),
        (DEFAULT, GOING, None, "RUNNING"),
        (DEFAULT, OVER, None, "RUNNING"),
        (DEFAULT, Standing(1e-3, is_at_floor=True), None, "ROUNDING_FLOOR"),
        (DEFAULT.for_newton(), GOING, at(0.02), "RUNNING"),
        (DEFAULT.for_newton(), OVER, at(math.nan), "RUNNING"),
        (TOL, GOING, at(3, fault=Fault.SADDLE), "MET_TOL"),
        (TOL, GOING._replace(is_lowest=False), None, "RUNNING"),
        (TOL, OVER._replace(gradient_norm=0.2), at(0), "RUNNING"),
        (TOL._replace(max_distance=1.0), GOING._replace(gradient_norm=0.2), at(0.5), "CONVERGED"),
    ],
)
def test_verdicts(goal, standing, found, verdict):
    assert judge(goal, standing, found) == Verdict[verdict]


@pytest.mark.parametrize("fault", list(Fault)[1:])
def test_with_no_tol_a_fault_is_never_converged(fault):
    generator = np.random.default_rng(0)
    for flags in generator.random((200, 8)) < 0.5:
        found = at(*generator.choice([0, 1e-9, 1e-2], 2), fault, *flags[6:])
        for goal in (DEFAULT, FIT):
            verdict = Verdict(int(judge(goal, Standing(0, *flags[:6]), found)))
            assert verdict.reason != "converged"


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
        (TOL, "MET_TOL", at(0, fault=Fault.SADDLE), True, "FAULT"),
        (FIT, "RUNNING", at(3, fault=Fault.RUNS_OFF), True, "FAULT"),
        (FIT, "RUNNING", at(3, fault=Fault.SADDLE), False, "BUDGET"),
        (FIT, "STALLED", at(3, fault=Fault.PLATEAU), False, "NOT_QUADRATIC"),
        (FIT, "STALLED", at(3), True, "KINK"),
        (FIT, "STALLED", at(3), False, "STALL"),
        (FIT, "RUNNING", at(3, step=EPSILON), True, "ROUNDING"),
        (FIT, "ROUNDING_FLOOR", at(0, fault=Fault.ROUNDING), True, "ROUNDING"),
        (TOL, "RUNNING", None, True, "NONE"),
    ],
)
def test_causes(goal, verdict, found, has_kink, cause):
    level = history([1.0] * 10, [0.01] * 10)
    assert diagnose(goal, Verdict[verdict], level, 0.01, found, lambda: has_kink) is Cause[cause]


def test_the_distance_that_a_result_gives():
    found = at(2), at(0, fault=Fault.PLATEAU), at(2, 0, is_exact=True), at(2, is_mean=False), None
    distances = [distance_of(each, EPSILON) for each in found]
    np.testing.assert_array_equal(distances, [2, math.inf, 0, math.nan, math.nan])
