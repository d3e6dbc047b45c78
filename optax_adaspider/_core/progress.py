"""The progress bar, for terminals and notebooks."""

import sys
import warnings
from typing import Any


def progress_bar(
    total: float, show: bool | None, *, unit: str, description: str = "", delay: float = 0
) -> Any:
    """A tqdm bar. With `show=None` it appears only where someone is watching, after `delay` s."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns and draws a text bar, which serves as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{l_bar}{bar}| {n:.4g}/{total:.4g} {unit} [{elapsed}<{remaining}{postfix}]"
    is_endless = total == float("inf")
    return tqdm(
        total=None if is_endless else total,
        disable=not show,
        desc=f"{description}: " if description and is_endless else description,
        delay=delay,
        unit=unit,
        bar_format="{desc}{n:.4g} {unit} [{elapsed}{postfix}]" if is_endless else layout,
    )
