"""A child process that runs functions under a time limit and survives their crashes."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

T = TypeVar("T")


class RunFailed(Exception):
    """A call raised, crashed its process or ran out of time. The message says which."""


class TimedOut(RunFailed):
    """A call ran out of time."""


class Worker:
    """A new interpreter that is kept between calls, and replaced after a crash or a time-out.

    With the `start_method` ``"fork"`` it is a copy of this process, with all that this one has imported and compiled.
    """

    def __init__(self, start_method: str = "spawn") -> None:
        self._start_method = start_method
        self._child: tuple[BaseProcess, Connection] | None = None

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def call(self, function: Callable[..., T], *arguments: Any, timeout: float) -> T:
        """Return ``function(*arguments)`` as computed in the child, or raise `RunFailed`."""
        process, pipe = self._child = self._child or _start(self._start_method)
        try:
            pipe.send((function, arguments))
            if not pipe.poll(timeout):
                self.close()
                raise TimedOut(f"over {timeout:.3g} s")
            error, value = pipe.recv()
        except (EOFError, ConnectionError):
            process.join()
            self.close()
            raise RunFailed(f"crashed with exit code {process.exitcode}") from None
        if error:
            raise RunFailed(error)
        return value

    def close(self) -> None:
        """End the child, if there is one."""
        if self._child:
            process, pipe = self._child
            process.kill()
            process.join()
            pipe.close()
            self._child = None


def peak_memory() -> int:
    """Return the largest resident size of this process so far, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _start(method: str) -> tuple[BaseProcess, Connection]:
    context = multiprocessing.get_context(method)
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,), daemon=True)
    process.start()
    theirs.close()
    return process, ours


def _serve(pipe: Connection) -> None:
    while True:
        try:
            function, arguments = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send((None, function(*arguments)))
        except Exception as error:
            pipe.send((" ".join(f"{type(error).__name__}: {error}".split()), None))
