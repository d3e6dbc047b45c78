import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.loops import expected, make_step
from support.problem import (
    BATCH,
    CHUNK,
    DATA,
    INDICES,
    START,
    N,
    X,
    Y,
    assert_close,
    counting_loss,
    draw_indices,
    gradient,
    loss_fn,
    take,
    to_params,
    to_vector,
)

import optax_adaspider as oa

PARAMS, OTHER = to_params(START), to_params(-START)
ROWS = INDICES[0]


@pytest.mark.parametrize(
    ("rows", "chunk_size"), [(N, 1), (N, 40), (N, 48), (N, N), (95, 1), (95, 7), (95, 94), (1, 8)]
)
def test_full_gradient_weights_a_ragged_chunk(rows, chunk_size):
    data = take(DATA, slice(rows))
    loss, actual = oa.full_value_and_gradient(loss_fn, PARAMS, data, chunk_size=chunk_size)
    assert_close(to_vector(actual), gradient(START, slice(rows)), 1e-14)
    assert_close(loss, loss_fn(PARAMS, data), 1e-14)


def test_the_working_memory_of_a_full_gradient_does_not_grow():
    def working_bytes(rows):
        data = jax.ShapeDtypeStruct((rows, 8), X.dtype), jax.ShapeDtypeStruct((rows,), X.dtype)
        compute = jax.jit(lambda data: oa.full_gradient(loss_fn, PARAMS, data, chunk_size=64))
        return compute.lower(data).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(100_008) <= 1.1 * working_bytes(1_000)


def test_gradient_differences():
    arguments = (loss_fn, PARAMS, OTHER, take(DATA, ROWS))
    each = np.array([gradient(START, [row]) - gradient(-START, [row]) for row in ROWS])
    assert_close(to_vector(oa.gradient_difference(*arguments)), each.mean(axis=0))
    assert_close(to_vector(oa.per_sample_gradient_difference(*arguments)), each)
    assert_close(to_vector(oa.per_sample_gradient_difference(*arguments, chunk_size=5)), each)


def test_helpers_compile_once_and_take_static_arguments(compilations):
    def weighted(params, batch, weight, mode):
        return (weight if mode == "on" else 0) * loss_fn(params, batch)

    batch = take(DATA, ROWS)
    once = oa.gradient_difference(weighted, PARAMS, OTHER, batch, 1.0, "on")
    assert compilations
    compilations.clear()
    twice = oa.gradient_difference(weighted, PARAMS, OTHER, batch, 2.0, "on")
    assert not compilations
    assert_close(to_vector(twice), 2 * to_vector(once))
    assert not to_vector(oa.gradient_difference(weighted, PARAMS, OTHER, batch, 2.0, "off")).any()


def test_batch_loss_averages_and_stacks_aux():
    def example_loss(params, example, key):
        loss = loss_fn(params, jax.tree.map(lambda leaf: leaf[None], example))
        return loss, jax.random.uniform(key)

    loss, draws = oa.batch_loss(example_loss, has_aux=True)(PARAMS, DATA, jax.random.key(0))
    assert_close(loss, loss_fn(PARAMS, DATA))
    assert len(np.unique(draws)) == N


def test_loss_and_aux_are_those_of_the_batch_on_every_step():
    value_and_grad = oa.value_and_grad_from_state(
        lambda params, batch: (loss_fn(params, batch), batch[0] @ params["w"]), has_aux=True
    )
    tx, params = oa.adaspider(N, BATCH, refresh_every=2), PARAMS
    state = tx.init(params)
    for rows in INDICES[:3]:
        (loss, aux), v = value_and_grad(params, take(DATA, rows), state=state, data=DATA)
        assert_close(loss, loss_fn(params, take(DATA, rows)))
        assert_close(aux, X[rows] @ params["w"])
        updates, state = tx.update(v, state, params)
        params = optax.apply_updates(params, updates)


@pytest.mark.heavy
def test_vmap_over_seeds_is_exact_and_reads_the_data_on_refreshes_only(method):
    """The state is batched, so a plain `lax.cond` would run both of its branches."""
    sizes, tx = [], method.build()
    step = jax.jit(jax.vmap(make_step(tx, counting_loss(sizes)), (0, 0, 0, None)))
    params = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), PARAMS)
    state, seen, quiet_steps = jax.vmap(tx.init)(params), [], 0
    by_seed = np.array([draw_indices(seed=seed) for seed in (5, 6)])
    for rows in by_seed.swapaxes(0, 1):
        is_refresh = bool(oa.needs_full_gradient(state).any())
        sizes.clear()
        params, state = step(params, state, take(DATA, rows), DATA)
        seen.append(to_vector(params))
        jax.effects_barrier()
        assert (CHUNK in sizes) == is_refresh
        quiet_steps += not is_refresh
    assert quiet_steps > 5
    assert_close(
        np.swapaxes(seen, 0, 1),
        [expected(method, indices) for indices in by_seed],
        method.tolerance,
    )


