"""A dict of losses, each with its own data, is the sum of their means."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from support import references
from support.loops import drive
from support.problem import assert_close

import optax_adaspider as oa

_generator = np.random.default_rng(0)
ROWS = {"bulk": 5000, "edge": 12}
DATA = {
    name: (_generator.normal(size=(n, 4)), _generator.normal(size=n) + 1)
    for name, n in ROWS.items()
}
START, TOTAL = np.zeros(4), 5012
OPTIONS = {"method": oa.preconditioned_spider, "tol": 1e-10}


def squares(w, batch, weight=1.0):
    return weight * jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


TERMS = {
    "edge": lambda w, batch, weight=0.3: squares(w, batch, weight),
    "bulk": lambda w, batch, *_: squares(w, batch),
}


def gradient(w, rows=None, weight=0.3):
    def of_term(name):
        features, targets = (leaf if rows is None else leaf[rows[name]] for leaf in DATA[name])
        return (features @ w - targets) @ features / len(targets)

    return of_term("bulk") + weight * of_term("edge")


def closed_form(weight=0.3):
    hessian = jax.jacobian(gradient)(START, None, weight)
    return jnp.linalg.solve(hessian, -gradient(START, None, weight))


@pytest.mark.slow
def test_minimize_and_solve_reach_the_closed_form_and_give_each_term_s_loss():
    for call in (oa.minimize, oa.solve):
        found = call(TERMS, START, DATA, **OPTIONS)
        assert found.converged
        assert_close(found.params, closed_form(), 1e-9)
        for name, loss_fn in TERMS.items():
            assert_close(found.term_losses[name], loss_fn(found.params, DATA[name]))
        assert_close(found.loss, sum(found.term_losses.values()))
    assert_close(oa.full_gradient(TERMS, START + 1, DATA, chunk_size=700), gradient(START + 1))


def test_an_own_loop_follows_the_reference_step_by_step(method):
    tx, value_and_grad = method.build(TOTAL, 512), oa.value_and_grad_from_state(TERMS)
    generator = np.random.default_rng(40)  # With these batches, an epoch of two steps is rejected.
    indices = [
        {"bulk": generator.integers(5000, size=504), "edge": generator.integers(12, size=8)}
        for _ in range(24)
    ]

    @jax.jit
    def step(params, state, batch, data):
        grads = value_and_grad(params, batch, state=state, data=data)[1]
        updates, state = tx.update(grads, state, params)
        return params + updates, state

    params, state, seen = START + 1, tx.init(START + 1), []
    for rows in indices:
        batch = {name: tuple(leaf[rows[name]] for leaf in DATA[name]) for name in ROWS}
        params, state = step(params, state, batch, DATA)
        seen.append(params)
    settings = method.settings | (
        {"shapes": [(4,)]} if "max_factor" in repr(method.reference) else {}
    )
    settings |= {"leaves": ()} if method.reference is references.mars else {}
    reference = functools.partial(method.reference, n=TOTAL, b=512, **settings)
    assert_close(seen, drive(reference, indices, gradient=gradient, x=START + 1), 1e-8)


@pytest.mark.heavy
def test_an_own_loop_reaches_the_closed_form_with_a_loader_as_one_term():
    tx, value_and_grad = oa.preconditioned_spider(TOTAL, 212), oa.value_and_grad_from_state(TERMS)
    loader = list(zip(*(np.split(leaf, 25) for leaf in DATA["bulk"]), strict=True))
    params, state = START, tx.init(START)
    for rows in loader * 8:
        batch, data = {**DATA, "bulk": rows}, {**DATA, "bulk": loader}
        updates, state = tx.update(
            value_and_grad(params, batch, state=state, data=data)[1], state, params
        )
        params += updates
    assert_close(params, closed_form(), 1e-9)


@pytest.mark.slow
def test_each_step_draws_uniformly_from_every_term_and_takes_a_small_one_whole():
    seen = {"large": [], "medium": [], "small": []}

    def noting(name):
        def loss(x, rows):
            jax.debug.callback(lambda rows: seen[name].append(np.array(rows)), rows)
            return (x - 1) ** 2

        return loss

    data = {"large": np.arange(900), "medium": np.arange(90), "small": np.arange(10)}
    options = {"method": optax.sgd(1e-4), "batch_size": 40, "max_passes": 60, "check_inputs": False}
    result = oa.minimize({name: noting(name) for name in data}, 0.0, data, **options)
    jax.effects_barrier()
    assert result.position.term_sizes == (("large", 36), ("medium", 10), ("small", 10))
    assert result.passes == pytest.approx(result.steps * 56 / 1000)
    assert all(rows.tolist() == list(range(10)) for rows in seen["small"] if len(rows) == 10)
    drawn = np.concatenate([rows for rows in seen["medium"] if len(rows) == 10])
    expected = len(drawn) / 90
    assert len(drawn) == 10 * result.steps
    assert 50 < np.sum((np.bincount(drawn) - expected) ** 2 / expected) < 140  # χ², 89 degrees.


@pytest.mark.slow
def test_kinds_of_data_batch_sizes_aux_and_resuming():
    loader = list(zip(*(np.split(leaf, 50) for leaf in DATA["bulk"]), strict=True))
    for data in (
        {"bulk": loader, "edge": (pd.DataFrame(DATA["edge"][0]), DATA["edge"][1])},
        {**DATA, "bulk": (scipy.sparse.csr_array(DATA["bulk"][0]), DATA["bulk"][1])},
    ):
        with_aux = {name: lambda *a, own=own: (own(*a), None) for name, own in TERMS.items()}
        fit = functools.partial(oa.minimize, with_aux, START, data, has_aux=True, **OPTIONS)
        whole, stopped = (fit(batch_size={"bulk": 100, "edge": 5}, max_passes=k) for k in (100, 6))
        assert_close(whole.params, closed_form(), 1e-9)
        assert fit(resume=pickle.loads(pickle.dumps(stopped))).measurements == whole.measurements


@pytest.mark.slow
def test_derivatives_penalties_and_a_mesh():
    slope = jax.jit(
        jax.jacrev(lambda weight: oa.solve(TERMS, START, DATA, args=(weight,), **OPTIONS).params)
    )
    assert_close(slope(0.5), jax.jacfwd(closed_form)(0.5), 1e-8)
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    data = jax.device_put(DATA, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows")))
    with jax.set_mesh(mesh):
        params = np.asarray(
            oa.minimize(TERMS, START, data, penalty=oa.penalties.box(0), **OPTIONS).params
        )
    assert_close(np.minimum(params, gradient(params)), 0, 1e-9)
    assert params.min() == 0 < params.max()


@pytest.mark.slow
@pytest.mark.parametrize("call", [oa.minimize, oa.solve])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"data": {"bulk": DATA["bulk"], "rim": DATA["edge"]}},
            r"\['bulk', 'edge'\].*has \['bulk', 'rim'\]",
        ),
        ({"data": DATA["bulk"]}, "data needs those keys, but is a tuple"),
        ({"batch_size": {"bulk": 8}}, r"batch_size needs those keys, but has \['bulk'\]"),
        ({"batch_size": {"bulk": 8, "edge": 0}}, r"batch_size\['edge'\] must be a positive"),
        ({"weight_fn": len}, "weight_fn cannot serve a dict"),
        ({"data": {**DATA, "edge": (START[:3], START)}}, r"(?s)unequal lengths.*term 'edge'"),
    ],
)
def test_bad_input_names_its_cause(call, options, words):
    with pytest.raises(ValueError, match=words):
        call(TERMS, START, **{"data": DATA, **options})


def test_calls_that_need_one_loss_say_so():
    with pytest.raises(ValueError, match="With a dict of losses, covariance offers only"):
        oa.covariance(TERMS, START, DATA, kind="hessian")
    with pytest.raises(TypeError, match="per_sample_gradient_difference takes one loss"):
        oa.per_sample_gradient_difference(TERMS, START, START, DATA)
