"""Opens files as they come: compressed or not, in any common encoding, with any line ending."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import chardet
import numpy as np
import psutil
from xopen import xopen

# Numbers are ASCII in every code page, and words need only stay distinct, so two pages serve all.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "iso-8859-1"),
)
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " "}
# A first cell such as #DIV/0!, #N/A or #### is a spreadsheet's error, and its row is data.
_COMMENT = re.compile(r"\s*#(?!(?:[A-Z#¡¿][^a-z\s,;|]*)?[,;|\t])")
# A run holds the rows on the host and the device, and this many vectors as long as one row.
_WORKING_VECTORS = 16
_MAX_EXPANDED_BYTES = 10**9
_BINARY = "binary content. Give a LIBSVM or CSV text file; IDX files are for the network study."
# What reading text takes at its peak.
_COPIES_OF_TEXT, _BYTES_PER_LINE = 6, 200


class DataError(ValueError):
    """A data file cannot be used. The message names the place and the fix."""


class DataWarning(UserWarning):
    """A data file was read in one of several possible ways."""


class Table(NamedTuple):
    """`choices` says, for the user, what was taken for the label and what was dropped."""

    features: np.ndarray
    labels: np.ndarray
    choices: str


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def free_memory() -> int:
    """In bytes, within any `ulimit -v`."""
    free = psutil.virtual_memory().available
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free = min(free, max(limit - process.memory_info().vms, 0))
    return int(free)


def _too_large(path: Path, size: str) -> DataError:
    return DataError(
        f"{path}: it holds {size}, too much to read with {free_memory() / 1e9:.3g} GB of memory "
        "free. Keep fewer rows."
    )


def read_bytes(path: Path, copies: int = 2) -> bytes:
    """The uncompressed contents, if so many `copies` of them fit in memory."""
    most = free_memory() // copies
    try:
        if (size := path.stat().st_size) > most:
            raise _too_large(path, f"{size / 1e9:.2g} GB")
        stored = io.BytesIO(path.read_bytes())  # With no name, its contents tell the format.
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}.") from error
    try:
        with xopen(stored, "rb", threads=0) as file:
            limit = most if file is stored else min(most, _MAX_EXPANDED_BYTES)
            content = file.read(limit + 1)
    except MemoryError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise DataError(
            f"{path}: the compressed file is truncated or damaged within its {size} bytes "
            f"({error}). Fetch it again."
        ) from error
    if len(content) > most:
        raise _too_large(path, f"over {most / 1e9:.2g} GB")
    if len(content) > limit:
        raise DataError(
            f"{path}: it expands to over {_MAX_EXPANDED_BYTES / 1e9:g} GB, the limit for "
            "compressed files. Keep fewer rows, or unpack it first."
        )
    return content


def _read_text(path: Path) -> str:
    content = read_bytes(path, _COPIES_OF_TEXT)
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    if (encoding := found["encoding"]) is None:
        raise DataError(f"{path}: {_BINARY}")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise DataError(
            f"{path}: read as {encoding}, the text is truncated or damaged at byte {error.start}. "
            "If it has another encoding, save it as UTF-8."
        ) from error


def read_commented_lines(path: Path) -> list[str]:
    text = _read_text(path).rstrip("\x1a")
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    if "\0" in text:
        raise DataError(f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: {_BINARY}")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    free = free_memory()
    if len(text) * _BYTES_PER_LINE > free and (count := text.count("\n")) * _BYTES_PER_LINE > free:
        raise _too_large(path, f"{count} lines")
    return text.split("\n")


def without_comments(lines: Sequence[str]) -> list[str]:
    """Comment lines are emptied, so that line numbers stay true."""
    return ["" if "#" in line and _COMMENT.match(line) else line for line in lines]


def check_fits_in_memory(
    place: str,
    rows: int,
    columns: int,
    advice: str = "Renumber the features from 1, or hash them into fewer.",
) -> None:
    needed, free = 8 * columns * (2 * rows + _WORKING_VECTORS), free_memory()
    if needed > free:
        raise DataError(
            f"{place}: {rows} rows of {columns} features would need {needed / 1e9:.3g} GB of "
            f"memory in dense form, and {free / 1e9:.3g} GB are free. {advice}"
        )
