"""LIBSVM files. scikit-learn parses the features; this adds word labels and line numbers."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from optax_adaspider.experiments.readers.files import DataError, Table, check_fits_in_memory
from optax_adaspider.experiments.readers.labels import signs_and_positive

_FEATURE = re.compile(r"^\s*(?:[^\s,;]+\s+)?(?:\d+|qid):[^\s:;]*(?:\s|$)")
_SEVERAL_LABELS = re.compile(r"\s*\d+(?:,\d+)+(?:\s+\d+:[^\s,;:]+)+\s*$")
_WHOLE_LINE = re.compile(r"\s*[^\s,;:]*(?:\s+(?:\d+|qid):[^\s,;:]+)*\s*(?:#.*)?$")


def looks_like_libsvm(lines: Sequence[str]) -> bool:
    with_colons = (line for line in lines if ":" in line)
    return any(_FEATURE.match(line) or _SEVERAL_LABELS.match(line) for line in with_colons)


def is_plainly_libsvm(lines: Sequence[str]) -> bool:
    """For a file whose name says CSV, where 12:30 may be a time."""
    return all(_WHOLE_LINE.match(x) or _SEVERAL_LABELS.match(x) for x in lines) and (
        looks_like_libsvm(lines)
    )


def _parse(features: Sequence[str]) -> Any:
    text = "".join(f"0 {row}\n" for row in features)
    return load_svmlight_file(io.BytesIO(text.encode()))[0]


def _locate_fault(path: Path, features: Sequence[str], line_numbers: Sequence[int]) -> DataError:
    """Bisects, because scikit-learn's errors name no line."""
    middle = max(len(features) // 2, 1)
    try:
        _parse(features[:middle])
    except (ValueError, OverflowError) as error:
        if len(features) > 1:
            return _locate_fault(path, features[:middle], line_numbers)
        cause = (
            "a feature index is too large for the dense form to fit in memory"
            if isinstance(error, OverflowError)
            else f"a value is missing, or the line is truncated or malformed ({error})"
        )
        return DataError(
            f"{path}, line {line_numbers[0]}: {cause}. Expected 'label index:value ...', with "
            "rising indices."
        )
    return _locate_fault(path, features[middle:], line_numbers[middle:])


def read_table(path: Path, lines: Sequence[str]) -> Table:
    labels, features, line_numbers = [], [], []
    for number, line in enumerate(lines, start=1):
        if tokens := line.partition("#")[0].split():
            has_label = ":" not in tokens[0]
            if re.fullmatch(r"\d+(,\d+)+", tokens[0]):
                raise DataError(
                    f"{path}, line {number}: {tokens[0]!r} is several labels, as in LIBSVM's "
                    "multilabel format, which is not read. Give each row one of two classes."
                )
            labels.append(tokens[0] if has_label else "")
            features.append(" ".join(tokens[has_label:]))
            line_numbers.append(number)
    try:
        matrix = _parse(features)
    except (ValueError, OverflowError):
        raise _locate_fault(path, features, line_numbers) from None

    def place_of(entry: Any) -> str:
        return f"{path}, line {line_numbers[np.searchsorted(matrix.indptr, entry, 'right') - 1]}"

    if matrix.nnz == 0:
        raise DataError(f"{path}: no row has a feature.")
    if not np.isfinite(matrix.data).all():
        place = place_of(np.argmin(np.isfinite(matrix.data)))
        raise DataError(f"{place}: a value is missing or infinite. Fill it, or drop this row.")
    check_fits_in_memory(place_of(np.argmax(matrix.indices)), *matrix.shape)
    signs, positive = signs_and_positive(path, labels, line_numbers)
    return Table(matrix.toarray(), signs, f"read as LIBSVM, and the label {positive!r} is +1")
