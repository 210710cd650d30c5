"""The canonical form of a model, and the way back from its solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape, spread
from polynewton.canonical.assembly import Assembly
from polynewton.canonical.collect import collect
from polynewton.canonical.coupling import as_term, couple
from polynewton.canonical.duals import DualRecovery
from polynewton.canonical.pieces import LimitPiece, LossPiece, PenaltyPiece, Piece, Pieces
from polynewton.canonical.rules import RULES, SEPARABLE_RULES
from polynewton.errors import ModelError, Span
from polynewton.language.checks import within_resources
from polynewton.language.conic_nodes import SquaresOverLinear
from polynewton.language.data import admit
from polynewton.language.labels import check_axes
from polynewton.language.model import Model
from polynewton.language.spectral import MatrixFraction
from polynewton.language.syntax import normalise_name
from polynewton.language.tree import Affine, Constant, Expr, walk
from polynewton.operators import widen
from polynewton.penalties.separable import box
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import SmoothSum, SmoothTerm


@dataclass(frozen=True, eq=False)
class Form:
    model: Model
    program: Program
    smooth: list[LossPiece]
    prox: list[Piece]
    coupled: list[Piece]
    recovery: DualRecovery
    auxiliaries: list[tuple[slice, Expr]]
    warnings: list[str]
    repeats: dict[Span | None, int]

    def extend(self, x: Array) -> Array:
        """A value of the user's variables, followed by matching values of the auxiliary ones."""
        if self.program.size == len(x):
            return x
        full = np.concatenate([x, np.zeros(self.program.size - len(x))])
        for place, expression in self.auxiliaries:
            full[place] = np.nan_to_num(expression.evaluate(full), nan=0.0, posinf=0.0, neginf=0.0)
        return full

    def value(self, x: Array, objective: float) -> float:
        """The model's objective, given the program's."""
        if self.program.size > self.model.size and np.isfinite(objective) and not self._is_discontinuous:
            return float(self.model.objective.evaluate(x)[0])
        return float(-objective if self.model.syntax.maximize else objective) + 0.0

    @property
    def _is_discontinuous(self) -> bool:
        """Whether rounding can make the tree's value jump, as with a count of nonzeros or a fraction."""
        nodes = walk(self.model.objective)
        has_fraction = any(isinstance(node, MatrixFraction | SquaresOverLinear) for node in nodes)
        return self.program.has_nonconvex_coupling or has_fraction

    def pack(self, value: Any, name: str, default: Array | None = None) -> Array:
        """The user's value for the variables as one vector. A mapping may leave out variables that have a default."""
        shapes = self.model.variables
        if not isinstance(value, Mapping):
            wanted = next(iter(shapes.values())) if len(shapes) == 1 else (self.model.size,)
            return self._read(value, name, wanted, next(iter(shapes)) if len(shapes) == 1 else "")
        given = {normalise_name(str(key)): item for key, item in value.items()}
        if set(given) - set(shapes) or (default is None and set(shapes) - set(given)):
            raise ModelError(
                f"{name} has values for {', '.join(given) or 'nothing'}, but the variables are {', '.join(shapes)}."
            )
        values = {**({} if default is None else self.unpack(default)), **given}
        return np.concatenate([self._read(values[key], f"{name}[{key}]", shape, key) for key, shape in shapes.items()])

    def unpack(self, x: Array) -> dict[str, Array]:
        values, start = {}, 0
        for name, shape in self.model.variables.items():
            size = math.prod(shape)
            values[name], start = (x[start : start + size] + 0.0).reshape(shape), start + size
        return values

    def _read(self, value: Any, name: str, shape: Shape, variable: str) -> Array:
        datum = admit(name, value)
        if datum.infinity or not isinstance(datum.value, Constant):
            raise ModelError(f"{datum.infinity}." if datum.infinity else f"{name} must be an array of numbers.")
        if datum.value.shape not in (shape, (), (math.prod(shape),)):
            raise ModelError(f"{name} has the shape {datum.value.shape}, but {shape} is needed.")
        check_axes(datum.labels, variable, self.model.labels.get(variable, ()))
        return np.array(spread(datum.value.entries(datum.value.shape), math.prod(shape)))


def canonicalize(model: Model) -> Form:
    with within_resources(model.syntax.objective.span):
        pieces = collect(model)
        state = _sort(model, pieces, RULES)
        if _needs_convex_models(state):
            pieces = collect(model)  # The rules have written on the first ones.
            state = _sort(model, pieces, SEPARABLE_RULES)
        if state.penalties or state.limits:
            couple(state)
        program = _program(pieces, state)
    parts = state.losses, state.prox, state.coupled
    return Form(model, program, *parts, state.recovery, pieces.auxiliaries, pieces.warnings, pieces.repeats)


def _sort(model: Model, pieces: Pieces, rules: Sequence[Callable[[Assembly], None]]) -> Assembly:
    """Move into the prox part what the rules can take."""
    size, recovery = pieces.width, DualRecovery([constraint.shape for constraint in model.constraints])
    state = Assembly(size, pieces.losses, pieces.penalties, pieces.limits, recovery)
    for rule in rules:
        done = len(state.prox)
        rule(state)
        if len(state.prox) > done:
            state.drop_absorbed()
    return state


def _needs_convex_models(state: Assembly) -> bool:
    """Whether there are nonconvex terms and coupled ones. Then all the former are coupled, beside a separable prox."""
    penalties = [piece.penalty for piece in (*state.prox, *state.penalties) if isinstance(piece, PenaltyPiece)]
    is_known = not any(penalty.opaque for penalty in penalties)
    return bool(state.penalties or state.limits) and is_known and not all(penalty.convex for penalty in penalties)


def _program(pieces: Pieces, state: Assembly) -> Program:
    size, penalty = state.size, state.penalty()
    if state.terms and not penalty.convex:
        raise ModelError(
            "No method fits this term together with a user's Penalty. Beside one, a model may only have smooth "
            "terms, and penalties or constraints with an exact prox.",
            state.coupled[0].span,
        )
    merged = [piece for piece in state.prox if isinstance(piece, PenaltyPiece | LimitPiece)]
    return Program(
        SmoothSum(size, [SmoothTerm(piece.loss, widen(piece.operator, size)) for piece in state.losses]),
        penalty,
        state.terms,
        pieces.constant + state.constant,
        domains=[_above(argument, floor, size) for argument, floor in pieces.domains],
        assumed=[_above(argument, floor, size) for argument, floor in pieces.assumed],
        parts=[as_term(piece, size) for piece in merged],
        ridge=state.ridge,
    )


def _above(argument: Affine, floor: float, width: int) -> Coupled:
    return Coupled(box(argument.size, floor), widen(argument.operator, width), argument.offset)
