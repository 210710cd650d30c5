"""Functions of plain loops that numba compiles when they are first called, and keeps on disk."""

from __future__ import annotations

import contextlib
import functools
import marshal
import zlib
from collections.abc import Callable
from typing import Any


class Compiled:
    """A kernel. It may call other kernels by their global names, and numba is imported only when one runs."""

    def __init__(self, function: Callable[..., Any], reorder: bool) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.options = {
            "nogil": True,
            "error_model": "numpy",
            "fastmath": {"reassoc", "contract"} if reorder else False,
        }

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    @functools.cached_property
    def dispatcher(self) -> Any:
        import numba

        dispatcher = numba.njit(**self.options)(self.function)
        with contextlib.suppress(RuntimeError, OSError):  # No folder is writable, so there is nowhere to cache.
            dispatcher._cache = _cache_type()(self)
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        """How numba sees this object in another kernel."""
        return self.dispatcher._numba_type_

    def fingerprint(self) -> int:
        """A checksum of this kernel, of its global constants and of the kernels that it calls."""
        code, names = self.function.__code__, self.function.__globals__
        used = [names.get(name) for name in code.co_names]
        constants = [float(value) for value in used if isinstance(value, int | float)]
        own = zlib.crc32(marshal.dumps((code.co_code, code.co_consts, code.co_names, constants), 2))
        return hash(
            (own, *(kernel.fingerprint() for kernel in used if isinstance(kernel, Compiled) and kernel is not self))
        )


def compiled(function: Callable[..., Any]) -> Compiled:
    """Compile a function, with its arithmetic in the order written."""
    return Compiled(function, reorder=False)


def vectorised(function: Callable[..., Any]) -> Compiled:
    """Compile a function, and let the compiler reassociate its sums so that it can vectorise them."""
    return Compiled(function, reorder=True)


@functools.cache
def _cache_type() -> type:
    from numba.core.caching import FunctionCache

    class OptionalCache(FunctionCache):
        """numba's cache, except that a damaged file or a full disk only costs a compilation."""

        def __init__(self, kernel: Compiled) -> None:
            super().__init__(kernel.function)
            self.kernel = kernel

        def _index_key(self, signature: Any, codegen: Any) -> Any:
            # numba watches only the kernel's own file, and would miss a change to a callee in another.
            return super()._index_key(signature, codegen), self.kernel.fingerprint()

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                return super().load_overload(signature, context)
            except Exception:  # Unpickling a damaged file can raise anything.
                with contextlib.suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, signature: Any, result: Any) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(signature, result)

    return OptionalCache
