"""Turns the two classes of a file into −1 and +1."""

import collections
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optax_adaspider.experiments.readers.files import DataError

MISSING = frozenset({"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none"})


def _class_of(label: str) -> float | str:
    try:
        return float(label.replace(",", "."))
    except ValueError:
        return label.casefold()


def to_signs(path: Path, labels: Sequence[str], line_numbers: Sequence[int]) -> np.ndarray:
    """+1 for the larger number, or for the word that comes later in the alphabet."""
    for label, line in zip(labels, line_numbers, strict=True):
        if label.casefold() in MISSING:
            raise DataError(f"{path}, line {line}: the label is missing. Fill or drop this row.")
    classes = [_class_of(label) for label in labels]
    counts = collections.Counter(classes).most_common()
    if len(counts) == 1:
        raise DataError(f"{path}: every row has the label {labels[0]!r}; two classes are needed.")
    (first, _), (second, _), *others = counts
    if others:
        row = classes.index(others[0][0])
        raise DataError(
            f"{path}, line {line_numbers[row]}: the label {labels[row]!r} is a third class, "
            f"beside {labels[classes.index(first)]!r} and {labels[classes.index(second)]!r}. "
            "Keep two classes, or in a CSV file name the right column with --label-column."
        )
    positive = max(first, second, key=lambda each: (isinstance(each, str), each))
    return np.array([1.0 if each == positive else -1.0 for each in classes])
