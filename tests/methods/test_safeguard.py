"""The loss at accepted refreshes never rises, and a step that is too short grows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import self_tuning_reference
from support.loops import drive, make_step, scan_steps
from support.problem import assert_close, take
from support.proximal_references import Separable

import optax_adaspider as oa

ROWS, COLUMNS, BATCH, STEPS = 120, 5, 4, 900
METHODS = {
    "dense": oa.preconditioned_spider,
    "eigenbasis": functools.partial(oa.preconditioned_spider, max_factor_size=4),
    "diagonal": oa.auto_spider,
}


def mixed_loss(w, batch, mix):
    """A linear part, a saturating part and an exponential wall, each blind to slopes in its way."""
    scores, targets = batch[0] @ w, batch[1]
    parts = (
        optax.huber_loss(scores, 30 * targets),
        jax.nn.softplus(-jnp.sign(targets) * scores),
        jnp.exp(scores) - jnp.exp(targets) * scores,
        jnp.maximum(0, 1 - jnp.sign(targets) * scores) ** 2,
    )
    return jax.lax.select_n(mix, *parts).mean()


def random_problem(seed):
    generator = np.random.default_rng(seed)
    plain = generator.standard_t(4, (ROWS, COLUMNS))
    plain[:, 0], plain[:, 1] = 1, np.arange(ROWS) < 2  # An intercept and a rare level.
    targets = np.clip(plain @ generator.normal(size=COLUMNS) + generator.normal(size=ROWS), -5, 5)
    data = plain * 10 ** generator.uniform(-2, 2, COLUMNS), targets
    return data, generator.integers(ROWS, size=(STEPS, BATCH)), np.int32(seed % 4)


def make_run(tx, loss_fn, hands_over, **extra):
    """Each step's params and state, and the exact loss at the last accepted refresh."""
    value_and_grad = oa.value_and_grad_from_state(loss_fn, with_full_value=True)

    @jax.jit
    def run(start, data, indices, *args):
        def step(carry, rows):
            params, state = carry
            batch = jax.tree.map(lambda leaf: leaf[rows], data)
            loss, grads, exact = value_and_grad(params, batch, *args, state=state, data=data)
            given = {"full_value": exact} if hands_over else {name: loss for name in extra}
            updates, state = tx.update(grads, state, params, **given)
            carry = optax.apply_updates(params, updates), state
            return carry, (*carry, loss_fn(*state[1].safeguard.accepted_params, data, *args))

        return jax.lax.scan(step, (start, tx.init(start)), indices)[1]

    return run


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("hands_over", [True, False], ids=["full_value", "slopes alone"])
@pytest.mark.parametrize("name", METHODS)
def test_the_accepted_loss_never_rises(name, hands_over):
    run, rejections, rises = make_run(METHODS[name](ROWS, BATCH), mixed_loss, hands_over), 0, []
    for seed in range(40):
        _, states, losses = run(np.zeros(COLUMNS), *random_problem(seed))
        rejections += np.count_nonzero(states[1].safeguard.num_backtracks)
        assert losses[-1] < losses[0]
        rises.append(np.max(np.diff(losses) / np.abs(losses[:-1]).clip(1e-300)))
    assert rejections > 20
    assert max(rises) <= 1e-12


@pytest.mark.heavy
def test_a_batch_s_value_changes_nothing():
    tx, arguments = oa.preconditioned_spider(ROWS, BATCH), (np.zeros(COLUMNS), *random_problem(1))
    plain, with_value = (
        make_run(tx, mixed_loss, False, **x)(*arguments)[0] for x in ({}, {"value": 1})
    )
    np.testing.assert_array_equal(plain, with_value)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("strength", [0, 0.02], ids=["smooth", "l1"])
