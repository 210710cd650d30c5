"""What holds near a solution: its effective subspace, and whether it is tilt stable."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, largest
from polynewton.errors import ModelError
from polynewton.operators.matrices import dense, scale_rows
from polynewton.operators.stored import wrap
from polynewton.penalties.base import Proximable
from polynewton.program.iterate import Iterate
from polynewton.runtime import cached_property
from polynewton.systems import factors
from polynewton.systems.face import Face, Rows
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.nullspace import NullSpace
from polynewton.systems.reduced import ReducedSystem


def effective_face(penalty: Proximable, z: Array) -> Face:
    """The effective subspace for a subgradient, at a point that proximal steps find to have it."""
    x, step = penalty.project(np.zeros(penalty.size)), 1.0 / (largest(z) or 1.0)
    for _ in range(60):
        if largest(penalty.subgradient_residual(x, z)) <= 1e-10 * largest(z):
            return penalty.effective_face(x, z)
        x, step = penalty.prox(x + step * z, step), 4.0 * step
    raise ModelError("z is not a subgradient of the prox part at any point, so it has no effective subspace.")


class Local:
    def __init__(self, iterate: Iterate) -> None:
        self.iterate, self.program, certificate = iterate, iterate.program, iterate.certificate
        pairs = [*zip(certificate.arguments, certificate.duals), (iterate.x, certificate.subgradient)]
        penalties = [term.penalty for term in self.program.terms]
        self.faces = [penalty.face(*pair) for penalty, pair in zip(penalties, pairs)]
        self.effective = [penalty.effective_face(*pair) for penalty, pair in zip(penalties, pairs)]

    @property
    def degenerate(self) -> bool:
        """Whether strict complementarity fails."""
        return any(loose.dim > face.dim for face, loose in zip(self.faces, self.effective))

    def blocks(self) -> list[tuple[Rows, Matrix]]:
        """Each coupled term's rows, with its derivative along the penalty's face."""
        face, x = self.effective[-1], self.iterate.x
        return [
            (own.rows(), face.restrict(t.jacobian(x)).sparse()) for t, own in zip(self.program.coupled, self.effective)
        ]

    @cached_property
    def _kernel(self) -> NullSpace:
        """The steps along the penalty's face that the coupled terms allow, followed by the ties' slacks."""
        face, own, slacks = self.effective[-1], [], []
        for rows, matrix in [*self.blocks(), (face.curvature_rows(), sp.eye_array(face.width, format="csr"))]:
            rigid = np.flatnonzero(rows.inverse_weight == 0)
            slack = sp.csc_array(sp.csr_array(rows.slack)[rigid])
            own.append(rows.matrix[rigid] @ matrix)
            slacks.append(-slack[:, np.flatnonzero(np.diff(slack.indptr))])
        return NullSpace(sp.hstack([sp.vstack(own), sp.block_diag(slacks)], format="csr"))

    @property
    def dim(self) -> int:
        face = self.effective[-1]
        return self._kernel.dim if self.program.coupled and face.width else face.dim

    def basis(self) -> Matrix:
        face = self.effective[-1]
        return face.matrix @ self._kernel.basis[: face.width] if self.program.coupled and face.width else face.basis()

    def is_tilt_stable(self) -> bool | None:
        """The test (3.10) of Nghia, Vo and Vu: the Hessian is positive definite on the effective subspace."""
        program, iterate = self.program, self.iterate
        if not program.convex or (self.degenerate and not all(face.flats is None for face in self.effective)):
            return None
        if not program.smooth.quadratic and _is_flattening(iterate):
            return None
        if not program.coupled:
            return ReducedSystem(iterate.point.hessian, self.effective[-1]).is_definite()
        if not all(term.explicit for term in program.coupled) or self.dim * program.size > 1e8:
            return _is_diagonally_definite(iterate) or None
        if self.dim == 0 or _is_diagonally_definite(iterate):
            return True
        basis = dense(self.basis())
        hessian = program.lagrangian_hessian(iterate.point.hessian, iterate.x, iterate.certificate.duals)
        parts = [WeightedGram(term.outer.after(wrap(basis)), term.core) for term in hessian.terms]
        matrix, size = dense(Hessian(self.dim, parts).matrix).copy(), np.abs(hessian.diagonal) @ basis**2
        for term, face in zip(program.terms, self.effective):
            reduced = face.matrix.T @ term.jacobian(iterate.x).apply(basis)
            matrix += reduced.T @ face.apply_curvature(reduced)
            size += (scale_rows(reduced, face.curvature) * reduced).sum(axis=0)
        return bool((matrix.diagonal() > 1e-13 * size).all()) and factors.exceeds(matrix, 1e-12)


def _is_flattening(iterate: Iterate) -> bool:
    """Whether some curvature is so near zero that a tiny move multiplies it, as that of a fourth power is."""
    nearby = iterate.program.smooth.at(iterate.x * (1.0 + 1e-6))
    return bool(np.isfinite(nearby.value) and (nearby.hessian.diagonal > 2.0 * iterate.point.hessian.diagonal).any())


def _is_diagonally_definite(iterate: Iterate) -> bool:
    diagonals = (term.diagonal() for term in iterate.point.hessian.terms if term.is_diagonal)
    return bool((sum(diagonals, np.zeros(len(iterate.x))) > 0).all())
