"""Mehrotra's predictor-corrector method on the lifted program.

A row's multiplier ``y`` lies in a box. Each finite end has a ``room``, the distance of ``y`` from it, and a
``slack``, the part of the row's value on that side; their products are driven to zero together. So an absolute
value costs one row and no variable, and for denoising the linear system is the banded one of the dual problem.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, dot, largest
from polynewton.cones.second_order import ConeAlgebra, ConeScaling
from polynewton.operators.matrices import row_norms, scale_rows
from polynewton.program.equilibration import Equilibration
from polynewton.program.iterate import Iterate
from polynewton.program.lifted import Lifted
from polynewton.runtime import Breakdown
from polynewton.systems.coupled import CoupledSystem

Solve = Callable[[Array, Array], tuple[Array, Array, Array]]
"""Gives the changes of the variables and the multipliers, and ``W**2`` times those of the cones' multipliers."""
_LARGE = 20_000


@dataclass(frozen=True)
class _State:
    """A point or a direction. The cones' duals are the last multipliers, negated."""

    v: Array
    y: Array
    room: Array
    slack: Array
    cone_slack: Array

    def moved(self, direction: _State, size: float) -> _State:
        return _State(*(own + size * change for own, change in zip(vars(self).values(), vars(direction).values())))


class Barrier:
    def __init__(self, start: Iterate) -> None:
        self.program, self.start = start.program, start
        self.units = Equilibration(start.program, start.x)
        self.scale = self.units.scale
        self.lifted = lifted = Lifted(start.program, start.x, self.scale)
        self.cones = ConeAlgebra(lifted.labels, lifted.cones)
        self.degree = max(lifted.bounded + lifted.two_sided + lifted.cones, 1)
        self.constant = lifted.smooth.quadratic and not lifted.curved
        self.system: CoupledSystem | None = None
        self.on_course = False
        """Whether the last step cut the residuals as an exact solve would, so that the next need not be checked."""
        self.compliant = bool(lifted.inverse_weight.any())
        self.explicit = start.point.hessian.explicit

    def _to_rows(self, sides: Array, sign: float) -> Array:
        """Add up the lower ends' values and, with a sign, the upper ends', for each row."""
        both, bounded = self.lifted.two_sided, self.lifted.bounded
        total = np.empty(len(self.lifted.offset))
        (np.add if sign > 0 else np.subtract)(sides[:both], sides[bounded:], out=total[:both])
        total[both:bounded], total[bounded:] = sides[both:bounded], 0.0
        return total

    def _to_sides(self, rows: Array) -> Array:
        both, bounded = self.lifted.two_sided, self.lifted.bounded
        sides = np.empty(bounded + both)
        sides[:bounded] = rows[:bounded]
        np.negative(rows[:both], out=sides[bounded:])
        return sides

    def _gradient(self, v: Array) -> Array:
        gradient = self.lifted.slope.copy()
        self.point = self.lifted.smooth.at(self.lifted.point(v))
        gradient[: self.lifted.size] += self.scale * self.point.gradient
        return gradient

    def initial(self, boldness: float) -> _State:
        """A least-squares point, with slacks and rooms of its size and equal products."""
        lifted = self.lifted
        v = np.concatenate([self.start.x / self.scale, np.zeros(len(lifted.extra_scale))])
        gradient, u = self._gradient(v), lifted.values(v)
        hessian = self.point.damped(1.0)
        widths = 0.5 * (lifted.upper - lifted.lower)[: lifted.two_sided]
        reach = self.units.reach
        force = max(largest(gradient), float(np.median(widths)) if len(widths) else self.units.force)
        unit = 1.0 / self.units.curvature if self.units.curvature else reach / force
        if self.constant:
            far = np.abs(u) > 1e6 * reach
            far[lifted.bounded : lifted.boxes] = False
            far[lifted.two_sided : lifted.bounded] &= u[lifted.two_sided : lifted.bounded] < 0
            far[: lifted.two_sided] = False
            inverse_weight = np.where(far, 1e30 * unit, unit)
            inverse_weight[lifted.bounded : lifted.boxes] = 1e-6 * unit + lifted.inverse_weight[lifted.bounded :]
            self.system = CoupledSystem(hessian, self.scale, lifted.rows(v))
            move, y = self.system.factor(inverse_weight, unit, 1e-6, False)(-gradient, -u * ~far)
            v, force = v + move, max(largest(y[: lifted.boxes]), 1e-2 * force)
            u = lifted.values(v)
        one_sided, cone = u[lifted.two_sided : lifted.bounded], u[lifted.boxes :]
        misses = [
            one_sided.max(initial=0.0),
            -self.cones.margin(cone).min(initial=0.0),
            np.abs(u[: lifted.two_sided]).sum() / max(lifted.two_sided, 1),
        ]
        shift = boldness * max(*misses, 0.1 * largest(v), 0.1 * reach)
        force = boldness * (force or shift / unit)
        product = shift * (
            force
            if not len(widths)
            else max(float(np.median(widths)), force * (lifted.bounded > lifted.two_sided or lifted.cones > 0))
        )
        y = np.zeros(len(u))
        slack = np.maximum(-self._to_sides(u), 0.0) + np.concatenate(
            [product / widths, np.full(len(one_sided), shift), product / widths]
        )
        room = np.concatenate([widths, product / slack[lifted.two_sided : lifted.bounded], widths])
        y[: lifted.bounded] = lifted.lower[: lifted.bounded] + room[: lifted.bounded]
        cone_slack = cone.copy()
        cone_slack[: lifted.cones] += (
            np.maximum(-self.cones.margin(cone), 0.0) + shift + np.sqrt(self.cones.tails(cone, cone))
        )
        y[lifted.boxes : lifted.boxes + lifted.cones] = -product / cone_slack[: lifted.cones]
        return _State(v, y, room, slack, cone_slack)

    def gap(self, state: _State) -> float:
        return float(dot(state.room, state.slack) - dot(state.cone_slack, state.y[self.lifted.boxes :]))

    def _gap_after(self, direction: _State, size: float) -> float:
        """Along the predictor, the products' first-order change takes away the whole gap."""
        return (1.0 - size) * self.current_gap + size**2 * self.gap(direction)

    def measure(self, state: _State) -> float:
        """Compute the residuals at a state, and return the largest relative one."""
        lifted = self.lifted
        gradient, u = self._gradient(state.v), lifted.values(state.v)
        self.rows = lifted.rows(state.v)
        self.dual_residual = gradient + self.rows.T @ state.y
        self.primal_residual = u + self._to_rows(state.slack, -1.0)
        if self.compliant:
            self.primal_residual[: lifted.boxes] -= lifted.inverse_weight * state.y[: lifted.boxes]
        self.primal_residual[lifted.boxes :] -= state.cone_slack
        gap = self.current_gap = self.gap(state)
        self.primal = max(largest(state.v), 0.1 * self.units.reach)
        self.dual = max(largest(gradient), largest(state.y), 0.1 * self.units.force)
        size = (
            sum(map(abs, self.point.values))
            + abs(dot(lifted.slope, state.v))
            + dot(np.abs(state.y), np.abs(u - self.primal_residual))
        )
        self.infeasibility = max(
            largest(self.primal_residual / (self.primal + np.abs(u))), largest(self.dual_residual) / self.dual
        )
        return max(self.infeasibility, gap / (size + 1e-3 * self.primal * self.dual))

    def _factor(self, state: _State, scaling: ConeScaling | None, tolerance: float) -> Solve:
        lifted, unit = self.lifted, self.primal / self.dual
        inverse_weight = self._to_rows(self.ratio, 1.0)[: lifted.boxes] + lifted.inverse_weight
        if self.constant and scaling is None and self.system is not None:
            direct = self.system.factor(inverse_weight, unit, tolerance)
            return lambda top, bottom: (*direct(top, bottom), state.cone_slack)
        hessian = self.point.damped(min(self.infeasibility, 1.0) * 1e-3)
        if lifted.curved:
            hessian = self.program.lagrangian_hessian(hessian, self.point.x, lifted.duals(state.y))
        rows, width, count = self.rows, len(state.v), lifted.boxes
        if scaling is not None:
            rotation, slack, cone_compliance = scaling.diagonalised()
            rows = sp.block_array([[rows[:count], None], [rotation @ rows[count:], slack]], format="csr")
            inverse_weight = np.concatenate([inverse_weight, cone_compliance])
        norms = np.maximum(row_norms(rows), 1e-8) if lifted.curved else 1.0
        self.system = CoupledSystem(hessian, self.scale, scale_rows(rows, 1.0 / norms), self.system)
        inner = self.system.factor(inverse_weight / norms**2, unit, tolerance)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array, Array]:
            if scaling is None:
                move, y = inner(top, bottom / norms)
                return move, y / norms, state.cone_slack
            rotated = np.concatenate([bottom[:count], rotation @ bottom[count:]])
            move, y = inner(np.pad(top, (0, lifted.cones)), rotated / norms)
            y, move = y / norms, move[:width]
            # The solve's error goes to the primal residual along stiff rows, and to the products along soft ones.
            change = (self.rows @ move - bottom)[count:]
            error = cone_compliance * y[count:] - rotation @ change
            error = (error - slack @ (slack.T @ error)) * (cone_compliance < unit)
            return move, np.concatenate([y[:count], rotation.T @ y[count:]]), change + rotation.T @ error

        return solve

    def _direction(
        self, state: _State, solve: Solve, scaling: ConeScaling | None, pull: Array, cone_target: Array
    ) -> _State:
        """The Newton direction that changes the products of rooms and slacks by ``pull`` times the rooms."""
        bottom = self._to_rows(pull, -1.0)
        bottom += self.primal_residual
        cone_pull = scaling.apply(self.cones.quotient(cone_target, scaling.middle)) if scaling else cone_target
        bottom[self.lifted.boxes :] -= cone_pull
        v, y, stretched = solve(-self.dual_residual, np.negative(bottom, out=bottom))
        room = self._to_sides(y)
        pull -= self.ratio * room
        return _State(v, y, room, pull, cone_pull + stretched)

    def _longest(self, state: _State, direction: _State) -> float:
        pairs = ((direction.room, state.room), (direction.slack, state.slack))
        approach = -min((change / own).min(initial=0.0) for change, own in pairs)
        if self.lifted.cones:
            boxes = self.lifted.boxes
            pairs = ((state.cone_slack, direction.cone_slack), (-state.y[boxes:], -direction.y[boxes:]))
            approach = max(approach, *(self.cones.approach(own, change) for own, change in pairs))
        return 1.0 / max(approach, 0.5)

    def advance(self, state: _State, error: float) -> _State:
        """One predictor-corrector step."""
        lifted, cones = self.lifted, self.cones
        scaling = ConeScaling(cones, state.cone_slack, -state.y[lifted.boxes :]) if lifted.cones else None
        tolerance = min(1e-6, max(error * 1e-2, 1e-10)) if self.explicit else 1e-2
        self.ratio, gap = state.slack / state.room, self.current_gap
        solve = self._factor(state, scaling, np.inf if self.on_course else tolerance)
        cone_products = cones.product(scaling.middle, scaling.middle) if scaling else state.cone_slack
        direction = self._direction(state, solve, scaling, -state.slack, -cone_products)
        if gap > 0:
            size = min(self._longest(state, direction), 1.0)
            centring = min(max(self._gap_after(direction, size), 0.0) / gap, 1.0) ** 3
            if not self.constant:  # The gap must not run ahead of the residuals, which fall more slowly here.
                centring = max(centring, min(0.5, 1e-2 * self.infeasibility * self.primal * self.dual / gap))
            weight = 1.0 if size > 0.1 else size
            goal = centring * gap / self.degree
            cone_target = -cone_products
            if scaling is not None:
                cone_target += weight * cones.product(
                    scaling.solve(direction.cone_slack), scaling.apply(direction.y[lifted.boxes :])
                )
                cone_target[: cones.count] += goal
            pull = direction.room * direction.slack
            pull = (goal - (pull if weight == 1 else weight * pull)) / state.room - state.slack
            direction = self._direction(state, solve, scaling, pull, cone_target)
        size = min((0.999 if error < 1e-6 and not lifted.cones else 0.99) * self._longest(state, direction), 1.0)
        size = size if self.constant else self._trusted(state, direction, size)
        self.expected = (1.0 - size) * self.infeasibility
        return state.moved(direction, size)

    def _trusted(self, state: _State, direction: _State, size: float) -> float:
        """Shorten a step until the nonlinear functions stay near their models along it."""
        lifted, point = self.lifted, self.point
        move = lifted.point(direction.v)
        slope, bend = float(point.gradient @ move), float(move @ point.damped(1e-3).apply(move))
        allowance = 0.1 * self.gap(state) / self.degree + 1e-13 * sum(map(abs, point.values))
        u, change = lifted.values(state.v), self.rows @ direction.v
        for _ in range(40):
            v = state.v + size * direction.v
            x = lifted.point(v)
            inside = self.program.is_inside(x)
            trusted = inside and lifted.smooth.at(x).value - point.value - size * slope <= size**2 * bend + allowance
            if trusted and lifted.curved:
                error = np.abs(lifted.values(v) - u - size * change)
                room = np.abs(self.primal_residual) + np.abs(u) + size * np.abs(change)
                trusted = bool(
                    (error <= room + 1e-13 * self.primal).all() or np.abs(state.y) @ error <= self.gap(state)
                )
                trusted = trusted and np.isfinite(error.sum())
            if trusted:
                break
            size *= 0.5
        return size

    def path(self, boldness: float) -> Iterator[tuple[Iterate, float]]:
        """The iterates and their errors, until they converge, stall or run away."""
        state, least, stalls = self.initial(boldness), np.inf, 0
        error, limits = self.measure(state), (1e15 * self.primal, 1e15 * self.dual)
        for _ in range(200):
            try:
                state = self.advance(state, error)
            except Breakdown:
                return
            error = self.measure(state)
            if not np.isfinite(error) or self.primal > limits[0] or self.dual > limits[1]:
                return
            large = self.constant and self.explicit and not self.lifted.cones and len(state.y) > _LARGE
            self.on_course = large and self.infeasibility <= 1.05 * self.expected + 1e-3 * error
            whole = self.lifted.smooth is self.program.smooth
            point = self.point if whole else self.program.smooth.at(self.point.x)
            yield Iterate(self.program, point, self.lifted.duals(state.y)), error
            stalls, least = 0 if error < 0.9 * least else stalls + 1, min(least, error)
            if error < 1e-15 or stalls > (25 if least > 1e-5 else 4):
                return