@pytest.mark.parametrize("hands_over", [True, False], ids=["full_value", "slopes alone"])
@pytest.mark.parametrize("name", METHODS)
def test_backtracking_and_rollbacks_match_the_reference(name, hands_over, strength):
    """Only one row has the wall, and only refreshes read that row; or every row has it."""
    bowl, start = np.array([0.1, 0.3, 0.2, 0.15, 0.25]), np.linspace(0, -0.5, COLUMNS)
    options, by_hand = ({"penalty": x} for x in (oa.penalties.l1(strength), Separable(strength)))
    options, by_hand = (options, by_hand) if strength else ({}, {})

    def loss(x, heights):
        return jnp.sum(bowl * x**2 / 2 - x) + jnp.mean(heights) * jnp.sum(jax.nn.relu(x - 1) ** 2)

    def gradient(x, rows=slice(None)):
        return bowl * x - 1 + 2 * heights[rows].mean() * np.maximum(x - 1, 0)

    run = make_run(METHODS[name](ROWS, 20, **options), loss, hands_over)
    kind = "auto_spider" if name == "diagonal" else "preconditioned_spider"
    reference = functools.partial(
        getattr(self_tuning_reference, kind),
        n=ROWS,
        b=20,
        value=(lambda x: float(loss(x, heights))) if hands_over else None,
        **({"max_factor_size": 4, "shapes": [(COLUMNS,)]} if name == "eigenbasis" else {}),
        **by_hand,
    )
    indices, retreats, undone = np.ones((24, 20), int), 0, 0
    for heights in (*(ROWS * h * (np.arange(ROWS) == 0) for h in (30, 1e4)), np.full(ROWS, 1e12)):
        points, states, _ = run(start, heights, indices)
        retreats += np.count_nonzero(states[1].safeguard.num_backtracks)
        undone += np.count_nonzero(~states[1].safeguard.is_active)
        assert_close(points, drive(reference, indices, gradient=gradient, x=start), 1e-6)
    assert retreats and (undone or name == "diagonal")


@pytest.mark.heavy
@pytest.mark.parametrize("name", METHODS)
def test_a_step_that_is_lost_to_rounding_grows(name):
    tx, start = METHODS[name](ROWS, BATCH), np.full(COLUMNS, 5.0)
    value_and_grad = oa.value_and_grad_from_state(lambda x, _: jnp.sum(jnp.cosh(x - 1)))
    state, data = tx.init(start), np.zeros(ROWS)
    state = optax.tree.set(state, step_size=jnp.float64(1e-30))

    def step(_, carry):
        grads = value_and_grad(carry[0], data[:BATCH], state=carry[1], data=data)[1]
        updates, state = tx.update(grads, carry[1], carry[0])
        return carry[0] + updates, state

    assert_close(jax.lax.fori_loop(0, 1000, step, (start, state))[0], 1, 1e-6)


def test_a_loss_that_leaves_its_domain_is_taken_back_though_its_gradient_is_finite():
    def loss(rate, batch):
        return jnp.mean(rate * batch - jnp.log(rate))

    data = np.random.default_rng(0).exponential(1000.0, ROWS)
    result = oa.minimize(loss, 1.0, data, method=oa.preconditioned_spider, max_passes=300)
    assert result.converged and result.params == pytest.approx(1 / data.mean())


def test_the_helper_hands_over_the_exact_loss_from_arrays_and_loaders():
    (data, _, mix), start, tx = random_problem(0), np.ones(COLUMNS), oa.auto_spider(ROWS, BATCH)
    batches = list(zip(*(np.split(leaf, 3) for leaf in data), strict=True))
    helper = oa.value_and_grad_from_state(mixed_loss, with_full_value=True)
    for source in (data, batches):
        loss, _, exact = helper(start, batches[0], mix, state=tx.init(start), data=source)
        assert_close(
            [loss, exact], [mixed_loss(start, rows, mix) for rows in (batches[0], data)], 1e-8
        )
    with pytest.raises(ValueError, match="MultiSteps"):
        helper(start, batches[0], mix, state=optax.MultiSteps(tx, 2).init(start), data=data)
    with pytest.raises(ValueError, match="full_value must be one mean loss"):
        tx.update(start, tx.init(start), start, full_value=start)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "diagonal"])
