"""Turns the two classes of a file into −1 and +1."""

import collections
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from optax_adaspider.experiments.readers.files import DataError

MISSING = frozenset({"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none"})


def class_of(label: str) -> float | str:
    try:
        return float(label.replace(",", "."))
    except ValueError:
        return label.casefold()


def _missing_among(labels: set[str]) -> frozenset[str]:
    """A minus beside a plus is a class, and so is "none" beside one other word."""
    is_words = all(isinstance(class_of(label), str) for label in labels)
    if labels == {"+", "-"} or (is_words and len(labels) == 2 and labels & MISSING == {"none"}):
        return frozenset()
    return MISSING


def signs_of_codes(
    path: Path, codes: np.ndarray, labels: Sequence[str], line_of: Callable[[int], int]
) -> tuple[np.ndarray, str]:
    """The signs of `labels[codes]`, and the label that is +1.

    That is the larger number, the word that comes later in the alphabet, or a plus. `labels` come
    in the order of their first rows.
    """

    def place(code: int) -> str:
        return f"{path}, line {line_of(int(np.argmax(codes == code)))}"

    missing = _missing_among({label.casefold() for label in labels})
    for code, label in enumerate(labels):
        if label.casefold() in missing:
            raise DataError(f"{place(code)}: the label is missing. Fill or drop this row.")
    classes = [class_of(label) for label in labels]
    counts: collections.Counter[float | str] = collections.Counter()
    for each, rows in zip(classes, np.bincount(codes).tolist(), strict=True):
        counts[each] += rows
    if len(counts) == 1:
        raise DataError(f"{path}: every row has the label {labels[0]!r}; two classes are needed.")
    first, second, *others = (classes.index(each) for each, _ in counts.most_common(3))
    if others:
        raise DataError(
            f"{place(others[0])}: the label {labels[others[0]]!r} is a third class, "
            f"beside {labels[first]!r} and {labels[second]!r}. "
            "Keep two classes, or in a CSV file name the right column with --label-column."
        )
    positive = max(counts, key=lambda each: (each == "+", isinstance(each, str), each))
    signs = np.array([1.0 if each == positive else -1.0 for each in classes])
    return signs[codes], labels[classes.index(positive)]


def signs_and_positive(
    path: Path, labels: Sequence[str], line_numbers: Sequence[int]
) -> tuple[np.ndarray, str]:
    codes, distinct = pd.factorize(np.array(labels, object))
    return signs_of_codes(path, codes, list(distinct), line_numbers.__getitem__)
