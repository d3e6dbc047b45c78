"""Every constant of the self-tuning rule. All are pure numbers, and one set serves all problems.

The symbols are those of docs/self_tuning.md and docs/preconditioned_spider.md.
"""

from typing import NamedTuple

# The acceptance test

# With no exact loss, an epoch's last slope may be uphill by this fraction of its first.
MAX_UPHILL = 0.2
# The estimate has diverged if vᵀPv grows by this factor within an epoch.
DIVERGENCE = 1e6
# Backtracking keeps at least this fraction of the path. That is for a loss that rises
# exponentially, whose slope says little of where the rise begins.
MIN_STEP_FRACTION = 0.01
# Each backtracking step costs a pass. After this many, the whole epoch is rolled back.
MAX_BACKTRACKS = 4

# The step size

# The first step's length, relative to 1 + ‖x‖.
PROBE_LENGTH = 1e-4
# The step size grows by at most about this factor per step, which gives the metric time to form.
STEP_GROWTH = 1.5
# After the first epoch it grows by at most this factor per epoch, so that a retry is shorter.
EPOCH_GROWTH = 30.0
# Until they span an epoch, L and C average mostly over the newest 1/RECENCY of the pairs.
RECENCY = 6
# After a refactorisation, L and C count as averages of at most this many pairs.
PAIRS_AFTER_REFACTORISING = 2
# An epoch's steps add up to at most this many Newton steps along their direction.
MAX_NEWTON_STEPS_PER_EPOCH = 7.0


class MetricConstants(NamedTuple):
    """The constants of the step size that differ between the metrics.

    Attributes:
        step_scale: η = step_scale/(√m·L).
        damping: β = 1 − damping·η·|C|. The further the metric is from the Hessian, the more
            momentum helps, so the lower this is.
        max_drift: refresh once Σ yᵀPy exceeds this multiple of vᵀPv.
        short_step: a step below this fraction of ‖x‖ may be lost to rounding in the loss's matrix
            products, as in TF32. It is zero for networks, whose last steps are all that short.
    """

    step_scale: float
    damping: float
    max_drift: float
    short_step: float


DENSE = MetricConstants(step_scale=1.0, damping=3.0, max_drift=3.0, short_step=2.0**-10)
DIAGONAL = DENSE._replace(damping=2.0, max_drift=4.0)
EIGENBASIS = MetricConstants(step_scale=1.5, damping=0.6, max_drift=6.0, short_step=0.0)
# More momentum would carry one step's noise through the whole epoch.
MAX_MOMENTUM = 0.99

# All metrics

# A metric with few pairs is also refactorised at this step of an epoch, and at its doublings.
FIRST_REFACTORING_STEP = 4
# The rate of the running mean of z. Without centring, the direction of travel has too much weight.
CENTRING_RATE = 0.2

# The dense metric

# It averages over one epoch and this many pairs per param, so that the pairs span all directions.
PAIRS_PER_PARAM = 4
# The secant pairs of this many recent epochs correct it by BFGS updates.
EXACT_PAIRS = 8
# It is shrunk towards its diagonal with this weight, while it has few pairs.
SHRINKAGE = 1.5
# The weight of the curvature that all batches share, which centring removes from z.
SHARED_WEIGHT = 3.0
# Each batch that holds a feature lowers that feature's floor by the factor
# exp(FLOOR_DECAY + FLOOR_DECAY_PER_BATCH_FRACTION·b/n).
FLOOR_DECAY, FLOOR_DECAY_PER_BATCH_FRACTION = 0.5, 8.0
# A gradient entry is real, and not rounding, if steps change it by less than this fraction.
STEADY_FRACTION = 0.1
# The logarithm of the odds that must build up for that. Rounding rarely reaches them by chance.
STEADY_LOG_ODDS = 10.0

# The eigenbasis and the diagonal metric

# The diagonal metric averages over this many epochs, so that it does not forget rare samples. The
# eigenbasis averages over one, because it must follow a network's changing curvature.
DIAGONAL_EPOCHS = 2
# Both also average over this many more pairs, in case epochs are very short.
EXTRA_PAIRS = 8
# A leaf's floor keeps its Newton step shorter than the leaf over this, or weights grow along flat
# directions. The dense metric has such a floor only where a gradient may be rounding.
DAMPING_FLOOR = 3.0
# The floor is also this multiple of the curvature along the leaf's last path. That stands in for
# the curvature that all batches share, such as a ridge's, which z does not show.
PATH_CURVATURE_FLOOR = 2.0
# It is at most this multiple of the leaf's mean z², or a leaf that starts at zero would stay there.
HIGHEST_FLOOR = 300.0
# A leaf takes the floor of all leaves together, if that is within this factor of its own. A common
# floor keeps the two sides of a product alike in size, and the limit keeps out other leaves' units.
FLOOR_SPREAD = 30.0
# The smallest leaves share a dense metric of at most this size, which needs few pairs to form.
MOST_SMALL_ENTRIES = 128
# A longer axis has a thin basis of this rank. Both take about the same work at that length.
LONGEST_FULL_BASIS, THIN_RANK = 256, 128
# A batch touches an entry whose y differs from the L2 penalty's by this share of it. An axis
# indexes a table if batches touch no more than this share of the axis.
TOUCH_MARGIN, TABLE_SHARE = 0.5, 0.5
# Keeps the diagonal metric near the identity while s and y are aligned, as no correction is needed.
ALIGNED_SHRINKAGE = 16.0

# Full-batch steps

# Progress is compared between windows of at least this many passes. That is two whole epochs.
SPIDER_WINDOW = 3.5
# L-BFGS gains unevenly, so its windows are longer, and also at least this share of the run so far.
FULL_BATCH_WINDOW, FULL_BATCH_WINDOW_SHARE = 8.0, 0.25
# Either kind of step gives way once a window gains this fraction of the last one's gain per pass.
# SPIDER's is the lower, because its passes take more time.
SLOW_SPIDER, SLOW_FULL_BATCH = 0.2, 0.5
# L-BFGS keeps as many pairs as fit in `PAIR_BUDGET` numbers, within these limits.
FEWEST_PAIRS, MOST_PAIRS, PAIR_BUDGET = 2, 20, 2**26

# A projection by the caller

# A move's length or slope is nothing beside that of its update if it is less than this share of it.
NEGLIGIBLE = 1 / 16
# An update of this share of its entry moves it even in bfloat16.
CLEAR_UPDATE = 2.0**-7

# Rounding

# The rounding errors that one loss, estimate or update may hold.
ROUNDINGS = 4
# The shift of a QR step, relative to the matrix's largest entry. It keeps the basis from following
# rounding errors.
QR_SHIFT = 2.0**-17

# Work per step

# This many pairs are buffered, and enter the dense scatter matrix by one matrix product.
BUFFERED_PAIRS = 32
# The bases change slowly, so their scatter matrices take only one pair in this many.
SCATTER_EVERY = 4
# Every iteration of the active-set method descends, so a step may leave the rest to the next.
MAX_FREED_PER_STEP = 32
# ADMM stops once its error is this fraction of the step, which it checks after each round.
ADMM_TOLERANCE = 0.3
ADMM_ITERATIONS_PER_ROUND, MAX_ADMM_ROUNDS = 8, 32
