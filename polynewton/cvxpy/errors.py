"""The bridge's errors. Users of either package can catch each of them by their own type."""

from __future__ import annotations

import cvxpy as cp

from polynewton.errors import ModelError


class Refusal(ModelError, cp.SolverError):
    """The problem cannot be solved through the bridge."""


class NotDCP(Refusal, cp.DCPError):
    """The problem breaks the rules of disciplined convex programming."""


class NotDPP(Refusal, cp.error.DPPError):
    """The problem breaks the rules of disciplined parametrized programming, and the user asked to enforce them."""


class MissingValue(Refusal, cp.error.ParameterError):
    """A parameter has no value."""


class Unsupported(Exception):
    """A rule cannot translate something. Its caller knows where that stands, and raises the `Refusal`."""
