"""The derivatives of a minimum, by the implicit function theorem. An inaccurate one is NaN."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from optax_adaspider._core import trees
from optax_adaspider._core.constants import with_own_constants
from optax_adaspider._core.layout import from_vector, to_vector
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.trees import Tree
from optax_adaspider.penalties.base import mapping_under
from optax_adaspider.solver.curvature.system import System
from optax_adaspider.solver.problem import Problem


def _solved(problem: Problem, target: jax.Array, is_transposed: bool) -> jax.Array:
    """Inverts the gradient mapping's Jacobian N/η + J·H, where N = I − J, or its transpose.

    With K = J·S⁻¹·J from `System`, that inverse is η·N + K·(I + N − η·H·N).
    """
    system, column = System(problem, 1, problem.hessian_times), target[:, None]

    def inverse(columns: jax.Array) -> jax.Array:
        found = system.solve(columns)
        return jnp.where(found.is_solved[0] & ~found.has_run_out[0], found.columns, jnp.nan)

    if problem.penalty is None:
        return inverse(column)[:, 0]
    step = problem.penalty.mapping_step(problem.like, from_vector(system.gradient, problem.like))
    if is_transposed:
        free = inverse(column)
        rest = free + step * (column - system.hessian(free))
        return (free + (rest - system.freed(rest)))[:, 0]
    held = column - system.freed(column)
    return (step * held + inverse(column + held - step * system.hessian(held)))[:, 0]


def with_implicit_derivatives(problem: Problem, minimum: Tree) -> Tree:
    """`minimum`, as a function of all that the problem holds or closes over."""
    at_minimum, dtype = dataclasses.replace(problem, like=minimum), trees.real_dtype(minimum)

    def residual(params: Tree) -> Tree:
        gradient = problem.loss_and_gradient(params)[1]
        return trees.cast_like(mapping_under(problem.penalty, params, gradient), params)

    def solve_linear(jacobian: Callable[[Tree], Tree], target: Tree) -> Tree:
        @functools.partial(jax.jit, static_argnums=1)
        def solve(x: jax.Array, is_transposed: bool) -> Tree:
            return with_own_constants(lambda: _solved(at_minimum, x, is_transposed))

        with precise_matmuls():
            found = jax.lax.custom_linear_solve(
                lambda x: to_vector(jacobian(from_vector(x, target)), dtype),
                to_vector(target, dtype),
                lambda _, x: solve(x, False),
                lambda _, x: solve(x, problem.penalty is not None),
            )
        return from_vector(found, target)

    # Its derivative rule keeps these traces, out of reach of `filtered_jit`.
    return jax.lax.custom_root(
        lambda x: with_own_constants(lambda: residual(x)), minimum, lambda _, x: x, solve_linear
    )


def without_derivatives(function: Callable[[Tree], tuple[Tree, Tree]], start: Tree) -> Tree:
    """`function(start)`, which no derivative enters, not even by what it closes over."""
    found = jax.lax.custom_root(
        lambda x: x,
        start,
        lambda _, x: with_own_constants(lambda: function(x)),
        lambda _, x: x,
        has_aux=True,
    )
    return jax.lax.stop_gradient(found)


@jax.custom_jvp
def at_rest(tree: Tree) -> Tree:
    """Acts as `stop_gradient` in a first derivative, but as the identity in higher ones."""
    return tree


at_rest.defjvp(
    lambda primals, _: (
        *primals,
        jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), *primals),
    ),
    symbolic_zeros=True,
)
