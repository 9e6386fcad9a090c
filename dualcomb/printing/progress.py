"""Progress bars that stay out of sight on short work."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

QUIET_SECONDS = 2.0


def progress(
    iterable: Iterable[Any] | None = None, *, total: float | None = None, label: str = ""
) -> "tqdm[Any]":
    """A bar on standard error that appears after two seconds and clears itself at the end."""
    return tqdm(iterable, total=total, desc=label, delay=QUIET_SECONDS, leave=False)
