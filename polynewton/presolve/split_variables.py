"""Joins the parts ``p, n >= 0`` of a variable ``p - n``. Their costs become its two slopes."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, normals
from polynewton.operators import Operator
from polynewton.penalties.separable import Kink
from polynewton.presolve.base import NEGLIGIBLE, PointAndDuals, Reduction, counted
from polynewton.presolve.substitution import Substitution, can_substitute
from polynewton.presolve.variables import linear_cost, nonlinear_operators, variables_of
from polynewton.program.program import Program


class SplitVariables(Reduction):
    name = "split variables"

    def __init__(self, program: Program, positive: Array, negative: Array) -> None:
        variables, cost = variables_of(program), linear_cost(program)
        lower = variables.lower.copy()
        lower[positive] = -variables.upper[negative]
        variables = variables.with_bounds(lower, variables.upper)
        has_kink = cost[positive] > -cost[negative]
        kinked = positive[has_kink]
        variables = variables.with_kink(kinked, Kink(-cost[negative[has_kink]], cost[kinked]))
        cost[kinked] = 0.0
        self._substitution, self._positive = Substitution(program.size, negative), positive
        self.original, self.reduced = program, self._substitution.apply(program, variables, cost)
        self.sentence = f"Joined {counted(len(positive), 'pair')} of variables that only appear as a difference."

    @staticmethod
    def applies(program: Program) -> bool:
        return can_substitute(program) and program.penalty.constrained

    @classmethod
    def apply(cls, program: Program) -> Reduction | None:
        variables = variables_of(program)
        candidates = np.flatnonzero(variables.only_bounded & (variables.lower == 0))
        if len(candidates) < 2:
            return None
        readers = [term.operator for term in program.coupled] + nonlinear_operators(program)
        first, second = _opposite_columns(readers, candidates)
        positive, negative, cost = np.minimum(first, second), np.maximum(first, second), linear_cost(program)
        is_convex = cost[positive] + cost[negative] >= 0
        positive, negative = positive[is_convex], negative[is_convex]
        if not len(positive):
            return None
        direction = np.zeros(program.size)
        direction[positive] = direction[negative] = 1.0 + np.abs(normals(len(positive)))
        if any((np.abs(own.apply(direction)) > NEGLIGIBLE * own.magnitude(direction)).any() for own in readers):
            return None
        return cls(program, positive, negative)

    def recover_point(self, x: Array) -> Array:
        full, negative = self._substitution.expand(x), self._substitution.removed
        joined = full[self._positive]
        full[self._positive], full[negative] = np.maximum(joined, 0.0), np.maximum(-joined, 0.0) + 0.0
        return full

    def recover(self, pair: PointAndDuals) -> PointAndDuals:
        return pair.at(self.recover_point(pair.x), pair.y)

    def forward(self, pair: PointAndDuals) -> PointAndDuals:
        x = pair.x.copy()
        x[self._positive] -= x[self._substitution.removed]
        return pair.at(x[self._substitution.kept], pair.y)


def _opposite_columns(readers: list[Operator], candidates: Array) -> tuple[Array, Array]:
    """Disjoint pairs of columns whose products with a random vector are opposite."""
    hashes = np.sum([own.adjoint(normals(own.shape[0], seed)) for seed, own in enumerate(readers)], axis=0)
    order = candidates[np.argsort(np.abs(hashes[candidates]))]
    here, following = hashes[order[:-1]], hashes[order[1:]]
    opposite = np.abs(here + following) < NEGLIGIBLE * np.abs(here)
    opposite[1:] &= ~opposite[:-1].copy()
    return order[:-1][opposite], order[1:][opposite]
