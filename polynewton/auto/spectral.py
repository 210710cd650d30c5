"""The stages for spectral terms: first-order steps, for as long as they converge quickly.

A prox costs one decomposition and gives the rank exactly. A Newton step costs many, or a dense system in the matrix's
entries. So those come after, for the models on which these steps are slow.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from polynewton.arrays import TINY
from polynewton.program.certificate import LOOSE_TOLERANCE
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.spectral.accelerated import LazyIterate, accelerated_steps
from polynewton.steps.spectral.splitting import splitting_steps
from polynewton.steps.stall import Stall

_REPORT_PERIOD = 10
"""The objective of a coupled spectral term costs a decomposition, so only some steps are reported."""
_SMALL = 400
"""With no more entries than this in a matrix, a Newton step costs about as much as the short window of steps."""
_SHORT_WINDOW, _LONG_WINDOW = 20, 100
"""The steps between two tests for a stall, on small matrices and on others."""
_PATIENCE, _SHORT_GAIN, _LONG_GAIN = 2, 0.2, 0.7
"""The steps end after this many windows in a row that have not cut the error to that share."""
_LEAST_GAIN, _MOST_GAIN = 2.0, 1e3
"""After a point has failed the certificate, the error must fall by a factor in this range before the next is tried."""
_ROUNDING, _WORTH_POLISHING = 1e-15, 1e-5
"""The steps end at the first error. If none was certified, a point below the second goes to the polish."""
_EXACTNESS_GAIN = 30.0
"""A certified point that lacks exact structure is tried again once the error has fallen by this factor."""


def _has_spectral_terms(program: Program) -> bool:
    return program.convex and any(term.penalty.spectral for term in program.terms)


def _is_small(program: Program) -> bool:
    return all(term.penalty.size <= _SMALL for term in program.terms if term.penalty.spectral)


def has_exact_prox(start: Iterate) -> bool:
    return not start.program.coupled and _has_spectral_terms(start.program)


def can_be_split(start: Iterate) -> bool:
    program = start.program
    return bool(program.coupled) and program.has_constant_derivatives and _has_spectral_terms(program)


def accelerate(start: Iterate, tol: float) -> Iterator[Iterate]:
    return _until_certified(accelerated_steps(start), start.program, tol)


def split(start: Iterate, tol: float) -> Iterator[Iterate]:
    return _until_certified(splitting_steps(start), start.program, tol)


def _until_certified(steps: Iterator[LazyIterate], program: Program, tol: float) -> Generator[Iterate, None, str]:
    """A certificate costs several steps, so each one that fails tells how far the error must fall before the next."""
    window, gain = (_SHORT_WINDOW, _SHORT_GAIN) if _is_small(program) else (_LONG_WINDOW, _LONG_GAIN)
    stall, threshold, least = Stall(_PATIENCE, gain), tol, np.inf
    certified: Iterate | None = None
    closest = None
    for count, (error, make) in enumerate(steps, 1):
        least, closest = (error, make) if error < least else (least, closest)
        if error <= threshold:
            iterate = make().judged_by_gap if tol >= LOOSE_TOLERANCE and program.coupled else make()
            shortfall = _shortfall(iterate, tol)
            certified = iterate if iterate.passes(tol) else certified
            threshold = error / min(max(_LEAST_GAIN, shortfall), _MOST_GAIN)
            if shortfall <= 1 or not iterate.passes(tol):
                yield iterate
        elif count % _REPORT_PERIOD == 0 or not program.coupled:
            yield replace(make(), provisional_error=max(min(error, 1.0), _LEAST_GAIN * tol))
        if error <= _ROUNDING or (count % window == 0 and stall.record_error(least)):
            break
    if certified:
        yield certified
    elif closest and least < _WORTH_POLISHING:
        yield replace(closest(), provisional_error=least, wants_polish=True, has_exact_face=False)
    return "its steps were converging too slowly"


def _shortfall(iterate: Iterate, tol: float) -> float:
    """About the factor by which the error must still fall, for the point to need no Newton step from the driver."""
    certificate, program = iterate.certificate, iterate.program
    shortfall = certificate.residual / tol
    if shortfall > 1:
        return shortfall
    if not program.coupled:
        return (certificate.gap or 0.0) / (tol * certificate.scale + TINY)
    return shortfall if certificate.exact or iterate.by_gap or _is_small(program) else _EXACTNESS_GAIN
