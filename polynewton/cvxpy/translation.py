"""Writes a CVXPY problem as a model with its data, and carries the solution back."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Shape
from polynewton.cvxpy.atoms import Unsupported, spell
from polynewton.language.atoms import ATOMS
from polynewton.result import Result

_RESERVED = re.compile(r"inf|none|true|false|st|subject|such|m(in|ax)imi[sz]e|(var|param)\d+", re.IGNORECASE)
_RELATIONS = {"Inequality": "{} <= {}", "Equality": "{} == {}", "Zero": "{} == 0", "NonNeg": "{} >= 0"}
_RELATIONS |= {"NonPos": "{} <= 0"}


class Translation:
    """Expressions keep their shapes, so CVXPY's column-major order matters only where entries are rearranged."""

    def __init__(self, problem: Any) -> None:
        if not problem.is_dcp():
            raise cp.DCPError(
                "The problem does not follow the DCP rules. For a nonconvex model use polynewton.Problem."
            )
        self.data: dict[str, Any] = {}
        self.variables: dict[str, Shape] = {}
        self.constraints: list[str] = []
        self._texts: dict[int, tuple[Any, str]] = {}
        self._numbers = itertools.count()
        self._leaves: dict[str, Any] = {}
        self._readers: dict[int, Callable[[list[Array]], Array]] = {}
        objective = self.write(problem.objective.expr)
        for constraint in problem.constraints:
            self._constraint(constraint)
        self.text = f"{'maximize' if isinstance(problem.objective, cp.Maximize) else 'minimize'} {objective}"
        self.text += "\nsubject to " + ",\n".join(self.constraints) if self.constraints else ""

    def write(self, expression: Any) -> str:
        """The text of an expression, which can stand as an operand."""
        if id(expression) not in self._texts:
            self._texts[id(expression)] = expression, self._write(expression)
        return self._texts[id(expression)][1]

    def _write(self, expression: Any) -> str:
        if expression.is_complex():
            raise Unsupported("complex numbers", expression)
        if expression.ndim > 2:
            raise Unsupported("more than two dimensions", expression)
        if isinstance(expression, cp.Variable):
            return self._variable(expression)
        if expression.variables():
            return spell(self, expression)
        for parameter in expression.parameters():
            if parameter.value is None:
                raise cp.error.ParameterError(f"The parameter {parameter.name()} has no value.")
        if isinstance(expression, cp.Constant):
            return self.datum(expression.value)
        if expression.parameters() and type(expression).__name__ in ("Promote", "NegExpression", "multiply"):
            return spell(self, expression)  # So that a parameter stays a datum of its own.
        value = expression.value
        wish = expression.name() if isinstance(expression, cp.Parameter) else ""
        return self.datum(value.copy() if sp.issparse(value) else np.array(value).reshape(expression.shape), wish)

    def _name(self, wish: str, prefix: str) -> str:
        usable = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", wish) and not _RESERVED.fullmatch(wish)
        taken = wish in ATOMS or wish in self.data or wish in self.variables
        return wish if usable and not taken else f"_{prefix}{next(self._numbers)}"

    def datum(self, value: Any, wish: str = "") -> str:
        self.data[name := self._name(wish, "c")] = value
        return name

    def variable(self, shape: Shape, wish: str = "") -> str:
        self.variables[name := self._name(wish, "x")] = shape
        return name

    def require(self, constraint: str) -> int:
        """Add a constraint, and return its number."""
        self.constraints.append(constraint)
        return len(self.constraints) - 1

    def _variable(self, variable: Any) -> str:
        given = {key for key, value in variable.attributes.items() if value is not None and value is not False}
        if refused := given - {"nonneg", "pos", "nonpos", "neg", "bounds", "symmetric", "diag", "sparsity"}:
            raise Unsupported(f"the attribute {refused.pop()} of a variable", variable)
        name = self.variable(variable.shape, variable.name())
        self._leaves[name] = variable
        if given & {"nonneg", "pos"}:
            self.require(f"{name} >= 0")
        if given & {"nonpos", "neg"}:
            self.require(f"{name} <= 0")
        for bound, relation in zip(variable.bounds if "bounds" in given else (), (">=", "<=")):
            if bound is not None:
                text = self.write(bound) if isinstance(bound, cp.Expression) else self.datum(bound)
                self.require(f"{name} {relation} {text}")
        if "symmetric" in given and variable.size > 1:
            rows, columns = map(self.datum, np.triu_indices(variable.shape[0], 1))
            self.require(f"{name}[{rows}, {columns}] == {name}[{columns}, {rows}]")
        if given & {"diag", "sparsity"}:
            zero = np.ones(variable.shape, bool)
            zero[np.diag_indices(len(zero)) if "diag" in given else tuple(variable.sparse_idx)] = False
            if zero.any():
                self.require(f"{name}[{self.datum(zero)}] == 0")
        return name

    def _constraint(self, constraint: Any) -> None:
        kind = type(constraint).__name__
        if kind == "SOC":
            self._cone(constraint)
        elif kind not in _RELATIONS:
            raise Unsupported(f"the constraint {kind}", constraint)
        elif constraint.size:
            number = self.require(_RELATIONS[kind].format(*map(self.write, constraint.args)))
            self._readers[constraint.id] = lambda duals: duals[number].reshape(constraint.shape)

    def _cone(self, constraint: Any) -> None:
        """A copy of the vectors, whose equality has the part of the dual that the norm does not tell at the apex."""
        heads, vectors = constraint.args
        copy = self.variable(vectors.shape)
        axis = f", axis={constraint.axis}" if vectors.ndim == 2 else ""
        tie = self.require(f"{copy} == {self.write(vectors)}")
        cone = self.require(f"norm({copy}, 2{axis}) <= {self.write(heads)}")

        def read(duals: list[Array]) -> Array:
            rows = duals[tie].T if constraint.axis == 0 else duals[tie]
            return np.column_stack([duals[cone].ravel(), rows.reshape(duals[cone].size, -1)])

        self._readers[constraint.id] = read

    def values(self, result: Result) -> dict[int, Any]:
        """The value of each CVXPY variable, by its id."""
        return {variable.id: result[name].copy() for name, variable in self._leaves.items()}

    def duals(self, result: Result) -> dict[int, Array]:
        return {key: read(result.duals) for key, read in self._readers.items()}
