"""A modelling language with nonsmooth Newton solvers: exact structure, certified."""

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
