"""The progress bar for long work."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def track(
    items: Iterable[T], description: str, *, total: int | None = None, show: bool | None = None
) -> Iterable[T]:
    """Pass `items` through, behind a bar on standard error.

    With `show=None` the bar appears only in a terminal or a notebook, and only once the work has taken a second.
    """
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if show is None else show):
        return items
    from tqdm import tqdm

    bar: Iterable[T] = tqdm(items, desc=description, total=total, delay=0 if show else 1, leave=False)
    return bar
