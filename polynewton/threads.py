"""Gives up BLAS's extra threads while other programs need the cores.

BLAS threads spin while they wait for each other. When they have to share cores, most of their time goes into waiting
for one that is not running, and two solves can take ten times as long as one. A solve notices that from its own clock:
it gets much less processor time than passes. It then goes on with one thread, and restores the number when it ends.
"""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from typing import Any

_WINDOW = 0.02
"""Seconds over which the share of the processor is measured: a few of the scheduler's time slices."""
_CROWDED = 0.75
"""A thread that runs for less than this share of the time is waiting for a core."""
_SUSPICIOUS_WINDOWS = 2
"""One slow window can be a page fault or a passing task, so this many in a row are needed."""
_MEMORY = 2.0
"""For this many seconds after that, new solves start with one thread. Then the machine is given another chance."""


class _Limit:
    """The limit is the process's, so the solves in all threads share it, and the last one to end lifts it."""

    def __init__(self) -> None:
        self.crowded_until = 0.0
        self._lock, self._holders = threading.Lock(), 0
        self._limiter: Any = None

    def hold(self) -> None:
        with self._lock:
            if not self._holders:
                self._limiter = _blas().limit(limits=1)
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limiter.restore_original_limits()


_limit = _Limit()


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class Watch:
    """Looks at one solve's share of the processor."""

    def __init__(self) -> None:
        self.holds = False
        self._since, self._used, self._slow = time.monotonic(), time.thread_time(), 0

    def look(self) -> None:
        if self.holds or (now := time.monotonic()) < self._since + _WINDOW:
            return
        used = time.thread_time()
        is_slow = used - self._used < _CROWDED * (now - self._since)
        self._slow = self._slow + int((now - self._since) / _WINDOW) if is_slow else 0
        self._since, self._used = now, used
        if self._slow >= _SUSPICIOUS_WINDOWS:
            _limit.crowded_until = now + _MEMORY
            self.hold()

    def hold(self) -> None:
        _limit.hold()
        self.holds = True


@contextlib.contextmanager
def watching() -> Iterator[Watch]:
    """A watch whose `Watch.look` is to be called often. The number of threads is as before when the block ends."""
    watch = Watch()
    try:
        if time.monotonic() < _limit.crowded_until:
            watch.hold()
        yield watch
    finally:
        if watch.holds:
            _limit.release()
