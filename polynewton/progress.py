"""Progress bars that leave the process as they found it."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")

_DELAY = 2.0
"""Seconds before a bar that nobody asked for appears, so that short runs print nothing."""


@functools.cache
def _bar_class() -> Any:
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    # tqdm's default lock fixes the start method of multiprocessing, and its monitor is a thread that never ends.
    # The thread lock is the one that the user's own bars take too.
    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": TqdmDefaultWriteLock.th_lock})


def progress_bar(items: Iterable[Any] | None = None, **options: Any) -> Any:
    """A tqdm bar, with tqdm's options. It starts no thread and does not touch multiprocessing."""
    return _bar_class()(items, miniters=1, **options)


def shown(items: Iterable[Item], total: int, title: str, progress: bool | None) -> Iterable[Item]:
    """The items, behind a progress bar. If the user did not ask for one, it appears only in a long run."""
    if progress is not None and not progress:
        return items
    return progress_bar(items, desc=title, total=total, delay=0 if progress else _DELAY, leave=bool(progress))
