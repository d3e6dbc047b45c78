"""Tells whether a function still computes what it did when it was compiled."""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_adaspider._core.compile import trace
from optax_adaspider._core.validation import is_traced

# The other functions in a jaxpr are derivative rules, already applied, or have no result.
_CALLS_PYTHON = ("pure_callback", "io_callback")


def fingerprint(function: Callable[..., Any], *args: Any) -> str:
    """A hash of what `function(*args)` computes. It ignores the values of traced arguments."""
    return hash_program(trace(function, *args))


def hash_program(program: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts_of(program):
        digest.update(part.encode() if isinstance(part, str) else part.data)
    return digest.hexdigest()


def _parts_of(value: Any) -> Iterator[str | np.ndarray]:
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


def _parts_of_array(array: Any) -> Iterator[str | np.ndarray]:
    if is_traced(array):
        yield uuid.uuid4().hex
    elif isinstance(array, jax.Ref):
        yield f"{id(array)}"  # Compiled code reads its values as it runs.
    elif isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        yield from _parts_of_array(jax.random.key_data(array))
    elif isinstance(array, jax.Array) and not array.is_fully_addressable:
        yield f"{id(array)}"  # It cannot be read here, and cannot change.
    else:
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _parts_of_program(program: Any) -> Iterator[str | np.ndarray]:
    numbers: dict[Any, int] = {}

    def parts_of_variables(variables: Any) -> Iterator[str | np.ndarray]:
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
