"""Errors for a few params, against NumPy on the same model with its tables as dummy columns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import optax_adaspider as oa
from optax_adaspider.data import sparse
from optax_adaspider.solver.curvature import system

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROWS, PEOPLE, FIRMS = 6000, 800, 300
_generator = np.random.default_rng(0)
IDS = [_generator.permutation(ROWS) % size for size in (PEOPLE, FIRMS)]
X = np.c_[2020 + 3 * _generator.normal(size=ROWS), _generator.normal(size=ROWS) + IDS[1] / 100]
Y = X @ [0.1, 1] + np.cos(IDS[0]) + (1 + abs(X[:, 1])) * _generator.normal(size=ROWS)
WEIGHTS, CLUSTERS = _generator.uniform(0.5, 2, ROWS), IDS[0] // 4
DATA = X, *IDS, Y, WEIGHTS
DUMMIES = np.c_[X, np.eye(PEOPLE)[IDS[0]], np.eye(FIRMS)[IDS[1]][:, 1:]]
SLOPES = {"slopes": True, "tables": False}


def loss_fn(params, batch):
    x, people, firms, y, weights = batch
    scores = x @ params["slopes"] + params["tables"][0][people] + params["tables"][1][firms]
    return jnp.average((scores - y) ** 2, weights=weights) / 2


def total_weight(batch):
    return batch[-1].sum()


errors_of = functools.partial(oa.covariance, loss_fn, weight_fn=total_weight)


@functools.cache
def by_numpy():
    """The params, and each kind's matrix for the slopes."""
    roots = WEIGHTS**0.5
    inverse = np.linalg.pinv(DUMMIES * roots[:, None])
    best = inverse @ (roots * Y)
    residuals, left = roots * (Y - DUMMIES @ best), ROWS - len(best)
    scores, plain = inverse[:2] * residuals[None], inverse[:2] @ inverse[:2].T
    sums = scores @ np.eye(PEOPLE // 4)[CLUSTERS]
    return {"slopes": best[:2], "tables": (best[2 : 2 + PEOPLE], np.r_[0, best[2 + PEOPLE :]])}, {
        "sandwich": scores @ scores.T,
        "hessian": plain,
        "residual": plain * (residuals @ residuals) / left,
        "clusters": sums @ sums.T * 200 / 199 * (ROWS - 1) / left,
    }


def options_of(name):
    return {"clusters": CLUSTERS} if name == "clusters" else {"kind": name}


@pytest.fixture(params=["surveyed", "formed"])
def path(request, monkeypatch):
    monkeypatch.setattr(system, "forms_hessian", lambda *_: request.param == "formed")


@pytest.mark.heavy
@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["clusters", "sandwich", "hessian", "residual"])
def test_slopes_beside_two_tables_with_a_redundant_constant(name, path):
    params, right = by_numpy()
    found = errors_of(params, DATA, mask=SLOPES, **options_of(name))
    np.testing.assert_allclose(found.matrix, right[name], rtol=1e-6)
    np.testing.assert_allclose(found.standard_errors["slopes"] ** 2, right[name].diagonal(), 1e-6)
    assert all(np.isnan(table).all() for table in found.standard_errors["tables"])
    assert [line.split()[0] for line in str(found).splitlines()[1:]] == ["slopes[0]", "slopes[1]"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clusters", "residual"])
def test_a_loader_jit_and_float32(name):
    (params, right), options = by_numpy(), options_of(name) | {"mask": SLOPES}
    loader = [tuple(x[first : first + 2500] for x in DATA) for first in range(0, ROWS, 2500)]
    traced = jax.jit(functools.partial(errors_of, **options))(params, DATA)
    for found in errors_of(params, loader, **options), traced:
        np.testing.assert_allclose(found.matrix, right[name], rtol=1e-6)
    assert len(str(traced).splitlines()) == 3
    narrow = jax.tree.map(lambda x: x.astype("f") if x.dtype == float else x, (params, DATA))
    np.testing.assert_allclose(errors_of(*narrow, **options).matrix, right[name], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_ragged", [False, True])
def test_sparse_rows_and_the_unmasked_errors(is_ragged, monkeypatch):
    if is_ragged:
        monkeypatch.setattr(sparse, "_FREE_PADDING", 0)
        monkeypatch.setattr(sparse, "_MAX_PADDING", 0)

    def squares(w, batch):
        return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])

    (params, right), data = by_numpy(), (scipy.sparse.csr_array(DUMMIES), Y, WEIGHTS)
    best = np.r_[params["slopes"], params["tables"][0], params["tables"][1][1:]]
    call = functools.partial(oa.covariance, squares, best, data, weight_fn=total_weight)
    found = call(mask=np.arange(len(best)) < 2)
    np.testing.assert_allclose(found.matrix, right["sandwich"], rtol=1e-6)
    chosen = [0, 7, 1000]
    found = call(kind="residual", mask=np.isin(np.arange(len(best)), chosen))
    # On dense rows the unmasked call is quicker.
    options = {"kind": "residual", "weight_fn": total_weight}
    whole = oa.covariance(squares, best, (DUMMIES, Y, WEIGHTS), **options).matrix
    np.testing.assert_allclose(found.matrix, whole[np.ix_(chosen, chosen)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["args", "closure"])
def test_vmap_over_something_that_only_the_loss_reads(place, monkeypatch):
    monkeypatch.setattr(sparse, "_FREE_PADDING", 0)
    monkeypatch.setattr(sparse, "_MAX_PADDING", 0)
    params, right = by_numpy()
    best = np.r_[params["slopes"], params["tables"][0], params["tables"][1][1:]]

    def scaled(w, batch, scale):
        return scale * jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2]) / 2

    def matrix(data, scale):
        own = functools.partial(scaled, scale=scale)
        loss, args = (scaled, (scale,)) if place == "args" else (own, ())
        options = {"kind": "hessian", "weight_fn": total_weight, "mask": np.arange(len(best)) < 2}
        return oa.covariance(loss, best, data, args=args, **options).matrix

    ragged = scipy.sparse.csr_array(DUMMIES), Y, WEIGHTS
    found = jax.vmap(functools.partial(matrix, ragged))(jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(found, [right["hessian"], right["hessian"] / 4], rtol=1e-6)
    loader = [tuple(x[first::2] for x in (DUMMIES, Y, WEIGHTS)) for first in range(2)]
    with pytest.raises(ValueError, match="cannot read a loader"):
        jax.vmap(functools.partial(matrix, loader))(jnp.ones(1))


@pytest.mark.heavy
def test_a_year_and_its_square_in_units_far_apart():
    params, year = by_numpy()[0], X[:, 0]
    x = np.c_[year * 1e-4, year**2 * 1e3]
    centred = np.c_[year - 2020, (year - 2020) ** 2, DUMMIES[:, 2:]]
    # The slopes of the centred columns, carried back exactly.
    back = np.array([[1e4, -4040e4], [0, 1e-3]]) @ np.linalg.pinv(centred)[:2]
    params = {"slopes": np.zeros(2), "tables": jax.tree.map(np.zeros_like, params["tables"])}
    data = x, *IDS, np.zeros(ROWS), np.ones(ROWS)
    found = errors_of(params, data, mask=SLOPES, kind="hessian")
    np.testing.assert_allclose(found.matrix, back @ back.T, rtol=1e-5)


@pytest.mark.slow_after_first
def test_a_chosen_param_that_is_not_identified_is_named(path):
    params = by_numpy()[0]
    mask = {"slopes": True, "tables": (np.arange(PEOPLE) == 7, False)}
    with pytest.raises(ValueError, match=r"not identified.* along params\['tables'\]\[0\]\[7\]\."):
        errors_of(params, DATA, mask=mask)
    absorbed = np.c_[X[:, 0], np.sin(IDS[1])], *DATA[1:]
    with pytest.raises(ValueError, match=r"not identified.* along params\['slopes'\]\[1\]\."):
        errors_of(params, absorbed, mask=SLOPES)


def test_a_solve_that_runs_out_is_named_or_gets_the_whole_hessian(monkeypatch):
    (params, right), size = by_numpy(), system.MAX_FORMED_SIZE
    monkeypatch.setattr(system, "MOST_PRODUCTS", 5)
    monkeypatch.setattr(system, "MAX_FORMED_SIZE", 0)
    with pytest.raises(ValueError, match=r"solve for params\['slopes'\]\[0\], .* not converge"):
        errors_of(params, DATA, mask=SLOPES)
    monkeypatch.setattr(system, "MAX_FORMED_SIZE", size)
    np.testing.assert_allclose(errors_of(params, DATA, mask=SLOPES).matrix, right["sandwich"], 1e-6)


@pytest.mark.slow
def test_params_that_a_penalty_holds_in_a_large_model():
    params, is_held = by_numpy()[0], np.arange(FIRMS) < 100
    strengths = {"slopes": np.array([0, 1e6]), "tables": (0.0, 1e6 * is_held)}
    x = np.c_[X[:, 0], DUMMIES[:, 2 : 2 + PEOPLE], np.eye(FIRMS)[IDS[1]][:, ~is_held]]
    inverse = np.linalg.pinv(x)
    best = inverse @ Y
    tables = best[1 : 1 + PEOPLE], np.r_[np.zeros(100), best[1 + PEOPLE :]]
    params, data = {"slopes": np.r_[best[0], 0], "tables": tables}, (*DATA[:-1], np.ones(ROWS))
    options = {"penalty": oa.penalties.l1(strengths), "mask": SLOPES, "kind": "residual"}
    found = errors_of(params, data, **options)
    right = inverse[0] @ inverse[0] * ((Y - x @ best) ** 2).sum() / (ROWS - len(best))
    np.testing.assert_allclose(found.matrix, [[right, 0], [0, 0]], rtol=1e-6)
    assert str(found).endswith("held fixed")


def means(params, y):
    return jnp.mean((y - jnp.append(params["a"], params["b"]["c"])[None]) ** 2)


SMALL = _generator.normal(size=(50, 3)) * [1, 2, 3]
MEANS = {"a": SMALL[:, :2].mean(0), "b": {"c": SMALL[:, 2].mean()}}


@pytest.mark.parametrize(
    ("mask", "chosen"),
    [
        (True, [0, 1, 2]),
        ({"a": False, "b": True}, [2]),
        ({"a": jnp.array([False, True]), "b": {"c": np.True_}}, [1, 2]),
        (lambda params: jax.tree.map(lambda x: x.ndim == 1, params), [0, 1]),
    ],
)
def test_each_form_of_a_mask(mask, chosen):
    found = oa.covariance(means, MEANS, SMALL, mask=mask)
    right = np.cov(SMALL.T, ddof=0) / 50
    np.testing.assert_allclose(found.matrix, right[np.ix_(chosen, chosen)], rtol=1e-10)
    for tree in found.standard_errors, *found.interval():
        assert np.flatnonzero(~np.isnan(np.r_[tree["a"], tree["b"]["c"]])).tolist() == chosen


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (False, "chooses no param"),
        ({"a": True}, "prefix of the params' tree"),
        ({"a": [True, False], "b": False}, "an array of booleans"),
        ({"a": np.array([0, 1]), "b": False}, r"booleans, but has int64 for params\['a'\]"),
        ({"a": np.ones(3, bool), "b": False}, r"shape \(3,\) for params\['a'\] of shape \(2,\)"),
    ],
)
def test_a_bad_mask_names_its_cause(mask, words):
    with pytest.raises((TypeError, ValueError), match=words):
        oa.covariance(means, MEANS, SMALL, mask=mask)


def test_too_many_chosen_params_of_a_large_model_are_refused():
    with pytest.raises(ValueError, match="at most 64 params, but is asked for 65"):
        oa.covariance(means, np.zeros(2**20), SMALL, mask=np.arange(2**20) < 65)
