"""`Problem`: the terms, the penalty and the first params, which is all that the solver sees."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._compat.versions import enable_x64
from optax_adaspider._core import trees
from optax_adaspider._core.compile import filtered_jit
from optax_adaspider._core.layout import from_host_vector, from_vector, to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import is_traced
from optax_adaspider.data.rows import bytes_of
from optax_adaspider.data.sources import JointSource, Source
from optax_adaspider.data.sparse import is_sparse
from optax_adaspider.gradients import dtypes, sharding
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.gradients.reduction import is_long_sum
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.leafwise import as_it_stands
from optax_adaspider.solver.curvature.faces import Face, face_at, is_open_at, subgradient_at
from optax_adaspider.solver.curvature.moments import (
    Curvature,
    on_host,
    summed_moments,
    summed_over_batches,
    weighted_products,
)
from optax_adaspider.solver.result import MinimizeResult, Position
from optax_adaspider.solver.term import UNCHUNKED_BYTES, Term

# A gradient reads or writes about so many arrays of the params' size.
_READS = 8
_from_vector = filtered_jit(from_vector)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The sum of the terms' means, plus the penalty. A "point" is the params as one flat vector.

    Attributes:
        objective: the terms as one loss, which a step evaluates on a batch of each.
        terms: one for each loss.
        names: the keys of a dict of losses, and otherwise None.
        like: the first params, in the dtypes that the loss is given.
        has_batch_norm: the model normalises each batch, so its rows are coupled by design.
        given: in `wide`, the first params in the user's dtypes.
        loss_epsilon: in `wide`, the rounding of the narrowest dtype in which the loss computes.
    """

    objective: Objective
    terms: tuple[Term, ...]
    names: tuple[Any, ...] | None = dataclasses.field(metadata={"static": True})
    like: Tree
    penalty: Penalty | None = None
    has_batch_norm: bool = False
    given: Tree = None
    loss_epsilon: float = dataclasses.field(default=0.0, metadata={"static": True})

    def by_term(self, function: Callable[[Term], Any]) -> Any:
        """`function(term)`; for a dict of losses, a dict of those."""
        found = list(map(function, self.terms))
        return found[0] if self.names is None else dict(zip(self.names, found, strict=True))

    def with_terms(self, change: Callable[[Term], Term]) -> "Problem":
        return dataclasses.replace(self, terms=tuple(map(change, self.terms)))

    def with_penalty(self, penalty: Penalty | None) -> "Problem":
        return dataclasses.replace(self, penalty=as_it_stands(penalty, self.like))

    # Sizes

    @functools.cached_property
    def num_samples(self) -> int:
        return sum(term.num_samples for term in self.terms)

    @property
    def profile(self) -> Profile:
        """That of the heaviest term in each respect."""
        return Profile(*map(max, zip(*(term.profile for term in self.terms), strict=True)))

    @functools.cached_property
    def dense_columns(self) -> int:
        """The most numbers that a term's dense leaves hold for one row."""
        firsts = (jax.tree.leaves(next(term.batches()), is_sparse) for term in self.terms)
        return max(sum(math.prod(x.shape[1:]) for x in own if not is_sparse(x)) for own in firsts)

    # Precision

    @property
    def wide(self) -> "Problem":
        """The problem in float64, for use within its `precision()`.

        A loss that has no float64 form stays in its own dtype.
        """
        return self._wide if self.given is None else self

    @functools.cached_property
    def _wide(self) -> "Problem":
        wide = dataclasses.replace(self, given=self.like, loss_epsilon=self._epsilon_of_loss)
        if not wide.is_widened:
            return wide
        # Its settings are rounded first, so that a param at a bound is still at that bound.
        penalty = jax.tree.map(lambda x: dtypes.to_dtype(x, self._dtype), self.penalty)
        with wide.precision():
            like, penalty = dtypes.to_float64((self.like, penalty))
            wide = dataclasses.replace(wide, objective=dtypes.in_float64(self.objective), like=like)
            return wide.with_terms(Term.in_float64).with_penalty(penalty)

    @property
    def _epsilon_of_loss(self) -> float:
        return float(jnp.finfo(dtypes.coarsest([x.loss_dtype for x in self.terms])).eps)

    @property
    def obstacle(self) -> str:
        """Why the distance to a minimum cannot be measured, or "" if it can."""
        if self.objective.is_random:
            return "the loss is random, as with dropout"
        own = self._epsilon_of_loss
        is_coarse = own > 1e-10 and max(own, self.epsilon) > np.finfo(np.float32).eps
        return "the loss computes in 16-bit floats" if is_coarse else ""

    @property
    def is_widened(self) -> bool:
        return self.loss_epsilon < 1e-10 < self.given_epsilon

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        return enable_x64(True) if self.is_widened else contextlib.nullcontext()

    def widened(self, tree: Tree) -> Tree:
        """A tree in the user's dtypes, as the loss is given it. Call it within `precision()`."""
        return dtypes.to_float64(tree) if self.is_widened else tree

    @functools.cached_property
    def epsilon(self) -> float:
        return max(trees.coarsest_epsilon(self.like), self.loss_epsilon)

    @functools.cached_property
    def given_epsilon(self) -> float:
        return 0.0 if self.given is None else trees.coarsest_epsilon(self.given)

    @property
    def params_epsilon(self) -> float:
        return max(self.epsilon, self.given_epsilon)

    @property
    def is_narrow(self) -> bool:
        return self.epsilon > np.finfo(float).eps.item()

    @property
    def finest_curvature(self) -> float:
        """Columns whose correlation is this close to 1 differ by no more than their rounding."""
        return (min(self.params_epsilon, np.finfo(np.float32).eps.item()) / 3.5) ** 2

    @functools.cached_property
    def _dtype(self) -> Any:
        return trees.real_dtype(self.like)

    def cast(self, array: Any) -> Any:
        return array.astype(self._dtype, copy=False)

    # The loss as a function of the params

    def loss_and_gradient(self, params: Tree, step: Any = 0) -> tuple[jax.Array, Tree]:
        """Over all rows, and without the penalty. `step` is folded into the loss's PRNG keys."""
        return functools.reduce(trees.add, (x.loss_and_gradient(params, step) for x in self.terms))

    def term_losses(self, result: MinimizeResult) -> dict[Any, float]:
        with self.precision():
            params = self.widened(result.params)
            return dict(self.by_term(lambda x: float(x.loss_and_gradient(params, result.steps)[0])))

    def source(self, position: Position) -> Source:
        """The batches of a run's steps. Each step draws from every term."""

        def source_of(term: Term, own: Position) -> Source:
            return term.for_steps(self.like).source(own, term.batches_per_sweep)

        if self.names is None:
            return source_of(self.terms[0], position)
        sources, sizes = {}, dict(position.term_sizes or ())
        for index, (name, term) in enumerate(zip(self.names, self.terms, strict=True)):
            own = position._replace(num_samples=term.num_samples, batch_size=sizes[name])
            sources[name] = source_of(term, own._replace(seed=(*position.seed, 2, index)))
        return JointSource(sources)

    # The loss as a function of a point

    @functools.cached_property
    def start(self) -> np.ndarray:
        return to_host_vector(self.like)

    @functools.cached_property
    def _is_sharded(self) -> bool:
        return not sharding.mesh_of(self.like if self.given is None else self.given).empty

    def rounded_params(self, point: np.ndarray) -> Tree:
        """In the given params' dtypes, and on their devices."""
        params = from_host_vector(point, self.given)
        if self._is_sharded:
            return jax.tree.map(lambda x, own: jax.device_put(x, own.sharding), params, self.given)
        return jax.device_put(params)

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss without the penalty, and its gradient, on the host."""
        if self._is_sharded:
            params = _from_vector(self.cast(point), self.like)
        else:
            params = from_host_vector(point, self.like)
        loss, gradient = self.loss_and_gradient(params)
        return float(loss), to_host_vector(gradient)

    def in_float32(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]] | None:
        """`evaluate` for use within `wide.precision()`, if it saves more than its compiling."""
        traffic = bytes_of([term.data.rows for term in self.terms]) + _READS * bytes_of(self.like)
        is_float32 = trees.coarsest_epsilon(self.like) == np.finfo(np.float32).eps
        if not (is_float32 and self.wide.is_widened and traffic > UNCHUNKED_BYTES):
            return None
        if any(term.compressed and is_long_sum(term.num_samples, self.like) for term in self.terms):
            return None  # Only float64 could use the compressed rows.
        uses_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            with enable_x64(uses_x64):
                return self.evaluate(point)

        return evaluate

    def read(self, point: Any, basis: Any) -> Curvature:
        """The Hessian, the gradient and its covariance in `basis`, from one pass over the rows."""
        moments = [
            summed_moments(x.objective, self.like, basis, x.batches(), x.hessian_chunk_size, point)
            for x in self.terms
        ]
        hessian: Any = sum(own.hessian / own.weight for own in moments)
        return Curvature(
            (hessian + hessian.T) / 2,
            sum(own.gradient / own.weight for own in moments),
            sum(own.scatter / own.weight**2 for own in moments),
            moments,
        )

    def hessian_times(self, point: Any, columns: Any) -> Any:
        """The loss's Hessian times the columns, in one pass over the rows."""
        arrays = self.cast(point), self.cast(columns)

        def of_term(term: Term) -> Any:
            size = term.chunk_size_for(columns.shape[1])
            total, weight = summed_over_batches(
                lambda batch: weighted_products(term.objective, self.like, *arrays, batch, size),
                term.batches(),
            )
            return total / weight

        return sum(map(of_term, self.terms))

    def slope(self, point: Any, gradient: Any) -> Any:
        """The gradient of loss and penalty together, as far as the penalty lets the params move."""
        if self.penalty is None:
            return gradient
        return on_host(
            subgradient_at(self.penalty, self.like, self.cast(point), self.cast(gradient))[1]
        )

    def is_open(self, point: Any, direction: Any) -> Any:
        if self.penalty is None:
            return np.ones(len(point), bool)
        found = is_open_at(self.penalty, self.like, self.cast(point), self.cast(direction))
        return found if is_traced(found) else np.asarray(found)

    def face(self, point: Any, gradient: Any, typical_curvature: Any) -> Face:
        if self.penalty is None:
            return Face(np.eye(len(point), dtype=point.dtype), 0 * point, gradient, 0 * point)
        arrays = point, gradient, typical_curvature
        return on_host(face_at(self.penalty, self.like, *map(self.cast, arrays)))
