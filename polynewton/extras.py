"""Imports of the packages that only an extra installs."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs(extra: str) -> Iterator[None]:
    """Turn a missing package into one line that says how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        hint = f"This needs the package '{package}'. In polynewton's checkout, run: pip install \".[{extra}]\""
        raise ModuleNotFoundError(hint, name=package) from None
