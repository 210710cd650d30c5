"""Importing this module lets CVXPY problems be solved with ``problem.solve(method="polynewton")``.

The keywords are those of `polynewton.Problem.solve`, with ``algorithm`` in place of ``method``.

Examples
--------
>>> import cvxpy as cp, polynewton.cvxpy
>>> x = cp.Variable(2)
>>> problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x - [3, 0.5]) + cp.norm1(x)))
>>> float(problem.solve(method="polynewton")), x.value
(2.625, array([2., 0.]))
"""

from __future__ import annotations

import time
import weakref
from typing import Any

from polynewton.errors import ModelError
from polynewton.extras import needs
from polynewton.problem import Problem

with needs("cvxpy"):
    import cvxpy as cp
    from cvxpy.problems.problem import SolverStats
    from cvxpy.reductions.solution import Solution

    from polynewton.cvxpy.translation import Translation

__all__ = ["translate"]

_solved: weakref.WeakKeyDictionary[Any, tuple[str, dict[str, Any], Problem]] = weakref.WeakKeyDictionary()
"""For each CVXPY problem: the text and data of its last solve, and the problem that remembers the solution."""


def translate(problem: Any) -> Problem:
    """The polynewton problem for a CVXPY problem, at its parameters' present values.

    Variables and parameters keep their names where the model language allows it.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from polynewton.cvxpy import translate
    >>> x, lam = cp.Variable(2, name="x"), cp.Parameter(nonneg=True, name="lam", value=1.0)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 1]) + lam * cp.norm1(x)))
    >>> translate(problem).path("lam").values[0].round(6)
    np.float64(6.0)
    """
    translation = Translation(problem)
    return Problem(translation.text, translation.data, variables=translation.variables)


def _reuse(problem: Any, translation: Translation) -> Problem:
    text, data, own = _solved.get(problem, ("", {}, None))
    if own is None or text != translation.text:
        own = Problem(translation.text, translation.data, variables=translation.variables)
    else:
        own.update({name: value for name, value in translation.data.items() if value is not data[name]})
    _solved[problem] = translation.text, translation.data, own
    return own


def _solve(problem: Any, *, algorithm: str = "auto", **options: Any) -> float:
    if "solver" in options:
        raise ModelError('Pass either solver or method="polynewton", not both.')
    started, translation = time.perf_counter(), Translation(problem)
    result = _reuse(problem, translation).solve(algorithm, **options)
    # CVXPY's rules have shown the problem convex, even where ours could not.
    status = cp.OPTIMAL if result.status == "stationary" else result.status
    found = status not in (cp.INFEASIBLE, cp.UNBOUNDED)
    values, duals = (translation.values(result), translation.duals(result)) if found else ({}, {})
    problem.unpack(Solution(status, result.value, values, duals, {}))
    setup = time.perf_counter() - started - result.time
    problem._solver_stats = SolverStats("polynewton", result.time, setup, result.iterations, result)
    return problem.value


cp.Problem.register_solve("polynewton", _solve)
