"""The results folder: one JSON file per finished run, named after everything that shaped it."""

import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import optax

import optax_adaspider

FORMAT_VERSION = 1
Record: TypeAlias = dict[str, Any]


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash, `path` has its old contents or its new ones, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that begins so as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(cell) for name, cell in row.items()} for row in rows)
    write_atomically(path, text.getvalue().encode())


def read_run(path: Path) -> Record:
    """A stored run: `format_version`, `settings` and `result`."""
    try:
        run: Record = json.loads(path.read_text(encoding="utf-8"))
        version = run["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a stored run. Delete it to compute it again.") from error
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}. Upgrade optax-adaspider to read it.")
    return run


def _without_non_finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they are stored as null."""
    if isinstance(value, dict):
        return {name: _without_non_finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def stored_run(folder: Path, settings: Record, compute: Callable[[], Record]) -> Record:
    """The result for these settings: read from `folder/runs`, or computed and saved there."""
    versions = {module.__name__: module.__version__ for module in (optax_adaspider, jax, optax)}
    settings = {**settings, "versions": versions, "x64": bool(jax.config.read("jax_enable_x64"))}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    path = folder / "runs" / f"{settings['study']}-{settings['method']}-{digest[:20]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)  # Fails before the work, not after it.
        run = {"format_version": FORMAT_VERSION, "settings": settings, "result": compute()}
        write_atomically(path, json.dumps(_without_non_finite(run)).encode())
    result: Record = read_run(path)["result"]
    return result
