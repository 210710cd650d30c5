"""Proofs that a program is infeasible, is unbounded, or has no minimiser.

This is for methods whose own iterates prove nothing. Each proof is the certified solution of an auxiliary program, so
it is judged by the same certificate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, everywhere, inner, largest, spread
from polynewton.operators import Operator, Select, widen
from polynewton.operators.matrices import dense
from polynewton.operators.stored import restrict
from polynewton.penalties.separable import Kink, Separable, box, l1
from polynewton.program.equilibration import column_scale, row_sizes
from polynewton.program.infeasibility import INFEASIBLE
from polynewton.program.iterate import Iterate, Subsolver, Verdict
from polynewton.program.minorant import is_linear
from polynewton.program.pairing import violation
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import SmoothSum, SmoothTerm
from polynewton.smooth.kernels import Log, Square
from polynewton.smooth.losses import Elementwise, Growth, Linear, Loss
from polynewton.smooth.powers import SteepPower
from polynewton.systems import factors

_ROUNDING = 1e-13
"""A relative violation or rate that counts as zero."""
_FEASIBLE, _CLEAR = 1e-11, 1e-9
"""A relative violation below the first is feasible. A violation, a rate or a motion above the second is no rounding."""
_DIRECTION_NOISE = 1e-11
"""Entries of a proposed ray below this share of the largest are set to zero."""
_LARGEST_GRAM, _DEFINITE = 2000, 1e-10
"""Up to this order, the rows that are off a loss's tail are tested for holding every direction by this margin."""
_FADED, _LEAST_PEAK = 1e-6, 1e-2
"""A row is on the tail if its curvature is this share of the largest, or of the second number if all have faded."""
_HUGE = 1e100
"""A probe of this size, under a step of its square, keeps only the entries that no penalty holds."""
_SURVIVING = _HUGE**0.8
"""An entry of that probe is kept if its prox is larger than this."""
_SMALL_REWARD = 1e-6
"""Sliding down a tail is rewarded by this share of the least slope, too little to outweigh any true growth."""
_NO_MINIMISER = (
    "no minimiser exists: the objective keeps falling towards a limit as the variables grow, as a logistic loss does "
    "on separable data. Add a penalty or a bound"
)


def diagnose(best: Iterate, certified: bool, solve: Subsolver) -> Verdict | None:
    """The status and its reason, if the program provably has no solution."""
    program = best.program
    feasible = certified or _feasibility(program, best.x, solve)
    if isinstance(feasible, Verdict):
        return feasible
    if not feasible or not program.penalty.convex or program.has_nonconvex_coupling:
        return None
    rays = _Rays(program, best)
    if not certified and (rays.is_ray(best.ray) or rays.falls(solve)):
        return Verdict("unbounded", "the objective improves without limit along a feasible ray")
    direction = rays.escapes(solve)
    if direction is None:
        return None
    if rays.diverges(direction):
        return Verdict("unbounded", "the objective improves without limit, ever more slowly, along a feasible ray")
    return Verdict("optimal_inaccurate", _NO_MINIMISER)


def _feasibility(program: Program, x: Array, solve: Subsolver) -> Verdict | bool:
    """Minimise the l1 norm of shifts that make the constraints consistent. False if that proves nothing."""
    terms = [t for t in program.parts + program.coupled + program.domains if t.penalty.constrained and t.penalty.convex]
    if all(violation(term, x) <= _ROUNDING for term in terms):
        return True
    size, scale = program.size, column_scale(program, x)
    width = size + sum(term.penalty.size for term in terms)
    shifted, start = [], size
    for term in terms:
        shifts = Select(slice(start, start + term.penalty.size), width, row_sizes(term.jacobian(x), scale))
        operator = operators.add([widen(term.operator, width), shifts])
        shifted.append(replace(term, penalty=term.penalty.domain(), operator=operator))
        start += term.penalty.size
    relaxed = Program(SmoothSum(width, []), l1(width, 1.0 * (np.arange(width) >= size)), shifted)
    inside = np.concatenate([x if any(term.curve for term in terms) else np.zeros(size), np.zeros(width - size)])
    outcome = solve(Iterate.at(relaxed, inside))
    closest, certified = outcome.best, outcome.certified
    worst = max(violation(term, closest.x[:size]) for term in terms)
    if worst <= _FEASIBLE or not (certified and worst > _CLEAR and closest.x[size:].any()):
        return worst <= _FEASIBLE
    found = dict(zip(terms, closest.certificate.duals))
    return Verdict("infeasible", INFEASIBLE, [found.get(t, np.zeros(t.penalty.size)) for t in program.coupled])


