"""CSV files: which column is the label, and which are no features."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optax_adaspider.experiments.readers.cells import Cells
from optax_adaspider.experiments.readers.files import DataError, Table, warn
from optax_adaspider.experiments.readers.labels import signs_of_codes
from optax_adaspider.experiments.readers.layout import LABEL_NAMES, Layout, find_layout

_ROW_NAMES = re.compile(r"#*|Unnamed: 0(\.\d+)?|row[._]?names", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(?i:(.*[ _.])?(id|idx|index))|.*[a-z]I[dD]")
# "y" is not among them, because it is as often a coordinate.
_PLAIN_LABEL_NAMES = (*LABEL_NAMES[:-1], "outcome")


def _name(layout: Layout, column: int) -> str:
    is_named = layout.header and layout.header[column]
    return f"column {column + 1}" + (f" ({is_named!r})" if is_named else "")


def _column_called(path: Path, layout: Layout, wanted: str) -> int:
    names = [name.casefold() for name in layout.header or []]
    if names.count(wanted.casefold()) == 1:
        return names.index(wanted.casefold())
    if wanted.isdecimal() and 1 <= int(wanted) <= layout.width:
        return int(wanted) - 1
    raise DataError(
        f"{path}: no single column is called {wanted!r}. Give a number from 1 to {layout.width}"
        + (f", or one of {', '.join(layout.header)}." if layout.header else ".")
    )


def _default_label(path: Path, names: Sequence[str], kept: Sequence[int]) -> int:
    found = [column for column in kept if names[column].casefold() in LABEL_NAMES]
    if len(found) > 1:
        listed = " and ".join(repr(names[column]) for column in found)
        raise DataError(f"{path}: {listed} could each be the label. Pass --label-column.")
    return found[0] if found else kept[-1]


def _has_two_values(values: np.ndarray) -> bool:
    return len(np.unique(values[:100])) <= 2 and len(np.unique(values)) == 2


def _is_identifier(name: str, values: np.ndarray) -> bool:
    if _IDENTIFIER.fullmatch(name):
        return len(np.unique(values)) == len(values) > 2 and bool(np.all(values % 1 == 0))
    counts = len(values) >= 10 and values[0] in (0, 1) and values[9] == values[0] + 9
    return counts and bool(np.all(np.diff(values) == 1))


def read_table(
    path: Path,
    lines: Sequence[str],
    commented: Sequence[str],
    label_column: str | None,
    drop_columns: Sequence[str],
) -> Table:
    """`lines` are `commented` with the comments emptied."""
    layout = find_layout(path, lines, commented)
    names = layout.header or ["unnamed"] * layout.width
    dropped = {_column_called(path, layout, wanted) for wanted in drop_columns}
    kept = [column for column in range(layout.width) if column not in dropped]
    if label_column is None:
        label = _default_label(path, names, kept or [0])
    elif (label := _column_called(path, layout, label_column)) in dropped:
        raise DataError(f"{path}: {_name(layout, label)} is both the label and dropped.")
    columns = [c for c in kept if c != label and not _ROW_NAMES.fullmatch(names[c])]
    if not columns:
        raise DataError(f"{path}: no feature is left beside the label.")

    cells = Cells(path, lines, layout, columns)
    features = cells.numbers()
    labels, positive = signs_of_codes(path, *cells.words(label), cells.line_of)
    by_column = dict(zip(columns, features.T, strict=True))
    if label_column is None and names[label].casefold() not in _PLAIN_LABEL_NAMES:
        rival = next((c for c in columns if _has_two_values(by_column[c])), None)
        if rival is not None:
            warn(
                f"{path}: {_name(layout, label)} is taken for the label, but "
                f"{_name(layout, rival)} has two values too. Choose with --label-column."
            )
    for column in (c for c in columns if _is_identifier(names[c], by_column[c])):
        warn(
            f"{path}: {_name(layout, column)} is used as a feature, but looks like an identifier. "
            f"Leave it out with --drop-columns {names[column] if layout.header else column + 1}."
        )
    choices = f"the label is {_name(layout, label)}, and {positive!r} is +1"
    if left_out := sorted(set(range(layout.width)) - {label, *columns}):
        choices += f"; dropped {', '.join(_name(layout, column) for column in left_out)}"
    return Table(features, labels, choices)
