"""The stage that solves the presolved program in place of the user's own."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

from polynewton.presolve.base import row_count
from polynewton.presolve.pipeline import presolve
from polynewton.program.iterate import Iterate, Subsolver

_SMALL = 500
"""With no more variables and rows than this, a warm start is done before presolve would be."""


def applies(start: Iterate) -> bool:
    program = start.program
    if program.size + row_count(program) <= _SMALL and any(y.any() for y in start.duals):
        return False
    return presolve(program) is not None


def solve_reduced(start: Iterate, tol: float, solve: Subsolver) -> Generator[Iterate, None, str]:
    """Yields one point, on the original program, so that the certificate judges the model as it was written."""
    presolved = presolve(start.program)
    assert presolved is not None
    outcome = solve(presolved.forward(start), tol, presolved.recover_lazily)
    best, recovered = outcome.best, presolved.recover(outcome.best)
    if outcome.verdict and (verdict := presolved.recover_verdict(outcome.verdict)):
        yield replace(recovered, provisional_error=best.error, verdict=verdict)
    if not outcome.certified:
        return "the reduced program was not solved"
    # If the polish left the reduced point inexact, it would fail on the larger coupled program too.
    is_polished = bool(start.program.coupled) and not best.certificate.exact
    final = replace(recovered, by_gap=best.by_gap, has_exact_face=not best.by_gap, is_polished=is_polished)
    yield final if final.passes(tol) else replace(recovered, provisional_error=best.error, wants_polish=True)
    return "the recovered point needs more work"
