"""The L-BFGS direction, as a pure function of NumPy arrays or of traced pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core.layout import contract
from optax_adaspider._core.trees import Tree


def _is_on_host(tree: Tree) -> bool:
    return isinstance(tree, np.ndarray)


def products(stack: Tree, other: Tree) -> Any:
    """The inner product of each member of `stack` with `other`, or with each of its members."""
    if _is_on_host(stack):
        return stack @ other.T

    def of_leaf(left: jax.Array, right: jax.Array) -> jax.Array:
        axes, second = "klmnopqrstuvw"[: left.ndim - 1], "b" * (left.ndim == right.ndim)
        return contract(f"a{axes},{second}{axes}->a{second}", left, right)

    return sum(jax.tree.leaves(jax.tree.map(of_leaf, stack, other)))


def _plus_combination(vector: Tree, weights: Any, stack: Tree) -> Tree:
    if _is_on_host(stack):
        return vector + weights @ stack
    return jax.tree.map(
        lambda x, own: x + contract("a,a...->...", weights, own, like=x), vector, stack
    )


def times_inverse_hessian(
    gradient: Tree, s: Tree, y: Tree, s_dot_y: Any, ages: Any, initial: Callable[[Tree], Tree]
) -> Tree:
    """The two-loop recursion, with each loop as one triangular system.

    Args:
        gradient: the vector to multiply.
        s, y: the secant pairs, in any order along a leading axis.
        s_dot_y: `products(s, y)`.
        ages: zero for the newest pair, and negative for a slot that is not in use.
        initial: multiplies by the initial inverse Hessian.
    """
    from scipy import linalg  # JAX requires it, and it is slow to import.

    xp: Any = np if _is_on_host(s) else jnp
    is_used = (ages >= 0) & (s_dot_y.diagonal() > 0)
    units = is_used / xp.sqrt(xp.where(is_used, s_dot_y.diagonal(), 1))
    is_older = (ages[:, None] > ages[None]) & is_used[:, None] & is_used[None]
    system = xp.where(is_older, units[:, None] * s_dot_y * units[None], 0)
    system += xp.eye(len(ages), dtype=system.dtype)
    order = xp.argsort(-ages)  # Oldest first, the system is triangular.
    system, places = system[order][:, order], xp.argsort(order)

    def solved(target: Any, is_transposed: bool) -> Any:
        solve = linalg.solve_triangular if xp is np else jax.scipy.linalg.solve_triangular
        return solve(system, target[order], int(is_transposed), check_finite=False)[places]

    first = solved(units * products(s, gradient), False)
    vector = initial(_plus_combination(gradient, -units * first, y))
    second = solved(first - units * products(y, vector), True)
    return _plus_combination(vector, units * second, s)
