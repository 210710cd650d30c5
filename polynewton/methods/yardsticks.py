"""What the certificate measures errors against: the sizes of the terms that add up, and their rounding errors.

Rounding is forgiven, but only up to caps. Without them a point or a dual that had run away along a null space
would drown every real force in its own rounding, and pass.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import EPS, Array, dot, largest, spread, take
from polynewton.linear.operators import Operator, diagonal
from polynewton.methods.program import Coupled, Program
from polynewton.penalties.separable import Separable
from polynewton.smooth.function import Point, floored
from polynewton.smooth.losses import Linear

ROUNDING = 8 * EPS
_FLOOR = 1e-3
_MOST_NOISE = 1e-4
"""Rounding may hide at most this share of a force that the objective exerts."""


@dataclass(frozen=True)
class Pull:
    """A coupled term's part ``jacobian.T @ dual`` of the stationarity condition."""

    jacobian: Operator
    dual: Array
    net: Array
    constraint: bool

    def gross(self) -> Array:
        every, sizes = np.arange(len(self.net)), np.abs(self.dual)
        plain, raised = (self.jacobian.adjoint_magnitude(v, every) for v in (sizes, floored(sizes, _FLOOR)))
        return np.minimum(floored(plain, _FLOOR), raised)


def argument_sizes(term: Coupled, jacobian: Operator, x: Array, u: Array) -> Array:
    """The size of what each row adds up, with a floor that is small both among the rows and among the variables."""
    sizes = np.abs(x)
    sums = np.minimum(floored(jacobian.magnitude(sizes), _FLOOR), jacobian.magnitude(floored(sizes, _FLOOR)))
    return sums + np.abs(u) + np.abs(term.offset)


@dataclass(frozen=True)
class Yardstick:
    """For some entries of the stationarity condition."""

    forces: Array
    """The size of the terms."""
    noise: Array
    """The rounding that is forgiven."""
    rounded: bool
    """Whether all errors are near rounding, and far below the penalties' forces, which last as the fit improves."""


def force_sizes(
    program: Program, point: Point, pulls: list[Pull], index: Array, error: Array, scale: float
) -> Yardstick:
    if not len(index):
        return Yardstick(error, error, True)
    penalty = program.penalty
    forces, gross, lasting = _with_pulls(program, point, pulls, index) if pulls else (point.force_sizes(index), 0, 0)
    if not isinstance(penalty, Separable):  # Ties and groups share their errors.
        full = np.zeros(program.size)
        full[index] = forces
        forces = np.maximum(forces, take(penalty.pool(full), index))
    steepness = spread(take(penalty.steepness(), index), len(index))
    noise, lasting = ROUNDING * (forces + gross + np.minimum(steepness, 1e6 * forces)), lasting + steepness
    negligible = 1e-11 if lasting.any() else 1e-13
    rounded = True
    if (error > negligible * forces).any() or dot(error, np.abs(point.x[index])) > 10 * negligible * scale:
        noise += _gradient_noise(program, point, pulls, index, forces, lasting)
        rounded = bool((error <= np.maximum(noise, negligible * forces)).all())
    rounded = rounded and bool(((error <= 1e-9 * lasting) | (lasting == 0)).all())
    if pulls:  # Without coupled terms, the driver's Newton test finds a penalty that hides below large forces.
        forces = np.where(lasting > 0, np.minimum(forces, 1e4 * lasting), forces)
    return Yardstick(forces, noise, rounded)


def _with_pulls(program: Program, point: Point, pulls: list[Pull], index: Array) -> tuple[Array, Array, Array]:
    """The size of the forces, of what cancels in the coupled ones, and of those that the penalties exert."""
    net, gross = np.zeros((2, 2, program.size))
    for pull in pulls:
        net[int(pull.constraint)] += np.abs(pull.net)
        gross[int(pull.constraint)] += pull.gross()
    sizes = net + 1e-3 * gross
    own = point.force_sizes(np.arange(program.size)) + sizes[0]
    objective = own + np.minimum(program.penalty.steepness(), net[1])
    if objective.any():  # The duals of dependent constraints can grow without bound while they cancel.
        objective = floored(objective, _FLOOR)
        sizes[1], gross[1] = (
            np.minimum(sizes[1], 1e3 * objective),
            np.minimum(gross[1], _MOST_NOISE / ROUNDING * objective),
        )
    return (own + sizes[1])[index], gross.sum(axis=0)[index], sizes[0][index]


def _gradient_noise(
    program: Program, point: Point, pulls: list[Pull], index: Array, forces: Array, lasting: Array
) -> Array:
    """How much the gradient changes when ``x`` is rounded. It is what remains of the gradient at an exact fit."""
    sizes, noise = np.abs(point.x), np.zeros(len(index))
    for term in program.lagrangian_hessian(point.hessian, point.x, [pull.dual for pull in pulls]).terms:
        rows = term.outer.magnitude(sizes)
        core = term.core if isinstance(term.core, Operator) else diagonal(term.core, len(rows))
        rows = np.minimum(floored(core.magnitude(rows), _FLOOR), core.magnitude(floored(rows, _FLOOR)))
        noise += ROUNDING * term.outer.adjoint_magnitude(rows, index)
    for own in program.smooth.terms:
        if isinstance(own.loss, Linear):
            lasting = lasting + np.abs(own.operator.adjoint(own.loss.coefficients)[index])
    lasting = floored(lasting, _FLOOR)
    if (noise <= _MOST_NOISE * lasting).all() or (not lasting.any() and _is_anchored(program, point)):
        return noise
    if pulls and lasting.any():
        return np.minimum(noise, np.maximum(_MOST_NOISE * lasting, 1e-12 * forces))
    origin = point.function.at(np.zeros(program.size))
    at_origin = np.nan_to_num(origin.force_sizes(index), nan=0.0, posinf=0.0)
    if not lasting.any() and not origin.gradient.any():  # The data gives no scale at all.
        return noise
    return np.minimum(noise, np.maximum(_MOST_NOISE * lasting, 1e-11 * at_origin))


def _is_anchored(program: Program, point: Point) -> bool:
    """Whether some term sees ``x`` at about its full size, so that it has not run away along a null space."""
    sizes = np.abs(point.x)
    seen = [
        (term.operator, u)
        for term, u in zip(program.smooth.terms, point.arguments)
        if not isinstance(term.loss, Linear)
    ]
    seen += [(term.operator, term.operator.apply(point.x)) for term in program.parts + program.coupled]
    return any(largest(u) > 1e-12 * largest(operator.magnitude(sizes)) for operator, u in seen)
