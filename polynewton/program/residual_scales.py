"""What the certificate measures errors against: the sizes of the terms that add up, and their rounding errors.

Rounding is forgiven, but only up to caps. Without them a point or a dual that had run away along a null space
would drown every real term of the gradient in its own rounding, and pass.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import ROUNDING, Array, dot, largest, spread, take
from polynewton.operators import Operator, diagonal
from polynewton.penalties.separable import Separable
from polynewton.program.program import Coupled, Program
from polynewton.smooth.function import Point, floored
from polynewton.smooth.losses import Linear

_FLOOR = 1e-3
"""A size is at least this share of the largest of its kind, so that an exact zero does not demand an exact answer."""
_CANCELLED_SHARE = 1e-3
"""What cancels inside a multiplier term counts towards its size by this share."""
_MOST_CONSTRAINT_SIZE = 1e3
"""The duals of dependent constraints can grow without bound, so they count up to this many times the objective's."""
_MOST_NOISE = 1e-4
"""Rounding may hide at most this share of a term of the objective's gradient."""
_MOST_STEEPNESS = 1e6
"""A penalty's slopes add rounding only if the gradient is within this factor of them."""
_NEGLIGIBLE, _NEGLIGIBLE_IF_SMOOTH = 1e-11, 1e-13
"""Relative errors below which the costly bound on the gradient's rounding is not needed, with and without kinks."""
_OBJECTIVE_MARGIN = 10
"""What those errors add to the objective may be this many times larger, relative to its scale."""
_BELOW_PENALTY = 1e-9
"""Errors this far below a penalty's slope leave the multipliers dual feasible for the purpose of the gap."""
_MOST_ABOVE_PENALTY = 1e4
"""A size counts up to this many times the penalty's slope, so that a small penalty cannot hide below large terms."""
_NOISE_OF_TERMS, _NOISE_AT_ORIGIN = 1e-12, 1e-11
"""Whatever the caps, rounding may be this share of an entry's own terms, or of its terms at the origin."""
_SEEN = 1e-12
"""An operator sees a point if their product has not cancelled to below this share of its terms."""


@dataclass(frozen=True)
class MultiplierTerm:
    """A coupled term's part ``jacobian.T @ dual`` of the stationarity condition."""

    jacobian: Operator
    dual: Array
    net: Array
    constraint: bool

    def gross(self) -> Array:
        """The size of what each entry of `net` adds up."""
        every = np.arange(len(self.net))
        return floored_sums(lambda sizes: self.jacobian.adjoint_magnitude(sizes, every), np.abs(self.dual))


def floored_sums(add_up: Callable[[Array], Array], sizes: Array) -> Array:
    """The sums of some sizes, with a floor that is small both among the sums and among the sizes."""
    return np.minimum(floored(add_up(sizes), _FLOOR), add_up(floored(sizes, _FLOOR)))


def argument_sizes(term: Coupled, jacobian: Operator, x: Array, u: Array) -> Array:
    """The size of what each row adds up."""
    return floored_sums(jacobian.magnitude, np.abs(x)) + np.abs(u) + np.abs(term.offset)


@dataclass(frozen=True)
class StationarityScales:
    """For some entries of the stationarity condition."""

    sizes: Array
    """The size of the terms."""
    noise: Array
    """The rounding that is forgiven."""
    rounded: bool
    """Whether all errors are near rounding, and far below the penalties' slopes."""


