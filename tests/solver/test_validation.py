"""With `validation`, the result is the measured point with the lowest held-out loss."""

import functools
import pickle

import chex
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import optax_adaspider as oa

_generator = np.random.default_rng(0)
X = _generator.normal(size=(140, 30)) * np.logspace(0, -2, 30)
Y = X[:, 0] + _generator.normal(size=140)
TRAIN, HELD_OUT, ZEROS = (X[:40], Y[:40]), (X[40:], Y[40:]), np.zeros(30)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


run = functools.partial(oa.minimize, squares, ZEROS, TRAIN, validation=HELD_OUT, max_passes=500)


@pytest.mark.heavy
@pytest.mark.parametrize("method", [oa.auto_spider, oa.mars(0.02)], ids=["auto_spider", "mars"])
def test_it_returns_the_best_measured_point_and_stops_after_its_patience(method):
    seen = []
    result = run(
        method=method, patience=7, callback=lambda x: seen.append(squares(x.params, HELD_OUT))
    )
    assert result.stop_reason == "early_stopping" and not result.converged
    np.testing.assert_allclose(result.history.validation_loss, seen)
    assert 0 < np.argmin(seen) == len(seen) - 8
    np.testing.assert_allclose(
        [result.validation_loss, squares(result.params, HELD_OUT)], min(seen)
    )
    np.testing.assert_allclose(result.loss, squares(result.params, TRAIN))


def test_a_fit_that_goes_on_to_its_minimum_does_not_call_an_earlier_point_converged():
    result = oa.fit(squares, ZEROS, TRAIN, validation=HELD_OUT)
    assert result.stop_reason == "early_stopping" and np.isnan(result.distance)
    assert result.validation_loss < squares(oa.fit(squares, ZEROS, TRAIN).params, HELD_OUT)
    assert oa.fit(squares, ZEROS, TRAIN, validation=TRAIN, max_distance=0.03).converged


@pytest.mark.parametrize("budget", [2.5, 3, 9.3])
def test_resuming_equals_not_stopping(budget):
    first = pickle.loads(pickle.dumps(run(method=oa.auto_spider, max_passes=budget)))
    resumed, whole = (run(method=oa.auto_spider, resume=each) for each in (first, None))
    chex.assert_trees_all_equal(resumed.params, whole.params)
    np.testing.assert_array_equal(resumed.history.validation_loss, whole.history.validation_loss)


@pytest.mark.heavy
def test_terms_loaders_and_the_progress_bar(capsys):
    loader = [(X[40:70], Y[40:70]), (X[70:], Y[70:])]
    terms = {"a": squares, "b": squares}
    held_out = {"a": loader, "b": HELD_OUT}
    result = oa.fit(terms, ZEROS, {"a": TRAIN, "b": TRAIN}, validation=held_out, progress=True)
    np.testing.assert_allclose(result.validation_loss, 2 * squares(result.params, HELD_OUT))
    assert "validation_loss" in capsys.readouterr().err


@pytest.mark.slow
def test_an_nnx_model_is_validated_in_evaluation_mode():
    def loss_fn(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    rngs, dtype = nnx.Rngs(0), {"param_dtype": jnp.float32}
    layers = (
        nnx.BatchNorm(30, rngs=rngs),
        nnx.Dropout(0.3, rngs=rngs),
        nnx.Linear(30, 1, rngs=rngs, **dtype),
    )
    train, held_out = optax.tree.cast((TRAIN, HELD_OUT), jnp.float32)
    result = oa.fit(loss_fn, nnx.Sequential(*layers), train, validation=held_out, max_passes=20)
    assert not result.params.layers[1].deterministic
    result.params.eval()
    np.testing.assert_allclose(result.validation_loss, loss_fn(result.params, held_out), rtol=1e-5)


def test_bad_validation_data_is_named():
    with pytest.raises(ValueError, match="NaN") as caught:
        run(validation=(X, np.nan * Y))
    assert "validation" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="pass validation too"):
        run(validation=None, patience=3)


@pytest.mark.heavy
def test_validation_batches_that_do_not_average_are_refused():
    def weighted(x, batch):
        return jnp.average((x - batch[0]) ** 2, weights=batch[1])

    data = np.arange(40.0), np.arange(1, 41.0)
    batches = [(data[0][rows], data[1][rows]) for rows in np.split(np.arange(40), 4)]
    with pytest.raises(ValueError, match=r"(?s)weight_fn.*validation data"):
        oa.fit(weighted, 0.0, data, validation=batches)
    result = oa.fit(weighted, 0.0, data, validation=batches, weight_fn=lambda batch: batch[1].sum())
    assert result.validation_loss == pytest.approx(weighted(result.params, data))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_validation_columns_in_another_order_are_refused(library):
    frame = pytest.importorskip(library).DataFrame({"age": [1.0, 2], "dose": [3, 4], "sex": [0, 1]})
    with pytest.raises(ValueError, match=r"validation\[0\] has the columns \['sex', 'dose'\]"):
        oa.fit(
            lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2),
            np.zeros(3),
            (frame, np.ones(2)),
            validation=(frame[["age", "sex", "dose"]], np.ones(2)),
        )
