"""Decides whether a point is the answer, and calls on the polish to make it one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polynewton.arrays import ROUNDING, is_constant
from polynewton.driver.journal import Journal
from polynewton.program.certificate import LOOSE_TOLERANCE, allowed_gap
from polynewton.program.iterate import Iterate
from polynewton.steps.polish import Polish, promised_decrease

_LEAST_MARGIN = 1e-9
"""However small the tolerance, the objective is not asked to be accurate to a smaller share of its terms than this."""
_NOISE_MULTIPLE = 2.0
"""A promised decrease counts only if it is this many times the rounding of the objective."""
_COSTLY_PRODUCT, _SMALL_GAIN = 1e6, 1e-3
"""At a loose tolerance, a last step is skipped if a Hessian product costs this much and it promises this share."""
_MOST_FAILED_POLISHES = 3
"""Once a duality gap certifies a point, its structure is given this many chances to become exact."""
_MOST_FAILED_IF_CURVED = 2
"""A non-polyhedral face gets this many in all: each takes several Newton steps, and later ones seldom succeed."""
_FAST_FALL = 0.4
"""An error that one iteration cuts to this share is likely to fall further."""
_ROUNDING_RESIDUAL = 1e-11
"""With coupled terms, what a Newton step leaves below this residual is the rounding of its solve."""
_RETRY_SHARE = 0.5
"""After a point is refused, another is looked at only if its residual is at most this share of that one's."""


class Acceptance:
    """Judges the iterates of one solve, and remembers its refusals and failed polishes."""

    def __init__(self, tol: float, polishes: bool, journal: Journal) -> None:
        self.tol, self.polishes, self.journal = tol, polishes, journal
        self.by_gap: Iterate | None = None
        """The latest point that only its duality gap certifies. It is the answer if no better one is found."""
        self.doubt: str | None = None
        """Why a point with a small residual was refused."""
        self._refused_above, self._last_error = np.inf, 0.0
        self._polisher, self._failed_polishes = Polish(tol), 0

    def consider(self, iterate: Iterate) -> Iterate | None:
        """The certified point that this iterate is or leads to, if the solve should end with it."""
        if iterate.passes(self.tol):
            return self._confirm(iterate)
        if iterate.wants_polish and self.polishes:
            if (polished := self._polish(iterate, Polish.until_certified)).passes(self.tol):
                return self._confirm(polished)
        is_close = self._is_close(iterate.provisional_error) or iterate.wants_polish
        if not (is_close and iterate.program.convex and (iterate.program.coupled or iterate.wants_polish)):
            return None
        candidate = iterate.judged_by_gap
        self.by_gap = candidate if candidate.passes(self.tol) else self.by_gap
        is_polyhedral = iterate.program.polyhedral
        self._failed_polishes += iterate.wants_polish and (self.by_gap is not None or not is_polyhedral)
        chances = _MOST_FAILED_POLISHES if is_polyhedral else _MOST_FAILED_IF_CURVED
        prefers_speed = self.tol >= LOOSE_TOLERANCE or not self.polishes
        return self.by_gap if prefers_speed or self._failed_polishes >= chances else None

    def _is_close(self, error: float | None) -> bool:
        """Whether a method's own error makes the gap worth measuring. While that falls fast, the next point will do."""
        if error is None:
            return False
        previous, self._last_error = self._last_error, error
        return error <= (allowed_gap(self.tol) if error < _FAST_FALL * previous else self.tol)

    def last_try(self, best: Iterate) -> Iterate | None:
        """The certified point, if any, that the best one leads to after every stage has given up."""
        program = best.program
        final = best if best.provisional_error is None else replace(best, provisional_error=None)
        if self.polishes and program.convex and not program.coupled and not final.passes(self.tol):
            final = self._polish(final, Polish.until_certified)
        return self._confirm(final) if final is not best and final.passes(self.tol) else None

    def _polish(self, iterate: Iterate, action: Callable[[Polish, Iterate], Iterate]) -> Iterate:
        polish, before = self._polisher, self._polisher.steps
        with self.journal.stage("polish") as record:
            result = action(polish, iterate)
            record.iterations += polish.steps - before
            record.reason = "certified" if result.passes(self.tol) else "the face was not found"
        return result

    def _confirm(self, iterate: Iterate) -> Iterate | None:
        """A point that passes the certificate, after a last Newton step has made its structure exact.

        On an ill-conditioned model a small residual can hide a large error. Unless the duality gap rules that
        out, a Newton step must have nothing left to promise; if it has, the point is refused.
        """
        program, margin = iterate.program, max(self.tol, _LEAST_MARGIN) * iterate.certificate.scale
        if iterate.certificate.residual > self._refused_above:
            return None
        if not program.convex or iterate.by_gap or iterate.is_polished:
            return iterate
        if self.polishes and not program.coupled and Polish.has_near_kinks(iterate):
            iterate = self._polish(iterate, Polish.onto_near_kinks)
        if _needs_no_polish(iterate, margin) or (self.tol >= LOOSE_TOLERANCE and _has_little_to_gain(iterate, margin)):
            return iterate
        refined = self._polish(iterate, Polish.refine) if self.polishes else iterate
        if refined.passes(self.tol) and refined.objective <= iterate.objective + margin:
            iterate = refined
        if program.coupled or _has_small_gap(iterate, margin):
            return iterate
        decrease = max(iterate.objective - refined.objective, promised_decrease(iterate))
        if decrease <= margin or decrease <= _NOISE_MULTIPLE * iterate.point.value_noise():
            return iterate
        self._refused_above = _RETRY_SHARE * max(iterate.certificate.residual, ROUNDING)
        self.doubt = "the residual is small, but the model is so ill-conditioned that it proves little"
        return None


def _needs_no_polish(iterate: Iterate, margin: float) -> bool:
    """Whether another Newton step has nothing to add."""
    program = iterate.program
    if not (iterate.has_exact_face and iterate.certificate.exact):
        return False
    if program.coupled and program.polyhedral and program.smooth.quadratic:  # One Newton step solves such a face.
        return True
    if program.coupled and iterate.certificate.residual <= _ROUNDING_RESIDUAL:
        return True
    if program.coupled and any(term.penalty.spectral for term in program.terms):  # A dense step, for the last digits.
        return True
    return _has_small_gap(iterate, margin) or _is_exact_fit(iterate)


def _is_exact_fit(iterate: Iterate) -> bool:
    """Whether the objective is a sum of squares under bounds, and within rounding of its lower bound, zero."""
    program, penalty = iterate.program, iterate.program.penalty
    if program.coupled or not (program.smooth.quadratic and penalty.entrywise) or np.any(penalty.steepness()):
        return False
    losses = [term.loss.as_elementwise() for term in program.smooth.terms]
    if not all(loss and is_constant(loss.tilt, 0.0) for loss in losses):
        return False
    value = iterate.point.value + penalty.value(iterate.x)
    return value <= ROUNDING * program.smooth.at(np.zeros(program.size)).value and value <= iterate.point.value_noise()


def _has_little_to_gain(iterate: Iterate, margin: float) -> bool:
    """Whether a Newton step is costly, and promises far less than the tolerance allows."""
    if iterate.program.coupled or not iterate.has_exact_face or iterate.point.hessian.cost < _COSTLY_PRODUCT:
        return False
    return promised_decrease(iterate, _SMALL_GAIN * margin) <= _SMALL_GAIN * margin


def _has_small_gap(iterate: Iterate, margin: float) -> bool:
    return iterate.certificate.gap is not None and iterate.certificate.gap <= margin