def _growth(program: Program) -> list[tuple[SmoothTerm, Growth]]:
    return [
        (term, replace(part, operator=part.operator.after(term.operator)))
        for term in program.smooth.terms
        for part in term.loss.growth()
    ]


def may_be_escaping(iterate: Iterate) -> bool:
    """Whether a minimiser may not exist: some unpenalised direction moves only rows on a loss's flat tail."""
    program, terms = iterate.program, iterate.program.smooth.terms
    fading = [_fading_rows(term.loss, u) for term, u in zip(terms, iterate.point.arguments)]
    if not any(mask is not None and mask.any() for mask in fading):
        return False
    ridges = [term for term in terms if term.loss.quadratic and isinstance(term.operator, Select)]
    held = SmoothSum(program.size, ridges).at(iterate.x).hessian.diagonal_part() > 0
    free = np.arange(program.size) if program.coupled else _unpenalised(program)
    free = free[~held[free]] if program.convex else free
    if not len(free):
        return False
    if len(free) > _LARGEST_GRAM or not all(term.operator.has_gram for term in terms):
        return bool(program.coupled) or all(term.operator.explicit for term in terms)
    firm = np.zeros((len(free), len(free)))
    for term, mask in zip(terms, fading):
        loss = term.loss
        if isinstance(loss, Elementwise) and (mask is not None or loss.quadratic):
            rows = spread(loss.weights * loss.scale != 0, loss.size)
            firm += dense(restrict(term.operator, free).gram(1.0 * (rows if mask is None else rows & ~mask)))
    return not factors.exceeds(firm, _DEFINITE)


def _fading_rows(loss: Loss, u: Array) -> Array | None:
    """The mask of rows far out on the loss's flat tail; None if it has no such tail."""
    if not (isinstance(loss, Elementwise) and loss.kernel.escape and loss.convex):
        return loss.fading_rows(u)
    curvature = loss.kernel.convexity * loss.kernel.curvature(loss.argument(u))
    least_peak = _LEAST_PEAK if loss.kernel.floor == -np.inf else 0.0
    return curvature < _FADED * max(curvature.max(), least_peak)


def _unpenalised(program: Program) -> Array:
    """The entries that survive the prox of a huge step, and those whose penalty a linear term may cancel."""
    probe = _HUGE * np.linspace(1.0, 2.0, program.size)
    far = [np.abs(program.penalty.prox(side * probe, _HUGE**2)) for side in (1.0, -1.0)]
    costs = SmoothSum(program.size, list(filter(is_linear, program.smooth.terms))).at(probe).gradient
    return np.flatnonzero((np.maximum(*far) > _SURVIVING) | (costs != 0))


