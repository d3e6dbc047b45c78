"""Opens files as they come: compressed or not, in any common encoding, with any line ending."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " "}
# A first cell such as #DIV/0!, #N/A or #### is a spreadsheet's error, and its row is data.
_COMMENT = re.compile(r"\s*#(?!(?:[A-Z#¡¿][^a-z\s,;|]*)?[,;|\t])")
# A run holds the rows on the host and the device, and this many vectors as long as one row.
_WORKING_VECTORS = 16
_MAX_EXPANDED_BYTES = 10**9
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


def _expand(path: Path, file: Any, most: int) -> bytes:
    pieces, size = [], 0
    while piece := file.read(2**24):
        pieces.append(piece)
        if (size := size + len(piece)) > most:
            raise _too_large(path, f"over {most / 1e9:.2g} GB")
        if size > _MAX_EXPANDED_BYTES:
            raise DataError(
                f"{path}: it expands to over {_MAX_EXPANDED_BYTES / 1e9:g} GB, the limit for "
                "compressed files. Keep fewer rows, or unpack it first."
            )
    return b"".join(pieces)


def read_bytes(path: Path, copies: int = 2) -> bytes:
    """The uncompressed contents, if so many `copies` of them fit in memory."""
    most = free_memory() // copies
    try:
        if (size := path.stat().st_size) > most:
            raise _too_large(path, f"{size / 1e9:.2g} GB")
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}.") from error
    for magic, open_compressed in _DECOMPRESSORS.items():
        if re.match(magic, content):
            try:
                return _expand(path, open_compressed(io.BytesIO(content)), most)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise DataError(
                    f"{path}: the compressed file is truncated or damaged within its "
                    f"{len(content)} bytes ({error}). Fetch it again."
                ) from error
    return content


def _decode(path: Path, content: bytes) -> str:
    encoding = next((e for mark, e in _MARKED_ENCODINGS.items() if content.startswith(mark)), None)
    if encoding is None and content[:4].count(0) == 2 and content[:2] != b"\0\0":
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            # Numbers are ASCII in every code page, and words need only stay distinct.
            return content.decode("latin-1")
        raise DataError(
            f"{path}: the {encoding} text is truncated or damaged at byte {error.start}."
        ) from error


def read_commented_lines(path: Path) -> list[str]:
    text = _decode(path, read_bytes(path, _COPIES_OF_TEXT)).rstrip("\x1a")
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    if "\0" in text:
        raise DataError(
            f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: binary content. Give "
            "a LIBSVM or CSV text file; a folder of IDX files is for the network study."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    free = free_memory()
    if len(text) * _BYTES_PER_LINE > free and (count := text.count("\n")) * _BYTES_PER_LINE > free:
        raise _too_large(path, f"{count} lines")
    return text.split("\n")


def without_comments(lines: Sequence[str]) -> list[str]:
    """Comment lines are emptied, so that line numbers stay true."""
    return ["" if "#" in line and _COMMENT.match(line) else line for line in lines]


def read_lines(path: Path) -> list[str]:
    return without_comments(read_commented_lines(path))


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
