"""Primal-dual steps: accelerated if the objective is strongly convex, and else anchored and restarted.

See Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging", and Lu
and Yang, "Restarted Halpern PDHG for linear programming". A loss without a prox takes gradient steps, as in Condat, "A
primal-dual splitting method for convex optimization involving Lipschitzian, proximable and linear composite terms".
"""

from __future__ import annotations

import copy

import numpy as np

from polynewton.arrays import TINY, Array, add_up, collapse, largest, length, spread
from polynewton.penalties.separable import Kink, Separable
from polynewton.program.iterate import Iterate
from polynewton.program.minorant import diagonal_curvature, is_diagonal_square, is_linear
from polynewton.program.program import Program
from polynewton.runtime import checkpoint
from polynewton.smooth.function import Point, SmoothSum
from polynewton.steps.primal_dual.blocks import Block, GridBlock, LossBlock, TermBlock
from polynewton.steps.primal_dual.grid import GridDifferences, as_grid
from polynewton.steps.primal_dual.kernels import PLAIN, Mix, blend, packed, primal_pass
from polynewton.steps.primal_dual.workers import Workers

_EVEN_CURVATURE = 1e-2
"""Acceleration relies on the least curvature, so that must be at least this share of the largest."""
_ACCELERATION = 0.5
"""The share of the least curvature by which the steps are accelerated. The theory allows up to one."""
_SPENT = 1e-2
"""Acceleration shortens the primal step. Below this share of the reciprocal curvature, restarts take over."""
_STEP_SAFETY = 0.99
"""The primal step is this share of the longest one with which the iteration converges."""
_MOST_RELAXATION, _MOST_RELAXATION_WITH_GRADIENTS = 2.0, 1.5
"""Steps that are stretched by up to these factors stay nonexpansive."""
_DAMPING = 0.95
"""Without an anchor, steps are stretched by this share of the most."""
_ANCHORED_SHARE = 0.1
"""A run ends with this share of anchored steps, which average out what still oscillates."""
_FEASIBILITY_STEP = 1e-5
"""With dual steps this much shorter, the objective has almost no say in where the duals go."""
_FIRST_BALANCE = 100.0
"""The point soon comes within about a hundredth of its size of the solution, while the duals still have far to go."""
_SMOOTHING = 0.5
"""A restart moves the logarithm of each dual step by this share towards the value that the last run suggests."""
_MOST_CHANGE = 100.0
"""That value counts as at most this factor away, since a block that has not moved suggests zero."""
_RUNAWAY, _TELLING_RUN = 12.0, 300
"""Steps that differ by this factor from those of a better run are given up. Runs of fewer steps are too erratic."""
_NO_GRID = (np.zeros((0, 0)), np.zeros((0, 2), np.intp), 0.0)
"""The duals, offsets and gain that `primal_pass` is given if no grid is fused with it."""


def grids(program: Program) -> list[GridDifferences | None]:
    """For each coupled term, its grid. Only one term can be fused with the primal step, so the others have none."""
    found: list[GridDifferences | None] = []
    for term in program.coupled:
        found.append(None if any(found) else as_grid(term))
    return found


