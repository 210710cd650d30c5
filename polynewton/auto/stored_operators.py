"""The stage that writes out small matrix-free operators, so that their entries can be factored."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

from polynewton.operators import Operator
from polynewton.operators.flattening import written_out
from polynewton.operators.stored import read_structure
from polynewton.program.iterate import Iterate, Subsolver
from polynewton.program.program import Program
from polynewton.smooth.function import SmoothSum

_MOST_PRODUCTS, _MOST_ENTRIES = 300, 2_000_000
"""Writing an operator out takes a product for each row or column. This many is less than any iterative solve takes."""


def applies(start: Iterate) -> bool:
    """Whether some coupled terms are matrix-free, and all of those are small."""
    hidden = [term for term in start.program.coupled if not term.explicit]
    return bool(hidden) and all(term.curve is None and _is_small(term.operator) for term in hidden)


def solve_stored(start: Iterate, tol: float, solve: Subsolver) -> Generator[Iterate, None, str]:
    program, stored = start.program, start.program.remembered(_with_entries)

    def recover(iterate: Iterate) -> Iterate:
        return replace(iterate, program=program, point=program.smooth.at(iterate.x), reformulated=None)

    outcome = solve(Iterate.at(stored, start.x, start.duals), tol, recover)
    best = recover(outcome.best)
    if outcome.verdict:
        yield replace(best, provisional_error=outcome.best.error, verdict=outcome.verdict)
    if outcome.certified:
        yield best if best.passes(tol) else replace(best, provisional_error=outcome.best.error, wants_polish=True)
    return "the solution with stored matrices was not certified"


def _is_small(operator: Operator) -> bool:
    return (
        not operator.has_gram and min(operator.shape) <= _MOST_PRODUCTS and math.prod(operator.shape) <= _MOST_ENTRIES
    )


def _stored(operator: Operator) -> Operator:
    return read_structure(written_out(operator)) if _is_small(operator) else operator


def _with_entries(program: Program) -> Program:
    smooth = SmoothSum(program.size, [replace(t, operator=_stored(t.operator)) for t in program.smooth.terms])
    coupled, domains = (
        [replace(t, operator=_stored(t.operator)) for t in own] for own in (program.coupled, program.domains)
    )
    return replace(program, smooth=smooth, coupled=coupled, domains=domains)