class _Rays:
    """The rate at which a program's objective finally grows along each direction."""

    def __init__(self, program: Program, best: Iterate) -> None:
        # Far out on a tail the curvature has faded, and no longer tells a variable's unit.
        has_origin = np.isfinite((origin := Iterate.at(program)).objective + origin.point.gradient.sum())
        self.size, self.scale = program.size, column_scale(program, (origin if has_origin else best).x)
        self.growth = _growth(program)
        self.terms: list[Coupled] = []
        for _, part in self.growth:
            self._add_slopes(
                part.operator, spread(part.left, part.operator.shape[0]), spread(part.right, part.operator.shape[0])
            )
        for term in program.parts + program.coupled:
            self.terms.append(Coupled(term.penalty.recession(), term.operator))
            if term.curve:
                self.terms += [
                    Coupled(box(part.shape[0], 0.0, 0.0), widen(part, self.size)) for part in term.curve.inputs
                ]
        self.terms.append(Coupled(Separable(self.size, ridge=program.ridge).recession(), operators.identity(self.size)))

    def _add_slopes(self, operator: Operator, left: Array, right: Array) -> None:
        stops = box(len(left), np.where(left == -np.inf, 0.0, -np.inf), np.where(right == np.inf, 0.0, np.inf))
        if stops.constrained and (np.isinf(left) | np.isinf(right)).any():
            self.terms.append(Coupled(stops, operator))
        finite_left = np.where(np.isfinite(left), left, np.where(np.isfinite(right), right, 0.0))
        finite_right = np.where(np.isfinite(right), right, finite_left)
        if finite_left.any() or finite_right.any():
            self.terms.append(Coupled(Separable(len(left), (Kink(finite_left, finite_right),)), operator))

    def _steepest(self, reward: Array, solve: Subsolver) -> Array | None:
        """The direction that minimises the rate, less a reward, plus half its squared length."""
        length = SmoothTerm(Elementwise(self.size, Square(), 0.5, 1.0 / self.scale), operators.identity(self.size))
        smooth = SmoothSum(self.size, [length, SmoothTerm(Linear(-reward), operators.identity(self.size))])
        found = solve(Iterate.at(Program(smooth, Separable(self.size), self.terms))).best
        keeps_constraints = all(
            violation(term, found.x) <= _ROUNDING for term in self.terms if term.penalty.constrained
        )
        return found.x if keeps_constraints and found.x.any() else None

    def _rate(self, direction: Array) -> float:
        """The rate along a direction, relative to the size of its terms."""
        rate = size = 0.0
        for term in self.terms:
            sizes = term.operator.magnitude(np.abs(direction))
            rate += term.penalty.value(term.argument(direction))
            steep = term.penalty.steepness()
            if isinstance(term.penalty, Separable) and term.penalty.kinks:
                kink = term.penalty.kinks[-1]
                steep = np.maximum(np.abs(kink.left), np.abs(kink.right))
            size += inner(steep, sizes)
        return rate / size if size else 0.0

    def is_ray(self, direction: Array | None) -> bool:
        """Whether a direction, once its noise is removed, keeps the constraints and lowers the objective for ever."""
        if direction is None:
            return False
        scaled = np.abs(direction / self.scale)
        direction = np.where(scaled > _DIRECTION_NOISE * scaled.max(), direction / scaled.max(), 0.0)
        is_feasible = all(violation(term, direction) <= _ROUNDING for term in self.terms if term.penalty.constrained)
        return is_feasible and self._rate(direction) < -_CLEAR

    def falls(self, solve: Subsolver) -> bool:
        """Whether the objective falls at a linear rate along some feasible direction."""
        if all(map(_never_falls, self.terms)):
            return False
        direction = self._steepest(np.zeros(self.size), solve)
        return direction is not None and self._rate(direction) < -_CLEAR

    def escapes(self, solve: Subsolver) -> Array | None:
        """A direction of rate zero along which some row slides down its tail."""
        parts = [part for _, part in self.growth if np.any(part.escape)]
        if not parts:
            return None
        weights = [part.escape / row_sizes(part.operator, self.scale) for part in parts]
        reward = np.sum([part.operator.adjoint(weight) for part, weight in zip(parts, weights)], axis=0)
        direction = self._steepest(
            _SMALL_REWARD * self._least_slope() * reward / (largest(reward * self.scale) or 1.0), solve
        )
        if direction is None or self._rate(direction) > _ROUNDING:
            return None
        return direction if any(self._slides(part, direction) for part in parts) else None

    def _least_slope(self) -> float:
        sizes = [largest(t.penalty.steepness()) * largest(row_sizes(t.operator, self.scale)) for t in self.terms]
        return min((size for size in sizes if size > 0), default=1.0)

    def _slides(self, part: Growth, direction: Array) -> bool:
        motion = part.escape * part.operator.apply(direction)
        return bool((motion > _CLEAR * part.operator.magnitude(np.abs(direction)).max()).any())

    def diverges(self, direction: Array) -> bool:
        """Whether a logarithm or a root is among the sliding rows, so that there is no limit to approach."""
        return any(self._slides(part, direction) for term, part in self.growth if _is_log_or_root(term.loss))


def _never_falls(rate: Coupled) -> bool:
    kinks = rate.penalty.kinks if isinstance(rate.penalty, Separable) else None
    return kinks is not None and all(everywhere((kink.left <= 0) & (kink.right >= 0)) for kink in kinks)


def _is_log_or_root(loss: Loss) -> bool:
    kernel = getattr(loss, "kernel", None)
    return isinstance(kernel, Log) or (isinstance(kernel, SteepPower) and kernel.exponent > 0)
