"""A modelling language with nonsmooth Newton solvers: exact structure, certified."""

from polynewton.errors import ConvergenceWarning, ModelError, ModelWarning
from polynewton.penalties.user import Penalty
from polynewton.problem import Problem
from polynewton.result import Result
from polynewton.smooth.user import Smooth

__all__ = ["ConvergenceWarning", "ModelError", "ModelWarning", "Penalty", "Problem", "Result", "Smooth"]
