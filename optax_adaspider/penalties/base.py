"""What a method asks of a penalty, and the answers that need only its value and proximal map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_adaspider._core import trees
from optax_adaspider._core.layout import to_vector
from optax_adaspider._core.trees import Scalar, Tree

# Not zero, by which a proximal map may divide.
_VANISHING_STEP = 1e-20


class Pieces(NamedTuple):
    """Σ strength·|x| within bounds. Each field is shaped like the params."""

    strength: Tree
    lower: Tree
    upper: Tree

    def least_subgradient(self, point: jax.Array, gradient: jax.Array) -> jax.Array:
        """The smallest subgradient of loss plus penalty. It is zero where an entry is held."""
        least = gradient + self.strength * jnp.where(point > 0, 1, -1)
        most = gradient + self.strength * jnp.where(point < 0, -1, 1)
        least = jnp.where(point <= self.lower, -jnp.inf, least)
        return jnp.clip(0, least, jnp.where(point >= self.upper, jnp.inf, most))

    def is_held(self, point: jax.Array, gradient: jax.Array) -> jax.Array:
        """The entries at a bound or a kink that the gradient cannot move off it."""
        is_at_wall = (point <= self.lower) | (point >= self.upper)
        is_at_wall |= (point == 0) & (self.strength > 0)
        return is_at_wall & (self.least_subgradient(point, gradient) == 0)

    def within_orthant(self, point: jax.Array, slope: jax.Array, trial: jax.Array) -> jax.Array:
        """On its way to `trial`, an entry stops at a bound, and at zero if it has an L1 term."""
        side = jnp.where(point == 0, -jnp.sign(slope), jnp.sign(point))
        stopped = jnp.where((self.strength > 0) & (trial * side < 0), 0, trial)
        return jnp.clip(stopped, self.lower, self.upper)


@jax.tree_util.register_pytree_node_class
class Penalty:
    """A convex penalty r of your own. It is a pytree, so it may be an argument of compiled code.

    Args:
        value: `value(params)` gives r at the params. For a constraint, return 0.
        prox: `prox(params, step_size)` minimizes step_size·r(x) + ‖x − params‖²/2 over x.
            `step_size` is always a scalar.

    Examples:
        >>> non_negative_lasso = oa.penalties.Penalty(
        ...     value=lambda x: 0.5 * jnp.sum(x),
        ...     prox=lambda x, step_size: jnp.maximum(x - 0.5 * step_size, 0),
        ... )
        >>> non_negative_lasso.prox(jnp.array([2.0, -2.0]), 1.0).tolist()
        [1.5, 0.0]
    """

    _settings: tuple[Any, ...]
    _static: Any = None

    def __init__(self, value: Callable[[Tree], Any], prox: Callable[[Tree, Any], Tree]) -> None:
        if not (callable(value) and callable(prox)):
            raise TypeError("Penalty takes two functions: value(params), prox(params, step_size).")
        self._settings = (value, prox)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self._settings, self._static

    @classmethod
    def tree_unflatten(cls, static: Any, settings: Any) -> Any:
        penalty = object.__new__(cls)
        penalty._settings, penalty._static = tuple(settings), static
        return penalty

    def value(self, params: Tree) -> jax.Array:
        """The penalty's value at `params`."""
        return jnp.asarray(self._settings[0](params), trees.real_dtype(params))

    def prox(self, params: Tree, step_size: Scalar) -> Tree:
        """The proximal map: the x that minimizes step_size·r(x) + ‖x − params‖²/2."""
        return trees.cast_like(self._settings[1](params, step_size), params)

    def check(self, params: Tree) -> None:
        """Raises if the penalty does not fit the params."""
        value_of, prox_of = self._settings
        step_size = jnp.ones((), trees.real_dtype(params))
        value, moved = jax.eval_shape(lambda x: (value_of(x), prox_of(x, step_size)), params)
        if getattr(value, "shape", None) != ():
            raise ValueError(f"The penalty's value must be a scalar, but is {value}.")
        found, expected = (
            {jax.tree_util.keystr(path): jnp.shape(x) for path, x in jax.tree.leaves_with_path(t)}
            for t in (jax.tree.map(lambda x: jnp.empty(x.shape), moved), params)
        )
        for place in expected | found:
            if found.get(place) != expected.get(place):
                raise ValueError(
                    f"The penalty's prox or projection must keep the params' shapes, but turns "
                    f"params{place} from {expected.get(place, 'absent')} into "
                    f"{found.get(place, 'absent')}."
                )

    def project(self, params: Tree) -> Tree:
        """The nearest point that the penalty allows."""
        step_size = jnp.asarray(_VANISHING_STEP, trees.real_dtype(params))
        return trees.cast_like(self.prox(trees.widen(params), step_size), params)

    def mapping_step(self, params: Tree, gradient: Tree) -> jax.Array:
        """The step size η that `mapping` takes by default."""
        return short_step(params, gradient)

    def mapping(self, params: Tree, gradient: Tree, step_size: Scalar | None = None) -> Tree:
        """The gradient mapping (x − prox(x − η·v))/η, which is zero exactly at a solution."""
        step_size = self.mapping_step(params, gradient) if step_size is None else step_size
        trial = trees.subtract(params, trees.scale(step_size, gradient))
        moved = self.prox(trial, step_size)
        plain = trees.scale(1 / step_size, trees.subtract(params, moved))
        # Where the penalty does nothing, the plain formula could round a gradient to zero.
        is_left = jax.tree.map(jnp.equal, moved, trial)
        lost = jax.tree.map(
            lambda left, x: jnp.where(left, x, 0), is_left, trees.subtract(gradient, plain)
        )
        return trees.add(plain, jax.lax.stop_gradient(lost))

    def tie(self, diagonal: Tree) -> Tree:
        """A diagonal metric, averaged over the entries that must share one step size."""
        leaves, dtype = jax.tree.leaves(diagonal), trees.real_dtype(diagonal)
        mean = sum(jnp.sum(x, dtype=dtype) for x in leaves) / sum(x.size * 1.0 for x in leaves)
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, mean), diagonal)

    def prox_by_entry(self, params: Tree, step_sizes: Tree) -> Tree:
        """`prox` with a step size for each entry, which `tie` has made agree where they must."""
        return self.prox(params, jnp.max(max(jax.tree.leaves(step_sizes), key=jnp.size)))

    def __add__(self, other: "Penalty") -> "Penalty":
        """The sum of two penalties. Only `l1` and `box` terms can be added."""
        if not isinstance(other, Penalty):
            return NotImplemented
        raise TypeError(
            "Only penalties.l1 and penalties.box can be added, because no exact proximal map is "
            "known for other sums. If you know one, give it as Penalty(value, prox)."
        )

    def pieces(self, params: Tree) -> Pieces | None:
        """None unless the penalty is piecewise linear in each entry."""
        return None


