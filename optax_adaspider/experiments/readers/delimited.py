"""CSV files as spreadsheets save them, parsed by the standard library's `csv`."""

import collections
import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from optax_adaspider.experiments.readers.files import DataError, check_fits_in_memory
from optax_adaspider.experiments.readers.labels import MISSING, to_signs

# Commas come late, because beside another delimiter they are decimal commas.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_LABEL_NAMES = ("label", "class", "target", "y")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _split(path: Path, lines: Sequence[str]) -> tuple[list[_Row], str]:
    filled = [line for line in lines if line.strip()]
    if not filled:
        raise DataError(f"{path}: the file has no rows.")
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in filled[-200:]]
    delimiter = next(
        (d for d in _DELIMITERS if 2 * sum(d in s.strip() for s in sample) > len(sample)), ","
    )
    reader = csv.reader((f"{x}\n" for x in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Is a quote open?") from error
    return [row for row in rows if any(row.cells)], delimiter


def _used_width(row: _Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def _take_header(rows: list[_Row], width: int) -> tuple[list[str] | None, list[_Row]]:
    """Drops titles and the header. A row that could be data is never dropped."""
    header, start = None, 0
    for index, row in enumerate(rows):
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in row.cells)
        words = sum(cell.casefold() not in MISSING for cell in row.cells) - numbers
        is_words = not numbers and words >= max(width - 1, 2)
        # pandas numbers unnamed columns. "y" is left out, because it may be a label's value.
        names_label = any(cell.casefold() in _LABEL_NAMES[:-1] for cell in row.cells)
        is_header = _used_width(row) == width and (is_words or (names_label and header is None))
        if header is not None and not is_header:
            break
        if is_header:
            header, start = row.cells[:width], index + 1
        elif numbers and _used_width(row) >= width:
            break
        elif _used_width(row) == 1 and words and start == index:
            start = index + 1
    return header, rows[start:]


def _label_index(path: Path, header: list[str] | None, width: int, wanted: str | None) -> int:
    names = [name.casefold() for name in header or []]
    if wanted is None:
        found = [index for index, name in enumerate(names) if name in _LABEL_NAMES]
        if len(found) > 1:
            listed = " and ".join(repr(names[index]) for index in found)
            raise DataError(f"{path}: {listed} could each be the label. Pass --label-column.")
        return found[0] if found else width - 1
    if names.count(wanted.casefold()) == 1:
        return names.index(wanted.casefold())
    if wanted.isdigit() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    raise DataError(
        f"{path}: no single column is called {wanted!r}. Give a number from 1 to {width}"
        + (f", or one of {', '.join(header)}." if header else ".")
    )


def _to_numbers(path: Path, rows: list[_Row], columns: list[int], delimiter: str) -> np.ndarray:
    cells = [row.cells[column] for row in rows for column in columns]
    with_comma = [cell for cell in cells if "," in cell]
    with_point = [cell for cell in cells if "." in cell]
    # Where semicolons part the cells, 1.500 may well mean fifteen hundred.
    has_decimal_points = delimiter != ";" or not all(map(_MAYBE_THOUSANDS.fullmatch, with_point))
    has_decimal_commas = not with_point and (
        delimiter == ";" or not all(map(_MAYBE_THOUSANDS.fullmatch, with_comma))
    )
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if cell.casefold() in MISSING:
            fault = "the value is missing. Fill it, or drop this row"
        elif not _NUMBER.fullmatch(cell) or math.isinf(float(cell.replace(",", "."))):
            fault = f"{cell!r} is not a finite number. Encode it, or pass --label-column"
        elif "," in cell and not has_decimal_commas:
            fault = f"the comma in {cell!r} is ambiguous. Use decimal points and no separators"
        elif "." in cell and not has_decimal_points:
            fault = f"the point in {cell!r} is ambiguous. Use decimal commas and no separators"
        else:
            values[index] = float(cell.replace(",", "."))
            continue
        row, column = divmod(index, len(columns))
        raise DataError(f"{path}, line {rows[row].line}, column {columns[column] + 1}: {fault}.")
    return values.reshape(len(rows), len(columns))


def read_delimited(
    path: Path, lines: Sequence[str], label_column: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    rows, delimiter = _split(path, lines)
    widths = collections.Counter(map(_used_width, rows))
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    header, rows = _take_header(rows, width)
    if width < 2 or not rows:
        raise DataError(f"{path}: found no rows with a label and at least one feature.")
    for row in rows:
        if len(row.cells) < width or _used_width(row) > width:
            raise DataError(
                f"{path}, line {row.line}: {len(row.cells)} values, where most rows have {width}. "
                "The line is truncated, or a value is missing or extra."
            )
    label = _label_index(path, header, width, label_column)
    # A column with no name, or named #, holds row numbers.
    columns = [c for c in range(width) if c != label and (header is None or header[c].strip("#"))]
    check_fits_in_memory(str(path), len(rows), len(columns))
    features = _to_numbers(path, rows, columns, delimiter)
    labels = [row.cells[label] for row in rows]
    return features, to_signs(path, labels, [row.line for row in rows])
