"""CVXPY's expression graph as a list in which arguments come first.

CVXPY's own traversals recurse, and visit a shared expression once for each path to it. These do neither.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from polynewton.cvxpy.errors import MissingValue, NotDCP, Refusal

_SHALLOW = 30
"""CVXPY's recursive methods are safe on an expression of this depth."""
_TAKE_SPARSE = ("MulExpression", "QuadForm")
"""These atoms, and affine ones of constants, keep a sparse argument sparse. CVXPY evaluates others wrongly on it."""
_PRINTABLE = 200
"""A message quotes this many characters, of an expression of at most this many operations."""


@dataclass(eq=False, slots=True)
class Vertex:
    """One expression. All copies of a variable or a parameter with the same ``id`` are one vertex."""

    expression: Any
    arguments: list[Vertex]
    shape: tuple[int, ...]
    size: int
    varies: bool
    """Whether it depends on a variable. An empty expression does not."""
    parametric: bool
    depth: int
    operation_count: int
    """The number of operations when it is written out, with each shared part repeated."""
    uses: int = 0
    value: Any = None
    """The value at the present parameters, and at the point that was last checked."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def compute(self, values: list[Any]) -> Any:
        """CVXPY's value of this atom for values of its arguments."""
        if not self.size:
            return np.zeros(self.shape)
        if type(self.expression).__name__ not in _TAKE_SPARSE and (self.varies or not self.expression.is_atom_affine()):
            values = [value if type(value) is np.ndarray else dense(value) for value in values]
        value = self.expression.numeric(values)
        if type(value) is np.ndarray and value.shape == self.shape:
            return value
        return value if sp.issparse(value) and self.ndim == 2 else dense(value).reshape(self.shape)

    def __str__(self) -> str:
        if self.depth > _SHALLOW or self.operation_count > _PRINTABLE:
            return f"{type(self.expression).__name__}(...) of shape {self.shape}"
        return " ".join(str(self.expression).split())[:_PRINTABLE]


class ExpressionGraph:
    """The expressions of a problem, with the values of those that hold no variable.

    Attributes
    ----------
    order : list of Vertex
        Every vertex once, after its arguments.
    constraints : list of pairs
        Each of CVXPY's constraints with the vertices of its arguments.
    variables : dict
        For the vertex of each variable, the Python objects that stand for it.
    """

    def __init__(self, problem: Any) -> None:
        self.order: list[Vertex] = []
        self.variables: dict[Vertex, list[Any]] = {}
        self._by_object: dict[int, Vertex] = {}
        self._by_id: dict[int, Vertex] = {}
        self.maximize = isinstance(problem.objective, cp.Maximize)
        (self.objective,) = self._add(problem.objective.args)
        self.constraints = [(own, self._add(arguments_of(own))) for own in problem.constraints]
        if not problem.is_dcp():
            raise NotDCP("The problem does not follow the DCP rules. For a nonconvex model use polynewton.Problem.")
        fixed = [vertex for vertex in self.order if not vertex.varies]
        self._parametric = [vertex for vertex in fixed if vertex.parametric]
        _evaluate(fixed)

    def __getitem__(self, expression: Any) -> Vertex:
        return self._by_object[id(expression)]

    def refresh(self) -> set[Vertex]:
        """Read the parameters again, and return the vertices whose values changed."""
        return _evaluate(self._parametric)

    def _add(self, roots: list[Any]) -> list[Vertex]:
        waiting = [(root, False) for root in reversed(roots)]
        while waiting:
            expression, ready = waiting.pop()
            if id(expression) in self._by_object:
                continue
            if ready:
                self._by_object[id(expression)] = self._vertex(expression)
            else:
                waiting.append((expression, True))
                waiting += [(argument, False) for argument in reversed(arguments_of(expression))]
        for root in roots:
            self[root].uses += 1
        return [self[root] for root in roots]

    def _vertex(self, expression: Any) -> Vertex:
        is_variable, is_parameter = isinstance(expression, cp.Variable), isinstance(expression, cp.Parameter)
        if (is_variable or is_parameter) and expression.id in self._by_id:
            return self._copy(expression)
        arguments = [self[argument] for argument in arguments_of(expression)]
        for argument in arguments:
            argument.uses += 1
        shape, size = tuple(map(int, expression.shape)), int(expression.size)
        vertex = Vertex(
            expression,
            arguments,
            shape,
            size,
            varies=size > 0 and (is_variable or any(argument.varies for argument in arguments)),
            parametric=size > 0 and (is_parameter or any(argument.parametric for argument in arguments)),
            depth=1 + max((argument.depth for argument in arguments), default=0),
            operation_count=1 + sum(argument.operation_count for argument in arguments),
        )
        if is_variable or is_parameter:
            self._by_id[expression.id] = vertex
        if is_variable:
            self.variables[vertex] = [expression]
        if vertex.depth > _SHALLOW:
            _fill_caches(expression)
        self.order.append(vertex)
        return vertex

    def _copy(self, leaf: Any) -> Vertex:
        vertex = self._by_id[leaf.id]
        if leaf.shape != vertex.shape or type(leaf) is not type(vertex.expression):
            raise Refusal(
                f"{leaf.name()} and {vertex} differ, but have the same id. Was one pickled by another process?"
            )
        self.variables.get(vertex, []).append(leaf)
        return vertex


