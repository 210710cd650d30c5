"""Evaluates a point with CVXPY's own atoms, so that a fault in the translation cannot be reported as optimal."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from polynewton.arrays import Array, largest, signs
from polynewton.cvxpy.atoms import DOMAINS
from polynewton.cvxpy.constraints import CONSTRAINTS
from polynewton.cvxpy.errors import Refusal
from polynewton.cvxpy.graph import ExpressionGraph, Vertex, dense
from polynewton.cvxpy.graph_writer import name_of
from polynewton.cvxpy.spectral import within_domain

_LEAST_SLACK = 1e-6
"""The relative error that the check allows, however small the tolerance of the solve."""
_SLACK_OVER_TOL = 100.0
"""Our tolerance is relative to an equilibrated model, so the check allows this many times as much."""
_PROBES = 4
"""This many perturbed points show how much a condition moves when the variables move by the slack."""
_HUGE = 1e100
"""It stands for the infinite value at the edge of a domain, so that a zero weight makes that zero and not NaN."""

VariableValues = dict[Vertex, Array]


class Checker:
    """The objective, the constraints and the atoms' domains, as CVXPY computes them."""

    def __init__(self, graph: ExpressionGraph) -> None:
        self._graph = graph
        self._steps: list[tuple[Vertex, list[Vertex], dict[int, float]]] = []
        self._conditions: list[tuple[Callable[[], str], list[Vertex], Callable[[list[Array]], Array]]] = []
        self._unbounded: set[Vertex] = set()
        """The atoms that can be infinite, because they or their arguments are at the edge of a domain."""
        for vertex in _atoms_in_use(graph):
            atom = vertex.expression
            floors = DOMAINS[name_of(atom)](atom) if name_of(atom) in DOMAINS else {}
            self._steps.append((vertex, vertex.arguments[: len(atom.args)], floors))
            if floors or not self._unbounded.isdisjoint(vertex.arguments):
                self._unbounded.add(vertex)
            for position, floor in floors.items():
                name = partial("the domain of {}".format, vertex)
                self._conditions.append((name, [vertex.arguments[position]], partial(_shortfall, floor)))
        for number, (constraint, arguments) in enumerate(graph.constraints):
            if constraint.size:
                violation = partial(CONSTRAINTS[type(constraint).__name__].violation, constraint)
                self._conditions.append((partial("constraint {}".format, number), arguments, violation))

    def objective(self, point: VariableValues) -> float:
        """The objective at a point. Every vertex is left with its value there."""
        for vertex, value in point.items():
            vertex.value = value
        with np.errstate(all="ignore"):
            for vertex, arguments, floors in self._steps:
                values = [argument.value for argument in arguments]
                for position, floor in floors.items():
                    values[position] = np.maximum(dense(values[position]), floor)
                vertex.value = vertex.compute(within_domain(name_of(vertex.expression), values))
                if vertex in self._unbounded:
                    vertex.value = np.clip(dense(vertex.value), -_HUGE, _HUGE)
        return float(dense(self._graph.objective.value).item())

    def confirm(self, point: VariableValues, value: float, tol: float) -> float:
        """CVXPY's objective at a point that we hold to be feasible and to have this value.

        Raises
        ------
        Refusal
            If CVXPY finds otherwise.
        """
        slack, objective = max(_LEAST_SLACK, _SLACK_OVER_TOL * tol), self.objective(point)
        misses = self._misses(objective - value)
        if all(miss.max() <= slack for miss in misses):
            return objective
        names = [name for name, _, _ in self._conditions]
        for position, allowed in enumerate(self._allowances(point, value, misses, slack)):
            if (misses[position] <= allowed).all():
                continue
            if position < len(names):
                finding = f"violates {names[position]()} by {np.max(misses[position]):.3g}"
            else:
                finding = f"has the value {objective:.9g}, not {value:.9g}"
            raise Refusal(f"By CVXPY's evaluation, the point that polynewton found {finding}. Use another solver.")
        return objective

    def _misses(self, value_error: float) -> list[Array]:
        """The violation of each condition at the point last evaluated, and then the error of the value."""
        with np.errstate(all="ignore"):
            violations = [
                violation([dense(argument.value) for argument in arguments])
                for _, arguments, violation in self._conditions
            ]
        return [*violations, np.abs(value_error)]

    def _allowances(self, point: VariableValues, value: float, misses: list[Array], slack: float) -> list[float]:
        """For each miss, the slack relative to the terms that it compares and to those that cancel within them."""
        sides = [arguments for _, arguments, _ in self._conditions] + [[self._graph.objective]]
        sizes = [max(_size(argument.value) for argument in arguments) for arguments in sides]
        moves = np.zeros(len(misses))
        for probe in range(_PROBES):
            nearby = {
                vertex: own + slack * largest(own) * signs(own.size, probe * len(point) + number).reshape(own.shape)
                for number, (vertex, own) in enumerate(point.items())
            }
            others = self._misses(self.objective(nearby) - value)
            with np.errstate(invalid="ignore"):
                moves = np.maximum(moves, [_size(other - miss) for other, miss in zip(others, misses)])
        return [slack * (1.0 + size) + move for size, move in zip(sizes, moves)]


def _atoms_in_use(graph: ExpressionGraph) -> list[Vertex]:
    """The atoms that depend on a variable, in order, without those that stand only inside an empty expression."""
    used = {graph.objective}.union(*(arguments for constraint, arguments in graph.constraints if constraint.size))
    for vertex in reversed(graph.order):
        if vertex in used and vertex.varies:
            used.update(vertex.arguments)
    return [vertex for vertex in graph.order if vertex in used and vertex.varies and vertex not in graph.variables]


def _shortfall(floor: float, values: list[Array]) -> Array:
    return floor - values[0]


def _size(value: Any) -> float:
    """The largest magnitude, apart from infinite bounds and values at the edge of a domain."""
    magnitudes = np.abs(dense(value))
    return float(np.max(magnitudes, where=magnitudes < np.sqrt(_HUGE), initial=0.0))
