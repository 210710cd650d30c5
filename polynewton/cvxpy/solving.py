"""The method that CVXPY calls: its keywords, the translation kept between solves, and the way back."""

from __future__ import annotations

import math
import time
import weakref
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from polynewton.arrays import Array
from polynewton.cvxpy.checking import Checker, VariableValues
from polynewton.cvxpy.errors import NotDPP, Refusal
from polynewton.cvxpy.graph import ExpressionGraph
from polynewton.cvxpy.translation import Translation
from polynewton.cvxpy.writer import written_value
from polynewton.result import Result

_WITHOUT_EFFECT = ("ignore_dpp", "canon_backend", "bibtex", "qcp", "nlp")
"""CVXPY's keywords that do not change the solution of a problem that follows the DCP rules."""

_kept: weakref.WeakKeyDictionary[Any, tuple[Translation, Checker]] = weakref.WeakKeyDictionary()
"""For each CVXPY problem, its translation, which also remembers the last solution."""


def solve(problem: Any, solver: Any = None, *, algorithm: str = "auto", tol: float = 1e-8, **options: Any) -> float:
    """Solve a CVXPY problem, and fill in its status, values, duals and statistics."""
    started = time.perf_counter()
    _remove_cvxpys_keywords(problem, solver, options)
    translation, checker = _translated(problem)
    if options.get("x0") is not None:
        options["x0"] = _start(translation, options["x0"])
    with translation.in_cvxpys_terms():
        result = translation.problem.solve(algorithm, tol=tol, **options)
    # CVXPY's rules have shown the problem convex, even where ours could not.
    status = cp.OPTIMAL if result.status == "stationary" else result.status
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        point, value, has_duals = {}, result.value, status == cp.INFEASIBLE
    else:
        point, has_duals = _point(translation, result), bool(translation.graph.variables)
        value = checker.confirm(point, result.value, tol) if status == cp.OPTIMAL else checker.objective(point)
    values = {vertex.expression.id: _variable_value(vertex.expression, own) for vertex, own in point.items()}
    duals = _duals(translation, result.duals) if has_duals else {}
    _unpack(problem, translation.graph, Solution(status, np.float64(value), values, duals, {}))
    setup = time.perf_counter() - started - result.time
    problem._solver_stats = SolverStats("polynewton", result.time, setup, result.iterations, result)
    return problem.value


def _remove_cvxpys_keywords(problem: Any, solver: Any, options: dict[str, Any]) -> None:
    if solver is not None:
        raise Refusal('Pass either solver or method="polynewton", not both.')
    for keyword in ("gp", "requires_grad"):
        if options.pop(keyword, False):
            raise Refusal(f"polynewton does not support {keyword}=True. Use another solver.")
    if options.pop("enforce_dpp", False) and not problem.is_dpp():
        raise NotDPP("The problem does not follow the DPP rules, and enforce_dpp is set.")
    if options.pop("solver_verbose", False):
        options["verbose"] = True
    for keyword in _WITHOUT_EFFECT:
        options.pop(keyword, None)


def _translated(problem: Any) -> tuple[Translation, Checker]:
    """The translation at the parameters' present values. One whose update fails is not kept."""
    if (kept := _kept.pop(problem, None)) is None:
        graph = ExpressionGraph(problem)
        kept = Translation(graph), Checker(graph)
    else:
        kept[0].update(kept[0].graph.refresh())
    _kept[problem] = kept
    return kept


def _start(translation: Translation, x0: Any) -> Any:
    """An array is the start of the user's only variable, also where the translation has added others."""
    names = [translation.names[vertex] for vertex in translation.graph.variables if vertex.size]
    x0 = {name: written_value(own) for name, own in x0.items()} if isinstance(x0, Mapping) else written_value(x0)
    is_alone = len(names) == 1 and np.size(x0) != sum(map(math.prod, translation.variables.values()))
    return {names[0]: x0} if is_alone and not isinstance(x0, Mapping) else x0


def _point(translation: Translation, result: Result) -> VariableValues:
    return {
        vertex: result[translation.names[vertex]].reshape(vertex.shape) if vertex.size else np.zeros(vertex.shape)
        for vertex in translation.graph.variables
    }


def _variable_value(variable: Any, value: Array) -> Any:
    """The value in CVXPY's type, with a sign and a symmetry that hold exactly."""
    if any(variable.attributes[key] for key in ("symmetric", "PSD", "NSD")):
        value = 0.5 * (value + value.T)
    value = np.clip(value, 0.0 if variable.is_nonneg() else -np.inf, 0.0 if variable.is_nonpos() else np.inf)
    return sp.diags_array(np.diag(value)) if variable.attributes["diag"] else np.array(value)


def _duals(translation: Translation, duals: list[Array]) -> dict[int, Any]:
    """The dual of each constraint by its id. One that is listed several times gets an equal share of their sum."""
    listed: dict[int, list[Array]] = {}
    for constraint, read in translation.readers:
        listed.setdefault(constraint.id, []).append(read(duals))
    shares = {key: sum(parts) / len(parts) for key, parts in listed.items()}
    empty = {own.id: np.zeros(own.shape) for own, _ in translation.graph.constraints if own.id not in shares}
    return {key: share if np.ndim(share) else float(share) for key, share in shares.items()} | empty


def _unpack(problem: Any, graph: ExpressionGraph, solution: Any) -> None:
    """Store a solution as ``Problem.unpack`` does, which would walk the graph by recursion and evaluate it again."""
    for copies in graph.variables.values():
        for variable in copies:
            variable.save_value(solution.primal_vars.get(variable.id))
    for constraint, _ in graph.constraints:
        if constraint.id in solution.dual_vars:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    problem._value, problem._status, problem._solution = solution.opt_val, solution.status, solution
