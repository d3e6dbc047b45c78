"""Has pandas parse a table's rows, and checks what it did not take for numbers."""

import functools
import io
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from optax_adaspider.experiments.readers.files import DataError, check_fits_in_memory
from optax_adaspider.experiments.readers.labels import MISSING
from optax_adaspider.experiments.readers.layout import (
    BOOLEANS,
    NUMBER,
    Layout,
    check_widths,
    rows_of,
)

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Before 3.1, pandas' default may miss the nearest float.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_OLD else {}


def _decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """None if the cells leave it open. Where semicolons part them, 1.500 may be fifteen hundred."""
    marked = [cell for cell in cells if ("." in cell or "," in cell) and NUMBER.fullmatch(cell)]
    points = [cell for cell in marked if "." in cell]
    mark, usual = (".", delimiter != ";") if points else (",", delimiter == ";")
    is_plain = usual or not all(map(_MAYBE_THOUSANDS.fullmatch, points or marked))
    return mark if marked and is_plain else None


def _to_number(cell: str, mark: str | None) -> float:
    if NUMBER.fullmatch(cell) and all(each == mark for each in ".," if each in cell):
        return float(cell.replace(",", "."))
    return BOOLEANS.get(cell.casefold(), math.nan)


def _fault(cell: str) -> str:
    if cell.casefold() in MISSING:
        return "the value is missing. Fill it, or drop this row."
    if not NUMBER.fullmatch(cell) or math.isinf(float(cell.replace(",", "."))):
        return f"{cell!r} is not a finite number."
    if "," in cell:
        return f"the comma in {cell!r} is ambiguous. Use decimal points and no separators."
    return f"the point in {cell!r} is ambiguous. Use decimal commas and no separators."


class Cells:
    """The rows below the header, with `features` the columns that must be numbers."""

    def __init__(
        self, path: Path, lines: Sequence[str], layout: Layout, features: Sequence[int]
    ) -> None:
        self._path, self._layout, self._features = path, layout, features
        self._rows = functools.partial(rows_of, path, lines, layout.delimiter, layout.skipped)
        padding = layout.delimiter + " \t"
        kept = list(map(str.rstrip, lines[layout.skipped :], itertools.repeat(padding)))
        text = "\n".join(kept)
        if '"' in text:
            text = re.sub(rf'(?m)(?:(?:^|{re.escape(padding[0])} *)"")+$', "", text)
        check_fits_in_memory(str(path), len(kept), layout.width, advice="Keep fewer rows.")
        content = text.encode()

        sample = (row.cells[column] for row in layout.sample for column in features)
        self._mark = _decimal_mark(sample, layout.delimiter)
        if self._mark is None and any(m in text for m in '.,"' if m != layout.delimiter):
            self._frame = self._parse(content, range(layout.width))
            cells = (cell for column in features for cell in self.words(column)[1])
            self._mark = _decimal_mark(cells, layout.delimiter)
        else:
            self._frame = self._parse(content, set(range(layout.width)) - set(features))

    def _parse(self, content: bytes, text_columns: Iterable[int]) -> Any:
        delimiter, width = self._layout.delimiter, self._layout.width
        try:
            return pd.read_csv(
                io.BytesIO(content),
                sep=r"\s+" if delimiter == " " else delimiter,
                decimal=self._mark or ".",
                names=range(width),
                dtype=dict.fromkeys(text_columns, object),
                index_col=False,
                skipinitialspace=True,
                na_filter=False,
                low_memory=False,
                **_EXACT,
            )
        except pd.errors.ParserError as error:
            check_widths(self._path, self._rows(), width)
            raise DataError(f"{self._path}: {str(error).strip()}. Is a quote open?") from error

    def line_of(self, row: int) -> int:
        """For a fault in this row. A line of the wrong width is reported first, as its cause."""
        rows = list(itertools.islice(self._rows(), row + 1))
        check_widths(self._path, rows[-1:], self._layout.width)
        return rows[-1].line

    def words(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Each row's index into the column's distinct cells."""
        codes, distinct = pd.factorize(self._frame[column])
        return codes, [str(cell).strip() for cell in distinct]

    def numbers(self) -> np.ndarray:
        values = np.empty((len(self._frame), len(self._features)), order="F")
        for index, column in enumerate(self._features):
            if self._frame[column].dtype.kind in "biuf":
                values[:, index] = self._frame[column]
            else:
                codes, cells = self.words(column)
                values[:, index] = np.array([_to_number(c, self._mark) for c in cells])[codes]
        if not np.isfinite(values).all():
            row, index = np.argwhere(~np.isfinite(values))[0]
            raise self._refusal(int(row), self._features[index])
        return np.ascontiguousarray(values)

    def _refusal(self, row: int, column: int) -> DataError:
        line, header = self.line_of(row), self._layout.header
        fault = _fault(next(itertools.islice(self._rows(), row, None)).cells[column])
        if fault.endswith("number."):
            name = repr(header[column]) if header else column + 1
            fault += f" Encode the column, or pass --drop-columns {name} or --label-column {name}."
        return DataError(f"{self._path}, line {line}, column {column + 1}: {fault}")