class PrimalDual:
    """The state of the iteration. Linear terms and squares of single entries join the penalty's prox."""

    def __init__(self, start: Iterate, workers: Workers, accelerates: bool) -> None:
        program = self.program = start.program
        self._accelerates, self._best = accelerates, (np.inf, np.zeros(0))
        self.workers, self.x, self.anchor = workers, start.x, start.x
        self.terms: list[Block] = [
            GridBlock(term, duals, grid) if grid else TermBlock(term, duals)
            for term, duals, grid in zip(program.coupled, start.duals, program.remembered(grids))
        ]
        self.losses: dict[int, LossBlock] = {}
        simple, others = [], []
        for number, term in enumerate(program.smooth.terms):
            if is_diagonal_square(term) or is_linear(term):
                simple.append(term)
            elif LossBlock.suits(term):
                self.losses[number] = LossBlock(term, start.point.arguments[number])
            else:
                others.append(term)
        self.forward = SmoothSum(program.size, others)
        self.lipschitz = self.forward.at(start.x).hessian.norm() if others else 0.0
        self._set_prox(SmoothSum(program.size, simple))
        self._set_first_steps(start)
        if np.min(self.curvature) > 0 and not (self.losses or others or start.x.any()):  # Begin at the data.
            self.x = self.anchor = program.penalty.project(spread(-self.linear / self.curvature, program.size))
        self._circles = program.polyhedral and not (self.losses or others or np.any(self.curvature))
        """Without curvature nothing damps the iterates, which circle the solution unless they are anchored."""

    def _set_prox(self, simple: SmoothSum) -> None:
        penalty, size = self.program.penalty, self.program.size
        self.curvature = diagonal_curvature(simple.terms)
        self.linear = collapse(simple.at(np.zeros(size)).gradient)
        self._fused = penalty if isinstance(penalty, Separable) and penalty.has_coordinate_update else None
        own = self._fused or Separable(size)
        kink, curvature = own.kinks[0] if own.kinks else Kink(0.0, 0.0), self.curvature + own.ridge
        parts = curvature, self.linear, kink.left, kink.right, kink.at, own.lower, own.upper
        self._function, self._no_gradient = tuple(map(packed, parts)), packed(0.0)
        least = float(np.min(curvature))
        is_even = least >= _EVEN_CURVATURE * largest(curvature) and not (self.losses or self.forward.terms)
        self.convexity = least if is_even and self._accelerates else 0.0
        # Another penalty's prox needs one step for all entries, so uneven squares take gradient steps as well.
        self._prox_curvature = least
        if self._fused is None:
            self.lipschitz += largest(curvature) - least

    def _set_first_steps(self, start: Iterate) -> None:
        """Each dual step is the ratio of the distances that the duals and the point may have to go."""
        if self.convexity:
            for block in self.blocks:
                block.step = self.convexity / (len(self.blocks) * block.squared_norm)
        else:
            gradient = length(start.point.gradient)
            curvature = length(start.point.hessian.apply(start.point.gradient)) / (gradient + TINY)
            *_, knots, _lower, _upper = self._function
            to_knots = length(spread(collapse(knots), len(self.x)))
            cauchy_step = gradient / curvature if curvature > 0 else 0.0
            primal = max(length(self.x), to_knots, cauchy_step) or np.sqrt(len(self.x))
            dual = max(block.dual_length() * np.sqrt(block.squared_norm) for block in self.blocks) or gradient or primal
            for block in self.blocks:
                block.step = float(_FIRST_BALANCE * dual / (primal * block.squared_norm))
        self._fit_primal_step()

    def _fit_primal_step(self) -> None:
        coupling = sum(block.step * block.squared_norm for block in self.blocks)
        self.step = float(_STEP_SAFETY / (coupling + self.lipschitz))

    def advance(self, count: int) -> None:
        """Take this many steps. The last is a plain one, which ends within the domains of all prox steps."""
        self.x = self.anchor = self.x.copy()  # The last iterate keeps the old one.
        self._ahead = np.empty(len(self.x))
        if self.convexity:
            for _ in range(count):
                self._step(PLAIN, float(1.0 / np.sqrt(1.0 + 2.0 * _ACCELERATION * self.convexity * self.step)))
        else:
            self._restarted_run(count)
        del self._ahead

    def _restarted_run(self, count: int) -> None:
        self._origin = self._set_anchor()
        relaxed = 0 if self._circles else int(count * (1 - _ANCHORED_SHARE))
        most = _MOST_RELAXATION_WITH_GRADIENTS if self.lipschitz else _MOST_RELAXATION
        for _ in range(relaxed):
            self._step((_DAMPING * most, 1 - _DAMPING * most, 0.0))
        if relaxed:
            self._set_anchor()
        for done in range(count - relaxed - 1):
            anchored = 1 / (done + 2)
            self._step(((1 - anchored) * most, (1 - anchored) * (1 - most), anchored))
        self._step(PLAIN)

    def for_duals(self) -> PrimalDual:
        """A copy whose dual steps are tiny. Its duals seek the nearest feasible ones, and its point is of no use.

        This is the feasibility polishing of Applegate et al., "PDLP: a practical first-order method for large-scale
        linear programming".
        """
        twin = copy.copy(self)
        twin._circles = True
        twin.terms = [block.twin() for block in self.terms]
        twin.losses = {number: block.twin() for number, block in self.losses.items()}
        twin.shrink(1.0, _FEASIBILITY_STEP)
        return twin

    def shrink(self, duals: float, steps: float) -> None:
        """Scale the duals and their steps by these factors."""
        for block in self.blocks:
            block.duals *= duals
            block.step *= steps
        self._fit_primal_step()

    @property
    def blocks(self) -> list[Block]:
        return [*self.terms, *self.losses.values()]

    def _set_anchor(self) -> list[Array]:
        """Make the current point and duals the anchor of Halpern's iteration, and return them."""
        self.anchor = self.x.copy()
        for block in self.blocks:
            block.anchor = block.duals.copy()
        return [self.anchor, *(block.anchor for block in self.blocks)]

    def rebalance(self, count: int, error: float) -> None:
        """Fit the steps to the distances that the last run covered, which had this many steps and this error.

        What drifts along a flat direction covers more the longer its step is, so the fit can run away. Then the steps
        go back to those of the best run.
        """
        if self.convexity and self.step * self.convexity < _SPENT:
            self.convexity = 0.0
            return
        if self.convexity or not (moved := length(self.x - self._origin[0])) > 0:
            return
        steps = np.array([block.step for block in self.blocks])
        if error <= self._best[0] or count < _TELLING_RUN:
            self._best = error, steps
        if error > self._best[0] and largest(np.log(steps / self._best[1])) > np.log(_RUNAWAY):
            steps = self._best[1]
        else:
            distances = [length((block.duals - old).ravel()) for block, old in zip(self.blocks, self._origin[1:])]
            suggested = np.array(distances) / (moved * np.sqrt([block.squared_norm for block in self.blocks]))
            steps = steps * np.clip(suggested / steps, 1 / _MOST_CHANGE, _MOST_CHANGE) ** _SMOOTHING
        for block, step in zip(self.blocks, steps.tolist()):
            block.step = step
        if not self.forward.quadratic:
            self.lipschitz = max(self.lipschitz, self.forward.at(self.x).hessian.norm())
        self._fit_primal_step()

    def _step(self, mix: Mix, momentum: float = 1.0) -> None:
        checkpoint()
        grid, parts = _NO_GRID, [self.forward.at(self.x).gradient] if self.forward.terms else []
        for block in self.blocks:
            if isinstance(block, GridBlock) and self._fused:
                grid = (block.duals, block.grid.offsets, block.grid.gain)
            else:
                parts.append(block.operator.adjoint(block.rows() if isinstance(block, GridBlock) else block.duals))
        gradient = np.require(add_up(parts), float, ["C", "W"]) if parts else self._no_gradient
        if self._fused:
            points = self.x, self._ahead, self.anchor
            self.workers.run(primal_pass, len(self.x), points, gradient, grid, self._function, self.step, momentum, mix)
        else:
            step = self.step / (1.0 + self.step * self._prox_curvature)
            new = self.program.penalty.prox(self.x - step * (gradient + self.linear + self.curvature * self.x), step)
            self._ahead = new + momentum * (new - self.x)
            blend(self.x, new, self.anchor, mix)
        self.step *= momentum
        for block in self.blocks:
            block.step /= momentum
            block.ascend(self._ahead, mix, self.workers)

    def iterate(self, point: Point | None = None) -> Iterate:
        """The duals with the point, or with another one, to be judged by their gap."""
        point = point or self.program.smooth.at(self.x)
        tangents = {number: block.tangent(point.arguments[number]) for number, block in self.losses.items()}
        return Iterate(self.program, point, [block.rows() for block in self.terms], by_gap=True, tangents=tangents)
