"""Reads jaxprs: what a program does, and whether a function still computes what it did."""

import hashlib
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_adaspider._core.compile import trace
from optax_adaspider._core.validation import is_traced

_BUILT_IN = {each for each in vars(jax.lax).values() if isinstance(each, core.Primitive)}
# The other functions in a jaxpr are derivative rules, already applied, or have no result.
_CALLS_PYTHON = ("pure_callback", "io_callback")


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
    closed = jax.make_jaxpr(function)()
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in closed.jaxpr.constvars]
    jax.jit(lambda consts: jax.core.eval_jaxpr(closed.jaxpr, consts)).lower(shapes)
    return core.jaxpr_as_fun(closed)()[0]


def intermediate_bytes(program: Any) -> int:
    """The size of all the values that it computes, which bounds its working memory."""
    values = (variable.aval for each in program.eqns for variable in each.outvars)
    own = sum(v.size * v.dtype.itemsize for v in values if isinstance(v, jax.core.ShapedArray))
    # A sparse product that `precision.py` has written out counts by its result, as any other does.
    calls = (each for each in program.eqns if each.params.get("name") != "sparse_product")
    return own + sum(intermediate_bytes(x) for each in calls for x in programs_called_by(each))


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


def key_of_derivative(program: Any) -> Hashable | None:
    """Programs with equal keys have the same derivative. None if only differentiating can tell.

    A custom derivative rule is Python code, which a jaxpr does not show. Inside a jitted function,
    JAX traces such a rule only once, so that function's identity stands for it.
    """
    jitted = []
    for equation in program.jaxpr.eqns:
        called = programs_called_by(equation)
        if equation.primitive.name == "jit":
            jitted += called
        elif called or equation.primitive not in _BUILT_IN:
            return None
    return hash_program(program), *map(weakref.ref, jitted)


def current_program(function: Callable[..., Any], *args: Any) -> Any:
    """The jaxpr of `function(*args)`, with the values that closed-over NumPy arrays have now.

    JAX reuses its 32-bit copy of such an array for as long as compiled code holds that copy, even
    if the array has changed. Its cache lets go of a copy when the weak reference to it calls back.
    """
    program = trace(function, *args)
    copies = (part for part in _parts_of(program) if type(part).__name__ == "TypedNdArray")
    references = {id(each): each for copy in copies for each in weakref.getweakrefs(copy)}
    cached = [each for each in references.values() if getattr(each, "__callback__", None)]
    for reference in cached:
        reference.__callback__(reference)
    return trace(function, *args) if cached else program


def fingerprint(function: Callable[..., Any], *args: Any) -> str:
    """A hash of what `function(*args)` computes. It ignores the values of traced arguments."""
    return hash_program(current_program(function, *args))


def hash_program(program: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts_of(program):
        is_text = isinstance(part, str)
        digest.update(part.encode() if is_text else np.ravel(np.asarray(part)).view(np.uint8).data)
    return digest.hexdigest()


def _parts_of(value: Any) -> Iterator[Any]:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield from _parts_of_program(getattr(value, "jaxpr", value))
        for constant in getattr(value, "consts", ()):
            yield from _parts_of_array(constant)
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}"
        for item in value:
            yield from _parts_of(item)
    elif isinstance(value, jax.Array | np.ndarray):
        yield from _parts_of_array(value)
    elif not callable(value):
        yield f"{value!r},"


def _parts_of_array(array: Any) -> Iterator[Any]:
    if is_traced(array):
        yield uuid.uuid4().hex
    elif isinstance(array, jax.Ref):
        yield f"{id(array)}"  # Compiled code reads its values as it runs.
    elif isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        yield from _parts_of_array(jax.random.key_data(array))
    elif isinstance(array, jax.Array) and not array.is_fully_addressable:
        yield f"{id(array)}"  # It cannot be read here, and cannot change.
    else:
        yield array


def _parts_of_program(program: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def parts_of_variables(variables: Any) -> Iterator[Any]:
        for variable in variables:
            if isinstance(variable, core.Literal):
                yield str(variable.aval)
                yield from _parts_of_array(variable.val)
            elif variable in numbers:
                yield f"#{numbers[variable]},"
            else:
                numbers[variable] = len(numbers)
                yield str(variable.aval)

    yield from parts_of_variables((*program.constvars, *program.invars))
    for equation in program.eqns:
        yield equation.primitive.name
        yield from parts_of_variables((*equation.invars, *equation.outvars))
        if equation.primitive.name in _CALLS_PYTHON:
            yield repr(equation.params)
        yield from _parts_of(sorted(equation.params.items()))
    yield from parts_of_variables(program.outvars)