def stationarity_scales(
    program: Program, point: Point, multipliers: list[MultiplierTerm], index: Array, error: Array, scale: float
) -> StationarityScales:
    """The scales for the entries ``index`` of the stationarity condition, whose absolute residuals are ``error``.

    ``scale`` is the size of the objective's terms. Below, ``lasting`` is the part of the sizes that does not vanish as
    the fit improves: the penalties' slopes.
    """
    if not len(index):
        return StationarityScales(error, error, True)
    penalty = program.penalty
    if multipliers:
        sizes, gross, lasting = _with_multipliers(program, point, multipliers, index)
    else:
        sizes, gross, lasting = point.gradient_sizes(index), np.zeros(len(index)), np.zeros(len(index))
    if not isinstance(penalty, Separable):  # Ties and groups share their errors.
        full = np.zeros(program.size)
        full[index] = sizes
        sizes = np.maximum(sizes, take(penalty.pool(full), index))
    steepness = spread(take(penalty.steepness(), index), len(index))
    noise = ROUNDING * (sizes + gross + np.minimum(steepness, _MOST_STEEPNESS * sizes))
    lasting = lasting + steepness
    negligible = _NEGLIGIBLE if lasting.any() else _NEGLIGIBLE_IF_SMOOTH
    rounded = True
    most_in_objective = _OBJECTIVE_MARGIN * negligible * scale
    if (error > negligible * sizes).any() or dot(error, np.abs(point.x[index])) > most_in_objective:
        noise += _gradient_noise(program, point, multipliers, index, sizes, lasting)
        rounded = bool((error <= np.maximum(noise, negligible * sizes)).all())
    rounded = rounded and bool(((error <= _BELOW_PENALTY * lasting) | (lasting == 0)).all())
    if multipliers:  # Without coupled terms, the driver's Newton test finds a penalty that hides below large terms.
        sizes = np.where(lasting > 0, np.minimum(sizes, _MOST_ABOVE_PENALTY * lasting), sizes)
    return StationarityScales(sizes, noise, rounded)


def _with_multipliers(
    program: Program, point: Point, multipliers: list[MultiplierTerm], index: Array
) -> tuple[Array, Array, Array]:
    """The size of all terms, of what cancels in the multiplier terms, and of those of the coupled penalties."""
    net, gross = np.zeros((2, 2, program.size))  # Row 0 is for penalties, and row 1 for constraints.
    for multiplier in multipliers:
        net[int(multiplier.constraint)] += np.abs(multiplier.net)
        gross[int(multiplier.constraint)] += multiplier.gross()
    penalties, constraints = net + _CANCELLED_SHARE * gross
    own = point.gradient_sizes(np.arange(program.size)) + penalties
    objective = own + np.minimum(program.penalty.steepness(), net[1])
    if objective.any():
        objective = floored(objective, _FLOOR)
        constraints = np.minimum(constraints, _MOST_CONSTRAINT_SIZE * objective)
        gross[1] = np.minimum(gross[1], _MOST_NOISE / ROUNDING * objective)
    return (own + constraints)[index], gross.sum(axis=0)[index], penalties[index]


def _gradient_noise(
    program: Program, point: Point, multipliers: list[MultiplierTerm], index: Array, sizes: Array, lasting: Array
) -> Array:
    """How much the gradient changes when ``x`` is rounded. It is what remains of the gradient at an exact fit."""
    magnitudes, noise = np.abs(point.x), np.zeros(len(index))
    for term in program.lagrangian_hessian(point.hessian, point.x, [own.dual for own in multipliers]).terms:
        rows = term.outer.magnitude(magnitudes)
        core = term.core if isinstance(term.core, Operator) else diagonal(term.core, len(rows))
        noise += ROUNDING * term.outer.adjoint_magnitude(floored_sums(core.magnitude, rows), index)
    for own in program.smooth.terms:
        if isinstance(own.loss, Linear):
            lasting = lasting + np.abs(own.operator.adjoint(own.loss.coefficients)[index])
    lasting = floored(lasting, _FLOOR)
    if (noise <= _MOST_NOISE * lasting).all() or (not lasting.any() and _is_anchored(program, point)):
        return noise
    if multipliers and lasting.any():
        return np.minimum(noise, np.maximum(_MOST_NOISE * lasting, _NOISE_OF_TERMS * sizes))
    origin = point.function.at(np.zeros(program.size))
    at_origin = np.nan_to_num(origin.gradient_sizes(index), nan=0.0, posinf=0.0)
    if not lasting.any() and not origin.gradient.any():  # The data gives no scale at all.
        return noise
    return np.minimum(noise, np.maximum(_MOST_NOISE * lasting, _NOISE_AT_ORIGIN * at_origin))


def _is_anchored(program: Program, point: Point) -> bool:
    """Whether some term sees ``x`` at about its full size, so that it has not run away along a null space."""
    sizes = np.abs(point.x)
    pairs = zip(program.smooth.terms, point.arguments)
    seen = [(term.operator, u) for term, u in pairs if not isinstance(term.loss, Linear)]
    seen += [(term.operator, term.operator.apply(point.x)) for term in program.parts + program.coupled]
    return any(largest(u) > _SEEN * largest(operator.magnitude(sizes)) for operator, u in seen)
