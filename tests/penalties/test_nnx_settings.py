"""These stand apart because Flax may not import on the newest JAX, where the other settings run."""

import functools

import jax.numpy as jnp
import numpy as np
from flax import nnx
from support.problem import BATCH, DATA, START, assert_close, loss_fn, to_params

import optax_adaspider as oa
from optax_adaspider.penalties import l1

PARAMS = {"layer": {"kernel": np.array([[3.0, -4.0], [0.3, 0.4]]), "bias": np.ones(2)}, "gain": 2.0}
fit = functools.partial(oa.minimize, loss_fn, to_params(START), DATA, batch_size=BATCH)


def test_a_dict_gives_the_settings_of_an_nnx_model():
    model = nnx.Linear(8, 1, param_dtype=float, rngs=nnx.Rngs(0))

    def loss(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1] - 5) ** 2)

    result = oa.minimize(loss, model, DATA, penalty=l1({"kernel": 9, "bias": 0}), tol=1e-9)
    assert not result.params.kernel[...].any()
    assert_close(result.params.bias[...], DATA[1].mean() + 5, 1e-8)
