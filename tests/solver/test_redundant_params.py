"""Models whose params are redundant, where a gradient may be nothing but rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def _games(generator, players):
    """Winners and losers. Each player beats both neighbours, so that there is a minimum."""
    ring, winners = np.arange(players), generator.integers(players, size=10 * players)
    losers = (winners + generator.integers(1, players, len(winners))) % players
    return np.r_[ring, np.roll(ring, 1), winners], np.r_[np.roll(ring, 1), ring, losers]


def bradley_terry(skills, batch):
    return jnp.mean(jax.nn.softplus(skills[batch[1]] - skills[batch[0]]))


def ratings(generator, size):
    return bradley_terry, np.zeros(size), _games(generator, size)


def ratings_with_a_home_advantage(generator, size):
    def loss_fn(p, batch):
        return jnp.mean(jax.nn.softplus(p[0][batch[1]] - p[0][batch[0]] - p[1] * batch[2]))

    sides = generator.choice([-1.0, 1, 1], 12 * size)
    return loss_fn, [np.zeros(size), np.zeros(())], (*_games(generator, size), sides)


def one_bias_for_all_classes(generator, size):
    def loss_fn(p, batch):
        return cross_entropy(batch[0] @ p[0] + p[1], batch[1]).mean()

    data = generator.normal(size=(6 * size, size // 5)), generator.integers(5, size=6 * size)
    return loss_fn, [np.zeros((size // 5, 5)), np.zeros(())], data


def a_column_that_all_choices_share(generator, size):
    def loss_fn(p, batch):
        return cross_entropy(batch[0] @ p[0] + p[1][batch[1]], batch[2]).mean()

    rows = 30 * size
    columns, items = generator.normal(size=(rows, 4, 3)), generator.integers(size, size=(rows, 4))
    columns[:, :, 0] = generator.normal(40, 10, (rows, 1))
    return (
        loss_fn,
        [np.zeros(3), np.zeros(size)],
        (columns, items, generator.integers(4, size=rows)),
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [700, 300, 10])
@pytest.mark.parametrize(
    "make",
    [
        ratings,
        ratings_with_a_home_advantage,
        one_bias_for_all_classes,
        a_column_that_all_choices_share,
    ],
)
def test_they_converge_and_do_not_drift(make, size):
    loss_fn, start, data = make(np.random.default_rng(0), size)
    with enable_x64(False):
        result = oa.fit(loss_fn, start, data)
    assert result.converged and result.distance <= 0.1, result.message
    assert ("about" if size == 10 else "at most") in result.message
    found, unravel = ravel_pytree(jax.tree.map(np.float64, result.params))
    evaluate = jax.jit(jax.value_and_grad(lambda x: loss_fn(unravel(x), data)))
    options = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-14, "gtol": 0}}
    least = scipy.optimize.minimize(evaluate, 0 * found, **options).fun
    assert 2 * len(data[0]) * (evaluate(found)[0] - least) < 0.1**2 and abs(found).max() < 100


def choices(w, batch):
    return cross_entropy(batch[0] @ w, batch[1]).mean()


def centred_scores(w, batch):
    scores = batch[0] @ w
    return jnp.mean((scores[:, 0] - scores.mean(1) - batch[1]) ** 2)


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize(("loss_fn", "count"), [(choices, 5), (centred_scores, 2)])
def test_newton_leaves_a_param_that_cancels_where_it_is_in_any_units(loss_fn, count):
    generator = np.random.default_rng(0)
    columns = generator.normal(size=(512, count, 3))
    chosen = (columns[:, :, 1] + generator.gumbel(size=(512, count))).argmax(1)
    with enable_x64(False):
        expected = oa.fit(loss_fn, np.zeros(2), (columns[:, :, 1:], chosen)).params
        for unit in (1e-3, 40, 1e5):
            for shared in (1, generator.normal(4, 1, (512, 1))):
                columns[:, :, 0] = unit * shared
                result = oa.fit(loss_fn, np.zeros(3), (columns, chosen))
                assert result.converged and result.distance < 0.01, result.message
                found = np.asarray(result.params) * [unit, 1, 1]
                np.testing.assert_allclose(found, [0, *expected], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unbeaten", [2, 400])
def test_players_who_never_lose_to_the_others_run_off(unbeaten):
    winners, losers = _games(np.random.default_rng(0), 1200)
    is_upset = (losers < unbeaten) & (winners >= unbeaten)
    data = np.where(is_upset, losers, winners), np.where(is_upset, winners, losers)
    result = oa.fit(bradley_terry, np.zeros(1200, "f"), data)
    assert not result.converged and "runs off" in result.message


@pytest.mark.slow
def test_a_start_whose_terms_cancel_to_rounding_is_not_called_an_exact_fit():
    data = _games(np.random.default_rng(0), 700)
    assert not oa.fit(bradley_terry, np.full(700, 1e14, "f"), data).converged
