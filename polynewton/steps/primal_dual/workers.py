"""Plain threads that share the range of a compiled pass. They end with the solve and change no global state."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from polynewton.steps.primal_dual.kernels import CHUNK

_LEAST_SHARE = 100_000
"""Waking a thread takes as long as a pass over a good part of this many entries."""
_MOST_THREADS = 4
"""The passes are bound by memory, which a few threads saturate."""


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")  # Process pools set it, to share the cores among their workers.
    return max(min(cores, int(allowed)), 1) if allowed.isdecimal() else cores


class Workers(ThreadPoolExecutor):
    """The passes add up nothing across their ranges, so the result is the same for any number of threads."""

    def __init__(self) -> None:
        self.count = min(_cores(), _MOST_THREADS)
        super().__init__(self.count, "polynewton")

    def run(self, kernel: Callable[..., None], size: int, *arguments: Any) -> None:
        """Call ``kernel(first, last, *arguments)`` on ranges that cover ``size`` entries."""
        parts = min(self.count, size // _LEAST_SHARE)
        if parts <= 1:
            kernel(0, size, *arguments)
            return
        ends = [size * part // parts // CHUNK * CHUNK for part in range(parts)] + [size]
        own, *others = itertools.pairwise(ends)
        running = [self.submit(kernel, *other, *arguments) for other in others]
        kernel(*own, *arguments)
        for future in running:
            future.result()