def arguments_of(expression: Any) -> list[Any]:
    """The arguments, followed by the expressions that CVXPY keeps apart from them: bounds, thresholds, exponents."""
    if not all(isinstance(argument, cp.Expression) for argument in expression.args):
        raise Refusal(f"polynewton does not support {type(expression).__name__}. Use another solver.")
    if isinstance(expression, cp.Variable):
        others = expression.bounds
    else:
        others = expression.get_data() if expression.args else None
    return [*expression.args, *(other for other in others or () if isinstance(other, cp.Expression))]


def dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def _fill_caches(expression: Any) -> None:
    """CVXPY remembers these answers, so asking from the leaves up keeps its recursion short."""
    for question in ("constant", "nonneg", "nonpos", "convex", "concave", "affine"):
        getattr(expression, f"is_{question}")()


def _evaluate(vertices: Iterable[Vertex]) -> set[Vertex]:
    changed: set[Vertex] = set()
    with np.errstate(all="ignore"):
        for vertex in vertices:
            if isinstance(vertex.expression, cp.Parameter):
                value = _parameter_value(vertex)
                if vertex.value is not None and _equal(value, vertex.value):
                    continue
                vertex.value = value.copy()  # The user may change the array in place before the next solve.
            elif vertex.value is not None and changed.isdisjoint(vertex.arguments):
                continue
            elif isinstance(vertex.expression, cp.Constant):
                vertex.value = vertex.expression.value
            else:
                vertex.value = _fixed_value(vertex)
            changed.add(vertex)
    return changed


def _fixed_value(vertex: Vertex) -> Any:
    values = [argument.value for argument in vertex.arguments[: len(vertex.expression.args)]]
    try:
        with contextlib.suppress(NotImplementedError):  # SciPy does not add a number to a sparse matrix.
            return vertex.compute(values)
        return vertex.compute([dense(value) for value in values])
    except (ValueError, TypeError, NotImplementedError) as error:
        raise Refusal(f"CVXPY cannot evaluate {vertex}: {error}") from None


def _parameter_value(vertex: Vertex) -> Any:
    parameter = vertex.expression
    value = parameter.value if getattr(parameter, "sparse_idx", None) is None else parameter.value_sparse
    if value is None:
        raise MissingValue(f"The parameter {parameter.name()} has no value.")
    return sp.csr_array(value) if sp.issparse(value) and vertex.ndim == 2 else dense(value).reshape(vertex.shape)


def _equal(new: Any, old: Any) -> bool:
    if sp.issparse(new) or sp.issparse(old):
        return sp.issparse(new) and sp.issparse(old) and not (new != old).nnz
    return bool((new == old).all())
