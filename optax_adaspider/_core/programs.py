"""Reads jaxprs to learn what a program does, and rewrites them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from optax_adaspider._core.constants import with_copies


def programs_called_by(equation: Any) -> list[Any]:
    module: Any = core if hasattr(core, "jaxprs_in_params") else jax.core
    return list(module.jaxprs_in_params(equation.params))


def equations(program: Any) -> Iterator[Any]:
    """All of them, those of loops, branches and called functions included."""
    for equation in program.eqns:
        yield equation
        for inner in programs_called_by(equation):
            yield from equations(inner)


def follow(
    program: Any, inputs: Sequence[Any], constant: Any, rule: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """Carries a label from each input to each output. `rule` labels one equation's results."""
    known = dict(zip(program.invars, inputs, strict=True))

    def labels_of(variables: Any) -> list[Any]:
        return [known.get(v, constant) if isinstance(v, core.Var) else constant for v in variables]

    for equation in program.eqns:
        known.update(zip(equation.outvars, rule(equation, labels_of(equation.invars)), strict=True))
    return labels_of(program.outvars)


def if_it_lowers(function: Callable[[], jax.Array]) -> jax.Array:
    """`function()`, but any error that would come when the enclosing `jit` is lowered comes now."""
    closed = with_copies(jax.make_jaxpr(function)())
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in closed.jaxpr.constvars]
    jax.jit(lambda consts: jax.core.eval_jaxpr(closed.jaxpr, consts)).lower(shapes)
    return core.jaxpr_as_fun(closed)()[0]


def intermediate_bytes(program: Any) -> int:
    """The size of all the values that it computes, which bounds its working memory."""
    values = (variable.aval for each in program.eqns for variable in each.outvars)
    own = sum(v.size * v.dtype.itemsize for v in values if isinstance(v, jax.core.ShapedArray))
    return own + sum(intermediate_bytes(x) for y in program.eqns for x in programs_called_by(y))


def operation_names(program: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(program)}


def readers_of(program: Any, is_watched: Sequence[bool]) -> set[str]:
    """The names of the operations that read these inputs, also inside jitted functions."""
    names = set()

    def rule(equation: Any, inputs: list[bool]) -> list[bool]:
        if any(inputs) and equation.primitive.name == "jit":
            return follow(programs_called_by(equation)[0], inputs, False, rule)
        if any(inputs):
            names.add(equation.primitive.name)
        return [False] * len(equation.outvars)

    follow(program, is_watched, False, rule)
    return names


def as_call_of(function: Callable[..., Any], equation: Any) -> Any:
    """An equation with the same inputs and outputs, which calls `function`."""
    call = jax.make_jaxpr(jax.jit(function))(*(x.aval for x in equation.invars)).eqns[-1]
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _rewritten(node: Any, rule: Callable[[Any], Any]) -> Any:
    if type(node) is tuple:
        return tuple(_rewritten(each, rule) for each in node)
    if not hasattr(node, "eqns"):
        return node
    if getattr(node, "jaxpr", node) is not node:  # A closed jaxpr.
        return node.replace(jaxpr=_rewritten(node.jaxpr, rule))
    inner = (
        each.replace(params={name: _rewritten(x, rule) for name, x in each.params.items()})
        for each in node.eqns
    )
    return node.replace(eqns=list(map(rule, inner)))


def run_rewritten(compute: Callable[[], Any], rule: Callable[[Any], Any]) -> Any:
    """`compute()`, with `rule(equation)` in place of each equation, also of inner programs."""
    others: list[Any] = []

    def arrays_only() -> list[Any]:
        leaves, structure = jax.tree.flatten(compute())
        others[:] = structure, [None if isinstance(x, jax.Array) else x for x in leaves]
        return [x for x in leaves if isinstance(x, jax.Array)]

    arrays = iter(core.jaxpr_as_fun(_rewritten(jax.make_jaxpr(arrays_only)(), rule))())
    return jax.tree.unflatten(others[0], [next(arrays) if x is None else x for x in others[1]])


def is_unchecked_lookup(equation: Any) -> bool:
    """Whether it reads floats as `table[ids]` does, where the caller has not chosen a mode."""
    return (
        equation.primitive.name == "gather"
        and equation.params["mode"] is jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
        and bool(jax.numpy.issubdtype(equation.outvars[0].aval.dtype, jax.numpy.inexact))
    )
