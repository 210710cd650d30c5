"""The stage that solves a program's conic form, in which smooth convex terms are exponential and power cones."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from polynewton.auto.coupled import has_duals
from polynewton.methods.interior_point.method import obstacle
from polynewton.operators import Select
from polynewton.program.conic_form import ConicForm, conic_form, needs_cones
from polynewton.program.iterate import Iterate, Subsolver
from polynewton.program.program import Program
from polynewton.smooth.function import SmoothTerm


def comes_first(start: Iterate) -> bool:
    """Whether the interior point method is needed, and local models of a term would hold only for short steps.

    That is so for a constraint that is curved beyond a quadratic, and for a loss with a cusp. The loss must be one of
    single entries, since cones on the rows of a matrix cost more than its Gram matrix.
    """
    program = start.program
    is_curved = any(term.curve and not term.curve.is_quadratic for term in program.coupled)
    has_cusp = bool(program.coupled) and any(map(_has_cusp_in_single_entries, program.smooth.terms))
    return (is_curved or has_cusp) and obstacle(program) is None and _has_form(program)


def _has_cusp_in_single_entries(term: SmoothTerm) -> bool:
    loss = term.loss.as_elementwise()
    return loss is not None and loss.kernel.has_cusp and isinstance(term.operator, Select)


def comes_first_and_is_warm(start: Iterate) -> bool:
    return has_duals(start) and comes_first(start)


def follows_interior_point(start: Iterate) -> bool:
    return obstacle(start.program) is None and not comes_first(start) and _has_form(start.program)


def follows_multipliers(start: Iterate) -> bool:
    """Whether only matrix-free terms stood in the way, which are small enough to be written out as a last resort."""
    return obstacle(start.program) is not None and _has_form(start.program)


def _has_form(program: Program) -> bool:
    is_curved = any(term.curve for term in program.coupled) or any(map(needs_cones, program.smooth.terms))
    form = conic_form(program) if is_curved else None
    return form is not None and obstacle(form.program) is None


def solve_conic_form(start: Iterate, tol: float, solve: Subsolver) -> Generator[Iterate, None, str]:
    form = conic_form(start.program)
    assert form is not None

    def recover(conic: Iterate) -> Iterate:
        """Later stages begin at the best point and need a gradient there, so the start stands for any without one."""
        own = form.recover(conic)
        return own if _has_gradient(own) else start

    outcome = solve(Iterate.at(form.program), tol, recover)
    if verdict := outcome.verdict:
        multipliers = verdict.multipliers and verdict.multipliers[: len(start.program.coupled)]
        yield replace(recover(outcome.best), provisional_error=1.0, verdict=replace(verdict, multipliers=multipliers))
    yield from _hand_over(form, outcome.best, outcome.certified, tol)
    return "its solution did not hold for the model itself" if outcome.certified else "the conic form was not solved"


def _hand_over(form: ConicForm, conic: Iterate, is_certified: bool, tol: float) -> Iterator[Iterate]:
    """Offer the point to the original's own certificate, then to its polish, and last with the conic certificate."""
    error, conic = conic.error, replace(conic, provisional_error=None, wants_polish=False)
    witnesses = [conic, form.into_domain(conic)]
    own = next((point for point in map(form.recover, witnesses) if _has_gradient(point)), None)
    if own is not None:
        if (final := replace(own, has_exact_face=conic.has_exact_face)).passes(tol):
            yield final
        yield replace(own, provisional_error=error, wants_polish=True)
        if (final := replace(own, by_gap=True)).passes(tol):
            yield final
    for witness in (*witnesses, replace(witnesses[-1], by_gap=True)) if is_certified else ():
        if (final := replace(form.recover(witness), by_gap=True, reformulated=witness)).passes(tol):
            yield final


def _has_gradient(iterate: Iterate) -> bool:
    return bool(np.isfinite(iterate.point.value)) and iterate.program.is_inside(iterate.x)
