"""What a case is, and how CVXPY reads its model string, both as a peer and as the judge."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from examples.benchmarks.peers import OURS
from examples.datasets import Array

Point = Array | dict[str, Any]
"""The variables' values by name, or the value of the only one."""
Setting = float | None
"""A tolerance or a number of iterations. None is a solver's default."""
Peer = Callable[[Any], Point]
"""A function from a setting to a point."""

TOLERANCES = tuple(10.0**-k for k in range(2, 11))
"""The settings of a peer that names no others, from loose to tight."""
SLACK = 1e-6
"""A feasible point violates no constraint by more than this, relative to the size of the constraint's sides."""

_OUR_TOLERANCES = (None, 1e-6, 1e-4)
_FIRST_ORDER = {"OSQP": {"max_iter": 10**6}, "SCS": {}}  # Their defaults are too loose to count.
_FIRST_ORDER_TOLERANCES = TOLERANCES[2:7]


@dataclass
class Case:
    """A model with its data and its peers.

    Attributes
    ----------
    model, variables, data
        The arguments of `polynewton.Problem`.
    solvers : str
        The peers that are reached through CVXPY, separated by spaces.
    peers : dict
        The other peers, by name.
    objective : callable, optional
        The objective in NumPy, infinite at an infeasible point. Without it, CVXPY evaluates the model.
    """

    model: str
    variables: dict[str, tuple[int, ...]]
    data: dict[str, Any]
    solvers: str = "CLARABEL"
    peers: dict[str, Peer] = field(default_factory=dict)
    objective: Callable[..., float] | None = None

    def value(self, point: Point, slack: float = SLACK) -> float:
        """Return the objective at a point; infinite if a constraint is violated by over `slack` times its size."""
        named = point if isinstance(point, dict) else {next(iter(self.variables)): point}
        if any(value is None or not np.isfinite(value).all() for value in named.values()):
            return np.inf
        if self.objective:
            return float(self.objective(**named))
        problem, variables = self.in_cvxpy()
        for name, variable in variables.items():
            variable.value = np.reshape(named[name], variable.shape)
        for constraint in problem.constraints:
            size = max(1.0, *(np.abs(side.value).max() for side in constraint.args))
            if np.max(constraint.violation()) > slack * size:
                return np.inf
        return float(problem.objective.value)

    def in_cvxpy(self) -> tuple[Any, dict[str, Any]]:
        """Return the model as a CVXPY problem, and its variables. Python reads the string, not polynewton's parser."""
        import cvxpy as cp

        variables = {name: cp.Variable(shape) for name, shape in self.variables.items()}
        scope = {name: getattr(cp, name) for name in set(re.findall(r"(\w+)\(", self.model)) if hasattr(cp, name)}
        scope["group_norm"] = lambda x, groups: cp.sum(cp.norm(x[np.asarray(groups)], 2, axis=1))
        scope["quad_form"] = lambda x, P: cp.quad_form(x, cp.psd_wrap(P))
        for name, value in self.data.items():
            holds_floats = sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype == float)
            scope[name] = cp.Constant(value) if holds_floats else value
        scope |= variables
        objective, _, constraints = self.model.partition("subject to")
        with _elementwise_star():
            return cp.Problem(cp.Minimize(eval(objective, scope)), eval(f"[{constraints}]", scope)), variables

    def contenders(self) -> dict[str, tuple[Peer, Sequence[Setting]]]:
        """Return each contender's function and the settings to try."""
        found = {OURS: (self._by_polynewton, _OUR_TOLERANCES)}
        for name, run in self.peers.items():
            found[name] = run, getattr(run, "ladder", TOLERANCES)
        for solver in self.solvers.split():
            ladder = _FIRST_ORDER_TOLERANCES if solver in _FIRST_ORDER else (None,)
            found[solver.lower()] = partial(self._by_cvxpy, solver), ladder
        return found

    def _by_polynewton(self, tol: Setting) -> Point:
        import polynewton as pn

        options = {"tol": tol} if tol else {}
        result = pn.Problem(self.model, variables=self.variables, **self.data).solve(**options)
        if result.status not in ("optimal", "stationary"):
            raise RuntimeError(result.status)
        return {name: result[name] for name in self.variables}

    def _by_cvxpy(self, solver: str, tol: Setting) -> Point:
        problem, variables = self.in_cvxpy()
        options = {"eps_abs": tol, "eps_rel": tol, **_FIRST_ORDER[solver]} if solver in _FIRST_ORDER else {}
        problem.solve(solver, **options)
        return {name: variable.value for name, variable in variables.items()}


Builder = Callable[[np.random.Generator, float], Case]


def with_ladder(settings: Sequence[Setting]) -> Callable[[Peer], Peer]:
    """Give a peer its own settings, such as numbers of iterations, in place of `TOLERANCES`."""

    def mark(run: Peer) -> Peer:
        run.ladder = settings
        return run

    return mark


def direct(run: Peer) -> Peer:
    """Mark a peer that has no tolerance."""
    return with_ladder([None])(run)


def case(build: Builder) -> Builder:
    """Mark a function from a random generator and a factor on the sizes to a `Case` as an entry of the atlas."""
    build.is_case = True
    return build


@contextmanager
def _elementwise_star() -> Iterator[None]:
    """Let ``*`` multiply CVXPY's expressions entry by entry, as it does in a model string, until the block ends."""
    import cvxpy as cp

    original = cp.Expression.__mul__
    cp.Expression.__mul__ = lambda left, right: cp.multiply(left, right)
    try:
        yield
    finally:
        cp.Expression.__mul__ = original
