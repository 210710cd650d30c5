"""Finds the weight beyond which the solution no longer changes.

Nothing is assumed about the penalty. A solve at a very heavy weight gives the limit, and a search finds the lightest
weight at which the limit is still a solution. Weights are searched as strengths, which rise as the penalty gains:
a strength is the weight itself, or its inverse where the weight multiplies the loss.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, length, signs
from polynewton.errors import ModelError
from polynewton.instance import Instance
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.result import CERTIFIED, Result
from polynewton.solving import Settings, Solver
from polynewton.tuning.terms import names_in

_DIRECT_MARGIN, _SOLVING_MARGIN = 1e3, 10.0
"""The first strength is this far above the guess. Coupled models are hard at heavy weights, so theirs is nearer."""
_RISE, _MOST_RISES = 100.0, 8
"""The strength rises by this factor until the solution stays. Sixteen orders of magnitude exhaust the digits."""
_FALL, _MOST_FALLS = 10, 40
"""It then falls by this factor until the solution moves, over a range that covers the rises and any sane guess."""
_DIRECT_PRECISION, _SOLVING_PRECISION = 1e-10, 1e-5
"""The relative precision of the threshold. A departure measured by the objective has only half the digits."""
_DIRECT_NOISE, _SOLVING_NOISE = 1e-13, 1e-6
"""The departures that rounding alone causes, in the two ways of measuring."""
_LIMIT_ERROR_MARGIN = 3
"""The limit's own residual, times this, is noise too."""
_CLEAR_OF_NOISE = 100
"""At half a true threshold the departure is this many times the noise; with a ridge it only doubles."""
_JUMP = 1e-6
"""A solution that moves by more than this share has left the limit, and not only changed within the tolerance."""
_TIE_BREAK = 1e-3
"""A perturbation of the probe, so that a penalty on differences does not vanish along a constant gradient."""
_LEAST_SCALE = 1e-300
"""It stands for an objective of zero in a quotient."""
_FINAL_BRACKET = 3
"""The search ends at this many times the precision, since each trial keeps one of them from either end."""
_MOST_SECANTS = 8
"""After so many secant steps in a row comes a bisection, which is sure to shrink the bracket."""

Departure = Callable[[float], float]
"""How far the limit is from being a solution at a strength: zero where it is one, then rising about linearly."""


@dataclass(frozen=True)
class Threshold:
    weight: float
    sense: int
    """1 if the penalty is active below the weight, -1 if above."""
    solution: tuple[Array, list[Array]]


def find_threshold(instance: Instance, name: str) -> Threshold:
    sense, guess, weighs = _first_guess(instance, name)
    direct = weighs and not instance.at(name, guess**sense).form.program.coupled

    def at(strength: float) -> Instance:
        return instance.at(name, strength**sense)

    solver, strength = Solver(), guess * (_DIRECT_MARGIN if direct else _SOLVING_MARGIN)
    for _ in range(_MOST_RISES):
        limit = solver.solve(at(strength), Settings())
        if limit.status in CERTIFIED:
            departure, noise = (_by_gradient if direct else _by_solving)(at, limit)
            if departure(2 * strength) <= noise:
                break
        strength *= _RISE
    else:
        if limit.status not in CERTIFIED:
            raise _no_grid(name, f"at heavy weights the status is '{limit.status}'")
        raise _no_grid(name, "the solution keeps changing at every weight, as with a ridge")
    precision = _DIRECT_PRECISION if direct else _SOLVING_PRECISION
    found = _search(departure, noise, strength, precision)
    if found is None:
        raise _no_grid(name, "the solution does not change with it")
    if departure(found / 2) <= _CLEAR_OF_NOISE * noise:
        raise _no_grid(name, "the solution only approaches a limit, as with a ridge")
    return Threshold((found * (1 + precision)) ** sense, sense, limit._solution)


def _no_grid(name: str, cause: str) -> ModelError:
    return ModelError(
        f"There is no value of '{name}' at which a penalty vanishes: {cause}. "
        "Pass the values to solve for, such as np.geomspace(100, 0.01, 50)."
    )


