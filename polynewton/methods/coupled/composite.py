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
from polynewton.linear.coupled import CoupledSystem
from polynewton.linear.face import Face, Rows
from polynewton.linear.hessian import Hessian
from polynewton.linear.matrices import row_norms, scale_columns, scale_rows
from polynewton.linear.operators import Select
from polynewton.methods.iterate import Iterate
from polynewton.methods.program import Program
from polynewton.methods.scaling import Units
from polynewton.penalties.separable import Separable

_NOISE = 2e-14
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
        self.compliance = np.concatenate([rows.compliance for rows, _ in blocks] or [np.zeros(0)])
        self.system: CoupledSystem = CoupledSystem(
            hessian, scale, scale_rows(own, 1.0 / self.norms), previous.system if previous else None
        )

    def factor(self, unit: float, tolerance: float, exact: bool) -> None:
        self._solve = self.system.factor(self.compliance / self.norms**2, unit, tolerance, exact)

    def solve(self, force: Array, misses: list[Array]) -> tuple[Array, list[Array]]:
        """The minimiser, and for each block the gradient of its quadratic there."""
        top = np.zeros(self.system.width)
        top[: len(force)] = self.scale * force
        bottom = np.concatenate(
            [-(rows.matrix @ miss) for (rows, _), miss in zip(self.blocks, misses)] or [np.zeros(0)]
        )
        step, multipliers = self._solve(top, bottom / self.norms)
        parts = np.split(multipliers / self.norms, np.cumsum([len(rows.compliance) for rows, _ in self.blocks]))
        return self.scale * step[: len(force)], [rows.matrix.T @ part for (rows, _), part in zip(self.blocks, parts)]


def fits_composite(program: Program) -> bool:
    return all(term.explicit for term in program.coupled)


def composite_step(iterate: Iterate, units: Units, exact: bool = False) -> tuple[Iterate, Face] | None:
    """One semismooth Newton step on the KKT conditions, and the face of the penalty that it moved along.

    A matrix-free term gives its columns on that face by products. If they would be too many, there is no step.
    """
    program, x, point = iterate.program, iterate.x, iterate.point
    unit = units.primal(x) / units.dual(point, iterate.duals)
    *steps, step = units.steps(unit)
    pull = -sum((t.jacobian(x).adjoint(y) for t, y in zip(program.coupled, iterate.duals)), point.gradient)
    base = program.penalty.prox(x + step * pull, step)
    pull = pull - program.penalty.excess(base, pull)
    face = program.penalty.face(base, pull)
    hidden = sum(term.penalty.size for term in program.coupled if not term.explicit)
    if hidden and (face.width > _MOST_PROBES or hidden * face.width > _MOST_PROBED_ENTRIES):
        return None
    point = point if np.array_equal(base, x) else program.smooth.at(base)
    force, blocks, misses, duals = -point.gradient - pull, [], [], []
    for term, y, term_step in zip(program.coupled, iterate.duals, steps):
        near = term.penalty.prox(term.argument(x) + term_step * y, term_step)
        y = y - term.penalty.excess(near, y)
        jacobian = term.jacobian(base)
        force -= jacobian.adjoint(y)
        blocks.append((term.penalty.face(near, y).rows(), face.restrict(jacobian).sparse() if face.width else None))
        misses.append(term.argument(base) - near)
        duals.append(y)
    if face.width == 0 or not np.isfinite(force.sum()):
        return Iterate(program, point, duals, exact=True), face
    blocks.append((face.curvature_rows(), Select(slice(0, face.width), face.width).sparse()))
    hessian = program.lagrangian_hessian(point.hessian, base, duals).on(face)
    system = RowSystem(hessian, spread(face.mean(units.scale), face.width), blocks)
    system.factor(unit, 1e-12, exact)
    move, changes = system.solve(face.reduce(force), [*misses, np.zeros(face.width)])
    target = base + face.expand(move)
    return Iterate(
        program, program.smooth.at(target), [y + change for y, change in zip(duals, changes)], exact=True
    ), face


def composite_steps(iterate: Iterate, units: Units, limit: int = 6) -> Iterator[Iterate]:
    """Tidy points from successive Newton steps, for as long as they look like converging."""
    program, least, setbacks = iterate.program, np.inf, 0
    for _ in range(limit):
        # Once the steps are tiny the subspace is settled, and what remains is the regularisation's bias.
        if not (found := composite_step(iterate, units, exact=least < 1e-6)):
            return
        raw, face = found
        if not np.isfinite(raw.point.value + sum(y.sum() for y in raw.duals)):
            return
        candidate = tidy(raw, iterate, units, face)
        if candidate.certificate.residual > 1e-9 and (program.size < 10_000 or least < 1e-6):
            plain = Iterate(program, program.smooth.at(program.penalty.project(raw.x)), raw.duals, exact=True)
            candidate = plain if plain.certificate.residual < 1e-2 * candidate.certificate.residual else candidate
        yield candidate
        change = largest((raw.x - iterate.x) / units.scale) / units.primal(iterate.x)
        setbacks += not change < 0.5 * least
        if setbacks > 2 or change > 10:
            return
        iterate, least = raw, min(least, change)


def tidy(iterate: Iterate, origin: Iterate, units: Units, face: Face | None = None, noise: float = _NOISE) -> Iterate:
    """Remove rounding errors that would otherwise stand in the place of zeros, ties and active bounds."""
    program = iterate.program
    radius = noise * max(units.primal(iterate.x), units.primal(origin.x)) * units.scale
    x = program.penalty.snap(np.where(np.abs(iterate.x) <= radius, 0.0, iterate.x), radius)
    anchored = np.ones(len(x), bool)
    anchored[slice(None) if face is None else face.members] = False
    for term in program.coupled:
        select = term.operator
        if isinstance(select, Select) and isinstance(term.penalty, Separable) and term.curve is None:
            u, gain = term.argument(x), spread(select.scale, select.shape[0])
            near = term.penalty.snap(u, np.abs(gain) * radius[select.where])
            rows = np.flatnonzero(
                term.penalty.held(near) & (gain != 0) & (np.abs(near - u) <= np.abs(gain) * radius[select.where])
            )
            x[select.index[rows]], anchored[select.index[rows]] = ((near - term.offset)[rows] / gain[rows] + 0.0, True)
    x = _tie(x, anchored, 5 * noise, radius)
    if program.floors is not None:  # Nothing may be rounded onto the edge of a domain.
        x = np.where(x > program.floors, x, iterate.x)
    x = program.penalty.project(x)
    floor = noise * max(units.dual(iterate.point, iterate.duals), units.dual(origin.point, origin.duals))
    duals = [np.where(np.abs(y * rows) <= floor, 0.0, y) for y, rows in zip(iterate.duals, units.rows)]
    return Iterate(program, program.smooth.at(x), duals, exact=True)


def _tie(x: Array, anchored: Array, tolerance: float, radius: Array) -> Array:
    """Give entries whose sizes agree up to rounding one size: that of an anchored entry if there is one."""
    order = np.argsort(np.abs(x))
    sizes = np.abs(x[order])
    reach = np.minimum(radius[order][1:], radius[order][:-1])
    starts = np.append(True, np.diff(sizes) > np.maximum(tolerance * sizes[1:], reach))
    runs = np.cumsum(starts) - 1
    common = sizes[(np.flatnonzero(starts) + np.flatnonzero(np.append(starts[1:], True))) // 2]
    common[runs[anchored[order]]] = sizes[anchored[order]]
    tied = np.empty(len(x))
    tied[order] = common[runs]
    return np.where(anchored, x, np.copysign(tied, x) + 0.0)
