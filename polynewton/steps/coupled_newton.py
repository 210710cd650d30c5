"""The Newton step on the effective subspace of a sum of coupled terms.

By Proposition 4.3 of Nghia, Vo and Vu, "Nonsmooth Newton methods with effective subspaces for polyhedral
regularization", that subspace is the preimage of each term's own. It is imposed by rows, whose multipliers
update the duals, so that no null space is formed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, largest, spread
from polynewton.operators import Select
from polynewton.operators.matrices import row_norms, scale_columns, scale_rows
from polynewton.program.equilibration import Equilibration, equilibration_at
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.snapping import snap_coupled
from polynewton.systems.face import Face, Rows
from polynewton.systems.hessian import Hessian
from polynewton.systems.kkt.hessian_system import HessianSystem

_MOST_PROBES = 1000
_MOST_PROBED_ENTRIES = 2_000_000


class RowSystem:
    """Minimises ``d'Hd/2 - force'd`` plus, for each block, the quadratic of `Rows` in ``matrix @ d + miss``."""

    def __init__(
        self, hessian: Hessian, scale: Array, blocks: list[tuple[Rows, Matrix]], previous: RowSystem | None = None
    ) -> None:
        """Each block has its rows, and the sparse matrix that they apply to."""
        self.scale, self.blocks = scale, blocks
        own = sp.vstack(
            [rows.matrix @ matrix for rows, matrix in blocks] or [sp.csr_array((0, len(scale)))], format="csr"
        )
        own = scale_columns(own, scale).tocsr()
        norms = row_norms(own)
        if any(rows.slack.shape[1] for rows, _ in blocks):
            slack = sp.block_diag([rows.slack for rows, _ in blocks], format="csr")
            weights = (abs(slack).T @ norms) / np.maximum(slack.power(2).sum(axis=0), 1e-300)
            own = sp.hstack([own, scale_columns(slack, -np.where(weights > 0, weights, 1.0))], format="csr")
            norms = row_norms(own)
        self.norms = np.where(norms > 0, norms, 1.0)
        self.inverse_weight = np.concatenate([rows.inverse_weight for rows, _ in blocks] or [np.zeros(0)])
        self.system: HessianSystem = HessianSystem(
            hessian, scale, scale_rows(own, 1.0 / self.norms), previous.system if previous else None
        )

    def factor(self, unit: float, tolerance: float, exact: bool) -> None:
        self._solve = self.system.factor(self.inverse_weight / self.norms**2, unit, tolerance, exact)

    def solve(self, force: Array, misses: list[Array]) -> tuple[Array, list[Array]]:
        """The minimiser, and for each block the gradient of its quadratic there."""
        top = np.zeros(self.system.width)
        top[: len(force)] = self.scale * force
        bottom = np.concatenate(
            [-(rows.matrix @ miss) for (rows, _), miss in zip(self.blocks, misses)] or [np.zeros(0)]
        )
        step, multipliers = self._solve(top, bottom / self.norms)
        parts = np.split(multipliers / self.norms, np.cumsum([len(rows.inverse_weight) for rows, _ in self.blocks]))
        return self.scale * step[: len(force)], [rows.matrix.T @ part for (rows, _), part in zip(self.blocks, parts)]


def has_stored_coupling(program: Program) -> bool:
    return all(term.explicit for term in program.coupled)


def coupled_newton_step(iterate: Iterate, units: Equilibration, exact: bool = False) -> tuple[Iterate, Face] | None:
    """One semismooth Newton step on the KKT conditions, and the face of the penalty that it moved along.

    A matrix-free term gives its columns on that face by products. If they would be too many, there is no step.
    """
    program, x, point = iterate.program, iterate.x, iterate.point
    unit = units.primal(x) / units.dual(point, iterate.duals)
    *steps, step = units.steps(unit)
    pull = -sum((t.jacobian(x).adjoint(y) for t, y in zip(program.coupled, iterate.duals)), point.gradient)
    base = program.penalty.prox(x + step * pull, step)
    pull = pull - program.penalty.subgradient_residual(base, pull)
    face = program.penalty.face(base, pull)
    hidden = sum(term.penalty.size for term in program.coupled if not term.explicit)
    if hidden and (face.width > _MOST_PROBES or hidden * face.width > _MOST_PROBED_ENTRIES):
        return None
    point = point if np.array_equal(base, x) else program.smooth.at(base)
    force, blocks, misses, duals = -point.gradient - pull, [], [], []
    for term, y, term_step in zip(program.coupled, iterate.duals, steps):
        near = term.penalty.prox(term.argument(x) + term_step * y, term_step)
        y = y - term.penalty.subgradient_residual(near, y)
        jacobian = term.jacobian(base)
        force -= jacobian.adjoint(y)
        blocks.append((term.penalty.face(near, y).rows(), face.restrict(jacobian).sparse() if face.width else None))
        misses.append(term.argument(base) - near)
        duals.append(y)
    if face.width == 0 or not np.isfinite(force.sum()):
        return Iterate(program, point, duals, polished=True), face
    blocks.append((face.curvature_rows(), Select(slice(0, face.width), face.width).sparse()))
    hessian = program.lagrangian_hessian(point.hessian, base, duals).on(face)
    system = RowSystem(hessian, spread(face.mean(units.scale), face.width), blocks)
    system.factor(unit, 1e-12, exact)
    move, changes = system.solve(face.reduce(force), [*misses, np.zeros(face.width)])
    target = base + face.expand(move)
    return Iterate(
        program, program.smooth.at(target), [y + change for y, change in zip(duals, changes)], polished=True
    ), face


def coupled_newton_steps(iterate: Iterate, limit: int = 6) -> Iterator[Iterate]:
    """Snapped points from successive Newton steps, for as long as they look like converging."""
    program, units, least, setbacks = iterate.program, equilibration_at(iterate), np.inf, 0
    for _ in range(limit):
        # Once the steps are tiny the subspace is settled, and what remains is the regularisation's bias.
        if not (found := coupled_newton_step(iterate, units, exact=least < 1e-6)):
            return
        raw, face = found
        if not np.isfinite(raw.point.value + sum(y.sum() for y in raw.duals)):
            return
        candidate = snap_coupled(raw, iterate, face)
        if candidate.certificate.residual > 1e-9 and (program.size < 10_000 or least < 1e-6):
            plain = Iterate(program, program.smooth.at(program.penalty.project(raw.x)), raw.duals, polished=True)
            candidate = plain if plain.certificate.residual < 1e-2 * candidate.certificate.residual else candidate
        yield candidate
        change = largest((raw.x - iterate.x) / units.scale) / units.primal(iterate.x)
        setbacks += not change < 0.5 * least
        if setbacks > 2 or change > 10:
            return
        iterate, least = raw, min(least, change)