def _first_guess(instance: Instance, name: str) -> tuple[int, float, bool]:
    """The sense, a strength that balances loss and penalty along the gradient, and whether the datum is a weight."""
    given = abs(float(instance.find(name)[1].array.item()))
    weight = given if 0 < given < math.inf else 1.0
    once, twice = (instance.at(name, factor * weight).form for factor in (1.0, 2.0))
    size, program = once.model.size, once.program
    origin = program.smooth.at(program.penalty.project(np.zeros(program.size)))
    descent = np.nan_to_num(-origin.gradient[:size], posinf=0.0, neginf=0.0)
    scaled = descent.any() and np.isfinite(origin.value)
    if scaled:
        probe = descent / length(descent) + _TIE_BREAK * signs(size) / size
    else:
        probe = signs(size) + np.arange(size) / size
    before, after = (form.program.nonsmooth_value(form.extend(probe)) for form in (once, twice))
    if after > before:
        balanced = scaled and program.penalty.convex
        return 1, weight * length(descent) / (after - before) if balanced else weight, True
    losses = [form.program.smooth.at(form.extend(probe)).value for form in (once, twice)]
    if after < before or (before > 0 and losses[1] > losses[0]):
        return -1, 1.0 / weight, True
    return 1, weight, False


def _by_gradient(at: Callable[[float], Instance], limit: Result) -> tuple[Departure, float]:
    """With an exact prox, the departure is the part of the gradient that the penalty cannot balance."""
    x = limit._solution[0]

    def unbalanced(program: Program) -> tuple[float, float]:
        gradient = program.smooth.at(x).gradient
        return length(program.penalty.subgradient_residual(x, -gradient)), length(gradient)

    def departure(strength: float) -> float:
        instance = at(strength)
        residual, scale = unbalanced(instance.form.program)
        if residual > noise * scale or instance.form.program.penalty.convex:
            return residual / (scale or residual) if residual else 0.0
        # A nonconvex penalty can balance any gradient, and still let the solution jump.
        moved = Solver(limit._solution).solve(instance, Settings())._solution[0]
        return float(length(moved - x) > _JUMP * length(x))

    residual, scale = unbalanced(limit._instance.form.program)
    noise = _DIRECT_NOISE + (_LIMIT_ERROR_MARGIN * residual / (scale or residual) if residual else 0.0)
    return departure, noise


def _by_solving(at: Callable[[float], Instance], limit: Result) -> tuple[Departure, float]:
    """In general, the departure is the root of the share of the objective that is gained by leaving the limit."""
    anchor = limit._local.iterate

    def departure(strength: float) -> float:
        instance = at(strength)
        program = instance.form.program
        moved = Solver(limit._solution).solve(instance, Settings())
        if moved.status not in CERTIFIED:
            return 1.0
        found = Iterate(program, program.smooth.at(moved._solution[0]), moved._solution[1])
        gain = abs(_objective(program, anchor) - _objective(program, found))
        return math.sqrt(gain / max(found.certificate.scale, anchor.point.value, _LEAST_SCALE))

    return departure, _SOLVING_NOISE


def _objective(program: Program, iterate: Iterate) -> float:
    """The objective with coupled arguments on their kinks, since a heavy weight would magnify their rounding."""
    x, near = iterate.x, iterate.certificate.arguments
    if [len(u) for u in near] != [term.penalty.size for term in program.coupled]:
        near = [term.argument(x) for term in program.coupled]
    total = program.smooth.at(x).value + program.penalty.value(x)
    for term, snapped in zip(program.coupled, near):
        total += term.penalty.value(np.where(snapped == 0, 0.0, term.argument(x)))
    return total


def _search(departure: Departure, noise: float, high: float, precision: float) -> float | None:
    """The least strength without a departure, by secants from below and bisection. ``high`` has none."""
    for _ in range(_MOST_FALLS):
        low = high / _FALL
        if (size := departure(low)) > noise:
            break
        high = low
    else:
        return None
    root, secants = math.nan, 0
    while high > low * (1 + _FINAL_BRACKET * precision):
        trusted = low < root < high * (1 + precision) and secants < _MOST_SECANTS
        trial = min(max(root, low * (1 + precision)), high / (1 + precision)) if trusted else math.sqrt(low * high)
        secants = secants + 1 if trusted else 0
        if (found := departure(trial)) <= noise:
            high = trial
        else:
            root = trial + found * (trial - low) / (size - found) if size > found else math.nan
            low, size = trial, found
    return high


def strength_sense(instance: Instance, name: str) -> int:
    """1 if the model grows simpler as the datum rises; -1 if it weighs the loss, or only bounds a constraint."""
    sense, _, weighs = _first_guess(instance, name)
    bounds = not weighs and name not in names_in(instance.syntax.objective)
    return -1 if bounds else sense
