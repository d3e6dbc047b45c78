"""Every constant of the self-tuning rule. All are pure numbers, and one set serves all problems."""

from typing import NamedTuple

# The safeguard

# A change in the loss of up to this many rounding errors is judged by the slopes instead.
LOSS_ROUNDINGS = 64
# With no exact loss, an epoch's last slope may be uphill by this share of its first.
MOST_UPHILL = 0.2
# An estimate whose squared size grows by this factor within an epoch has blown up.
BLOW_UP = 1e6
# Each retreat keeps between these shares of the path: the least guards against an exponential
# wall, whose slope says little of where it begins.
LEAST_KEPT, MOST_KEPT = 0.01, 0.5
# Retreats cost a pass each. After so many, the whole epoch is undone.
MAX_RETREATS = 4
# An epoch may promise this many times what the last one gained. That bounds the step where no
# batch shows any curvature, and lets a step that is too short grow.
TRUST = 30.0

# The step size

# The first step's length, relative to 1 + ‖x‖: no scale is known yet.
PROBE_LENGTH = 1e-4
# A slow growth per step gives the metric time to form.
GROWTH = 1.5
# Until they span an epoch, L and C lean on the newest sixth of the pairs.
RECENCY = 6
# After a rebuild, L and C count as resting on at most so many pairs.
PAIRS_KEPT = 2
# The most Newton steps along the path that an epoch may add up to.
REACH = 7.0


class Pace(NamedTuple):
    """What depends on the metric.

    Attributes:
        speed: η = speed/(√m·L). A metric that adapts at every step damps its own overshoots.
        damping: β = 1 − damping·η·|C|. The further from the Hessian, the more momentum pays.
        max_drift: refresh once Σ y·P·y exceeds this multiple of v·P·v.
        rounded: a step below this share of ‖x‖ may be lost in the loss's products, as in TF32.
            A network's last steps are all shorter, and must still heed L.
    """

    speed: float
    damping: float
    max_drift: float
    rounded: float


DENSE_PACE = Pace(speed=1.0, damping=3.0, max_drift=3.0, rounded=2.0**-10)
DIAGONAL_PACE = DENSE_PACE._replace(damping=2.0, max_drift=4.0)
EIGENBASIS_PACE = Pace(speed=1.5, damping=0.6, max_drift=6.0, rounded=0.0)
# More would carry a step's noise through the whole epoch.
MAX_MOMENTUM = 0.99

# Learning a metric

# A young metric is also rebuilt at this step of an epoch, and at its doubles.
FIRST_REBUILD = 4
# The rate of the running mean of z. Without centring, the path's own direction is overweighted.
CENTRING = 0.2
# The dense and diagonal metrics remember this many epochs. The eigenbasis, which must follow a
# network's curvature as it changes, remembers one.
MEMORY = 2

# The dense metric

# It also remembers this many pairs for each param, so that they span all directions.
PAIRS_PER_PARAM = 4
# The epochs whose exact secant pairs correct it.
EXACT_PAIRS = 8
# The weight of its own diagonal, while it has few pairs.
SHRINKAGE = 1.5
# The weight of the curvature that all batches share, which centring removes from z.
SHARED_WEIGHT = 3.0
# A sighting of a feature lowers its floor by e to this power, and by more in a larger batch.
SIGHTING, SIGHTING_PER_SHARE = 0.5, 8.0
# Two slopes agree if they differ by less than this share.
AGREEMENT = 0.1

# A gradient entry is real, and not rounding, if steps change it by less than this share of itself.
STEADY_SHARE = 0.1
# The logarithm of the odds that must build up for that. Rounding rarely reaches them by chance.
STEADY_LOG_ODDS = 10.0

# The eigenbasis and the diagonal metric

# They also remember this many pairs, for when epochs are very short.
EXTRA_PAIRS = 8
# The eigenbasis metric starts as the identity, whose weight falls by e over this many pairs.
BLIND_PAIRS = 20
# Its floor keeps a Newton step within ‖x‖ over this, or weights run off along flat directions.
# The dense metric has that floor only where a gradient may be rounding.
CAUTION = 3.0
# Keeps the diagonal metric near the identity while s and y are aligned: it has nothing to correct.
ALIGNED_SHRINKAGE = 16.0

# Rounding

# The rounding errors that one estimate or one update may hold.
ROUNDINGS = 4
# Keeps a QR step from following a scatter's rounding, as a share of its largest entry.
TURN_SHIFT = 2.0**-17

# Work per step

# The pairs that wait to enter the dense scatter by one matrix product.
BUFFERED_PAIRS = 32
# Bases turn slowly, so their scatters take only one pair in so many.
SCATTER_EVERY = 4
# Every iteration of the active set descends, so a step may leave the rest to the next.
MOST_FREED_PER_STEP = 32
# The splitting stops once its error is this share of the step. It looks after each round.
SPLITTING_ERROR = 0.3
SPLITTINGS_PER_ROUND, MAX_SPLITTING_ROUNDS = 8, 32
