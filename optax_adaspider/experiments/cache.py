"""Public data sets by name: found in a cache folder, or downloaded into it with checksums."""

# ruff: noqa: E501
import hashlib
import os
from pathlib import Path
from typing import Any

import pooch

from optax_adaspider.experiments.defaults import FOLDER_VARIABLE
from optax_adaspider.experiments.readers.files import DataError, read_bytes

_ORIGINS = {
    "libsvm": "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary",
    "mnist": "https://storage.googleapis.com/cvdf-datasets/mnist",
    "fashion-mnist": "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion",
}
# SHA-256 of the uncompressed contents, because mirrors compress the same file differently.
CHECKSUMS = {
    "libsvm": {
        "a1a": "eb54c45f1bdb51286f803dd092eb8202b44637a858fc6c4e533a2d64a0d94b4e",
        "a6a": "6023becedbd392fdc6a62ad94b60c9363149370d4c57ef13949fcc765842a031",
        "heart_scale": "5defa0a4c4c5bdaf3f55ae3828310252e8565c13ee37ce279e0b86d82e7f4ce9",
        "ionosphere_scale": "f7751584264819b6ea908d513180cec6f9d9fad0d54e7f5693407da1e2eaece1",
        "mushrooms": "f39a4eb628dc61a7d43760815b061c9e497aa728ce1ad8bde57a09ef6043b538",
        "w1a": "0ae2b1c40f6a99061d1c6f4a1f3b50eea58a2f3b8bf851a337c25c2a65a49d32",
        "w5a": "50599ff799c35726061b747912c106ee1b084280411c086f10e5adb3487c3993",
    },
    "mnist": {
        "t10k-images-idx3-ubyte": "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
        "t10k-labels-idx1-ubyte": "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
        "train-images-idx3-ubyte": "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
        "train-labels-idx1-ubyte": "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
    },
    "fashion-mnist": {
        "t10k-images-idx3-ubyte": "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
        "t10k-labels-idx1-ubyte": "0402a96d92fd2663957122ceb108a494c5af83dab82d92729df917d7dec38c34",
        "train-images-idx3-ubyte": "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
        "train-labels-idx1-ubyte": "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9",
    },
}


def default_folder() -> Path:
    return Path(os.environ.get(FOLDER_VARIABLE) or pooch.os_cache("optax-adaspider"))


def _download_uncompressed(url: str, output_file: str, registry: Any) -> None:
    pooch.HTTPDownloader(timeout=30)(url, output_file, registry)
    Path(output_file).write_bytes(read_bytes(Path(output_file)))


def fetch(collection: str, name: str, folder: Path | None, mirror: str | None) -> Path:
    """The checked file `folder/collection/name`. A file that is there is never overwritten."""
    checksum = CHECKSUMS[collection][name]
    folder = (folder or default_folder()) / collection
    for path in (folder / name, folder / f"{name}.gz"):
        if path.exists():
            if hashlib.sha256(read_bytes(path)).hexdigest() != checksum:
                raise DataError(
                    f"{path} does not match its published checksum. Delete it to download it "
                    "again, or give it by its path to use it as it is."
                )
            return path

    remote_name = name if collection == "libsvm" else f"{name}.gz"
    origin = f"{mirror.rstrip('/')}/{collection}" if mirror else _ORIGINS[collection]
    url = f"{origin}/{remote_name}"
    try:
        return Path(pooch.retrieve(url, checksum, name, folder, downloader=_download_uncompressed))
    except ValueError as error:
        raise DataError(f"The download from {url} failed its checksum: {error}") from error
    except OSError as error:
        raise DataError(
            f"Could not download {url} ({type(error).__name__}). Fetch it elsewhere and put it "
            f"at {folder / remote_name}, or point --data-dir or {FOLDER_VARIABLE} at a folder "
            f"that has {collection}/{remote_name}."
        ) from error
