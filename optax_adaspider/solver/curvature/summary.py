"""What `covariance` returns, and the table that it prints as."""

import html
import math
import re
from typing import NamedTuple

import jax
import numpy as np

from optax_adaspider._core.layout import entry_names, to_host_vector
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import has_tracers

_MOST_ROWS_SHOWN = 200


class _Fields(NamedTuple):
    matrix: jax.Array
    standard_errors: Tree


class Covariance(_Fields):
    """A pair: `matrix`, in the order of `ravel_pytree`, and `standard_errors`, shaped like params.

    With a mask, `matrix` has only the chosen params, and the others' errors are NaN.

    It prints as a table of the chosen params, their standard errors and their 95 % intervals. The
    attributes below are not part of the pair, so a result that has left `jit` lacks them.

    Attributes:
        params: the point at which it was computed.
        degrees_of_freedom: those of Student's t for an interval; infinite for the normal.
        is_held: a flat mask of the params that a penalty holds at a bound or a kink.
        is_doubtful: a flat mask of the params whose errors cannot be trusted.
    """

    params: Tree = None
    degrees_of_freedom: float = math.inf
    is_held: np.ndarray | None = None
    is_doubtful: np.ndarray | None = None

    def _half_width(self, level: float) -> float:
        from scipy import special  # JAX requires it, and it is slow to import.

        if math.isinf(self.degrees_of_freedom):
            return float(special.ndtri((1 + level) / 2))
        return float(special.stdtrit(self.degrees_of_freedom, (1 + level) / 2))

    def interval(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """The lower and upper ends of each param's confidence interval, shaped like the params."""
        if self.params is None or math.isnan(self.degrees_of_freedom):
            raise ValueError(
                "An interval needs the params and the degrees of freedom, which jit and vmap do "
                "not keep. Call covariance outside them."
            )
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level}.")
        widths = jax.tree.map(lambda error: self._half_width(level) * error, self.standard_errors)
        lower = jax.tree.map(lambda value, width: value - width, self.params, widths)
        return lower, jax.tree.map(lambda value, width: value + width, self.params, widths)

    def _rows(self) -> list[list[str]]:
        """The header and the rows; or none, if this is not one concrete result."""
        if not isinstance(self.matrix, jax.Array | np.ndarray) or has_tracers(self):
            return []
        if self.matrix.ndim != 2:
            return []
        names, errors = entry_names(self.standard_errors), to_host_vector(self.standard_errors)
        chosen = np.flatnonzero(~np.isnan(errors) | (len(self.matrix) == len(errors)))
        if self.params is None:
            rows = [[_plain_name(names[index]), f"{errors[index]:.3g}"] for index in chosen]
            return _shortened([["param", "standard error"], *rows])
        rows = [["param", "value", "standard error", "95 % interval"]]
        values = to_host_vector(self.params)
        for index, value, error in zip(chosen, values[chosen], errors[chosen], strict=True):
            width = self._half_width(0.95) * error
            shown, *ends = (_beside(each, error) for each in (value, value - width, value + width))
            is_held = self.is_held is not None and self.is_held[index]
            others = ["held fixed", ""] if is_held else [f"{error:.3g}", " to ".join(ends)]
            rows.append([_plain_name(names[index]), shown, *others])
        if self.is_doubtful is not None and self.is_doubtful.any():
            for row, is_doubtful in zip(rows, [False, *self.is_doubtful[chosen]], strict=True):
                row.append("unreliable" if is_doubtful else "")
        return _shortened(rows)

    def __repr__(self) -> str:
        if not (rows := self._rows()):
            return super().__repr__()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
        return "\n".join("  ".join(line).rstrip() for line in lines)

    def _repr_html_(self) -> str | None:
        lines = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for index, row in enumerate(self._rows())
            for tag in ["td" if index else "th"]
        ]
        return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>" if lines else None


def _plain_name(name: str) -> str:
    """params['layer']['bias'][0] becomes layer.bias[0], also where NNX has boxed the array."""
    dotted = re.sub(r"\['([^']*)'\]", r".\1", re.sub(r"\.value(?=\[|$)", "", name))
    return dotted.removeprefix("params.")


def _beside(value: float, error: float) -> str:
    """Formats a value with enough digits to show three digits of its error."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.6g}"
    extra = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:.{np.clip(extra + 3, 3, 17)}g}"


def _shortened(rows: list[list[str]]) -> list[list[str]]:
    if (hidden := len(rows) - 1 - _MOST_ROWS_SHOWN) <= 0:
        return rows
    return [*rows[: _MOST_ROWS_SHOWN + 1], [f"and {hidden} more"] + [""] * (len(rows[0]) - 1)]
