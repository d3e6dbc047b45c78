"""Reads from a loss's jaxpr whether it is a plain mean, which spares compiling tests of it.

The loss is traced on a prime number of rows, so that the row axis can be recognised in any shape.
Each value is then classed as constant, as having one entry per row, as a sum over rows, or as
linear in means over rows.
"""

import enum
from typing import Any

import numpy as np
from jax.extend import core

from optax_adaspider._core.programs import equations, follow, programs_called_by
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import is_ragged
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.shapes import ROWS, traced_on

# These treat each row by itself, unless they drop the row axis.
_BY_ROW = frozenset(
    """abs add and atan2 broadcast_in_dim convert_element_type copy cos cosh digamma div
    dot_general eq erf erfc exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic
    lt max min mul ne neg not or pow reduce_max reduce_sum reshape rsqrt select_n sign sin sinh
    slice sqrt square squeeze stop_gradient sub tan tanh transpose bcoo_dot_general""".split()  # noqa: SIM905
)
_LINEAR = frozenset(
    ["add", "sub", "neg", "reduce_sum", "convert_element_type", "broadcast_in_dim", "squeeze"]
)
_CALLS = ("jit", "custom_jvp_call")


class _Kind(enum.Enum):
    CONSTANT, ROWS, SUM, MEAN = range(4)


class _NotPlainError(Exception):
    pass


def _row_axes(variable: Any) -> int:
    return sum(size > 0 and size % ROWS == 0 for size in getattr(variable.aval, "shape", ()))


def _counts_rows(variable: Any) -> bool:
    if not isinstance(variable, core.Literal) or np.ndim(variable.val):
        return False
    value = abs(complex(variable.val))
    return 0 < value < 1e12 and value % ROWS == 0


def _is_lookup_by_row(equation: Any) -> bool:
    """Whether each row reads from a table, or from itself, as a class's logit is read."""
    if equation.primitive.name != "gather":
        return False
    own = equation.params["dimension_numbers"].operand_batching_dims
    shape, taken = equation.invars[0].aval.shape, equation.params["slice_sizes"]
    return all(size % ROWS or axis in own or taken[axis] == size for axis, size in enumerate(shape))


def _kind_of_result(equation: Any, kinds: list[_Kind]) -> _Kind:
    name, result = equation.primitive.name, equation.outvars[0]
    varying = [kind for kind in kinds if kind is not _Kind.CONSTANT]
    if name == "div" and kinds[0] is _Kind.SUM and _counts_rows(equation.invars[1]):
        return _Kind.MEAN
    if any(map(_counts_rows, equation.invars)):
        raise _NotPlainError
    if not varying and not _row_axes(result) and not any(map(_row_axes, equation.invars)):
        return _Kind.CONSTANT
    if set(varying) <= {_Kind.ROWS} and (name in _BY_ROW or _is_lookup_by_row(equation)):
        if _row_axes(result) == 1:
            return _Kind.ROWS if varying else _Kind.CONSTANT
        if name == "reduce_sum" and not _row_axes(result):
            return _Kind.SUM
    is_scaled = len(varying) == 1 and (name == "mul" or (name == "div" and kinds[0] is _Kind.MEAN))
    if set(varying) == {_Kind.MEAN} and (name in _LINEAR or is_scaled) and not _row_axes(result):
        return _Kind.MEAN
    raise _NotPlainError


def _kinds_of_results(equation: Any, kinds: list[_Kind]) -> list[_Kind]:
    if equation.primitive.name in _CALLS:
        return follow(programs_called_by(equation)[0], kinds, _Kind.CONSTANT, _kinds_of_results)
    return [_kind_of_result(equation, kinds)] * len(equation.outvars)


def is_plainly_a_mean(objective: Objective, params: Tree, batch: Tree) -> bool:
    """Whether the jaxpr proves the loss to be a mean over rows. False if it cannot tell."""
    if objective.weight_fn is not None or is_ragged(batch):
        return False
    try:
        once = traced_on(ROWS, objective, params, batch)
        inputs = [_Kind.ROWS if _row_axes(v) else _Kind.CONSTANT for v in once.jaxpr.invars]
        if follow(once.jaxpr, inputs, _Kind.CONSTANT, _kinds_of_results) != [_Kind.MEAN]:
            return False
        twice = traced_on(2 * ROWS, objective, params, batch)
    except Exception:  # The loss may also refuse so odd a batch.
        return False
    # If these differ, the loss reads the batch's length, as in len(batch) * mean.
    first, second = ([*_other_literals(each.jaxpr), *each.consts] for each in (once, twice))
    return len(first) == len(second) and all(
        a is b or np.array_equal(a, b) for a, b in zip(first, second, strict=True)
    )


def _other_literals(program: Any) -> Any:
    """The program's literal values, except the row counts by which sums are divided."""
    for equation in equations(program):
        is_count = equation.primitive.name == "div" and _counts_rows(equation.invars[1])
        variables = equation.invars[:1] if is_count else equation.invars
        yield from (v.val for v in variables if isinstance(v, core.Literal))
