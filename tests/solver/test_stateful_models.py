"""`minimize` on NNX models that hold more than params."""

import functools

import chex
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from support.problem import X

import optax_adaspider as oa

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::FutureWarning")
DATA = (5 + 3 * X, np.sin(X[:, 0]) + X[:, 1])
fit = functools.partial(oa.minimize, method=oa.preconditioned_spider, tol=0)


def loss_fn(model, batch):
    return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)


def batch_norm(features, **options):
    """Flax keeps the statistics in float32, and warns when it writes float64 ones into them."""
    layer = nnx.BatchNorm(features, **options)
    layer.mean, layer.var = nnx.BatchStat(jnp.zeros(features)), nnx.BatchStat(jnp.ones(features))
    return layer


def make_model(rate=0.0):
    options = {"rngs": nnx.Rngs(0), "param_dtype": jnp.float64}
    layers = [nnx.Linear(8, 6, **options), batch_norm(6, momentum=0.99, **options), nnx.gelu]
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


@pytest.mark.heavy
def test_a_callback_sees_models_and_a_run_resumes():
    seen, model = [], make_model()
    first = fit(loss_fn, model, DATA, max_passes=6, callback=lambda x: seen.append(x.params))
    assert all(isinstance(each, nnx.Sequential) for each in seen) and len(seen) > 1
    resumed, whole = (fit(loss_fn, model, DATA, max_passes=12, resume=x) for x in (first, None))
    chex.assert_trees_all_equal(nnx.state(resumed.params), nnx.state(whole.params))


@pytest.mark.heavy
def test_frozen_statistics_stay_as_they_are():
    model = make_model()
    model.eval()
    trained = fit(loss_fn, model, DATA, max_passes=4).params
    chex.assert_trees_all_equal(*(nnx.state(m, nnx.BatchStat) for m in (model, trained)))


@pytest.mark.slow
def test_a_live_batch_norm_sees_what_a_frozen_one_before_it_gives():
    options = {"rngs": nnx.Rngs(1), "param_dtype": jnp.float64}
    frozen = batch_norm(8, use_running_average=True, **options)
    frozen.mean[...], frozen.var[...] = frozen.mean[...] + 4.1, frozen.var[...] * 7.3
    trained = fit(loss_fn, nnx.Sequential(frozen, make_model()), DATA, max_passes=4).params
    first, (linear, live, *_) = trained.layers[0], trained.layers[1].layers
    np.testing.assert_allclose(live.var[...], linear(first(DATA[0])).var(0), rtol=0.1)
    chex.assert_trees_all_equal(*(nnx.state(each, nnx.BatchStat) for each in (first, frozen)))


def test_frozen_weights_have_no_state_and_do_not_count_towards_the_size():
    options = {"rngs": nnx.Rngs(0), "param_dtype": jnp.float64}
    model = nnx.Sequential(*(nnx.Linear(*x, **options) for x in ((8, 300), (300, 4), (4, 1))))
    head = nnx.PathContains(2)
    result = oa.fit(loss_fn, model, DATA, wrt=head)
    features = np.c_[model.layers[1](model.layers[0](DATA[0])), np.ones(len(X))]
    best = np.linalg.lstsq(features, DATA[1], rcond=None)[0]
    np.testing.assert_allclose(result.params.layers[2].kernel[:, 0], best[:4], rtol=1e-4)
    assert result.converged and "newton" in result.message and optax.tree.size(result.state) < 40
    chex.assert_trees_all_equal(*(nnx.state(m, nnx.Not(head)) for m in (model, result.params)))


@pytest.mark.heavy
def test_adapters_train_with_validation_and_resume():
    model = nnx.LoRALinear(8, 1, lora_rank=1, rngs=nnx.Rngs(0), lora_param_dtype=jnp.float64)
    train = functools.partial(fit, loss_fn, model, DATA, wrt=nnx.LoRAParam, validation=DATA)
    resumed, whole = (train(max_passes=12, resume=x) for x in (train(max_passes=6), None))
    chex.assert_trees_all_equal(nnx.state(resumed.params), nnx.state(whole.params))
    np.testing.assert_array_equal(whole.params.kernel[...], model.kernel[...])
    assert whole.validation_loss == pytest.approx(loss_fn(whole.params, DATA))
    assert whole.loss < loss_fn(model, DATA) / 2


def test_a_filter_that_cannot_apply_is_refused():
    with pytest.raises(ValueError, match="matches none"):
        fit(loss_fn, make_model(), DATA, wrt=nnx.BatchStat)
    with pytest.raises(TypeError, match="frozen weights in args"):
        fit(loss_fn, np.zeros(3), DATA, wrt=nnx.Param)


def test_state_that_feeds_back_into_the_loss_is_refused():
    model = nnx.SpectralNorm(nnx.Linear(8, 3, rngs=nnx.Rngs(0)), rngs=nnx.Rngs(0))
    with pytest.raises(ValueError, match="SpectralNorm"):
        fit(loss_fn, model, (DATA[0].astype("float32"), DATA[1]))


def test_newton_keeps_its_own_distance_for_a_model_with_state():
    model = nnx.Linear(8, 1, rngs=nnx.Rngs(0), param_dtype=jnp.float64)
    model.unused = nnx.Variable(jnp.ones(2))
    result = oa.fit(
        lambda model, batch: jnp.mean(jnp.cosh(model(batch[0])[:, 0] - batch[1])),
        model,
        (X, DATA[1]),
        method=oa.newton,
    )
    assert result.converged and result.distance <= 1e-6
