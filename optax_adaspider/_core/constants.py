"""The arrays that a traced program closes over, and a way for compiled code to own them.

JAX converts a closed-over NumPy array once, and reuses the result for as long as anything holds
it, even if the array has changed since. Code that we keep must therefore hold a copy.
"""

import copy
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from optax_adaspider._core.trees import Tree


def constants_of(program: Any) -> Iterator[Any]:
    """Those of loops, branches and called functions included."""
    yield from getattr(program, "consts", ())
    program = getattr(program, "jaxpr", program)
    operands = (*program.outvars, *(each for equation in program.eqns for each in equation.invars))
    yield from (each.val for each in operands if isinstance(each, core.Literal))
    for setting in jax.tree.leaves([equation.params for equation in program.eqns]):
        if hasattr(setting, "eqns"):
            yield from constants_of(setting)


def _is_shared(constant: Any) -> bool:
    """Whether a cache refers to this host array, as JAX's does while its source is alive."""
    return bool(weakref.getweakrefcount(constant)) and not isinstance(constant, jax.Array | jax.Ref)


def _copied(constant: Any) -> Any:
    return copy.deepcopy(constant) if _is_shared(constant) else constant


def with_copies(node: Any) -> Any:
    """A program, or an operand or setting of an equation, with each shared array copied."""
    if isinstance(node, core.Literal):
        return core.Literal(_copied(node.val), node.aval)
    if not (hasattr(node, "eqns") and any(map(_is_shared, constants_of(node)))):
        return node
    program = getattr(node, "jaxpr", node)
    equations = [
        each.replace(
            invars=list(map(with_copies, each.invars)),
            params=jax.tree.map(with_copies, each.params),
        )
        for each in program.eqns
    ]
    program = program.replace(eqns=equations, outvars=list(map(with_copies, program.outvars)))
    is_closed = hasattr(node, "consts")
    return core.ClosedJaxpr(program, list(map(_copied, node.consts))) if is_closed else program


def with_own_constants(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, for a trace that will be kept."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = core.jaxpr_as_fun(with_copies(program))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
