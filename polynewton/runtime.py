"""What a solve needs from its process: a deadline, a count of its inner work, and the errors that end it."""

from __future__ import annotations

import functools
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol

from polynewton.threads import Watch, watching

_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
_counter: ContextVar[Counter | None] = ContextVar("counter", default=None)


class OutOfTime(BaseException):
    """The deadline has passed. Like an interrupt, it is not an ``Exception``."""


class Breakdown(ArithmeticError):
    """A factorisation failed. It is distinct from NumPy's error, which a user's function may raise."""


@contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Make `checkpoint` raise in this thread once the seconds are over, or an outer deadline has passed."""
    end = math.inf if seconds is None else time.perf_counter() + seconds
    token = _deadline.set(min(end, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def sharing_the_machine() -> Iterator[None]:
    """Make `checkpoint` give up BLAS's extra threads, until the block ends, if other programs need the cores."""
    with watching() as watch:
        token = _watch.set(watch)
        try:
            yield
        finally:
            _watch.reset(token)


def checkpoint() -> None:
    """Raise `OutOfTime` if the deadline has passed. Every long loop calls this."""
    if time.perf_counter() > _deadline.get():
        raise OutOfTime
    if (watch := _watch.get()) is not None:
        watch.look()


class Counter(Protocol):
    inner_iterations: int


@contextmanager
def counting_inner_iterations(counter: Counter) -> Iterator[None]:
    """Make `count_inner_iterations` add to this counter, in this thread."""
    token = _counter.set(counter)
    try:
        yield
    finally:
        _counter.reset(token)


def count_inner_iterations(count: int) -> None:
    """Report iterations of a solve that runs inside one iteration of a stage."""
    if (counter := _counter.get()) is not None:
        counter.inner_iterations += count


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11's takes one lock for all instances, which is slow and makes separate solves wait in turn."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
