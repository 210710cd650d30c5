"""Minimises a ratio by convex programs: Dinkelbach, "On nonlinear fractional programming".

With ``level`` the ratio so far, each step minimises ``numerator - level*denominator``. A fading proximal term on
the denominator keeps that bounded where the feasible set is not.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from polynewton.operators import Select
from polynewton.program.iterate import Iterate, Outcome, Subsolver
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Square
from polynewton.smooth.losses import Elementwise, Linear
from polynewton.smooth.ratio import Ratio

_MOST_STEPS, _MOST_FIRST_STEPS = 40, 8
"""The rate is superlinear, so more steps than these, in all or before the ratio has its sign, will not help."""
_FADING = 0.03
"""The factor by which each step lowers the proximal term."""
_LEAST_DAMPING = 1e-3
"""The term stays at this share of the ratio's own curvature, at which a step still gains three digits."""
_MARGIN, _TIGHTEST = 0.1, 1e-9
"""The convex programs are solved below the tolerance, to leave room for the error of the level."""


def applies(start: Iterate) -> bool:
    return any(isinstance(term.loss, Ratio) for term in start.program.smooth.terms)


def dinkelbach(start: Iterate, tol: float, solve: Subsolver) -> Generator[Iterate, None, str]:
    program, (term,) = start.program, start.program.smooth.terms
    loss, accuracy = term.loss, min(tol, max(_MARGIN * tol, _TIGHTEST))
    assert isinstance(loss, Ratio)

    def step(origin: Iterate, level: float, centre: float, proximal_weight: float) -> Outcome:
        linear = SmoothTerm(Linear(np.array([1.0, -level])), term.operator)
        square = Elementwise(1, Square(), 0.5 * proximal_weight, 1.0, loss.offset[1] - centre)
        smooth = SmoothSum(program.size, [linear, SmoothTerm(square, Select(slice(1, 2), 2).after(term.operator))])
        convex = replace(program, smooth=smooth, domains=program.domains[:-1])
        return solve(Iterate.at(convex, origin.x, origin.duals), accuracy)

    numerator, denominator = term.argument(start.x) + loss.offset
    # The start may be infeasible, so its ratio is no bound. A convex denominator is drawn down, and any other up.
    centre = 0.0 if loss.sign < 0 else denominator
    proximal_weight, damping, current = (abs(numerator) or denominator) / denominator**2, 1.0, start
    level = proximal_weight * denominator if loss.sign > 0 else 0.0
    for steps in range(_MOST_STEPS):
        outcome = step(current, level, centre, proximal_weight)
        if outcome.verdict and outcome.verdict.status == "infeasible":
            yield replace(start, provisional_error=1.0, verdict=outcome.verdict)
        current = outcome.best
        numerator, denominator = term.argument(current.x) + loss.offset
        if not outcome.certified:
            return "a convex program was not solved"
        if denominator > 0 and numerator * loss.sign >= 0:
            duals = [dual / denominator for dual in current.certificate.duals]
            yield Iterate(program, program.smooth.at(current.x), duals, has_exact_face=True, by_gap=current.by_gap)
            level, centre, damping = numerator / denominator, denominator, max(_FADING * damping, _LEAST_DAMPING)
            proximal_weight = damping * abs(level) / denominator or proximal_weight
        elif steps < _MOST_FIRST_STEPS:
            level, proximal_weight = level / _FADING, proximal_weight * _FADING
        else:
            return "no point was found at which the ratio has the sign that makes it quasiconvex"
    return "it could make no more progress"
