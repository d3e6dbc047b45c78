"""IDX files, the format of MNIST."""

import math
from pathlib import Path

import numpy as np

from optax_adaspider.experiments.readers.files import DataError, read_bytes

_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def read_idx(path: Path) -> np.ndarray:
    content = read_bytes(path)
    if len(content) < 4 or content[:2] != b"\0\0" or content[2] not in _DTYPES or not content[3]:
        raise DataError(f"{path}: not an IDX file; it starts with {content[:4]!r}.")
    dtype, offset = np.dtype(_DTYPES[content[2]]), 4 + 4 * content[3]
    if len(content) < offset:
        raise DataError(f"{path}: truncated in its header, at byte {len(content)}.")
    shape = np.frombuffer(content[4:offset], ">u4").tolist()
    expected = offset + math.prod(shape) * dtype.itemsize
    if len(content) != expected:
        raise DataError(
            f"{path}: {'truncated' if len(content) < expected else 'too long'}; it ends at byte "
            f"{len(content)}, and the shape {tuple(shape)} needs {expected}. Fetch it again."
        )
    values = np.frombuffer(content, dtype, offset=offset).reshape(shape)
    if dtype.kind == "f" and not np.isfinite(values).all():
        item = np.argwhere(~np.isfinite(values))[0, 0]
        raise DataError(f"{path}, item {item + 1}: a value is missing or infinite.")
    return values.astype(dtype.newbyteorder("="))
