"""What a traced program does, read from its jaxpr."""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive

from optax_adaspider._compat.versions import programs_called_by, subprograms
from optax_adaspider._core.fingerprint import hash_program

_BUILT_IN = {each for each in vars(jax.lax).values() if isinstance(each, Primitive)}


def equations(program: Any) -> Iterator[Any]:
    """All of them, those of loops, branches and called functions included."""
    yield from program.eqns
    for inner in subprograms(program):
        yield from equations(inner)


def intermediate_bytes(program: Any) -> int:
    """The size of all the values that it computes, which bounds its working memory."""
    values = (variable.aval for each in equations(program) for variable in each.outvars)
    return sum(v.size * v.dtype.itemsize for v in values if isinstance(v, jax.core.ShapedArray))


def operation_names(program: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(program)}


def readers_of(program: Any, variables: Sequence[Any]) -> set[str]:
    """The names of the operations that read these variables, also inside jitted functions."""
    wanted = set(map(id, variables))
    names = {"output" for variable in program.outvars if id(variable) in wanted}
    for equation in program.eqns:
        places = [place for place, each in enumerate(equation.invars) if id(each) in wanted]
        if places and equation.primitive.name == "jit":
            (called,) = programs_called_by(equation)
            names |= readers_of(called, [called.invars[place] for place in places])
        elif places:
            names.add(equation.primitive.name)
    return names


def key_of_derivative(program: Any) -> Hashable | None:
    """Programs with equal keys have the same derivative. None if only differentiating can tell.

    A custom derivative rule is Python code, which a jaxpr does not show. Inside a jitted function,
    JAX traces such a rule only once, so that function's identity stands for it.
    """
    jitted = []
    for equation in program.jaxpr.eqns:
        called = list(programs_called_by(equation))
        if equation.primitive.name == "jit":
            jitted += called
        elif called or equation.primitive not in _BUILT_IN:
            return None
    return hash_program(program), *map(weakref.ref, jitted)
