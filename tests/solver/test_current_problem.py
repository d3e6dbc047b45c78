"""Each call solves the problem as it then stands, and keeps nothing that its caller dropped."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support.problem import assert_close

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64

ROWS = np.linspace(-1.0, 1.0, 64)


def pulled_to(target, x, batch):
    """Its minimum is at half the target."""
    return jnp.mean((x - batch) ** 2) + jnp.sum((x - target) ** 2)


@dataclasses.dataclass
class Model:
    target: object = 0.0

    def loss(self, x, batch):
        return pulled_to(self.target, x, batch)


class Settings:
    target = 0.0


def by_attribute(convert=float):
    model = Model()
    return lambda: model.loss, (), lambda value: setattr(model, "target", convert(value))


def by_array_in_place(dtype):
    target = np.zeros(1, dtype)
    loss = functools.partial(pulled_to, target)
    return lambda: loss, (), target.fill


def by_object_in_args():
    def loss(x, batch, settings):
        return pulled_to(settings.target, x, batch)

    settings = Settings()
    return lambda: loss, (settings,), lambda value: setattr(settings, "target", value)


def by_derivative_rule():
    settings = Settings()

    @jax.custom_vjp
    def penalty(x):
        return x**2

    penalty.defvjp(lambda x: (x**2, x), lambda x, g: (2 * g * (x - settings.target),))

    def loss(x, batch):
        return jnp.mean((x - batch) ** 2) + penalty(x)

    return lambda: loss, (), lambda value: setattr(settings, "target", value)


def by_inner_jit():
    target = np.zeros(3)

    def loss(x, batch):
        return jax.jit(lambda x: pulled_to(jnp.mean(target * x) / x, x, batch))(x)

    return lambda: loss, (), target.fill


CHANGES = {
    "attribute": by_attribute,
    "jax array": lambda: by_attribute(lambda value: jnp.full(1, value)),
    "in place": lambda: by_array_in_place("float64"),
    "in place, converted": lambda: by_array_in_place("float32"),
    "object in args": by_object_in_args,
    "derivative rule": by_derivative_rule,
    "inner jit": by_inner_jit,
}


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore:.*worse than its start")
@pytest.mark.parametrize("data", [ROWS, [ROWS[:40], ROWS[40:]]], ids=["arrays", "loader"])
@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_loss_is_seen_and_an_unchanged_one_compiles_nothing(name, data, compilations):
    get_loss, args, set_target = CHANGES[name]()
    method = functools.partial(oa.svrg, learning_rate=0.2)
    for target, is_new in [(1.0, True), (1.0, False), (3.0, True), (3.0, False)]:
        set_target(target)
        compilations.clear()
        result = oa.minimize(get_loss(), 0.25, data, args=args, method=method, tol=1e-9)
        assert_close(result.params, target / 2, 1e-8)
        assert_close(oa.full_gradient(get_loss(), 0.25, data, *args), 1 - 2 * target)
        assert bool(compilations) == is_new


def test_a_changed_schedule_factory_or_weight_fn_is_seen():
    settings, loss = Settings(), functools.partial(pulled_to, 1.0)
    methods = [
        lambda n, b: oa.svrg(n, b, learning_rate=settings.target),
        functools.partial(oa.svrg, learning_rate=lambda count: settings.target),
        oa.svrg(64, learning_rate=lambda count: settings.target),
    ]

    def weight_fn(batch):
        return jnp.sum(batch > settings.target)

    def masked(x, batch):
        return jnp.mean(x * batch, where=batch > settings.target)

    for settings.target in (0.125, 0.25):
        for method in methods:
            result = oa.minimize(loss, 0.0, ROWS, method=method, max_passes=3, tol=0)
            assert result.history.step_size[-1] == settings.target
        slope = oa.full_gradient(masked, 0.0, ROWS, weight_fn=weight_fn, chunk_size=5)
        assert_close(slope, ROWS[settings.target < ROWS].mean())


def test_a_new_jit_of_the_helper_refreshes_the_new_loss():
    model, state = Model(), oa.adaspider(64).init(0.0)
    helper = oa.value_and_grad_from_state(model.loss)
    for model.target in (1.0, 3.0):
        for data in (ROWS, [ROWS[:32], ROWS[32:]]):
            step = jax.jit(lambda x, data: helper(x, ROWS[:4], state=state, data=data))
            assert_close(step(0.0, data)[1], -2 * model.target)


def helper_call(loss):
    state = oa.adaspider(64).init(0.0)
    return oa.value_and_grad_from_state(loss)(0.0, ROWS, state=state, data=ROWS)


USES = {
    "minimize": lambda loss: oa.minimize(loss, 0.0, ROWS, max_passes=4, chunk_size=16),
    "a loader": lambda loss: oa.minimize(loss, 0.0, [ROWS, ROWS], max_passes=4),
    "full_gradient": lambda loss: oa.full_gradient(loss, 0.0, ROWS),
    "difference": lambda loss: oa.gradient_difference(loss, 0.0, 1.0, ROWS),
    "helper": helper_call,
    "method": lambda loss: oa.minimize(
        LONG_LIVED, 0.0, ROWS, method=optax.sgd(lambda _: 0 * loss(0.0, ROWS)), max_passes=2, tol=0
    ),
}
LONG_LIVED = functools.partial(pulled_to, 1.0)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("is_method", [False, True], ids=["closure", "bound method"])
@pytest.mark.parametrize("name", USES)
def test_a_dropped_loss_is_freed_with_what_it_closes_over(name, is_method):
    def use_once():
        target = np.ones(3)
        USES[name](Model(target).loss if is_method else lambda *a: pulled_to(target, *a))
        return weakref.ref(target)

    reference = use_once()
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_the_variants_of_a_long_lived_loss_are_bounded():
    model, references = Model(), []
    for value in range(40):
        model.target = np.full(3, float(value))
        references.append(weakref.ref(model.target))
        assert_close(oa.full_gradient(model.loss, 0.0, ROWS), -6 * value)
    gc.collect()
    assert [reference() for reference in references[:5]] == [None] * 5


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", ["float64", "int64"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_64_bit_array_that_changes_in_place_is_seen_in_32_bits(dtype, shape):
    shift, data = np.zeros(shape, dtype), jnp.zeros((8, 2), "f")

    def loss(x, batch):
        return jnp.mean(jnp.sum(((x - shift)[None] - batch) ** 2, axis=1))

    with enable_x64(False):
        for shift[...] in (1, 5):
            start = jnp.zeros(2)
            np.testing.assert_allclose(oa.full_gradient(loss, start, data), -2 * shift)
            np.testing.assert_allclose(oa.fit(loss, start, data).params, shift, rtol=1e-4)


LONG = np.ones(600)  # Recent versions of JAX leave an array of this size out of the lowered text.


def _on_host(function, x):
    return jax.pure_callback(function, jax.typeof(x), jax.lax.stop_gradient(x))


def _root_of(value, x):
    def solve(residual, start):
        return start - residual(start)

    return jax.lax.custom_root(lambda y: y - value, 0 * x, solve, lambda _, y: y)


# Each gives `value`, by a route on which a fingerprint could lose sight of it.
ROUTES = {
    "long array": lambda value, x: jnp.mean(value * LONG + 0 * x),
    "long array in a jit": lambda value, x: jax.jit(lambda x: jnp.mean(value * LONG + 0 * x))(x),
    "setting of digitize": lambda value, x: 1 + jnp.digitize(0 * x, jnp.zeros(1), right=value < 2),
    "custom_root": _root_of,
    "long array in custom_root": lambda value, x: _root_of(
        jax.jit(lambda: jnp.mean(value * LONG))(), x
    ),
    "callback": lambda value, x: _on_host(functools.partial(np.full_like, fill_value=value), x),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_change_is_seen_by_any_route(route, compilations):
    settings = Settings()

    def loss(x, batch):
        return x * ROUTES[route](settings.target, x) + 0 * batch.mean()

    for settings.target, is_new in [(1.0, True), (2.0, True), (2.0, False), (1.0, False)]:
        compilations.clear()
        assert_close(oa.full_gradient(loss, 0.5, ROWS), settings.target)
        assert bool(compilations) == (is_new or route == "callback")


def test_a_loss_with_the_same_callback_compiles_once(compilations):
    def loss(x, batch):
        return x * _on_host(np.ones_like, x) + 0 * batch.mean()

    oa.full_gradient(loss, 0.5, ROWS)
    compilations.clear()
    assert_close(oa.full_gradient(loss, 0.5, ROWS), 1)
    assert not compilations


@pytest.mark.heavy
def test_a_loss_that_cannot_be_lowered_alone_is_compiled_anew():
    settings = Settings()

    def loss(x, batch):
        return jnp.mean((x - jax.lax.pmean(settings.target + 0 * x, "runs") - batch) ** 2)

    def fitted(start):
        return oa.solve(loss, start, ROWS, max_passes=60).params

    for settings.target in (1.0, 2.0):
        found = jax.vmap(lambda x: fitted(x), axis_name="runs")(jnp.zeros(2))
        assert_close(found, settings.target, 1e-3)


def test_compiled_code_does_not_read_an_array_that_the_loss_has_dropped():
    memory = np.ones(608)  # JAX uses an aligned array in place.
    first = memory[-memory.ctypes.data % 64 // 8 :][:600]
    model = Model(first)
    before = oa.full_gradient(model.loss, 0.0, ROWS)
    model.target = first.copy()
    first[:] = 7
    assert oa.full_gradient(model.loss, 0.0, ROWS) == before


def _shifted(shift, x, batch):
    return jnp.mean((x - jnp.mean(shift + 0 * x) - batch) ** 2)


def _by_penalty(shift):
    above = oa.penalties.projection(lambda x: jnp.max(jnp.maximum(x, shift)))
    loss = functools.partial(_shifted, 0.0)
    return lambda: oa.minimize(loss, 9.0, ROWS, penalty=above).params


def _after_a_helper(shift):
    loss = functools.partial(_shifted, shift)
    oa.gradient_difference(loss, 0.0, 1.0, ROWS)
    return lambda: -oa.full_gradient(loss, 0.0, ROWS) / 2


def _in_an_inner_jit(shift):
    def loss(x, batch):
        return jax.jit(lambda x: _shifted(shift, x, batch))(x)

    return lambda: -oa.full_gradient(loss, 0.0, ROWS) / 2


def _after_a_derivative(shift):
    def loss(x, batch, scale):
        return _shifted(scale * shift, x, batch)

    def fitted(scale):
        return oa.solve(loss, 0.0, ROWS, args=(scale,), method=oa.newton).params

    return lambda: jax.grad(fitted)(jnp.ones(()))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "use", [_after_a_helper, _in_an_inner_jit, _by_penalty, _after_a_derivative]
)
@pytest.mark.parametrize("shape", [(600,), ()])
def test_no_code_that_we_keep_pins_a_64_bit_array_s_old_values(use, shape):
    shift = np.zeros(shape)
    gc.disable()  # Nor may a cycle of garbage.
    try:
        with enable_x64(False):
            found = use(shift)
            for shift[...] in (1, 5):
                np.testing.assert_allclose(found(), shift.mean(), rtol=1e-4)
    finally:
        gc.enable()


def test_a_penalty_of_partial_functions_is_seen_to_change():
    settings, loss = Settings(), functools.partial(pulled_to, 0.0)
    value, prox = lambda x: 0.0, lambda x, step_size: jnp.maximum(x, settings.target)
    penalty = oa.penalties.Penalty(*map(jax.tree_util.Partial, (value, prox)))
    for settings.target in (2.0, 3.0):
        assert oa.minimize(loss, 5.0, ROWS, penalty=penalty).params == settings.target


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [300, 3])
@pytest.mark.parametrize("call", [oa.fit, functools.partial(oa.solve, method=oa.auto_spider)])
def test_a_changed_constraint_is_seen_by_the_steps_and_by_the_verdict(call, size):
    def loss(w, batch):
        return jnp.mean((w[batch[0]] - batch[1]) ** 2)

    data = np.arange(4 * size) % size, np.random.default_rng(0).normal(5, 1, 4 * size)
    settings = Settings()
    ball = oa.penalties.projection(
        lambda w: optax.projections.projection_l2_ball(w, settings.target)
    )
    for settings.target in (3.0, 1.0, 4.0):
        result = call(loss, np.zeros(size), data, penalty=ball)
        assert result.converged
        assert_close(np.linalg.norm(result.params), settings.target, 1e-6)


def test_a_result_does_not_share_memory_with_its_start():
    memory = np.zeros(128, np.uint8)  # JAX uses an aligned array in place.
    start = memory[-memory.ctypes.data % 64 :][:16].view(float)
    result = oa.minimize(lambda x, batch: jnp.mean((x - batch[0]) ** 2), start, np.zeros(8), tol=1)
    start[:] = 9
    assert not result.params.any()


def effects_loss(x, batch):
    return jnp.mean(jnp.logaddexp(0, x[batch[0] % len(x)] * batch[1])) + 1e-3 * x @ x


@pytest.mark.heavy
@pytest.mark.parametrize(
    "call",
    [
        lambda data: oa.fit(effects_loss, np.zeros(3), data),
        lambda data: oa.fit(effects_loss, np.zeros(3), data, method=oa.preconditioned_spider),
        lambda data: oa.fit(effects_loss, np.zeros(1100), data),
        lambda data: oa.fit({"a": effects_loss}, np.zeros(3), {"a": data}),
        lambda data: oa.minimize(effects_loss, np.zeros(3), data, validation=data, max_passes=5),
        lambda data: oa.covariance(effects_loss, np.zeros(3), data),
        lambda data: oa.covariance(
            effects_loss, np.zeros(1100), data, kind="hessian", mask=np.arange(1100) < 1
        ),
    ],
    ids=["newton", "dense", "large", "terms", "validation", "covariance", "mask"],
)
def test_the_data_is_freed_without_waiting_for_the_garbage_collector(call):
    data = jnp.arange(2200), jnp.cos(jnp.arange(2200.0))
    call(data)  # JAX's own tracing makes cycles.
    data = jax.tree.map(jnp.copy, data)
    reference = weakref.ref(data[1])
    gc.disable()
    try:
        call(data)
        del data
        assert reference() is None
    finally:
        gc.enable()
