"""The record of a solve: its iterations and its stages."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from polynewton.program.iterate import Iterate
from polynewton.runtime import counting_inner_iterations


class Stop(BaseException):
    """A limit has been reached. Like an interrupt, it is not an ``Exception``."""


@dataclass(frozen=True)
class Record:
    """One iteration, as `Result.history` keeps it."""

    iteration: int
    value: float
    residual: float
    time: float


@dataclass
class StageRecord:
    """One stage, as `Result.stages` keeps it.

    Attributes
    ----------
    name : str
    iterations : int
    time : float
        Seconds, without those of other stages that it called on.
    reason : str
        Why it ended.
    inner_iterations : int
        The iterations of the solves inside its own iterations.
    """

    name: str
    iterations: int = 0
    time: float = 0.0
    reason: str = ""
    inner_iterations: int = 0

    def __str__(self) -> str:
        inner = f" ({self.inner_iterations} inner)" if self.inner_iterations else ""
        count = f"{self.iterations} iteration{'s' * (self.iterations != 1)}{inner}"
        return f"{self.name}: {count}, {self.time:.2g} s; {self.reason}"


Observer = Callable[[Iterate, Record, str], bool]
"""Called with each iterate, its record and the name of its stage. A true answer stops the solve."""


class Journal:
    def __init__(self, observe: Observer | None = None) -> None:
        self.observe = observe
        self.history: list[Record] = []
        self.stages: list[StageRecord] = []
        self.started = self._switched = time.perf_counter()
        self._open: list[StageRecord] = []

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[StageRecord]:
        """Charge time and inner iterations to a stage. One that directly follows itself is continued."""
        if not (self.stages and self.stages[-1].name == name and self.stages[-1] not in self._open):
            self.stages.append(StageRecord(name))
        record = self.stages[-1]
        record.reason = "a limit was reached"  # This stands if an exception ends the stage.
        self._charge()
        self._open.append(record)
        try:
            with counting_inner_iterations(record):
                yield record
        finally:
            self._charge()
            self._open.pop()

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            self._open[-1].time += now - self._switched
        self._switched = now

    def add(self, iterate: Iterate, stage: str) -> bool:
        """Record an iteration, and say whether the observer asks to stop."""
        record = Record(len(self.history) + 1, float(iterate.objective), float(iterate.error), self.elapsed)
        self.history.append(record)
        return self.observe is not None and self.observe(iterate, record, stage)