def test_an_unconverged_fit_returns_its_best_point_and_resumes_as_if_it_never_stopped(name):
    detours = 0
    for seed in range(4):
        data, _, mix = random_problem(seed)
        problem, options = (
            (mixed_loss, np.zeros(COLUMNS), data),
            {"method": METHODS[name], "tol": 0},
        )
        fit = functools.partial(oa.minimize, *problem, args=(mix,), **options)
        whole = fit(max_passes=30)
        for budget in np.arange(3, 25, 1.5):
            stopped = fit(max_passes=budget)
            assert stopped.loss == pytest.approx(stopped.history.loss.min(), rel=1e-14)
            assert_close(mixed_loss(stopped.params, data, mix), stopped.loss)
            detours += stopped.last_params is not None
            resumed = fit(max_passes=30, resume=stopped)
            np.testing.assert_array_equal(resumed.params, whole.params)
            assert resumed.measurements == whole.measurements

        pure = functools.partial(oa.solve, *problem, args=(mix,), batch_size=ROWS, **options)
        losses = np.array([pure(max_passes=budget).loss for budget in range(1, 25)])
        assert np.all(np.diff(losses) <= 1e-14 * np.abs(losses[1:]))
    assert detours


def judged(loss_fn, start, end, noise=0.0):
    """Where the safeguard goes after an epoch from `start` to `end`; None if it accepts that."""
    tx = oa.auto_spider(1)
    value_and_grad, state = jax.value_and_grad(loss_fn), tx.init(start)
    for point, error in ((start, 0), (end, noise)):
        loss, gradient = value_and_grad(point)
        update, state = tx.update(gradient, state, point, full_value=loss + error)
    return end + update if state[1].safeguard.num_backtracks else None


def test_backtracking_finds_a_bowl_s_bottom_and_a_far_corner():
    assert judged(lambda x: (x - 1) ** 2, 0.0, 10.0) == pytest.approx(1)
    assert judged(lambda x: jnp.abs(x - 1), 0.0, 1e6) == pytest.approx(1)


def test_the_rounding_of_a_loss_that_cancels_is_not_taken_for_a_rise():
    def loss(x):
        return 1 + 1e-11 * (x - 1) ** 2

    assert judged(loss, 0.0, 1.0, noise=1e-9) is None
    assert judged(loss, 0.0, 1.0, noise=1e-6) is not None


@pytest.mark.heavy
@pytest.mark.parametrize("metric", METHODS)
def test_a_blow_up_is_undone_where_its_limit_overflows_too(metric):
    tx, start = METHODS[metric](ROWS, BATCH), jnp.ones(COLUMNS, jnp.float32)
    params, state = start, tx.init(start)
    # A million times the first gradient's square is beyond float32, as is the second's square.
    for size in (1e17, 1e20):
        updates, state = tx.update(jnp.full_like(start, size), state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_array_equal(params, start)
    assert state[0].steps_until_refresh == 0


@pytest.mark.parametrize("factory", [oa.auto_spider, oa.preconditioned_spider])
def test_going_back_restores_an_entry_far_smaller_than_the_step(factory):
    tx, start = factory(1), jnp.array([3000, 1e-12], "float32")
    params, state, slope = start, tx.init(start), jnp.array([0, -1], "float32")
    visited = []
    for loss in (1.0, np.inf, 2.6):
        updates, state = tx.update(slope, state, params, full_value=loss)
        params = optax.apply_updates(params, updates)
        visited.append(params[1])
    assert visited[0] > 0.1 and visited[1] == 0
    np.testing.assert_array_equal(params, start)
    assert state[1].safeguard.accepted_loss == 1


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(("batch_size", "refresh_every"), [(ROWS, 1), (16, 2)])
def test_rejecting_a_very_short_epoch_does_not_collapse_the_step(name, batch_size, refresh_every):
    """With no exact loss, the two bounds on such an epoch's rise differ only by rounding."""
    generator = np.random.default_rng(0)
    data = generator.normal(size=(ROWS, COLUMNS)), generator.normal(size=ROWS)
    minimum = np.linalg.lstsq(*data)[0]
    tx = METHODS[name](ROWS, batch_size, refresh_every=refresh_every)

    def squares(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2)

    def run(start, batches):
        return scan_steps(make_step(tx, squares), start, tx.init(start), batches, data)

    batches = take(data, generator.integers(ROWS, size=(20, 40, batch_size)))
    points, (_, rule) = jax.jit(jax.vmap(run))(generator.normal(size=(20, COLUMNS)), batches)
    is_far = np.linalg.norm(np.asarray(points) - minimum, axis=-1)[:, 1:] > 1e-6
    sizes = np.asarray(rule.step_control.step_size)
    assert np.any(rule.safeguard.num_backtracks[:, 1:][is_far] > 0)
    assert np.all((sizes[:, 1:] / sizes[:, :-1])[is_far] > 1e-4)
