"""Data sets for the studies, from a path or by name."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optax_adaspider.experiments import cache
from optax_adaspider.experiments.defaults import IMAGE_SETS
from optax_adaspider.experiments.readers import delimited, libsvm
from optax_adaspider.experiments.readers.files import (
    DataError,
    Table,
    read_commented_lines,
    without_comments,
)
from optax_adaspider.experiments.readers.idx import read_idx


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Dense rows and their labels. `choices` says how a file was read."""

    name: str
    features: np.ndarray
    labels: np.ndarray
    choices: str = ""

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the values, so that stored results follow the contents, not the name."""
        digest = hashlib.sha256(str(self.features.shape).encode())
        for array in (self.features, self.labels):
            digest.update(np.ascontiguousarray(array + 0).data)  # + 0 turns -0.0 into 0.0.
        return digest.hexdigest()


def check_distinct_names(datasets: Sequence[Dataset]) -> None:
    if len({dataset.name for dataset in datasets}) < len(datasets):
        raise ValueError("Two data sets have the same name, which their plots need. Rename one.")


def _read(path: Path, label_column: str | None, drop_columns: Sequence[str]) -> Table:
    commented = read_commented_lines(path)
    first = next((line for line in commented if line.strip()[:1] not in ("", "%")), "")
    if first.strip().casefold().startswith("@relation"):
        raise DataError(f"{path}: this is Weka's ARFF format, which is not read. Save it as CSV.")
    is_table = {".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes}
    lines = without_comments(commented)
    if not (libsvm.is_plainly_libsvm if is_table else libsvm.looks_like_libsvm)(lines):
        return delimited.read_table(path, lines, commented, label_column, drop_columns)
    if drop_columns:
        raise DataError(f"{path}: this is a LIBSVM file, and --drop-columns is for CSV files.")
    return libsvm.read_table(path, lines)


def load_binary(
    source: str | Path,
    *,
    label_column: str | None = None,
    drop_columns: Sequence[str] = (),
    data_dir: Path | None = None,
    mirror: str | None = None,
) -> Dataset:
    """A two-class data set with labels ±1, from a LIBSVM or CSV file or by name."""
    path, names = Path(source), cache.CHECKSUMS["libsvm"]
    if not path.is_file():
        if str(source) not in names:
            raise DataError(f"{source} is neither a file nor one of {', '.join(names)}.")
        path = cache.fetch("libsvm", str(source), data_dir, mirror)
    stem = Path(path.stem) if path.suffix in (".gz", ".bz2", ".xz") else path
    return Dataset(stem.stem, *_read(path, label_column, drop_columns))


def load_images(
    source: str | Path, *, data_dir: Path | None = None, mirror: str | None = None
) -> tuple[Dataset, Dataset]:
    """Training and test images, flattened and unscaled, from a folder of IDX files or by name."""
    folder = Path(source)

    def locate(name: str) -> Path:
        if not folder.is_dir():
            if str(source) not in IMAGE_SETS:
                raise DataError(f"{source} is neither a folder nor one of {', '.join(IMAGE_SETS)}.")
            return cache.fetch(str(source), name, data_dir, mirror)
        matches = sorted(folder.glob(f"*{name.replace('-idx', '[-.]idx')}*"))
        if len({match.name.removesuffix(".gz") for match in matches}) != 1:
            raise DataError(f"{folder} needs one file called {name}, and has {len(matches)}.")
        return matches[0]

    def load(split: str) -> Dataset:
        paths = locate(f"{split}-images-idx3-ubyte"), locate(f"{split}-labels-idx1-ubyte")
        images, labels = map(read_idx, paths)
        if labels.shape != images.shape[:1] or not len(labels):
            raise DataError(f"{paths[0]} has {len(images)} images, {paths[1]} {labels.shape}.")
        if labels.dtype.kind == "f" or labels.min() < 0:
            raise DataError(f"{paths[1]}: labels must be integers from 0.")
        name = folder.resolve().name
        return Dataset(name, images.reshape(len(images), -1), labels.astype(np.int32))

    train, test = load("train"), load("t10k")
    if train.features.shape[1] != test.features.shape[1]:
        raise DataError(f"{source}: the training and test images differ in size.")
    return train, test
