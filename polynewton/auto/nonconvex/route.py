"""The route of `auto` for models that are not shown convex and have no coupled terms.

A stage yields its iterates as provisional and returns its result, so the driver stops only at the route's last point.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from polynewton.auto.nonconvex.escape import escape
from polynewton.auto.nonconvex.relaxation import has_convex_model, lasso_start, rough_minimum
from polynewton.auto.nonconvex.support_search import SupportSearch, curvatures
from polynewton.methods.base import Algorithm
from polynewton.methods.gssn import local_descent
from polynewton.methods.ista import newton_fista
from polynewton.methods.pgipn import pgipn
from polynewton.methods.zerofpr import zerofpr
from polynewton.program.iterate import Iterate
from polynewton.runtime import Breakdown
from polynewton.steps.gssn_descent import GssnParameters, descend
from polynewton.steps.linesearch import first_step
from polynewton.steps.stall import DIVERGED, Stall

Search = Generator[Iterate, None, Iterate]
Attempts = tuple[tuple[Algorithm, int], ...]
"""Methods to try in turn, each with its limit of iterations."""

_LASSO_SHARES = (1.0, 0.3, 0.1)
"""The weights of the l1 starts, from sparse to dense, since each can lead to another local minimum."""
_SINGLE_LASSO_SHARE = 0.3
"""The weight of a lone l1 start. It is on the dense side, since a descent drops entries more easily than it adds."""
_VARIATION_SHARES = (0.1, 0.01)
"""The weights of the total variation starts; both leave more jumps than needed, which are then merged."""
_ENOUGH_STEPS, _DENSE_START = 300, 200
"""After this many Newton steps, or at a support this large, a denser start costs more than it is likely to gain."""
_SAME_MINIMUM = 1e-9
"""Two searches whose objectives are this close, relative to their scale, have met the same minimum."""
_LONGEST_RELAXED_CHAIN = 5000
"""On a longer chain the total variation starts would take most of the solve."""
_COARSENING_FACTORS = 4.0 ** np.arange(1, 7)
"""Multiples of the safe step, spread widely because the one that merges two plateaus is unknown."""
_SAME_POINT = 1e-12
"""A prox that moves each entry by less than this share has merged nothing."""
_MOST_ESCAPES = 20
"""A limit on the saddles that are left in turn, since an unbounded model has no last one."""
_PATIENCE = 100
"""The idle iterations before the next method takes over; first-order methods make progress in bursts."""


def _gssn(start: Iterate, tol: float, settings: GssnParameters = GssnParameters()) -> Iterator[Iterate]:  # noqa: B008
    return descend(start, settings)


_EXACT_GSSN = functools.partial(_gssn, settings=GssnParameters(direction="exact", damping=False))
# Newton steps come first. Each limit is where a method has had its chance, and the next is sturdier but slower.
_GENERAL: Attempts = ((_gssn, 1000), (zerofpr, 3000), (_EXACT_GSSN, 500), (newton_fista, 20_000))
_GUESSED_FACE: Attempts = ((_gssn, 50), (zerofpr, 1000), *_GENERAL)
_NEAR_MINIMUM: Attempts = ((_gssn, 100),)
_PGIPN_ALONE: Attempts = ((pgipn, 20_000),)
_PLATEAUS: Attempts = (*_PGIPN_ALONE, *_GENERAL)


def is_denoising(start: Iterate) -> bool:
    return _kind(start) == "denoising"


def counts_jumps(start: Iterate) -> bool:
    return _kind(start) == "jumps"


def is_sparse(start: Iterate) -> bool:
    return _kind(start) == "sparse"


def is_general(start: Iterate) -> bool:
    return _kind(start) == "general"


def _kind(start: Iterate) -> str | None:
    program, smooth, penalty = start.program, start.program.smooth, start.program.penalty
    if program.convex or program.coupled:
        return None
    if smooth.convex and smooth.quadratic and all(term.is_diagonal for term in start.point.hessian.terms):
        return "denoising"
    if penalty.counts_jumps:
        return "jumps"
    return "sparse" if penalty.entrywise and not penalty.convex else "general"


def _is_default(start: Iterate) -> bool:
    """Whether the start is the one that a solve gets when the user has none."""
    return np.array_equal(start.x, start.program.penalty.project(np.zeros(start.program.size)))


def denoise(start: Iterate, tol: float) -> Iterator[Iterate]:
    yield (yield from _local_minimum(start, tol, _PLATEAUS))


def descend_and_escape(start: Iterate, tol: float) -> Iterator[Iterate]:
    program, penalty, point = start.program, start.program.penalty, start.point
    if _is_default(start) and penalty.has_nonconvex_entries:
        point = lasso_start(point, penalty, curvatures(point), _SINGLE_LASSO_SHARE)
    elif _is_default(start) and penalty.convex and has_convex_model(point):
        point = rough_minimum(point, penalty)
    best = yield from _local_minimum(Iterate(program, point), tol, _GUESSED_FACE if penalty.opaque else _GENERAL)
    if program.smooth.quadratic and penalty.constrained and penalty.entrywise and _passes(best, tol):
        found = yield from _search(SupportSearch(program, curvatures(best.point)), best)  # Entries may change bounds.
        best = yield from _local_minimum(found, tol, _GENERAL)
    yield best


def fit_plateaus(start: Iterate, tol: float) -> Iterator[Iterate]:
    program, point = start.program, start.point
    best = yield from _local_minimum(start, tol, _PLATEAUS)
    if program.size <= _LONGEST_RELAXED_CHAIN and point.hessian.explicit and _is_default(start):
        for share in _VARIATION_SHARES:
            point = rough_minimum(point, program.penalty.relaxed_jumps(start.point.gradient, share))
            relaxed = Iterate(program, program.smooth.at(program.penalty.project(point.x)))
            found = yield from _stationary_point(relaxed, tol, _PGIPN_ALONE)
            found = yield from _coarsen(found, tol)
            best = found if _beats(found, best, tol) else best
    yield best


def _coarsen(best: Iterate, tol: float) -> Search:
    """Merge plateaus by the prox of ever longer steps. The safe step keeps jumps that a refit would make up for."""
    program, step = best.program, first_step(best.point)
    for factor in _COARSENING_FACTORS:
        x = program.penalty.prox(best.x, factor * step)
        if not np.allclose(x, best.x, rtol=_SAME_POINT, atol=0.0):
            found = yield from _stationary_point(Iterate(program, program.smooth.at(x)), tol, _PGIPN_ALONE)
            best = found if _beats(found, best, tol) else best
    return best


def search_supports(start: Iterate, tol: float) -> Iterator[Iterate]:
    search = SupportSearch(start.program, curvatures(start.point))
    found = (yield from _search_from_relaxations(search, start)) if _is_default(start) else []
    if not any(iterate.objective <= start.objective for iterate in found):
        found.append((yield from _search(search, start)))
    # A search may end where the loss fades and no minimiser exists. The plain descent is the last resort.
    for candidate in sorted(found, key=lambda iterate: iterate.objective):
        best = yield from _local_minimum(candidate, tol, _NEAR_MINIMUM)
        if _passes(best, tol):
            break
    else:
        best = yield from _local_minimum(start, tol, _GENERAL)
    yield best


def _search(search: SupportSearch, start: Iterate) -> Search:
    last = start
    for last in search.rounds(start.point):
        yield replace(last, provisional_error=last.certificate.residual)
    return last


def _search_from_relaxations(search: SupportSearch, start: Iterate) -> Generator[Iterate, None, list[Iterate]]:
    """Search from ever denser l1 solutions, until a minimum is met again or the searches have been long."""
    program, point, found = start.program, start.point, []
    for share in _LASSO_SHARES:
        point = lasso_start(point, program.penalty, search.curvature_at(point), share)
        last = yield from _search(search, Iterate(program, point))
        found.append(last)
        margin, support = _SAME_MINIMUM * last.certificate.scale, np.count_nonzero(last.x != start.x)
        again = support and any(abs(other.objective - last.objective) <= margin for other in found[:-1])
        if again or support > _DENSE_START or (len(found) > 1 and search.steps > _ENOUGH_STEPS):
            break
    return found


def _passes(iterate: Iterate, tol: float) -> bool:
    return iterate.certificate.residual <= tol


def _beats(new: Iterate, old: Iterate, tol: float) -> bool:
    return _passes(new, tol) and (new.objective < old.objective or not _passes(old, tol))


def _local_minimum(start: Iterate, tol: float, attempts: Attempts) -> Search:
    """Descend to a certified point, and on from it while negative curvature shows."""
    current = yield from _stationary_point(start, tol, attempts)
    for _ in range(_MOST_ESCAPES):
        if not _passes(current, tol) or (lower := escape(current)) is None:
            break
        current = yield from _stationary_point(lower, tol, attempts)
    return current


def _stationary_point(current: Iterate, tol: float, attempts: Attempts) -> Search:
    """Each method goes on from where the one before it stalled."""
    if current.step is not None and _passes(current, tol):
        return current
    for run, limit in attempts:
        current = yield from local_descent(itertools.islice(_until_stalled(run, current, tol), limit), current, tol)
        if _passes(current, tol) or not abs(current.objective) < DIVERGED:
            break
    return current if current.provisional_error is None else replace(current, provisional_error=None)


def _until_stalled(run: Algorithm, start: Iterate, tol: float) -> Iterator[Iterate]:
    stall = Stall(_PATIENCE)
    with contextlib.suppress(Breakdown):
        for iterate in run(start, tol):
            yield iterate
            if stall.record_descent(iterate.objective, iterate.provisional_error or iterate.certificate.residual):
                return
