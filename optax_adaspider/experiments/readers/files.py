"""Opens files as they come: compressed or not, in any common encoding, with any line ending."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import psutil

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9]": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans({"\ufeff": None, "\u200b": None, "\u2212": "-", "\xa0": " "})
# A first cell such as #DIV/0!, #N/A or #### is a spreadsheet's error, and its row is data.
_COMMENT = re.compile(r"\s*#(?!(?:[A-Z#¡¿][^a-z\s,;|]*)?[,;|\t])")
# A run holds the rows on the host and the device, and this many vectors as long as one row.
_WORKING_VECTORS = 16


class DataError(ValueError):
    """A data file cannot be used. The message names the place and the fix."""


def read_bytes(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}.") from error
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, content):
            try:
                return decompress(content)
            except (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError) as error:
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


def read_lines(path: Path) -> list[str]:
    """The file's lines, with comment lines emptied so that line numbers stay true."""
    text = _decode(path, read_bytes(path)).translate(_LOOKALIKES).rstrip("\x1a")
    if "\0" in text:
        raise DataError(
            f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: binary content. Give "
            "a LIBSVM or CSV text file; a folder of IDX files is for the network study."
        )
    lines = re.split(r"\r*\n|\r", text)
    return ["" if _COMMENT.match(line) else line for line in lines]


def check_fits_in_memory(place: str, rows: int, columns: int) -> None:
    needed = 8 * columns * (2 * rows + _WORKING_VECTORS)
    available = psutil.virtual_memory().available
    if needed > available:
        raise DataError(
            f"{place}: {rows} rows of {columns} features would need {needed / 1e9:.3g} GB of "
            f"memory in dense form, and {available / 1e9:.3g} GB are free. Renumber the features "
            "from 1, or hash them into fewer."
        )
