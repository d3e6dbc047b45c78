"""The self-tuning states of earlier releases, which their pickles name."""

from collections import namedtuple

# Today's layout is that of release 0.5.0, and is the first to hold its number, in this field.
CURRENT_LAYOUT, LAYOUT_FIELD = 5, "older_checkpoints_need_upgrade_state"

# Releases 0.3.0 and 0.4.0
SafeguardState = namedtuple(
    "SafeguardState",
    "accepted_params accepted_gradient accepted_loss has_loss is_active follows_rollback "
    "num_backtracks slope_sum predicted_reduction trust_bound",
)
EigenbasisState = namedtuple(
    "EigenbasisState", "bases scatters mean_square inverse_floor mean_z estimate update"
)

# Releases 0.1.0 and 0.2.0
RollbackState = namedtuple(
    "RollbackState", "good_params good_gradient_norm good_step_size caution went_back"
)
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
