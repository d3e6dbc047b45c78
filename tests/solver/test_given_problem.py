"""A call solves the problem that it was given, however it is spelled, resumed or interrupted."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import optax_adaspider as oa
from optax_adaspider.solver.descent import Descent
from optax_adaspider.solver.examiner import Examiner
from optax_adaspider.solver.method import Kind
from optax_adaspider.solver.plan import Request, Sizes, plan_for

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(600, 6))
Y = X @ np.arange(6.0) / 3 + GENERATOR.normal(0, 0.3, 600)
DATA, START = (X, Y), np.zeros(6)


def ridge(w, batch, strength=0.0):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) + strength * w @ w


class Tied(nnx.Module):
    def __init__(self):
        self.left, self.right = (nnx.Linear(3, 1, use_bias=False, rngs=nnx.Rngs(0)) for _ in "lr")
        self.right.kernel = self.left.kernel


def tied_loss(model, batch):
    predicted = model.left(batch[0][:, :3]) + model.right(batch[0][:, 3:])
    return jnp.mean((predicted[:, 0] - batch[1]) ** 2)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("solver", [oa.fit, oa.minimize, oa.solve])
def test_a_shared_kernel_is_one_param_and_stays_shared(solver):
    model = solver(tied_loss, Tied(), DATA, method=oa.newton).params
    assert model.left.kernel is model.right.kernel
    expected = np.linalg.lstsq(X[:, :3] + X[:, 3:], Y)[0]
    np.testing.assert_allclose(model.left.kernel[:, 0], expected, atol=1e-3)


def test_where_it_could_not_stay_shared_it_is_refused():
    with pytest.raises(ValueError, match="shared between layers"):
        oa.fit(lambda p, b: tied_loss(p["model"], b), {"model": Tied()}, DATA)
    with pytest.raises(ValueError, match="shared between layers"):
        oa.covariance(tied_loss, Tied(), DATA)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [None, oa.auto_spider])
@pytest.mark.parametrize(
    "change",
    [
        {"data": (X, 2 * Y)},
        {"args": (0.5,)},
        {"penalty": oa.penalties.l1(0.1)},
        {"validation": (X, -Y)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_resuming_on_another_problem_is_a_warm_start(method, change):
    usual = {"data": DATA, "args": (0.0,), "method": method}
    usual |= {"validation": DATA} if "validation" in change else {}
    first = oa.fit(ridge, START, **usual)
    assert "new run" not in oa.fit(ridge, START, **usual, resume=first).message
    resumed = oa.fit(ridge, START, **usual | change, resume=first)
    fresh = oa.fit(ridge, first.params, **usual | change)
    assert resumed.message.startswith(fresh.message) and "new run" in resumed.message
    np.testing.assert_array_equal(resumed.params, fresh.params)


def test_an_exact_fit_in_float32_resumes_as_the_same_problem():
    data = X.astype("float32"), (X @ np.arange(6) / 3).astype("float32")
    first = oa.fit(ridge, START.astype("float32"), data, tol=0, max_passes=200)
    resumed = oa.fit(ridge, first.params, data, tol=0, max_passes=300, resume=first)
    assert resumed.measurements[:3] == first.measurements[:3]


SMALL_FACTORS = functools.partial(oa.preconditioned_spider, max_factor_size=4)
INJECTED = optax.inject_hyperparams(
    lambda num_samples, batch_size: SMALL_FACTORS(num_samples, batch_size),
    static_args=("num_samples", "batch_size"),
)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("solver", "plain", "other"),
    [
        (oa.fit, {}, {"batch_size": None, "method": None, "max_passes": None, "reshuffle": False}),
        (oa.fit, {"random_iterate": True}, {"random_iterate": True, "method": None}),
        (oa.fit, {"method": oa.newton}, {"method": lambda n, b: oa.newton()}),
        (oa.fit, {"method": SMALL_FACTORS}, {"method": lambda n, b: SMALL_FACTORS(n, b)}),
        (oa.fit, {"method": SMALL_FACTORS}, {"method": lambda n, b: INJECTED(n, b)}),
        (oa.solve, {"method": SMALL_FACTORS}, {"method": lambda n, b: SMALL_FACTORS(n, b)}),
    ],
)
def test_another_spelling_takes_the_same_steps(solver, plain, other):
    first, second = (solver(ridge, START.astype("float32"), DATA, **x) for x in (plain, other))
    assert first.converged and first.passes == second.passes
    chex.assert_trees_all_equal(first.params, second.params)


@pytest.mark.heavy
def test_the_solver_leaves_the_default_of_your_own_loop_as_it_was():
    before = jax.tree.structure(SMALL_FACTORS(600, 20).init(START))
    result = oa.minimize(ridge, START, DATA, method=SMALL_FACTORS, max_passes=2)
    assert jax.tree.structure(SMALL_FACTORS(600, 20).init(START)) == before
    assert jax.tree.structure(result.state) != before


@pytest.mark.parametrize(
    ("owner", "name", "width"), [(Examiner, "assess", 6), (Descent, "last_word", 300)]
)
def test_ctrl_c_in_the_last_test_keeps_the_fit(owner, name, width, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    data, seen = (np.random.default_rng(0).normal(size=(600, width)), Y), []
    options = {"method": oa.adaspider} if owner is Examiner else {}
    solver = oa.minimize if options else oa.fit
    monkeypatch.setattr(owner, name, interrupt)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        result = solver(
            ridge, np.zeros(width), data, max_passes=12, callback=seen.append, **options
        )
    assert result.stop_reason == "interrupted" and result.steps > 0
    np.testing.assert_array_equal(result.params, seen[-1].params)


def test_only_a_default_minimize_that_ends_far_off_points_to_fit():
    assert "fit takes" in oa.minimize(ridge, START, DATA, max_passes=3).message
    assert "fit takes" not in oa.minimize(ridge, START, DATA, max_passes=1000).message
    assert "fit takes" not in oa.fit(ridge, START, DATA, method=oa.adaspider, max_passes=3).message


@pytest.mark.parametrize(
    ("sizes", "kind", "has_descent"),
    [
        (Sizes(1000, 10), Kind.NEWTON, False),
        (Sizes(1000, 10, is_random=True), Kind.DENSE, False),
        (Sizes(1000, 10, is_in_memory=False, has_loader=True), Kind.DENSE, False),
        (Sizes(10**5, 5000), None, True),
        (Sizes(10**5, 5000, is_in_memory=False), None, True),
        (Sizes(10**5, 5000, is_in_memory=False, has_loader=True), Kind.EIGENBASIS, True),
        (Sizes(10**5, 5000, has_hidden_layers=True), Kind.EIGENBASIS, False),
        (Sizes(10**5, 5000, has_hidden_layers=True, needs_all_rows=True), None, True),
    ],
)
def test_what_fit_chooses(sizes, kind, has_descent):
    plan = plan_for(sizes, Request(is_fit=True))
    assert (plan.kind, plan.passes_of_descent is not None) == (kind, has_descent)


def test_no_plan_of_fit_splits_a_loss_that_needs_all_its_rows():
    generator = np.random.default_rng(0)
    names = "has_hidden_layers", "is_random", "can_measure", "is_in_memory", "has_pieces"
    for _ in range(500):
        flags = dict(zip(names, (generator.random(5) < 0.5).tolist(), strict=True))
        sizes = Sizes(
            *(10 ** generator.uniform(0, 6, 2)).astype(int).tolist(), needs_all_rows=True, **flags
        )
        assert plan_for(sizes, Request(is_fit=True)).batch_size == sizes.rows
