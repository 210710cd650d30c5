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

import contextlib
from typing import Any

from polynewton.extras import needs
from polynewton.language.syntax import MAX_DEPTH, MAX_LENGTH
from polynewton.problem import Problem

with needs("cvxpy"):
    import cvxpy as cp

    from polynewton.cvxpy.errors import Refusal
    from polynewton.cvxpy.graph import ExpressionGraph
    from polynewton.cvxpy.solving import solve
    from polynewton.cvxpy.translation import Translation

__all__ = ["translate"]


def translate(problem: Any) -> Problem:
    """The polynewton problem for a CVXPY problem, at its parameters' present values.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem that follows the DCP rules. It is not changed.

    Returns
    -------
    Problem
        Variables and parameters keep their names where the model language allows it. Cones and long recurrences
        add variables, whose names start with an underscore.

    Raises
    ------
    ModelError
        For anything that is not supported. It is also a ``cvxpy.SolverError``.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from polynewton.cvxpy import translate
    >>> x, lam = cp.Variable(2, name="x"), cp.Parameter(nonneg=True, name="lam", value=1.0)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 1]) + lam * cp.norm1(x)))
    >>> translate(problem).path("lam").values[0].round(6)
    np.float64(6.0)
    """
    graph = ExpressionGraph(problem)
    roots = [graph.objective, *(side for _, sides in graph.constraints for side in sides)]
    # What could be written out as a model string keeps the user's variables alone, so that `result.x` is theirs.
    length = 2 * sum(root.operation_count for root in roots)  # About two characters for each operation.
    if max(root.depth for root in roots) <= MAX_DEPTH and length <= MAX_LENGTH:
        with contextlib.suppress(Refusal):
            return Translation(graph, split=False).problem
    return Translation(graph).problem


cp.Problem.register_solve("polynewton", solve)
