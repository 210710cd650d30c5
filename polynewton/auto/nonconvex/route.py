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
from polynewton.auto.nonconvex.relaxation import has_convex_model, lasso_start, rough_minimum, total_variation_start
from polynewton.auto.nonconvex.support_search import SupportSearch, curvatures
from polynewton.methods.base import Algorithm
from polynewton.methods.gssn import GssnParameters, descend, until_certified
from polynewton.methods.ista import newton_fista
from polynewton.methods.pgipn import pgipn
from polynewton.methods.zerofpr import zerofpr
from polynewton.operators import Select
from polynewton.penalties.jumps import Jumps
from polynewton.penalties.sparsity import Sparsity
from polynewton.penalties.user import UserPenalty
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import Breakdown
from polynewton.smooth.losses import Elementwise, Linear
from polynewton.steps.entrywise import is_entrywise, parts_of
from polynewton.steps.envelope import Stall
from polynewton.steps.linesearch import first_step

Search = Generator[Iterate, None, Iterate]
Attempts = tuple[tuple[Algorithm, int], ...]
"""Methods to try in turn, each with its limit of iterations."""

_LASSO_SHARES = (1.0, 0.3, 0.1)
_VARIATION_SHARES = (0.1, 0.01)
_ENOUGH_STEPS = 300
_DENSE_START = 200
_LONGEST_RELAXED_CHAIN = 5000
_MOST_ESCAPES = 20


def _gssn(start: Iterate, tol: float, settings: GssnParameters = GssnParameters()) -> Iterator[Iterate]:  # noqa: B008
    return descend(start, settings)


_EXACT_GSSN = functools.partial(_gssn, settings=GssnParameters(direction="exact", damping=False))
_GENERAL: Attempts = ((_gssn, 1000), (zerofpr, 3000), (_EXACT_GSSN, 500), (newton_fista, 20_000))
_GUESSED_FACE: Attempts = ((_gssn, 50), (zerofpr, 1000), *_GENERAL)
_POLISH: Attempts = ((_gssn, 100),)
_PGIPN_ALONE: Attempts = ((pgipn, 20_000),)
_PLATEAUS: Attempts = (*_PGIPN_ALONE, *_GENERAL)


def is_denoising(start: Iterate) -> bool:
    return _kind(start.program) == "denoising"


def counts_jumps(start: Iterate) -> bool:
    return _kind(start.program) == "jumps"


def is_sparse(start: Iterate) -> bool:
    return _kind(start.program) == "sparse"


def is_general(start: Iterate) -> bool:
    return _kind(start.program) == "general"


def _kind(program: Program) -> str | None:
    if program.convex or program.coupled:
        return None
    if _is_denoising(program):
        return "denoising"
    if _has(program, Jumps):
        return "jumps"
    return "sparse" if is_entrywise(program.penalty) and not program.penalty.convex else "general"


def _has(program: Program, family: type) -> bool:
    return any(isinstance(part, family) for _, part in parts_of(program.penalty))


def _is_denoising(program: Program) -> bool:
    smooth = program.smooth
    single = (isinstance(t.operator, Select) and isinstance(t.loss, Elementwise | Linear) for t in smooth.terms)
    return smooth.convex and smooth.quadratic and all(single)


def _is_default(start: Iterate) -> bool:
    """Whether the start is the one that a solve gets when the user has none."""
    return np.array_equal(start.x, start.program.penalty.project(np.zeros(start.program.size)))


def denoise(start: Iterate, tol: float) -> Iterator[Iterate]:
    yield (yield from _conclude(start, tol, _PLATEAUS))


def descend_and_escape(start: Iterate, tol: float) -> Iterator[Iterate]:
    program, penalty, point = start.program, start.program.penalty, start.point
    if _is_default(start) and _has(program, Sparsity):
        point = lasso_start(point, penalty, curvatures(point), _LASSO_SHARES[1])
    elif _is_default(start) and penalty.convex and has_convex_model(point):
        point = rough_minimum(point, penalty)
    best = yield from _conclude(Iterate(program, point), tol, _GUESSED_FACE if _has(program, UserPenalty) else _GENERAL)
    if program.smooth.quadratic and penalty.constrained and is_entrywise(penalty) and _passes(best, tol):
        found = yield from _search(SupportSearch(program, curvatures(best.point)), best)  # Entries may change bounds.
        best = yield from _conclude(found, tol, _GENERAL)
    yield best


