"""A loss is spared the compiled probes only if it is a plain mean."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.problem import DATA, START, loss_fn, to_params

import optax_adaspider as oa
from optax_adaspider._core.compile import QUICK_BUILD, filtered_jit
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.solver.checks.plain_means import is_plainly_a_mean


def is_plain(of_errors):
    def loss(w, batch):
        return of_errors(batch[0] @ w - batch[1], batch[1]) + jnp.sum(jnp.sqrt(1 + w**2))

    return is_plainly_a_mean(Objective(loss, ()), START[1:], DATA)


@pytest.mark.parametrize(
    "loss",
    [
        lambda e, y: jnp.mean(e**2) / 2,
        lambda e, y: 3 * optax.huber_loss(e).mean() - jnp.mean(y * e),
        lambda e, y: jnp.sum(jax.nn.softplus(e)) / len(e),
        lambda e, y: jnp.mean(e * jnp.arange(3.0)[y.astype(int)]),
        lambda e, y: optax.softmax_cross_entropy_with_integer_labels(
            e[:, None] * jnp.ones((1, 3)), y.astype(int)
        ).mean(),
    ],
)
def test_plain(loss):
    assert is_plain(loss)


@pytest.mark.parametrize(
    "loss",
    [
        lambda e, y: jnp.sum(e**2),
        lambda e, y: e @ e,
        lambda e, y: jnp.mean(e) + jnp.sum(e**2),
        lambda e, y: jnp.mean(e**2) * len(e),
        lambda e, y: jnp.mean(e**2) * (len(e) / 3),
        lambda e, y: jnp.mean(e**2) * jnp.ones_like(e).sum(),
        lambda e, y: jnp.mean(e**2) + jnp.float32(1) / len(e),
        lambda e, y: jnp.sum(y * e**2) / jnp.sum(y),
        lambda e, y: jnp.mean(y * e**2) / jnp.mean(y),
        lambda e, y: jnp.sqrt(jnp.mean(e**2)),
        lambda e, y: jnp.mean(e) * jnp.mean(e),
        lambda e, y: jnp.var(e),
        lambda e, y: jnp.max(e),
        lambda e, y: jnp.mean(e[:, None] * e[None]),
        lambda e, y: jnp.mean(e * e[::-1]),
        lambda e, y: jnp.mean(e * e[0]),
        lambda e, y: jnp.mean(e * e[y.astype(int)]),
        lambda e, y: jnp.mean(jnp.cumsum(e)),
        lambda e, y: jnp.mean(e * np.arange(len(e))),
    ],
)
def test_not_plain(loss):
    assert not is_plain(loss)


def test_a_first_fit_compiles_five_programs(compilations):
    filtered_jit(lambda: None, QUICK_BUILD)()  # Each process asks XLA once about these options.
    compilations.clear()
    oa.minimize(
        lambda *a: loss_fn(*a),
        jax.tree.map(np.asarray, to_params(START)),
        DATA,
        tol=1e-3,
        chunk_size=40,
    )
    names = {details["fun_name"] for details in compilations}
    names -= {"jit(convert_element_type)", "jit(stage)"}
    programs = "initial_state", "_loss_and_gradient", "summarise", "take_stretch", "_of_batch"
    assert "jit(take_stretch)" in names
    assert names <= {f"jit({name})" for name in programs}
