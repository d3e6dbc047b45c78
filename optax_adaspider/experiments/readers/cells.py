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
    GROUPED,
    NUMBER,
    Layout,
    check_widths,
    rows_of,
    with_minus,
)

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Before 3.1, pandas' default may miss the nearest float.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_OLD else {}


def _surely_grouped(cells: Iterable[str]) -> list[re.Match[str]]:
    """The numbers with separators of thousands that could not be decimal marks."""
    return [found for x in cells if not NUMBER.fullmatch(x) and (found := GROUPED.fullmatch(x))]


def _mark_of(grouped: re.Match[str]) -> str | None:
    return grouped[3] or {".": ",", ",": "."}.get(grouped[2])


def _decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """None if the cells leave it open. Where semicolons part them, 1.500 may be fifteen hundred."""
    cells = list(map(with_minus, cells))
    if len(marks := {_mark_of(each) for each in _surely_grouped(cells)} - {None}) == 1:
        return marks.pop()
    marked = [cell for cell in cells if ("." in cell or "," in cell) and NUMBER.fullmatch(cell)]
    points = [cell for cell in marked if "." in cell]
    mark, usual = (".", delimiter != ";") if points else (",", delimiter == ";")
    is_plain = usual or not all(map(_MAYBE_THOUSANDS.fullmatch, points or marked))
    return mark if marked and is_plain else None


def _to_number(cell: str, mark: str | None) -> float:
    if NUMBER.fullmatch(cell) and all(each == mark for each in ".," if each in cell):
        return float(cell.replace(",", "."))
    return BOOLEANS.get(cell.casefold(), math.nan)


def _to_numbers(cells: Iterable[str], mark: str | None) -> list[float]:
    """A column's cells. One such as 1,500 is read only if another shows what its comma is."""
    cells = list(map(with_minus, cells))
    separators = {x[2] for x in _surely_grouped(cells) if _mark_of(x) in (None, mark)}

    def ungrouped(cell: str) -> str:
        found = GROUPED.fullmatch(cell) if separators else None
        return cell.replace(found[2], "") if found and found[2] in separators else cell

    return [_to_number(ungrouped(cell), mark) for cell in cells]


def _fault(cell: str) -> str:
    if cell.casefold() in MISSING:
        return "the value is missing. Fill it, or drop this row."
    if _surely_grouped([cell := with_minus(cell)]):
        return f"{cell!r} has another decimal mark than the rest of the file."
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
        check_fits_in_memory(str(path), len(lines), layout.width, advice="Keep fewer rows.")
        sample = (row.cells[column] for row in layout.sample for column in features)
        self._mark = _decimal_mark(sample, layout.delimiter)
        self._text_columns = set(range(layout.width)) - set(features)
        self._frame = self._parsed(lines)

    def _parsed(self, lines: Sequence[str]) -> Any:
        layout = self._layout
        padding = itertools.repeat(layout.delimiter + " \t")
        text = "\n".join(map(str.rstrip, lines[layout.skipped :], padding))
        if '"' in text:
            text = re.sub(rf'(?m)(?:(?:^|{re.escape(layout.delimiter)} *)"")+$', "", text)
        is_open = self._mark is None and any(m in text for m in '.,"' if m != layout.delimiter)
        text_columns = range(layout.width) if is_open else self._text_columns
        try:
            frame = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                decimal=self._mark or ".",
                header=None,
                names=list(range(layout.width)),
                dtype=dict.fromkeys(text_columns, object),
                index_col=False,
                skipinitialspace=True,
                na_filter=False,
                low_memory=False,
                **_EXACT,
            )
        except pd.errors.ParserError as error:
            check_widths(self._path, self._rows(), layout.width)
            raise DataError(f"{self._path}: {str(error).strip()}. Is a quote open?") from error
        if is_open:
            cells = (cell.strip() for column in self._features for cell in frame[column].unique())
            self._mark = _decimal_mark(cells, layout.delimiter)
        return frame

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
                values[:, index] = np.array(_to_numbers(cells, self._mark))[codes]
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
