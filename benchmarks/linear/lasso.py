"""`preconditioned_spider` with an L1 term: passes beside the smooth fit, seconds beside peers.

    python -m benchmarks.linear.lasso [passes] [seconds]

The gap is that of `tables.py`. An intercept is not penalised.
"""

import argparse
import dataclasses
import functools
import statistics
import warnings

import jax
import numpy as np
import scipy.sparse

import optax_adaspider as oa
from benchmarks.linear.raw_tables import TUNING, linear_loss
from benchmarks.linear.tables import GAP, SEEDS, Case, hessian_at, value_and_grad
from benchmarks.timing import seconds_to_gap, timed
from optax_adaspider.experiments.commands import print_table

STRENGTHS = {
    "a6a": (1e-3, 1e-2),
    "randhie": (0.03, 0.3),
    "diamonds, Gamma": (3e-3, 3e-2),
    "diamonds, squares": (10.0, 100.0),
}


class Lasso:
    def __init__(self, table, strength):
        self.table, self.strength = table, strength
        self.has_intercept = bool(np.all(table.features[:, 0] == 1))
        self.strengths = np.r_[
            strength * (not self.has_intercept), np.full(len(table.start) - 1, strength)
        ]

    def fit(self, **options):
        table, penalty = self.table, oa.penalties.l1(self.strengths)
        options = {"method": oa.preconditioned_spider, "tol": 0, "args": table.args, **options}
        return oa.minimize(linear_loss, table.start, table.data, penalty=penalty, **options)

    def _smooth(self, x):
        return jax.device_get(value_and_grad(x, self.table.data, *self.table.args))

    def loss(self, x):
        return float(self._smooth(x)[0] + self.strengths @ np.abs(x))

    @functools.cached_property
    def solution(self):
        """Newton's method on the support of a long fit, checked by the optimality conditions."""
        x = np.array(self.fit(max_passes=150).params)
        kept, signs = x != 0, np.sign(x)
        for _ in range(3):
            slope = (self._smooth(x)[1] + self.strengths * signs)[kept]
            x[kept] -= np.linalg.lstsq(hessian_at(self.table, x)[kept][:, kept], slope)[0]
        is_held = np.abs(self._smooth(x)[1]) <= self.strengths * (1 + 1e-8)
        assert np.all(np.sign(x) == signs) and np.all(is_held[~kept])
        return x

    @functools.cached_property
    def _ends(self):
        return self.loss(self.table.start), self.loss(self.solution)

    def gap(self, loss):
        first, least = self._ends
        return (loss - least) / min(first - least, abs(least))

    def passes(self, seed):
        result = self.fit(key=seed, max_passes=300, callback=lambda r: self.gap(r.loss) <= GAP)
        return result.passes if result.stop_reason == "callback" else np.inf


def passes():
    for name, strengths in STRENGTHS.items():
        case = Case(name, TUNING[name])
        smooth = statistics.median(run["passes"] for run in case.runs())
        for strength in strengths:
            lasso = Lasso(case.table, strength)
            each = [lasso.passes(seed) for seed in range(SEEDS)]
            yield {
                "table": name,
                "strength": strength,
                "zeros": f"{np.sum(lasso.solution == 0)} of {len(lasso.solution)}",
                "passes": statistics.median(each),
                "worst": max(each),
                "smooth passes": smooth,
            }


def peers(lasso):
    """Each maps a tolerance to the coefficients."""
    import skglm
    from sklearn import linear_model

    table, strength, intercept = lasso.table, lasso.strength, lasso.has_intercept
    features = table.features[:, intercept:]
    features = np.asfortranarray(features) if intercept else scipy.sparse.csr_matrix(features)

    def coefficients(model, features=features):
        model.fit(features, table.targets)
        return np.r_[np.ravel(model.intercept_)[: int(intercept)], np.ravel(model.coef_)]

    def logistic(solver, tol):
        settings = {"l1_ratio": 1, "fit_intercept": False, "max_iter": 3000, "random_state": 0}
        inverse = 1 / (strength * len(table.targets))
        return coefficients(
            linear_model.LogisticRegression(C=inverse, solver=solver, tol=tol, **settings)
        )

    def with_skglm(tol):
        fits, solvers = skglm.datafits, skglm.solvers
        datafit = {"logistic": fits.Logistic, "poisson": fits.Poisson, "squares": fits.Quadratic}
        solver = solvers.AndersonCD if table.loss == "squares" else solvers.ProxNewton
        parts = datafit[table.loss](), skglm.penalties.L1(strength)
        model = skglm.GeneralizedLinearEstimator(*parts, solver(tol=tol, fit_intercept=intercept))
        return coefficients(model, features if intercept else features.tocsc())

    yield "skglm", with_skglm
    if table.loss == "logistic":
        yield from ((name, functools.partial(logistic, name)) for name in ("saga", "liblinear"))
    if table.loss == "squares":
        model = functools.partial(linear_model.Lasso, strength, precompute=True, max_iter=10**6)
        yield "scikit-learn's Lasso", lambda tol: coefficients(model(tol=tol))


def seconds():
    """With no L2 term, which liblinear cannot add. Run it alone."""
    for name in ("a6a", "randhie", "diamonds, squares"):
        lasso = Lasso(dataclasses.replace(TUNING[name](), strength=1e-300), STRENGTHS[name][0])
        compiling = timed(lambda lasso=lasso: lasso.fit(max_passes=5).params)[0]
        ours = {
            "preconditioned_spider": lambda passes, lasso=lasso: lasso.fit(max_passes=passes).params
        }
        for solver, fit in (ours | dict(peers(lasso))).items():
            efforts = [lasso.passes(0)] if solver in ours else 10.0 ** -np.arange(1, 14)
            first = compiling if solver in ours else timed(fit, efforts[0])[0]
            warm = seconds_to_gap(fit, efforts, lambda x, lasso=lasso: lasso.gap(lasso.loss(x)))
            yield {"table": name, "solver": solver, "seconds": warm, "a short first call": first}


def main():
    reports = {"passes": passes, "seconds": seconds}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", nargs="*", default=list(reports))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for report in parser.parse_args().reports:
        print_table(list(reports[report]()))


if __name__ == "__main__":
    main()
