"""`minimize` on NNX models that hold more than params."""

import functools

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from support.problem import X

import optax_adaspider as oa

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DATA = (5 + 3 * X, np.sin(X[:, 0]) + X[:, 1])
fit = functools.partial(oa.minimize, method=oa.preconditioned_spider, tol=0)


def loss_fn(model, batch):
    return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)


def make_model(rate=0.0):
    options = {"rngs": nnx.Rngs(0), "param_dtype": jnp.float64}
    layers = [nnx.Linear(8, 6, **options), nnx.BatchNorm(6, momentum=0.99, **options), nnx.gelu]
    if rate:
        layers.append(nnx.Dropout(rate, rngs=options["rngs"]))
    return nnx.Sequential(*layers, nnx.Linear(6, 1, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [DATA, [(DATA[0][i::3], DATA[1][i::3]) for i in range(3)]], ids=["arrays", "loader"]
)
def test_the_returned_model_has_the_statistics_of_its_params(data):
    model = make_model(rate=0.05)
    trained = fit(loss_fn, model, data, max_passes=80, chunk_size=32).params
    hidden, norm = trained.layers[0](DATA[0]), trained.layers[1]
    np.testing.assert_allclose(norm.mean[...], hidden.mean(0), atol=1e-3)
    np.testing.assert_allclose(norm.var[...], hidden.var(0), rtol=0.1)
    trained.eval()
    assert loss_fn(trained, DATA) < 0.2
    chex.assert_trees_all_equal(*(nnx.state(m, nnx.BatchStat) for m in (model, make_model())))


def test_a_callback_sees_models_and_a_run_resumes():
    seen, model = [], make_model()
    first = fit(loss_fn, model, DATA, max_passes=6, callback=lambda x: seen.append(x.params))
    assert all(isinstance(each, nnx.Sequential) for each in seen) and len(seen) > 1
    resumed, whole = (fit(loss_fn, model, DATA, max_passes=12, resume=x) for x in (first, None))
    chex.assert_trees_all_equal(nnx.state(resumed.params), nnx.state(whole.params))


def test_frozen_statistics_stay_as_they_are():
    model = make_model()
    model.eval()
    trained = fit(loss_fn, model, DATA, max_passes=4).params
    chex.assert_trees_all_equal(*(nnx.state(m, nnx.BatchStat) for m in (model, trained)))


def test_state_that_feeds_back_into_the_loss_is_refused():
    model = nnx.SpectralNorm(nnx.Linear(8, 3, rngs=nnx.Rngs(0)), rngs=nnx.Rngs(0))
    with pytest.raises(ValueError, match="SpectralNorm"):
        fit(loss_fn, model, (DATA[0].astype("float32"), DATA[1]))
