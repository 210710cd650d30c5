"""A convex program with its smooth terms written as exponential and power cones, by adding variables.

The two have the same optimal value, and the same solutions in the first variables. The conic form needs no gradient,
so it also covers solutions on the boundary of a term's domain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polynewton.arrays import Array, is_constant, spread
from polynewton.cones.nonsymmetric import EXPONENTIAL, centres
from polynewton.operators import identity, widen
from polynewton.operators.flattening import flattened
from polynewton.operators.stored import wrap
from polynewton.penalties.blocks import Blocks
from polynewton.penalties.nonsymmetric_cones import NonsymmetricCones
from polynewton.penalties.separable import Separable, box
from polynewton.program.iterate import Iterate
from polynewton.program.program import Coupled, Program
from polynewton.smooth.conic import AffineRows, ConicBuilder, NoConicForm
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.losses import Linear

_HARMLESS = 1e-9
"""An argument that falls short by less than this share of itself changes a logarithm too little to need repair."""
_INWARD = 1e-15
"""A repaired triple is moved this share of its size into its cone, so that rounding does not take it out again."""


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The conic program's first variables and coupled terms are the original's, and its last term has the cones."""

    original: Program
    program: Program

    def recover(self, conic: Iterate) -> Iterate:
        """The iterate of the original program that one of the conic program stands for."""
        own = self.original
        return Iterate(own, own.smooth.at(conic.x[: own.size]), conic.duals[: len(own.coupled)])

    def into_domain(self, conic: Iterate) -> Iterate:
        """The iterate with each variable raised that is a cone's argument by itself, and leaves that cone violated.

        A cone is met only up to a tolerance, but just outside it a logarithm is infinite.
        """
        cones = self.program.coupled[-1]
        assert isinstance(cones.penalty, NonsymmetricCones)
        u, matrix = cones.argument(conic.x), cones.operator.sparse()
        near = cones.penalty.project(u)
        inward = _INWARD * cones.penalty.pool(np.abs(near)) * centres(cones.penalty.exponents).ravel()
        shortfall = np.where(near - u > _HARMLESS * np.abs(near), near - u + inward, 0.0)
        rows = np.flatnonzero((shortfall > 0) & (np.diff(matrix.indptr) == 1) & (np.arange(len(u)) % 3 < 2))
        columns, moves = matrix.indices[matrix.indptr[rows]], shortfall[rows] / matrix.data[matrix.indptr[rows]]
        order, x = np.argsort(np.abs(moves)), conic.x.copy()
        x[columns[order]] += moves[order]  # Of several moves of one variable, the last and longest counts.
        return replace(conic, point=self.program.smooth.at(self.program.penalty.project(x)))


def conic_form(program: Program) -> ConicForm | None:
    """The conic form, if the program is convex and all its smooth terms have one, and some of them need cones."""
    return program.remembered(_derive)


def needs_cones(term: SmoothTerm) -> bool:
    """Whether the term is more than piecewise quadratic, which the interior point method takes as it is."""
    elementwise = term.loss.as_elementwise()
    return not (term.loss.quadratic or (elementwise and elementwise.kernel.quadratic))


def _derive(program: Program) -> ConicForm | None:
    if not program.convex or program.assumed:
        return None
    builder = ConicBuilder(program.size)
    x = AffineRows.of(identity(program.size))
    try:
        costs = [
            term.loss.conic_bound(builder, AffineRows.of(term.operator, term.shift))
            for term in program.smooth.terms
            if needs_cones(term)
        ]
        arguments = [_affine_argument(term, builder, x) for term in program.coupled]
    except NoConicForm:
        return None
    if not (builder.exponential_cones or builder.power_cones):
        return None
    width = builder.width
    smooth = [_widened_loss(term, width) for term in program.smooth.terms if not needs_cones(term)]
    smooth += [SmoothTerm(Linear(cost.widened(width).toarray()[0]), identity(width)) for cost in costs]
    added = np.arange(program.size, width)
    penalty = Blocks(width, [*program.penalty.split(), (added, Separable(len(added)))])
    conic = Program(
        SmoothSum(width, smooth),
        Separable(width) if program.penalty.is_zero else penalty,
        [*(_widened_term(term, rows, width) for term, rows in zip(program.coupled, arguments)), *_constraints(builder)],
        program.constant + sum(float(cost.offset[0]) for cost in costs),
        parts=[_widened_term(term, None, width) for term in program.parts],
        ridge=0.0 if is_constant(program.ridge, 0.0) else _padded(spread(program.ridge, program.size), width),
    )
    return ConicForm(program, conic)


def _padded(values: Array, width: int) -> Array:
    return np.pad(values, (0, width - len(values)))


def _widened_loss(term: SmoothTerm, width: int) -> SmoothTerm:
    return replace(term, operator=widen(term.operator, width))


def _affine_argument(term: Coupled, builder: ConicBuilder, x: AffineRows) -> AffineRows | None:
    """The term's argument, with an affine bound in place of its curve; None if it is affine and stored already."""
    if term.curve is None and term.explicit:
        return None
    rows = AffineRows.of(term.operator, term.offset)
    return rows + term.curve.conic_bound(builder, x, 1) if term.curve else rows


def _widened_term(term: Coupled, argument: AffineRows | None, width: int) -> Coupled:
    if argument is None:
        return replace(term, operator=flattened(widen(term.operator, width)))
    return Coupled(term.penalty, wrap(argument.widened(width)), argument.offset)


def _constraints(builder: ConicBuilder) -> list[Coupled]:
    terms, width = [], builder.width
    if builder.nonnegatives:
        rows = AffineRows.stacked(builder.nonnegatives, width)
        terms.append(Coupled(box(len(rows), 0.0, np.inf), wrap(rows.matrix), rows.offset))
    families = [*((cone, EXPONENTIAL) for cone in builder.exponential_cones), *builder.power_cones]
    exponents = np.concatenate([np.full(len(cone[0]), exponent) for cone, exponent in families])
    by_argument = AffineRows.stacked([cone[place] for place in range(3) for cone, _ in families], width)
    rows = by_argument[np.arange(len(by_argument)).reshape(3, -1).T.ravel()]
    rows.matrix.eliminate_zeros()
    return [*terms, Coupled(NonsymmetricCones(exponents), wrap(rows.matrix), rows.offset)]
