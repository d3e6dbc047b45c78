"""The self-tuning states of releases 0.1.0 and 0.2.0, which their pickles name."""

from collections import namedtuple

from optax_adaspider._compat.rollback import RollbackState as RollbackState

_RULE = "previous_update pairs squared_smoothness curvature step_size rollback"
AutoSpiderState = namedtuple("AutoSpiderState", f"change_profile {_RULE}")  # type: ignore[misc]
SelfTuningState = namedtuple("SelfTuningState", f"metric {_RULE}")  # type: ignore[misc]
ScatterState = namedtuple(
    "ScatterState",
    "statistics factors solved_estimate dual_update mean_z good_gradient seen total_weight "
    "next_rebuild drift size_at_refresh",
)
DenseStatistics = namedtuple("DenseStatistics", "scatter inverse_gains shared_curvature sightings")
DenseFactors = namedtuple("DenseFactors", "whitening paths changes gain is_explained")
ActiveSetFactors = namedtuple("ActiveSetFactors", "history metric inverse is_free")
