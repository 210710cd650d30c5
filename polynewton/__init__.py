"""A modelling language with nonsmooth Newton solvers: exact structure, certified."""

import typing

from polynewton.errors import ConvergenceWarning, ModelError, ModelWarning
from polynewton.penalties.user import Penalty
from polynewton.problem import Problem
from polynewton.result import Result
from polynewton.smooth.user import Smooth
from polynewton.tuning.criteria import Criteria
from polynewton.tuning.path import Path
from polynewton.tuning.validation import CrossValidation

__all__ = [
    "ConvergenceWarning",
    "Criteria",
    "CrossValidation",
    "ModelError",
    "ModelWarning",
    "Path",
    "Penalty",
    "Problem",
    "Result",
    "Smooth",
]


__version__: str
"""The installed version, or "0+unknown" in a checkout that is not installed."""


if not typing.TYPE_CHECKING:  # Type checkers would take every misspelt name for a string.

    def __getattr__(name: str) -> str:
        """Look up `__version__` only when it is asked for, since reading the metadata would slow every import."""
        if name != "__version__":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from importlib import metadata

        try:
            return metadata.version(__name__)
        except metadata.PackageNotFoundError:
            return "0+unknown"
