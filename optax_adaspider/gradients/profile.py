"""Reads from a loss's jaxpr what a row costs, and whether the model has hidden layers."""

import enum
import functools
import math
import operator
from typing import Any, NamedTuple

import jax

from optax_adaspider._core.programs import follow, is_unchecked_lookup, programs_called_by
from optax_adaspider._core.trees import Tree
from optax_adaspider.gradients.objective import Objective

# A comparison marks a piecewise activation, such as a leaky ReLU.
_ACTIVATIONS = frozenset(
    "cos erf erfc exp expm1 ge gt integer_pow le log1p logistic lt max sin square tanh".split()  # noqa: SIM905
)
# These seldom occur in a loss, so an entrywise product with params makes them a layer too.
_HIDDEN_UNITS = frozenset(("erf", "erfc", "logistic", "max", "sin", "tanh"))
_PRODUCTS = ("dot_general", "conv_general_dilated")
# A matrix product does about this many multiplications in the time that one value takes otherwise.
_PRODUCTS_PER_VALUE = 16


class Profile(NamedTuple):
    """What a loss's program shows.

    Attributes:
        work_per_row: the values that it computes for one row.
        has_lookups: it reads a table by an index that JAX does not check.
        epsilon: the rounding of the dtype that it returns.
    """

    has_hidden_layers: bool
    work_per_row: float
    has_lookups: bool
    epsilon: float


class _Source(enum.Flag):
    """What a value depends on. An `ACTIVATION` is a non-linear function of params and rows."""

    NOTHING = 0
    PARAMS, ROWS, ACTIVATION, HIDDEN_UNIT = 1, 2, 4, 8


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


class _Reader:
    def __init__(self, rows: int) -> None:
        self._rows, self.work, self.has_hidden_layers = rows, 0.0, False
        self.has_lookups = False

    def results(self, equation: Any, inputs: list[_Source]) -> list[_Source]:
        name, every = (
            equation.primitive.name,
            functools.reduce(operator.or_, inputs, _Source.NOTHING),
        )
        called = programs_called_by(equation)
        self.has_lookups |= is_unchecked_lookup(equation)
        for program in called:
            # A loop's carry comes to depend on everything, whatever it starts as.
            own = [x or every for x in inputs] if name in ("scan", "while") else inputs
            count = len(program.invars)
            labels = ([every] * count + own)[len(own) :]
            outputs = follow(program, labels, _Source.NOTHING, self.results)
            every = functools.reduce(operator.or_, outputs, every)
            if name == "jit":
                return outputs
        if _Source.ROWS in every and not called:
            self.work += self._work_of(equation)
        if name in _PRODUCTS and _Source.PARAMS in inputs and _Source.ACTIVATION in every:
            self.has_hidden_layers = True
        if name == "mul" and _Source.HIDDEN_UNIT in every and _Source.PARAMS in inputs:
            self.has_hidden_layers |= _size(equation.invars[inputs.index(_Source.PARAMS)]) > 1
        if name in _ACTIVATIONS and (_Source.PARAMS | _Source.ROWS) in every:
            every |= _Source.ACTIVATION | (_Source.HIDDEN_UNIT if name in _HIDDEN_UNITS else every)
        return [every] * len(equation.outvars)

    def _work_of(self, equation: Any) -> float:
        values = sum(map(_size, equation.outvars))
        if equation.primitive.name == "bcoo_dot_general":
            return values * _size(equation.invars[0]) / self._rows
        if equation.primitive.name in _PRODUCTS:  # For matrices, this is the product of three axes.
            multiplications = math.sqrt(values * math.prod(map(_size, equation.invars)))
            return values + multiplications / _PRODUCTS_PER_VALUE
        return values


def profile_of(objective: Objective, params: Tree, batch: Tree, rows: int) -> Profile:
    """A layer is hidden if its activations are multiplied by more params."""
    program = jax.make_jaxpr(lambda *x: objective.value(*x)[0])(params, batch).jaxpr
    count, reader = len(jax.tree.leaves(params)), _Reader(rows)
    labels = [_Source.PARAMS] * count + [_Source.ROWS] * (len(program.invars) - count)
    follow(program, labels, _Source.NOTHING, reader.results)
    epsilon = float(jax.numpy.finfo(program.outvars[0].aval.dtype).eps)
    return Profile(
        reader.has_hidden_layers, max(reader.work / rows, 1), reader.has_lookups, epsilon
    )