def fit_plateaus(start: Iterate, tol: float) -> Iterator[Iterate]:
    program, point = start.program, start.point
    best = yield from _conclude(start, tol, _PLATEAUS)
    if program.size <= _LONGEST_RELAXED_CHAIN and point.hessian.explicit and _is_default(start):
        for share in _VARIATION_SHARES:
            point = total_variation_start(point, program.penalty, start.point.gradient, share)
            relaxed = Iterate(program, program.smooth.at(program.penalty.project(point.x)))
            found = yield from _certify(relaxed, tol, _PGIPN_ALONE)
            found = yield from _coarsen(found, tol)
            best = found if _beats(found, best, tol) else best
    yield best


def _coarsen(best: Iterate, tol: float) -> Search:
    """Merge plateaus by the prox of ever longer steps. The safe step keeps jumps that a refit would make up for."""
    program, step = best.program, first_step(best.point)
    for factor in 4.0 ** np.arange(1, 7):
        x = program.penalty.prox(best.x, factor * step)
        if not np.allclose(x, best.x, 1e-12, 0.0):
            found = yield from _certify(Iterate(program, program.smooth.at(x)), tol, _PGIPN_ALONE)
            best = found if _beats(found, best, tol) else best
    return best


def search_supports(start: Iterate, tol: float) -> Iterator[Iterate]:
    search = SupportSearch(start.program, curvatures(start.point))
    found = (yield from _search_from_relaxations(search, start)) if _is_default(start) else []
    if not any(iterate.objective <= start.objective for iterate in found):
        found.append((yield from _search(search, start)))
    # A search may end where the loss fades and no minimiser exists. The plain descent is the last resort.
    for candidate in sorted(found, key=lambda iterate: iterate.objective):
        best = yield from _conclude(candidate, tol, _POLISH)
        if _passes(best, tol):
            break
    else:
        best = yield from _conclude(start, tol, _GENERAL)
    yield best


def _search(search: SupportSearch, start: Iterate) -> Search:
    last = start
    for last in search.rounds(start.point):
        yield replace(last, estimate=last.certificate.residual)
    return last


def _search_from_relaxations(search: SupportSearch, start: Iterate) -> Generator[Iterate, None, list[Iterate]]:
    """Search from ever denser l1 solutions, until a minimum is met again or the searches have been long."""
    program, point, found = start.program, start.point, []
    for share in _LASSO_SHARES:
        point = lasso_start(point, program.penalty, search.curvature_at(point), share)
        last = yield from _search(search, Iterate(program, point))
        found.append(last)
        margin, support = 1e-9 * last.certificate.scale, np.count_nonzero(last.x != start.x)
        again = support and any(abs(other.objective - last.objective) <= margin for other in found[:-1])
        if again or support > _DENSE_START or (len(found) > 1 and search.steps > _ENOUGH_STEPS):
            break
    return found


def _passes(iterate: Iterate, tol: float) -> bool:
    return iterate.certificate.residual <= tol


def _beats(new: Iterate, old: Iterate, tol: float) -> bool:
    return _passes(new, tol) and (new.objective < old.objective or not _passes(old, tol))


def _conclude(start: Iterate, tol: float, attempts: Attempts) -> Search:
    """Descend to a certified point, and on from it while negative curvature shows."""
    current = yield from _certify(start, tol, attempts)
    for _ in range(_MOST_ESCAPES):
        if not _passes(current, tol) or (lower := escape(current)) is None:
            break
        current = yield from _certify(lower, tol, attempts)
    return current


def _certify(current: Iterate, tol: float, attempts: Attempts) -> Search:
    """Each method goes on from where the one before it stalled."""
    if current.step is not None and _passes(current, tol):
        return current
    for run, limit in attempts:
        current = yield from until_certified(itertools.islice(_while_useful(run, current, tol), limit), current, tol)
        if _passes(current, tol) or not abs(current.objective) < 1e150:
            break
    return current if current.estimate is None else replace(current, estimate=None)


def _while_useful(run: Algorithm, start: Iterate, tol: float) -> Iterator[Iterate]:
    stall = Stall(patience=100)
    with contextlib.suppress(Breakdown):
        for iterate in run(start, tol):
            yield iterate
            if stall.reached(iterate.objective, iterate.estimate or iterate.certificate.residual):
                return
