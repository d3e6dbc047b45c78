"""Works out a table's delimiter, width and header from its first and last lines."""

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from optax_adaspider.experiments.readers.files import DataError, warn
from optax_adaspider.experiments.readers.labels import MISSING, class_of

# Commas come late, because beside another delimiter they are decimal commas.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS = 200
LABEL_NAMES = ("label", "class", "target", "y")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
# Digits in groups of three. The second group is the separator, and the third the decimal mark.
GROUPED = re.compile(r"([+-]?[1-9]\d{0,2})([.,'’\s])\d{3}(?:\2\d{3})*(?:(?!\2)([.,])\d+)?")
BOOLEANS = {"true": 1.0, "false": 0.0}


class Row(NamedTuple):
    """`line` counts from 1, and is the last one if a quoted cell spans several."""

    line: int
    cells: list[str]

    @property
    def used_width(self) -> int:
        return max(index for index, cell in enumerate(self.cells) if cell) + 1


class Layout(NamedTuple):
    """The data follow the first `skipped` lines, and begin with the rows in `sample`."""

    delimiter: str
    width: int
    header: list[str] | None
    skipped: int
    sample: list[Row]


def rows_of(path: Path, lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """Slow, so only for a sample and for placing a fault."""
    text = (f"{line}\n" for line in itertools.islice(lines, skipped, None))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = (Row(skipped + reader.line_num, [c.strip() for c in cells]) for cells in reader)
        yield from (row for row in rows if any(row.cells))
    except csv.Error as error:
        place = f"{path}, line {skipped + reader.line_num}"
        raise DataError(f"{place}: {error}. Is a quote open?") from error


def check_widths(path: Path, rows: Iterable[Row], width: int) -> None:
    for row in rows:
        if len(row.cells) < width or row.used_width > width:
            raise DataError(
                f"{path}, line {row.line}: {len(row.cells)} values, where most rows have {width}. "
                "The line is truncated, or a value is missing or extra."
            )


def _delimiter(path: Path, lines: Sequence[str]) -> str:
    last = itertools.islice(filter(str.strip, reversed(lines)), _SAMPLE_ROWS)
    sample = [re.sub(r'"[^"]*"', "x", line).strip() for line in last]
    if not sample:
        raise DataError(f"{path}: the file has no rows.")
    return next((d for d in _DELIMITERS if 2 * sum(d in s for s in sample) > len(sample)), ",")


def with_minus(cell: str) -> str:
    """Accountants put a negative number in brackets."""
    return re.sub(r"^\(([\d.,][^()]*)\)$", r"-\1", cell) if cell[:1] == "(" else cell


def _is_value(cell: str) -> bool:
    cell = with_minus(cell)
    return bool(NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell)) or cell.casefold() in BOOLEANS


def _column(rows: Sequence[Row], index: int) -> list[str]:
    return [row.cells[index] for row in rows if len(row.cells) > index]


def _begins_with_row_names(rows: Sequence[Row], may_be_shuffled: bool = True) -> bool:
    """Distinct words or whole numbers."""
    names = _column(rows, 0)
    numbers = [name for name in names if NUMBER.fullmatch(name)]
    if len(set(names)) < len(names) or not all(map(str.isdecimal, numbers)):
        return False
    return may_be_shuffled or all(int(b) == int(a) + 1 for a, b in itertools.pairwise(numbers))


def _counts_from_zero(cells: Sequence[str]) -> bool:
    """As pandas numbers unnamed columns, starting again for each frame that was joined."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    return numbers[:1] == ["0"] and all(
        cell in ("0", str(int(before) + 1)) for before, cell in itertools.pairwise(numbers)
    )


def _is_numbered_header(row: Row, below: Sequence[Row], width: int) -> bool:
    """Numbered columns, beside a cell that could not be data."""
    cells = row.cells[:width]
    if not _counts_from_zero(cells) or row.used_width != width or not below:
        return False
    if not cells[0]:
        return _begins_with_row_names(below)
    classes = set(map(class_of, _column(below, width - 1)))
    is_count = cells == [str(number) for number in range(width)] and width > 2
    if is_count and len(classes) == 2 and class_of(cells[-1]) not in classes:
        return True
    return any(
        cell.casefold() not in MISSING
        and not _is_value(cell)
        and len(classes := set(map(class_of, _column(below, index)))) == 2
        and class_of(cell) not in classes
        for index, cell in enumerate(cells)
    )


def _take_header(rows: list[Row], width: int, lines: Sequence[str]) -> tuple[list[str] | None, int]:
    """The header, and the rows that it and any titles take. What could be data is never taken."""
    header, start = None, 0
    for index, row in enumerate(rows):
        numbers = sum(map(_is_value, row.cells))
        words = sum(cell.casefold() not in MISSING for cell in row.cells) - numbers
        is_words = not numbers and words >= max(width - 1, 2)
        # "y" is left out, because it may be a label's value.
        names_label = any(cell.casefold() in LABEL_NAMES[:-1] for cell in row.cells)
        is_header = row.used_width == width and (is_words or (names_label and header is None))
        if header is not None and not is_header:
            break
        if is_header or _is_numbered_header(row, rows[index + 1 :], width):
            header, start = row.cells[:width], index + 1
        elif numbers and row.used_width >= width:
            # R writes no name above its row names, and quotes them.
            is_short = index > 0 and rows[index - 1].used_width == width - 1 and start < index
            names = rows[index - 1].cells[: width - 1]
            has_row_names = _begins_with_row_names(rows[index:], lines[row.line - 1][:1] == '"')
            if is_short and has_row_names and not any(map(_is_value, names)):
                return ["", *names], index
            break
        elif row.used_width == 1 and words and start == index:
            start = index + 1
    return header, start


def _commented_header(path: Path, comment: str, layout: Layout) -> list[str] | None:
    """NumPy writes its header as a comment. Prose of the right length must not name the label."""
    for delimiter in (layout.delimiter, ",", " "):
        for row in rows_of(path, [comment.strip().lstrip("#").replace('"', "")], delimiter):
            named = [i for i, name in enumerate(row.cells) if name.casefold() in LABEL_NAMES]
            classes = (set(map(class_of, _column(layout.sample, index))) for index in named)
            is_names = len(row.cells) == layout.width and not any(map(_is_value, row.cells))
            if is_names and all(row.cells) and all(len(each) <= 2 for each in classes):
                return row.cells
    return None


def find_layout(path: Path, lines: Sequence[str], commented: Sequence[str]) -> Layout:
    """`lines` are `commented` with the comments emptied."""
    delimiter = _delimiter(path, lines)
    rows = list(itertools.islice(rows_of(path, lines, delimiter), _SAMPLE_ROWS))
    widths = collections.Counter(row.used_width for row in rows)
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    header, start = _take_header(rows, width, lines)
    layout = Layout(delimiter, width, header, rows[start - 1].line if start else 0, rows[start:])
    if width < 2 or not layout.sample:
        raise DataError(f"{path}: found no rows with a label and at least one feature.")
    check_widths(path, layout.sample, width)
    if header is not None:
        return layout
    first, *below = layout.sample
    comments = [line for line in commented[layout.skipped : first.line - 1] if line.strip()]
    if comments and (header := _commented_header(path, comments[-1], layout)):
        return layout._replace(header=header)
    has_fractions = any("." in cell for row in below for cell in row.cells[: width - 1])
    if has_fractions and "1" in first.cells[:-1] and _counts_from_zero(first.cells):
        warn(
            f"{path}, line {first.line}: the first row is read as data, but may be a header of "
            "column numbers. If it is, delete it or name the columns."
        )
    return layout
