"""Variance-reduced optimizers for JAX, as Optax transformations."""

from optax_adaspider import penalties
from optax_adaspider._compat.upgrade import upgrade_state
from optax_adaspider.corrections import mars_estimator, storm_estimator
from optax_adaspider.estimators import EstimatorState, spider_estimator, svrg_estimator
from optax_adaspider.gradients.differences import (
    gradient_difference,
    per_sample_gradient_difference,
)
from optax_adaspider.gradients.from_state import value_and_grad_from_state
from optax_adaspider.gradients.full import full_gradient, full_value_and_gradient
from optax_adaspider.gradients.objective import batch_loss
from optax_adaspider.gradients.shapes import BroadcastWarning
from optax_adaspider.gradients.state_lookup import needs_full_gradient
from optax_adaspider.initializers import c_init_uniform
from optax_adaspider.optimizers import (
    adaspider,
    adasvrg,
    auto_spider,
    katyusha_xw,
    mars,
    newton,
    preconditioned_spider,
    spider,
    spiderboost,
    svrg,
)
from optax_adaspider.solver.curvature.covariance import covariance
from optax_adaspider.solver.curvature.summary import Covariance
from optax_adaspider.solver.fit import fit, minimize
from optax_adaspider.solver.pickled_names import register_moved_classes as _register_moved_classes
from optax_adaspider.solver.result import History, MinimizeResult
from optax_adaspider.solver.solve import Solution, solve
from optax_adaspider.steps.adaspider import ScaleByAdaSpiderState, scale_by_adaspider

__version__ = "0.6.0"

_register_moved_classes()

__all__ = [
    "BroadcastWarning",
    "Covariance",
    "EstimatorState",
    "History",
    "MinimizeResult",
    "ScaleByAdaSpiderState",
    "Solution",
    "adaspider",
    "adasvrg",
    "auto_spider",
    "batch_loss",
    "c_init_uniform",
    "covariance",
    "fit",
    "full_gradient",
    "full_value_and_gradient",
    "gradient_difference",
    "katyusha_xw",
    "mars",
    "mars_estimator",
    "minimize",
    "needs_full_gradient",
    "newton",
    "penalties",
    "per_sample_gradient_difference",
    "preconditioned_spider",
    "scale_by_adaspider",
    "solve",
    "spider",
    "spider_estimator",
    "spiderboost",
    "storm_estimator",
    "svrg",
    "svrg_estimator",
    "upgrade_state",
    "value_and_grad_from_state",
]