def has_pieces(penalty: Penalty, params: Tree) -> bool:
    return jax.eval_shape(lambda x: penalty.pieces(x), params) is not None


def flat_pieces(penalty: Penalty, params: Tree) -> Pieces | None:
    if (pieces := penalty.pieces(params)) is None:
        return None
    return Pieces(*(to_vector(each, trees.real_dtype(params)) for each in pieces))


def mapping_under(penalty: Penalty | None, params: Tree, gradient: Tree) -> Tree:
    """What vanishes at a solution: the gradient, or with a penalty the gradient mapping."""
    return gradient if penalty is None else penalty.mapping(params, gradient)


def short_step(params: Tree, gradient: Tree) -> jax.Array:
    """A step size for the gradient mapping, short enough that a bound cannot hide a gradient.

    It is at most 1, and the step that it gives is no longer than the params.
    """
    params, gradient = jax.lax.stop_gradient((params, gradient))
    size = trees.norm(params)
    return jnp.minimum(trees.safe_divide(jnp.where(size > 0, size, 1), trees.norm(gradient), 1), 1)


def _zero(params: Tree) -> float:
    return 0.0


def _projected(project: Callable[[Tree], Tree], params: Tree, step_size: Scalar) -> Tree:
    return project(params)


def projection(project: Callable[[Tree], Tree]) -> Penalty:
    """The constraint that the params lie in a convex set, given by its Euclidean projection.

    Examples:
        >>> simplex = oa.penalties.projection(optax.projections.projection_simplex)
        >>> simplex.prox(jnp.array([1.0, 0.5, -1.0]), 1.0).tolist()
        [0.75, 0.25, 0.0]
    """
    if not callable(project):
        raise TypeError(f"projection takes a function of the params, not {project!r}.")
    return Penalty(Partial(_zero), Partial(_projected, project))
