"""The terms that a primal-dual step handles through their duals."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from polynewton.arrays import Array, length, spread
from polynewton.operators import Operator
from polynewton.program.program import Coupled
from polynewton.smooth.function import SmoothTerm
from polynewton.smooth.kernels import Log
from polynewton.steps.primal_dual.grid import GridDifferences
from polynewton.steps.primal_dual.kernels import Mix, blend, grid_pass, loss_pass, packed
from polynewton.steps.primal_dual.workers import Workers
from polynewton.systems.hessian import Hessian, WeightedGram

_NORM_SAFETY = 1.1
"""The power iteration estimates a norm from below."""
_SATURATED = 1 - 1e-12
"""A slope beyond this share of its limit is at the limit, up to rounding."""


class Block(ABC):
    """A function of ``operator @ x``, with its duals and their step."""

    def __init__(self, operator: Operator, duals: Array, squared_norm: float | None = None) -> None:
        self.operator, self.duals = operator, duals
        self.anchor = duals
        """The duals at the last restart."""
        self.step = 1.0
        if squared_norm is None:
            squared_norm = _NORM_SAFETY * Hessian(operator.shape[1], [WeightedGram(operator, 1.0)]).norm()
        self.squared_norm = squared_norm or 1.0

    @abstractmethod
    def ascend(self, x: Array, mix: Mix, workers: Workers) -> None:
        """A prox step of the conjugate, along ``operator @ x``."""

    @abstractmethod
    def dual_length(self) -> float:
        """A guess at the length of the optimal duals; zero if there is none."""

    def twin(self) -> Self:
        """The block with duals of its own."""
        twin = copy.copy(self)
        twin.duals = self.duals.copy()
        return twin

    def rows(self) -> Array:
        """A copy of the duals, in the order of the operator's rows."""
        return self.duals.copy()


class TermBlock(Block):
    """Any coupled term, by Moreau's identity."""

    def __init__(self, term: Coupled, duals: Array) -> None:
        super().__init__(term.operator, duals.copy())
        self.term = term

    def ascend(self, x: Array, mix: Mix, workers: Workers) -> None:
        moved = self.step * self.term.argument(x)
        moved += self.duals
        blend(self.duals, self.term.penalty.conjugate_prox(moved, self.step), self.anchor, mix)

    def dual_length(self) -> float:
        return length(spread(self.term.penalty.steepness(), len(self.duals)))


class GridBlock(Block):
    """A norm of differences on a grid. Its products are fused with the two prox steps."""

    def __init__(self, term: Coupled, duals: Array, grid: GridDifferences) -> None:
        degrees = np.zeros(term.operator.shape[1], np.uint8)
        for present, ends in zip(grid.present, grid.offsets):
            for end in ends:
                degrees[end : end + len(present)] += present[: len(degrees) - end]
        # A graph's Laplacian has no eigenvalue above twice the largest degree, and on a grid that is sharp.
        super().__init__(term.operator, grid.to_planes(duals), 2.0 * int(degrees.max()) * grid.gain**2)
        self.grid = grid

    def ascend(self, x: Array, mix: Mix, workers: Workers) -> None:
        grid = self.grid
        layout = grid.offsets, grid.present, grid.radii, grid.is_grouped
        workers.run(grid_pass, self.duals.shape[1], x, self.duals, self.anchor, *layout, self.step * grid.gain, mix)

    def dual_length(self) -> float:
        return float(self.grid.radii.mean() * np.sqrt(self.duals.size))

    def rows(self) -> Array:
        return self.grid.to_rows(self.duals)


class LossBlock(Block):
    """A square, Huber or Poisson loss, whose prox has a closed form. It needs no bound on its curvature."""

    def __init__(self, term: SmoothTerm, u: Array) -> None:
        loss = term.loss.as_elementwise()
        assert loss is not None
        super().__init__(term.operator, np.array(loss.gradient_parts(u)[0].slope))
        self.loss, shape = loss, loss.kernel.quadratic
        self._shape = (float(shape.lower), float(shape.upper), float(shape.curvature)) if shape else (0.0, 0.0, 0.0)
        offset = loss.offset + loss.scale * term.shift
        self._loss = tuple(map(packed, (np.abs(loss.weights), loss.scale, offset, loss.tilt)))

    @staticmethod
    def suits(term: SmoothTerm) -> bool:
        loss = term.loss.as_elementwise()
        return loss is not None and (loss.kernel.quadratic is not None or isinstance(loss.kernel, Log))

    def ascend(self, x: Array, mix: Mix, workers: Workers) -> None:
        u = np.require(self.operator.apply(x), float, ["C", "W"])
        workers.run(loss_pass, len(u), u, self.duals, self.anchor, self._loss, self._shape, self.step, mix)

    def dual_length(self) -> float:
        return 0.0

    def tangent(self, u: Array) -> Array:
        """The argument nearest to ``u`` at which the loss has the duals as its gradient."""
        loss, (lower, upper, curvature) = self.loss, self._shape
        gain = loss.weights * loss.scale
        slope, own = (self.duals - loss.tilt) / gain, loss.argument(u)
        if curvature:
            inner = slope / curvature
            inner = np.where(slope >= _SATURATED * upper, np.maximum(inner, own), inner)
            inner = np.where(slope <= _SATURATED * lower, np.minimum(inner, own), inner)
        else:
            inner = 1.0 / slope
        return np.where(gain == 0, u, (inner - loss.offset) / loss.scale)
