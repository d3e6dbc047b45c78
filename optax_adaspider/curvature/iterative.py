"""The distance to a minimum for many params, with no matrix of their number squared.

Near a minimum it is √(gᵀ·H⁻¹·g/v) standard errors, where v is the typical ratio of the gradient's
variance to the curvature. Conjugate gradients approach gᵀ·H⁻¹·g from below.

As in `distance.py`, `minimize` runs this on NumPy arrays, and `solve` traces it.
"""

from typing import Any

import numpy as np

from optax_adaspider._core.branching import only_if
from optax_adaspider.curvature import tails
from optax_adaspider.curvature.conjugate import MOST_PRODUCTS, Search, Site, search
from optax_adaspider.curvature.distance import Assessment, Fault, exact_share
from optax_adaspider.curvature.sketch import Sketch
from optax_adaspider.curvature.surface import Surface, array_module

# A point that cannot be improved counts as converged within this many standard errors.
NEAR = 0.1
# The fewest products confirm an estimate. Without one, twice as many are taken.
FEWEST_PRODUCTS = 4
# The iteration has settled once its second half adds less than this share.
_SETTLED = 0.1
# In the preconditioner's units, a curvature below this is surely negative.
_NEGATIVE = -0.01


@np.errstate(all="ignore")
def assess(
    surface: Surface,
    sketch: Sketch,
    site: Site,
    target: float,
    expected: Any = 0.0,
    most_products: int = MOST_PRODUCTS,
    far: float = np.inf,
    suspects: Any = False,
) -> tuple[Assessment, Any]:
    """Measures the distance and looks for faults. Also returns the Newton step that it found.

    Args:
        surface: the loss and its penalty.
        sketch: from this point, or one near it.
        site: the point.
        target: the distance that would be near enough.
        expected: the decrement that the run's own progress suggests, or zero if it tells nothing.
            The result is never less, and if a few products find no more, they suffice.
        most_products: what the caller can afford.
        far: beyond this distance, a lower bound will do.
        suspects: the entries that were one-sided where the sketch was made.
    """
    free, epsilon = surface.free_entries(site.point, site.gradient), surface.epsilon
    xp, enough = array_module(free.slope, sketch.variance), target**2 * sketch.variance

    def goes_on(now: Search) -> Any:
        found, is_near = now.gains.sum(), now.decrement <= enough
        is_confirmed = (now.count >= FEWEST_PRODUCTS) & (found <= expected)
        is_confirmed &= is_near | (expected > enough)
        is_settled = (now.decrement <= (1 + _SETTLED) * found) | (
            now.decrement <= _SETTLED * enough
        )
        is_settled &= now.count >= 2 * FEWEST_PRODUCTS
        is_far = (now.count >= FEWEST_PRODUCTS) & (found > far**2 * sketch.variance)
        return ~(is_confirmed | is_settled | is_far) & (now.count < most_products)

    newton = search(site, sketch, epsilon, free.slope, free.is_free, goes_on)
    decrement = xp.maximum(xp.where(newton.count > 0, newton.decrement, 0), expected)
    decrement = xp.where(((sketch.curvatures == 0) & (free.slope != 0)).any(), xp.inf, decrement)
    decrement = xp.where(xp.isnan(newton.size + sketch.variance), xp.nan, decrement)
    size = sketch.curvatures @ (site.point**2 + epsilon * site.start**2)
    found = Assessment(
        distance=xp.where(decrement == 0, 0, decrement / sketch.variance) ** 0.5,
        decrement=decrement,
        relative_step=xp.where(decrement == 0, 0, decrement / size) ** 0.5,
        is_exact=(surface.num_samples * sketch.variance <= exact_share(epsilon) ** 2 * size)
        & (size > 0),
        near=max(NEAR, target),
    )
    has_no_curvature = xp.isinf(sketch.variance)  # As with an absolute value.
    found = found._replace(distance=xp.where(has_no_curvature, xp.inf, found.distance))

    is_near, nowhere = found.is_near(epsilon), xp.zeros(len(site.point), bool)
    suspects = (suspects | tails.is_one_sided(sketch, free)) & free.is_free
    alone = tails.in_own_tails(site, sketch, free, suspects & is_near)
    together = only_if(
        is_near & ~alone.any(),
        lambda: tails.joint_tail(surface, sketch, site, free),
        0 * site.point,
    )
    runs_off = only_if(
        ~is_near & (found.distance > tails.ONE_SIDED),
        lambda: tails.keeps_falling(site, free, epsilon),
        alone.any() | together.any(),
    )

    # A gradient that is zero in every row shows no way down, so that must be sought at random.
    coupled = sketch.is_coupled & free.is_free & (is_near | nowhere)
    push = np.random.default_rng(0).normal(size=len(coupled)).astype(site.point.dtype)
    push = coupled * push * sketch.curvatures**0.5
    sought = search(
        site, sketch, epsilon, push, coupled, lambda now: now.count < MOST_PRODUCTS // 2
    )
    is_saddle = (sought.bend < _NEGATIVE) & ~runs_off

    fault = xp.where(runs_off, Fault.RUNS_OFF, xp.where(is_saddle, Fault.SADDLE, Fault.NONE))
    moved = abs(xp.where(together.any(), together, site.point - site.start))
    moved = xp.where(alone.any(), alone, moved * sketch.curvatures**0.5)
    blame = xp.where(is_saddle, coupled, moved)
    return found._replace(fault=fault, blame=blame), newton.step
