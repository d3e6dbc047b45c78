"""The solvers that people use for L2-penalised logistic and softmax regression.

Each takes a `Table`'s features, targets and strength, and gives `fit(iterations)`, which returns
the coefficients after so many of its own iterations. None adds an intercept, but for NeMoS.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import optax_adaspider as oa
from benchmarks.linear.raw_tables import LOSSES

# Beyond this a Hessian takes minutes to form.
_MAX_NEWTON_SIZE = 2000


def loss_fn(weights, batch, loss, strength):
    return jnp.mean(LOSSES[loss](batch[0] @ weights, batch[1])) + strength / 2 * jnp.sum(weights**2)


def _ours(method, table, features):
    options = {"method": method, "args": table.args[:2], "tol": 0}
    data = features, table.targets
    return lambda passes: (
        oa.minimize(loss_fn, table.start, data, max_passes=passes, **options).params
    )


def _scikit_learn(solver, table, features):
    from sklearn.linear_model import LogisticRegression

    if solver == "liblinear" and table.loss == "softmax":
        return None
    if solver == "newton-cholesky" and table.start.size > _MAX_NEWTON_SIZE:
        return None
    settings = {"solver": solver, "fit_intercept": False, "tol": 1e-15, "random_state": 0}
    model = functools.partial(
        LogisticRegression, C=1 / (table.args[1] * len(table.targets)), **settings
    )
    return lambda count: model(max_iter=count).fit(features, table.targets).coef_.T.squeeze()


def _scikit_learn_gamma(solver, table, features):
    from sklearn.linear_model import GammaRegressor

    model = functools.partial(GammaRegressor, alpha=table.args[1], fit_intercept=False, tol=1e-15)
    return lambda count: model(solver=solver, max_iter=count).fit(features, table.targets).coef_


def _glum(table, features):
    from glum import GeneralizedLinearRegressor

    if table.loss == "softmax":
        return None
    family, targets = (
        ("gamma", table.targets) if table.loss == "gamma" else ("binomial", table.targets > 0)
    )
    settings = {"l1_ratio": 0, "fit_intercept": False, "gradient_tol": 1e-15, "family": family}
    model = functools.partial(GeneralizedLinearRegressor, alpha=table.args[1], **settings)
    return lambda count: model(max_iter=count).fit(features, targets * 1.0).coef_


def _cyanure(table, features):
    from cyanure.estimators import Classifier

    if table.loss == "gamma":
        return None
    settings = {
        "fit_intercept": False,
        "tol": 1e-15,
        "verbose": False,
        "duality_gap_interval": 1000,
    }
    loss = "logistic" if table.loss == "logistic" else "multiclass-logistic"
    model = functools.partial(
        Classifier, loss=loss, penalty="l2", lambda_1=table.args[1], **settings
    )
    return lambda count: model(max_iter=count).fit(features, table.targets).get_weights().squeeze()


@functools.partial(jax.jit, static_argnums=2)
def _lbfgs_steps(weights, data, loss, strength, count):
    tx = optax.lbfgs()
    objective = functools.partial(loss_fn, batch=data, loss=loss, strength=strength)

    def step(_, carry):
        weights, state = carry
        value, grad = optax.value_and_grad_from_state(objective)(weights, state=state)
        updates, state = tx.update(grad, state, weights, value=value, grad=grad, value_fn=objective)
        return weights + updates, state

    return jax.lax.fori_loop(0, count, step, (weights, tx.init(weights)))[0]


def _optax_lbfgs(table, features):
    if scipy.sparse.issparse(features):
        from jax.experimental.sparse import BCOO

        features = BCOO.from_scipy_sparse(features)
    return lambda count: _lbfgs_steps(
        table.start, (features, table.targets), *table.args[:2], count
    )


def _nemos(table, features):
    """Its intercept is always there and free. It is returned last."""
    import nemos

    # Its Gamma fit on raw diamonds does not return within minutes.
    if table.loss != "logistic" or scipy.sparse.issparse(features):
        return None
    model, targets = {"observation_model": "Bernoulli"}, (table.targets > 0) * 1.0
    model |= {"regularizer": "Ridge", "regularizer_strength": table.args[1], "solver_name": "LBFGS"}

    def fit(count):
        fitted = nemos.glm.GLM(**model, solver_kwargs={"maxiter": count, "tol": 1e-15})
        fitted.fit(features, targets)
        return np.r_[fitted.coef_, fitted.intercept_]

    return fit


def solvers(loss):
    """Each gives None for a problem that it cannot take."""
    named = {
        each.__name__: functools.partial(_ours, each)
        for each in (oa.preconditioned_spider, oa.auto_spider)
    }
    names = ("newton-cholesky", "lbfgs", "liblinear", "saga")
    wrapper, names = (_scikit_learn_gamma, names[:2]) if loss == "gamma" else (_scikit_learn, names)
    named |= {name: functools.partial(wrapper, name) for name in names}
    return named | {
        "glum": _glum,
        "cyanure": _cyanure,
        "optax.lbfgs": _optax_lbfgs,
        "NeMoS": _nemos,
    }