def test_a_step_holds_no_per_sample_gradients_and_no_data():
    def wide_loss(weights, batch):
        return jnp.mean(jnp.tanh(batch @ weights))

    tx, weights, data = oa.adaspider(4096, 256), jnp.ones((64, 64)), jnp.ones((4096, 64))
    lowered = jax.jit(make_step(tx, wide_loss)).lower(weights, tx.init(weights), data[:256], data)
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 256 * weights.nbytes / 8
    assert len(lowered.as_text()) < data.size


def test_python_scalars_and_empty_leaves_are_params():
    def loss(params, batch):
        return jnp.mean((params[0] - batch) ** 2) + params[1].sum()

    actual = oa.full_gradient(loss, (1.0, jnp.zeros(0)), np.arange(5.0), chunk_size=2)
    chex.assert_trees_all_close(actual, (-2.0, jnp.zeros(0)))


def estimate(tx=None, loss=loss_fn, params=PARAMS, batch=None, data=DATA, **options):
    state = (tx or oa.adaspider(N)).init(PARAMS)
    batch = take(DATA, ROWS) if batch is None else batch
    return oa.value_and_grad_from_state(loss, **options)(params, batch, state=state, data=data)


class Unhashable:
    __hash__ = None
    __call__ = staticmethod(loss_fn)


CLIP, ADASPIDER = optax.clip_by_global_norm(1.0), oa.adaspider(N)
BEFORE = r"before the estimator.*chain\(spider_estimator"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tx": optax.adam(0.1)}, "no estimator.*svrg_estimator"),
        ({"tx": optax.chain(oa.spider_estimator(N), ADASPIDER)}, "2 estimators"),
        ({"tx": optax.chain(CLIP, ADASPIDER)}, BEFORE),
        ({"tx": optax.chain(optax.chain(CLIP, ADASPIDER), CLIP)}, BEFORE),
        ({"tx": optax.chain(CLIP, optax.MultiSteps(ADASPIDER, 2))}, BEFORE),
        ({"tx": optax.apply_if_finite(optax.chain(CLIP, ADASPIDER), 2)}, BEFORE),
        ({"tx": optax.named_chain(("z", CLIP), ("a", ADASPIDER))}, BEFORE),
        ({"params": None}, "params is None"),
        ({"params": {**PARAMS, "w": jnp.zeros(1)}}, r"do not match at params\['w'\]"),
        ({"data": None}, "data is empty"),
        ({"data": (X[:0], Y[:0])}, "data is empty"),
        ({"data": (X, Y[:-1])}, r"unequal lengths: data\[0\] has 96, data\[1\] has 95"),
        ({"data": (X, np.float64(1))}, r"data\[1\] is a scalar"),
        ({"data": (X, list(Y.tolist()))}, "float, not an array"),
        ({"batch": (X[:0], Y[:0])}, "batch is empty"),
        ({"batch": (X[:3], Y[:1])}, "batch have unequal lengths"),
        ({"loss": lambda p, b: b[0] @ p["w"]}, r"returned shape \(16,\).*batch_loss"),
        ({"loss": lambda p, b: (loss_fn(p, b), 0)}, "pass has_aux=True"),
        ({"loss": lambda p, b: 1j * loss_fn(p, b)}, "real floating-point"),
        ({"loss": Unhashable()}, "Unhashable.*frozen dataclass"),
        ({"has_aux": True}, r"must return a pair"),
        ({"chunk_size": 0}, "chunk_size must be a positive integer"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(**arguments)


def draw_in_a_loop(key):
    def body(total, index):
        return total + jax.random.uniform(jax.random.fold_in(key, index)), None

    return jax.lax.scan(body, 0.0, jnp.arange(2))[0]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("use", "is_key"),
    [
        (lambda pair: pair[1] - pair[0], False),
        (lambda pair: jax.random.uniform(jax.random.key(pair[0])), False),
        (lambda pair: 1.0, False),
        (jax.random.uniform, True),
        (lambda pair: jax.random.uniform(jax.random.wrap_key_data(pair)), True),
        (jax.jit(lambda pair: jax.random.normal(jax.random.split(pair)[1])), True),
        (draw_in_a_loop, True),
    ],
)
def test_a_uint32_pair_is_a_key_only_if_the_loss_uses_it_as_one(use, is_key):
    def loss(x, rows, pair):
        return x * use(pair) + 0 * rows.mean()

    pair, rows = np.array([3, 10], np.uint32), np.ones(3)
    seen = [use(jax.random.fold_in(pair, index) if is_key else pair) for index in range(3)]
    assert_close(oa.full_gradient(loss, 1.0, rows, pair, chunk_size=1), np.mean(seen))
    assert_close(oa.batch_loss(loss)(1.0, rows, pair), np.mean(seen))


