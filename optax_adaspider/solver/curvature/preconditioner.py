"""An estimate M of a large Hessian H, and from it an upper bound on the distance to a minimum.

The distance is √(gᵀ·H⁻¹·g/v) standard errors, where v is the ratio of the gradient's variance to
the curvature. A convex loss has H ≥ R, its ridge. Where there is no ridge, H ≥ margin·M is assumed.

`minimize` runs this on NumPy arrays, and `solve` traces it.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adaspider._core.branching import array_module, finite_or_zero
from optax_adaspider._core.layout import real_shape
from optax_adaspider._core.trees import Tree
from optax_adaspider.solver.curvature.distance import (
    INSIGNIFICANT,
    Assessment,
    is_exact_fit,
    noise_ratios,
)
from optax_adaspider.solver.curvature.frame import SHORT_AXIS, Frame, Layout
from optax_adaspider.solver.curvature.groups import SWEEP_PASSES, Groups
from optax_adaspider.solver.curvature.sweep import Sweep
from optax_adaspider.solver.problem import Problem

# A point that cannot be improved counts as converged within this many standard errors.
NEAR = 0.1
# The first margin is for params in any number, and the second for those of one dense block.
_MARGIN, _BLOCK_MARGIN = 1e-8, 1e-4
# The gradient's noise joins the samples of the Hessian with this weight, and stands in for a
# curvature that is below the second share of it, as in the linear part of Huber's loss.
_NOISE_WEIGHT, _LEAST_CURVATURE = 0.1, 1e-4
# Probes are drawn again, at most so often, if one was this many times too long in its curvature.
_MOST_DRAWS, _MOST_SURPRISE = 4, 1e3
_OPEN_SHARE = 1e-3
# A curvature is low if it is less than so many times that of the ridge.
_DAMPED_RIDGES = 300
_COMPARED_PROBES, _COMPARED_GROUPS, _NOISE_NUMBERS = 8, 32, 2**19


class Preconditioner(NamedTuple):
    """M is diagonal in `frame`.

    Attributes:
        frame: the coordinates.
        inverses: the diagonal of M⁻¹ there. It is zero along a flat direction.
        ridge: R.
        diagonal: about that of H, in the params' own coordinates.
        block_samples: a matrix whose scatter is about H, on the entries of the dense block.
        variance: v.
        entry_variance: at least v, and checked entry by entry, so that it does not rest on M.
        least_variance: v for the output that has the smallest units.
        noise_ratios: as in `Assessment`.
        size: xᵀ·H·x at the point x where it was measured.
        is_silent: the entries whose gradient is the same in all groups of rows.
        curves_down: the directions along which the curvature is surely negative.
    """

    frame: Frame
    inverses: Any
    ridge: Any
    diagonal: Any
    block_samples: Any
    variance: Any
    entry_variance: Any
    least_variance: Any
    noise_ratios: Any
    size: Any
    is_silent: Any
    curves_down: Any

    def __call__(self, gradient: Any) -> Any:
        """M⁻¹·gradient."""
        return self.frame.steps_from(self.inverses * self.frame.of_gradients(gradient))

    def decrement(self, gradient: Any) -> Any:
        """gᵀ·M⁻¹·g."""
        return self.frame.of_gradients(gradient) ** 2 @ self.inverses

    def damped(self) -> "Preconditioner":
        """A better M for steps, which takes the geometric mean of a low curvature and the ridge's.

        Directions that no row sees all have the ridge's curvature. L-BFGS settles them together,
        unless M scales them apart. The dense block needs no such care, as M is right there.
        """
        layout, of_ridge = self.frame.layout, _DAMPED_RIDGES * self.frame.of_diagonal(self.ridge)
        of_ridge[layout.block], of_ridge[layout.size :] = 0, 0
        factors = np.maximum(of_ridge * self.inverses, 1) ** 0.5
        return self._replace(inverses=self.inverses / factors)

    def inverse_on_block(self) -> np.ndarray:
        """M⁻¹ on the entries of the dense block."""
        size = len(self.frame.layout.block)
        if not size or (basis := self.frame.bases[0][0]) is None:
            return np.zeros((size, size))
        root = basis.columns[:size] * self.frame.layout.pieces[0].within(self.inverses) ** 0.5
        return np.asarray(root @ root.T)

    def _open_inverses(self, is_closed: Any) -> Any:
        """Zero along the directions that a ridge or these entries have a share in."""
        sizes = array_module(self.diagonal).where(self.diagonal > 0, self.diagonal, 1e-30)
        parts = self.ridge, (self.ridge > 0) * sizes, is_closed * sizes, sizes
        ridge, with_ridge, closed, whole = map(self.frame.of_diagonal, parts)
        # A tail is so flat that an error in its direction may give the ridge a share in it.
        has_no_ridge = (ridge * self.inverses < _OPEN_SHARE) | (with_ridge < _OPEN_SHARE * whole)
        return self.inverses * has_no_ridge * (closed < _OPEN_SHARE * whole)

    def weakest_move(self, is_closed: Any) -> Any:
        """One standard error along the open direction that has the least curvature."""
        inverses = self._open_inverses(is_closed)
        is_weakest = np.arange(len(inverses)) == inverses.argmax()
        return self.frame.steps_from((is_weakest * inverses * self.variance) ** 0.5)

    def random_move(self, is_closed: Any = None) -> Any:
        """One standard error long, spread evenly over all directions or over the open ones."""
        inverses = self.inverses if is_closed is None else self._open_inverses(is_closed)
        xp = array_module(inverses)
        signs = _signs(np.random.default_rng(0), inverses.shape)
        count = xp.maximum((inverses > 0).sum(), 1)
        return self.frame.steps_from(signs * (inverses * self.variance / count) ** 0.5)

    def flat_part(self, step: Any) -> Any:
        """An entry with neither curvature nor noise is flat, whatever a basis mixes it with."""
        is_flat = self.is_silent & (self.diagonal == 0)
        others = self.frame.of_step(step * ~is_flat) * (self.inverses == 0)
        return array_module(step, is_flat).where(is_flat, step, self.frame.steps_from(others))

    @np.errstate(all="ignore")
    def bound(self, problem: Problem, point: Any, slope: Any) -> Assessment:
        """`slope` is a subgradient of the loss with its penalty."""
        xp, has_ridge = array_module(slope, self.ridge), self.ridge > 0
        estimate = self.decrement(slope)
        decrement = estimate / (_BLOCK_MARGIN if self.frame.layout.is_one_block else _MARGIN)
        of_ridge = slope**2 @ (has_ridge / xp.where(has_ridge, self.ridge, 1))
        if xp is not np or (of_ridge < decrement and has_ridge.any()):
            # A few params with no ridge keep at least the share that the others' ridge has.
            share = xp.where(has_ridge, self.ridge / self.diagonal, 1).min()
            share = xp.clip(share * ((~has_ridge).sum() <= SHORT_AXIS), _MARGIN, _BLOCK_MARGIN)
            of_others = self.decrement(slope * ~has_ridge) / share
            decrement = xp.minimum(decrement, (of_ridge**0.5 + of_others**0.5) ** 2)
        # If M disagrees so widely with the entries' own noise, it bounds nothing.
        decrement = xp.where(
            self.variance < _LEAST_CURVATURE * self.entry_variance, xp.inf, decrement
        )
        entries_size = self.diagonal @ point**2
        is_exact, is_at_floor = is_exact_fit(problem, self.entry_variance, self.size, entries_size)
        # Where the residuals are rounding, so is the gradient, and no margin can be kept.
        step = xp.where(is_at_floor, estimate / entries_size, decrement / self.size)
        return Assessment(
            distance=xp.where(decrement == 0, 0, decrement / self.least_variance) ** 0.5,
            decrement=decrement,
            relative_step=xp.where(decrement == 0, 0, step) ** 0.5,
            is_exact=is_exact,
            near=NEAR,
            variance=self.variance,
            noise_ratios=self.noise_ratios,
            at_least=0.0,
        )


def _signs(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    count = math.prod(shape)
    bits = np.unpackbits(np.frombuffer(generator.bytes(-(-count // 8)), np.uint8), count=count)
    return (2 * bits.view(np.int8) - 1).reshape(shape)


def _squares(rows: Any) -> Any:
    return array_module(rows).einsum("gd,gd->d", rows, rows)


def _samples(sweep: Sweep, probes: Any, fallback: Any) -> tuple[Any, Any]:
    """Rows z whose scatter Σ z·zᵀ is about the Hessian without its ridge, and a rough v.

    As for SPIDER's secant pairs, z is y/√(pᵀy) up to one factor, for a probe p and its product y.
    """
    xp, some = array_module(sweep.products), probes[:_COMPARED_PROBES].T
    bends = abs(xp.einsum("gd,gd->g", probes, sweep.products))
    weights = (bends > 0) / xp.where(bends > 0, bends, 1) ** 0.5
    is_other = ~np.eye(len(probes), some.shape[1], dtype=bool)
    overlap = ((weights[:, None] * (sweep.products @ some) * is_other) ** 2).sum(0).mean()
    weights = weights * xp.where(overlap > 0, bends.sum() / overlap, 1) ** 0.5
    spread = ((sweep.noise @ some) ** 2).sum(0).mean()
    return weights[:, None] * sweep.products, xp.where(
        bends.sum() > 0, spread / bends.sum(), fallback
    )


def _typical_ratio(spreads: Any, curvatures: Any, of_ridge: Any, fallback: Any) -> Any:
    """v, in which each direction counts once, unless it is all ridge or has almost no curvature."""
    xp = array_module(spreads, curvatures)
    is_known = (spreads > 0) & (curvatures > 0)
    logs = xp.log(xp.where(is_known, spreads / curvatures, 1))
    damping = _LEAST_CURVATURE * spreads / xp.exp(logs.sum() / is_known.sum())
    weights = xp.where(is_known, 1 / (curvatures + of_ridge + damping), 0)
    return xp.where(is_known.any(), spreads @ weights / (curvatures @ weights), fallback)


def _noise_ratios(like: Tree, noise: Any, curvatures: Any) -> tuple[Any, Any]:
    """As `noise_ratios`. The least is taken over the rows and columns of the leaves, to be sure."""
    xp, first, pooled = array_module(noise), 0, []
    figures = xp.stack([_squares(noise), curvatures, (noise[1:] != noise[:-1]).mean(0)])
    for shape in map(real_shape, jax.tree.leaves(like)):
        own = figures[:, first : (first := first + math.prod(shape))].reshape(3, *(shape or [1]))
        pooled += [own.sum(tuple({*range(1, own.ndim)} - {axis})) for axis in range(1, own.ndim)]
    spreads, curvatures, reach = xp.concatenate(pooled, 1)
    share = noise_ratios(spreads, curvatures, reach > 0.9)[1]
    return noise_ratios(figures[0], figures[1], figures[2] > 0.9)[0] * (share < 1), share


class Survey:
    """Measures preconditioners of one problem, each with probes that the one before has scaled."""

    def __init__(
        self,
        problem: Problem,
        point: Any,
        spend: Any = lambda passes: None,
        may_sample: bool = False,
    ) -> None:
        """`spend` is told the passes of each sweep, before it begins."""
        self._problem, self._groups = problem, Groups(problem, point, may_sample)
        self._generator, self._spend = np.random.default_rng(0), spend
        self.ridge, self.is_of_sample = self._groups.ridge, self._groups.share < 1
        # Below its least size, an entry has lost the curvature that it once had.
        self._least_sizes, self._has_faded = 0 * point, point != point

    def _sweep(self, point: Any, probes: Any, loss: Any) -> tuple[Sweep, Any, Any]:
        self._spend(math.ceil(SWEEP_PASSES * self._groups.share))
        sweep = self._groups.sweep(point, probes)
        if not (array_module(sweep.noise) is np and np.isfinite(sum(x.sum() for x in sweep))):
            sweep = Sweep(*map(finite_or_zero, sweep))
        scale = array_module(loss).where(loss == 0, 1, abs(loss))
        return sweep, *_samples(sweep, probes, scale / self._problem.num_samples)

    def _probes(self, frame: Frame, inverses: Any) -> tuple[Any, Any]:
        signs = _signs(self._generator, (frame.layout.groups, len(inverses)))
        coordinates = signs * inverses[None] ** 0.5
        return coordinates, frame.steps_from(coordinates)

    @np.errstate(all="ignore")
    def measure(
        self,
        point: Any,
        loss: Any,
        slope: Any,
        layout: Layout,
        earlier: Preconditioner | None = None,
        keeps_long_bases: bool = False,
    ) -> Preconditioner:
        """The first sweep gives the bases, and the second the curvatures along them."""
        problem, ridge = self._problem, self.ridge
        if earlier is None:
            probes = _signs(self._generator, (layout.groups, len(point))).astype(point.dtype)
        else:
            probes = self._probes(earlier.frame, earlier.inverses)[1]
        sweep, samples, variance = self._sweep(point, probes, loss)
        samples += finite_or_zero(_NOISE_WEIGHT / variance**0.5) * sweep.noise
        # Far out in a tail, z² is the curvature squared, and must not set an entry's units.
        by_probes = abs((sweep.products * probes).sum(0)) * len(probes) / _squares(probes)
        xp, sizes = array_module(samples, slope), _squares(samples)
        # A gradient that is all rounding looks the same, and goes on having far too little noise.
        self._has_faded &= _squares(sweep.noise) < _MARGIN * variance * sizes
        self._has_faded |= sizes < xp.maximum(_MARGIN * by_probes, self._least_sizes)
        samples *= ~self._has_faded[None]
        sizes *= ~self._has_faded
        is_kept = earlier is not None and keeps_long_bases and earlier.frame.layout is layout
        kept = earlier.frame if earlier and is_kept else None
        frame = Frame.fitted(layout, samples, sizes, ridge, kept)
        rough, of_ridge = _squares(frame.of_gradients(samples)), frame.of_diagonal(ridge)
        pull = finite_or_zero(frame.of_gradients(slope) ** 2 / variance)
        # A direction is flat if its entries' curvatures cancel, up to the params' own rounding.
        unit = frame.of_diagonal(sizes)
        is_flat = rough <= problem.finest_curvature * unit
        # Far from a minimum, its error gives it a share of the other directions' slopes.
        of_others = finite_or_zero(~is_flat * pull / (rough + of_ridge)).sum()
        is_flat &= (of_ridge <= rough) & (pull <= xp.maximum(INSIGNIFICANT**2, of_others) * rough)
        unit += of_ridge + pull
        is_flat |= rough + of_ridge + pull <= problem.epsilon**1.3 * unit
        rough = xp.maximum(rough + of_ridge, _LEAST_CURVATURE * pull)
        # A few rows in one group may look like a flat direction, so other groups check each.
        rough = xp.where(is_flat, xp.where(unit > 0, unit, xp.inf), rough)

        for _ in range(_MOST_DRAWS):
            del probes, sweep, samples  # Each is as large as several copies of the params.
            coordinates, probes = self._probes(frame, 1 / rough)
            sweep, samples, variance = self._sweep(point, probes, loss)
            # Hutchinson's estimate of the diagonal. With its own error added, it errs upwards.
            terms = frame.of_gradients(sweep.products)
            terms *= coordinates
            signed, error = (
                finite_or_zero(rough * x) for x in (terms.sum(0), _squares(terms) ** 0.5)
            )
            curvatures = xp.hypot(signed, error)
            del coordinates, terms
            if xp is not np or not (curvatures > _MOST_SURPRISE * rough).any():
                break
            rough = xp.where(curvatures > _MOST_SURPRISE * rough, curvatures, rough)
        is_flat &= curvatures <= _LEAST_CURVATURE * unit
        some = sweep.noise[: max(_COMPARED_GROUPS, _NOISE_NUMBERS // len(point))]
        spreads = _squares(frame.of_gradients(some)) * len(probes) / len(some)
        variance = _typical_ratio(spreads, curvatures * ~is_flat, of_ridge, variance)
        curvatures += of_ridge
        by_noise = finite_or_zero(spreads / variance)
        curvatures = xp.where(curvatures < _LEAST_CURVATURE * by_noise, by_noise, curvatures)
        # With a slope but no curvature, a step may gain as much as a row's own variance.
        curvatures = xp.maximum(curvatures, pull / problem.num_samples)
        inverses = xp.where(is_flat, 0, 1 / xp.where(curvatures > 0, curvatures, rough))
        curves_down = signed + of_ridge < -INSIGNIFICANT * error
        return self._completed(point, frame, inverses, curves_down, sweep, samples, variance)

    @np.errstate(all="ignore")
    def with_new_noise(self, point: Any, loss: Any, earlier: Preconditioner) -> Preconditioner:
        """The same M, in one sweep. That is enough for a bound if a ridge covers all the params."""
        found = self._sweep(point, self._probes(earlier.frame, earlier.inverses)[1], loss)
        return self._completed(
            point, earlier.frame, earlier.inverses, 0 * earlier.curves_down, *found
        )

    def _completed(
        self,
        point: Any,
        frame: Frame,
        inverses: Any,
        curves_down: Any,
        sweep: Sweep,
        samples: Any,
        variance: Any,
    ) -> Preconditioner:
        problem, xp, diagonal = self._problem, array_module(samples), _squares(samples)
        self._least_sizes = xp.maximum(self._least_sizes, _MARGIN**2 * diagonal)
        by_entry = _typical_ratio(_squares(sweep.noise), diagonal, 0, variance)
        # What is left of a curvature that is nearly all ridge is rounding.
        is_resolved = (diagonal > _MARGIN * self.ridge) & ~self._has_faded
        ratios, share = _noise_ratios(problem.like, sweep.noise, diagonal * is_resolved)
        # An output that is fitted exactly has no standard error that a margin could be kept to.
        floor = (1e3 * problem.epsilon) ** 2 / _MARGIN * diagonal @ point**2
        return Preconditioner(
            frame=frame,
            inverses=inverses,
            ridge=self.ridge,
            diagonal=diagonal + self.ridge,
            block_samples=samples[:, frame.layout.block],
            variance=variance,
            entry_variance=xp.maximum(variance, _LEAST_CURVATURE * by_entry),
            least_variance=xp.clip(floor, share * variance, variance),
            noise_ratios=ratios,
            size=((samples @ point) ** 2).sum() + self.ridge @ point**2,
            is_silent=~sweep.noise.any(0),
            curves_down=curves_down,
        )
