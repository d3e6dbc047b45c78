"""The optimizers that every compatibility test is crossed with. A new one joins by one line."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import optax

import optax_adaspider as oa
from support import references, self_tuning_reference
from support.problem import BATCH, N


class Method(NamedTuple):
    factory: Callable
    reference: Callable
    settings: dict
    # Inverting a dense metric of a few pairs magnifies their rounding, so tolerances grow by this.
    magnification: float = 1
    # Without, a test marked `needs_refresh` leaves it out.
    has_refresh: bool = True

    def build(self, num_samples=N, batch_size=BATCH):
        return self.factory(num_samples, batch_size, **self.settings)

    @property
    def tolerance(self):
        return 1e-10 * self.magnification

    @property
    def gradients_per_step(self):
        return 1 if self.factory is _mars and not self.settings.get("exact") else 2

    @property
    def partial(self):
        return functools.partial(self.factory, **self.settings)


def _kronecker_spider(num_samples, batch_size=1, *, refresh_every=None, penalty=None):
    settings = {"refresh_every": refresh_every, "penalty": penalty, "full_batch": False}
    return oa.preconditioned_spider(num_samples, batch_size, max_factor_size=8, **settings)


def _mars(num_samples, batch_size=1, *, learning_rate, exact=False, max_norm=None):
    return oa.mars(learning_rate, exact=exact, max_norm=max_norm)


def _storm(num_samples, batch_size=1, *, learning_rate, a=0.2):
    return optax.chain(oa.storm_estimator(a), optax.sgd(learning_rate))


def _without_refresh(factory, reference, **settings):
    return Method(factory, reference, {"learning_rate": 0.05, **settings}, has_refresh=False)


_PRECONDITIONED = self_tuning_reference.preconditioned_spider
_KRONECKER = functools.partial(_PRECONDITIONED, max_factor_size=8)

METHODS = {
    "adaspider": Method(oa.adaspider, references.adaspider, {}),
    "auto_spider": Method(oa.auto_spider, self_tuning_reference.auto_spider, {}),
    "preconditioned_spider": Method(oa.preconditioned_spider, _PRECONDITIONED, {}, 20),
    "preconditioned_kronecker": Method(_kronecker_spider, _KRONECKER, {}),
    "spider": Method(oa.spider, references.spider, {"epsilon": 0.1, "smoothness": 2.0}),
    "spiderboost": Method(oa.spiderboost, references.spiderboost, {"learning_rate": 0.25}),
    "svrg": Method(oa.svrg, references.svrg, {"learning_rate": 0.25}),
    "adasvrg": Method(oa.adasvrg, references.adasvrg, {"learning_rate": 0.25}),
    "adasvrg_untuned": Method(oa.adasvrg, references.adasvrg, {}),
    "katyusha_xw": Method(oa.katyusha_xw, references.katyusha_xw, {"learning_rate": 0.25}),
    # With this norm they take the steps of 0.4.0, whose checkpoints the tests continue.
    "mars": _without_refresh(_mars, references.mars, max_norm=1.0),
    "mars_exact": _without_refresh(_mars, references.mars, exact=True, max_norm=1.0),
    "storm": _without_refresh(_storm, references.storm),
}