@pytest.mark.heavy
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
@pytest.mark.parametrize("count", [None, 2])
def test_raw_keys_of_any_generator_are_folded_as_typed_ones_are(generator, count):
    def loss(x, rows, keys):
        return x * jax.random.uniform(keys if count is None else keys[1]) + 0 * rows.mean()

    with jax.default_prng_impl(generator):
        typed = jax.random.key(5) if count is None else jax.random.split(jax.random.key(5), count)
        found = [
            oa.full_gradient(loss, 1.0, np.ones(3), keys, chunk_size=1)
            for keys in (typed, jax.random.key_data(typed))
        ]
        assert found[0] == found[1] != pytest.approx(loss(1.0, np.ones(3), typed))


@pytest.mark.heavy
def test_two_unsigned_integers_do_not_make_a_loss_random():
    def loss(x, rows, ends):
        return jnp.mean((x - rows * (ends[1] - ends[0])) ** 2)

    rows, args = np.linspace(0, 2, 64), (np.array([3, 10], np.uint32),)
    for found in (
        oa.fit(loss, 0.0, rows, args=args),
        oa.fit({"only": loss}, 0.0, {"only": rows}, args=args),
        oa.solve(loss, 0.0, rows, args=args, method=oa.newton),
    ):
        assert found.converged
        assert_close(found.params, 7, 1e-3)


def test_a_raw_key_makes_a_loss_random():
    def loss(x, rows, key):
        return jnp.mean((x - rows * jax.random.uniform(key)) ** 2)

    options = {"args": (jax.random.PRNGKey(0),), "method": oa.adaspider, "max_passes": 3}
    found = oa.fit({"only": loss}, 0.0, {"only": np.linspace(0, 2, 64)}, **options)
    assert not found.converged and "the loss is random" in found.message


def test_a_uint32_pair_that_may_or_may_not_be_a_key_is_refused():
    def loss(x, rows, pair):
        return x * jax.lax.add(pair, jnp.ones(2, "uint32")).sum() + 0 * rows.mean()

    with pytest.raises(TypeError, match="does not show whether it is one"):
        oa.full_gradient(loss, 1.0, np.ones(3), np.array([3, 10], np.uint32), chunk_size=1)


@pytest.mark.parametrize(
    ("setting", "own", "expected"),
    [(None, None, "HIGHEST"), ("default", None, "DEFAULT"), (None, "high", "HIGH")],
)
def test_matmuls_are_at_the_highest_precision_unless_the_user_chose(setting, own, expected):
    @jax.custom_vjp
    def dot(x, w):
        return jnp.dot(x, w, precision=own)

    dot.defvjp(lambda x, w: (dot(x, w), x), lambda x, g: (None, jnp.dot(g, x, precision=own)))

    def loss(w, batch):
        return jnp.mean(dot(batch, w) * jnp.dot(batch, w, precision=own))

    tx = oa.adaspider(N, 4)
    step = make_step(tx, loss)
    with jax.default_matmul_precision(setting):
        text = jax.jit(step).lower(START[1:], tx.init(START[1:]), X[:4], X).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) >= 12
    assert all(f"precision = [{expected}, {expected}]" in line for line in products)


def example_squares(w, example):
    return (jnp.dot(w, example[0]) - example[1]) ** 2


@pytest.mark.parametrize(
    "call",
    [
        lambda loss, w, rows: oa.per_sample_gradient_difference(loss, w, 0 * w, rows),
        lambda loss, w, rows: oa.gradient_difference(loss, w, 0 * w, rows),
        oa.full_gradient,
        oa.fit,
    ],
    ids=["per_sample_gradient_difference", "gradient_difference", "full_gradient", "fit"],
)
def test_the_loss_of_one_example_is_told_to_use_batch_loss(call):
    with pytest.raises(TypeError, match=r"mean loss of a batch.*batch_loss\(.*dot_general"):
        call(example_squares, jnp.ones(3), (jnp.ones((4, 3)), jnp.ones(4)))


def test_a_loss_that_fails_on_an_example_too_keeps_its_own_error():
    w, rows = jnp.ones(2), (jnp.ones((4, 3)), jnp.ones(4))
    with pytest.raises(TypeError, match=r"^dot_general"):
        oa.per_sample_gradient_difference(example_squares, w, w, rows)


def test_a_wrapped_example_loss_gives_the_differences_of_vmap_and_grad():
    w, rows = jnp.arange(3.0), (jnp.sin(jnp.arange(12.0)).reshape(4, 3), jnp.ones(4))
    each = jax.vmap(jax.grad(example_squares), (None, 0))
    found = oa.per_sample_gradient_difference(oa.batch_loss(example_squares), w, 2 * w, rows)
    assert_close(found, each(w, rows) - each(2 * w, rows))
