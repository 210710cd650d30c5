"""The Newton step on the effective subspace of a sum of coupled terms.

By Proposition 4.3 of Nghia, Vo and Vu, "Nonsmooth Newton methods with effective subspaces for polyhedral
regularization", that subspace is the preimage of each term's own. It is imposed by rows, whose multipliers
update the duals, so that no null space is formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import largest, spread
from polynewton.operators import identity
from polynewton.program.equilibration import Equilibration, equilibration_at
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.steps.snapping import snap_coupled
from polynewton.steps.stall import Stall
from polynewton.systems.face import Face
from polynewton.systems.kkt.row_system import RowSystem
from polynewton.systems.turned_face import LARGEST_STORED_FRAME

_MOST_PROBES, _MOST_PROBED_ENTRIES = 1000, 2_000_000
"""A matrix-free term gives its columns on a face by products, up to this many columns and entries."""
_TOLERANCE = 1e-12
"""The accuracy to which the KKT system is solved."""
_FINAL_FACE_MOVE = 1e-6
"""After a move this small the face is final, and what remains is the bias of the regularisation."""
_WILD_MOVE = 10.0
"""A move of this many times the point's size shows that the face is wrong."""
_PATIENCE, _CONVERGING = 2, 0.5
"""The steps end after this many in a row that are not below that share of the shortest."""
_SPOILT, _CLEARLY_BETTER, _LARGE = 1e-9, 1e-2, 10_000
"""Snapping may have spoilt a point with a residual above the first. The point as it was replaces it if its residual is
below the second share of that. On large programs this is tried only once the face is final."""


def has_stored_coupling(program: Program) -> bool:
    return all(term.explicit for term in program.coupled)


def coupled_newton_step(
    iterate: Iterate, units: Equilibration, exact: bool = False, previous: RowSystem | None = None
) -> tuple[Iterate, Face, RowSystem | None] | None:
    """One semismooth Newton step on the KKT conditions, the face of the penalty that it moved along, and its system.

    There is no step if a matrix-free term would need too many products for its columns on that face. An earlier
    system lends its analysis, if the pattern is the same.
    """
    program, x, point = iterate.program, iterate.x, iterate.point
    unit = units.primal(x) / units.dual(point, iterate.duals)
    *steps, own_step = units.steps(unit)
    z = -sum((t.jacobian(x).adjoint(y) for t, y in zip(program.coupled, iterate.duals)), point.gradient)
    base = program.penalty.prox(x + own_step * z, own_step)
    z = z - program.penalty.subgradient_residual(base, z)
    face = program.penalty.face(base, z)
    probed_rows = sum(term.penalty.size for term in program.coupled if not term.explicit)
    if probed_rows and (face.width > _MOST_PROBES or probed_rows * face.width > _MOST_PROBED_ENTRIES):
        return None
    point = point if np.array_equal(base, x) else program.smooth.at(base)
    rhs, blocks, offsets, duals = -point.gradient - z, [], [], []
    for term, y, step in zip(program.coupled, iterate.duals, steps):
        near = term.penalty.prox(term.argument(x) + step * y, step)
        y = y - term.penalty.subgradient_residual(near, y)
        jacobian = term.jacobian(base)
        rhs -= jacobian.adjoint(y)
        blocks.append((term.penalty.face(near, y).rows(), face.restrict(jacobian).sparse() if face.width else None))
        offsets.append(term.argument(base) - near)
        duals.append(y)
    if face.width == 0 or not np.isfinite(rhs.sum()):
        return Iterate(program, point, duals, has_exact_face=True), face, previous
    blocks.append((face.curvature_rows(), identity(face.width).sparse()))
    hessian = program.lagrangian_hessian(point.hessian, base, duals).on(face)
    system = RowSystem(hessian, spread(face.mean(units.scale), face.width), blocks, previous)
    system.factor(unit, _TOLERANCE, exact)
    move, changes = system.solve(face.reduce(rhs), [*offsets, np.zeros(face.width)])
    duals = [y + change for y, change in zip(duals, changes)]
    return Iterate(program, program.smooth.at(base + face.expand(move)), duals, has_exact_face=True), face, system


@dataclass
class LastSystem:
    """Lets a later run of steps on the same program reuse the analysis of the last one's pattern."""

    system: RowSystem | None = None


def coupled_newton_steps(iterate: Iterate, limit: int = 6, last: LastSystem | None = None) -> Iterator[Iterate]:
    """Snapped points from successive Newton steps, for as long as they look like converging."""
    if sum(term.penalty.size for term in iterate.program.terms if term.penalty.spectral) > LARGEST_STORED_FRAME:
        return
    program, units, stall = iterate.program, equilibration_at(iterate), Stall(_PATIENCE, _CONVERGING)
    last = last or LastSystem()
    for _ in range(limit):
        is_face_final = stall.best_error < _FINAL_FACE_MOVE
        if not (found := coupled_newton_step(iterate, units, is_face_final, last.system)):
            return
        raw, face, last.system = found
        if not np.isfinite(raw.point.value + sum(y.sum() for y in raw.duals)):
            return
        candidate = snap_coupled(raw, iterate, face)
        if candidate.certificate.residual > _SPOILT and (program.size < _LARGE or is_face_final):
            plain = Iterate(program, program.smooth.at(program.penalty.project(raw.x)), raw.duals, has_exact_face=True)
            if plain.certificate.residual < _CLEARLY_BETTER * candidate.certificate.residual:
                candidate = plain
        yield candidate
        move = largest((raw.x - iterate.x) / units.scale) / units.primal(iterate.x)
        if stall.record_error(move) or move > _WILD_MOVE:
            return
        iterate = raw
