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
from polynewton.systems.face import Face, FaceRows
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.nullspace import NullSpace
from polynewton.systems.reduced import ReducedSystem

_MOST_PROX_STEPS, _STEP_GROWTH = 60, 4.0
"""Proximal steps that grow this fast reach a point of any scale within so many."""
_SUBGRADIENT_TOLERANCE = 1e-10
"""The relative distance at which a given vector counts as a subgradient; it allows for the user's rounding."""
_LARGEST_BASIS = 1e8
"""A dense basis with more entries takes too much memory."""
_DIAGONAL_ROUNDING, _LEAST_EIGENVALUE = 1e-13, 1e-12
"""Relative to the numbers that add up to them, smaller curvatures cannot be told from zero."""
_TINY_MOVE, _FLATTENING_RATIO = 1e-6, 2.0
"""A curvature that changes by this ratio over this relative move is zero, but for the solution's error."""


def effective_face(penalty: Proximable, z: Array) -> Face:
    """The effective subspace for a subgradient, at a point that proximal steps find to have it."""
    x, step = penalty.project(np.zeros(penalty.size)), 1.0 / (largest(z) or 1.0)
    for _ in range(_MOST_PROX_STEPS):
        if largest(penalty.subgradient_residual(x, z)) <= _SUBGRADIENT_TOLERANCE * largest(z):
            return penalty.effective_face(x, z)
        x, step = penalty.prox(x + step * z, step), _STEP_GROWTH * step
    raise ModelError("z is not a subgradient of the prox part at any point, so it has no effective subspace.")


class Local:
    """The faces of the nonsmooth terms at a solution. The penalty's comes last."""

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

    def blocks(self) -> list[tuple[FaceRows, Matrix]]:
        """Each coupled term's rows, with its derivative along the penalty's face."""
        face, x = self.effective[-1], self.iterate.x
        pairs = zip(self.program.coupled, self.effective)
        return [(term_face.rows(), face.restrict(term.jacobian(x)).sparse()) for term, term_face in pairs]

    @cached_property
    def _null_space(self) -> NullSpace:
        """The steps along the penalty's face that the coupled terms allow, followed by the ties' slacks."""
        face, equations, slacks = self.effective[-1], [], []
        for rows, matrix in [*self.blocks(), (face.curvature_rows(), sp.eye_array(face.width, format="csr"))]:
            rigid = np.flatnonzero(rows.inverse_weight == 0)
            slack = sp.csc_array(sp.csr_array(rows.slack)[rigid])
            equations.append(rows.matrix[rigid] @ matrix)
            slacks.append(-slack[:, np.flatnonzero(np.diff(slack.indptr))])
        return NullSpace(sp.hstack([sp.vstack(equations), sp.block_diag(slacks)], format="csr"))

    @property
    def dim(self) -> int:
        face = self.effective[-1]
        return self._null_space.dim if self.program.coupled and face.width else face.dim

    def basis(self) -> Matrix:
        face = self.effective[-1]
        return (
            face.matrix @ self._null_space.basis[: face.width] if self.program.coupled and face.width else face.basis()
        )

    def is_tilt_stable(self) -> bool | None:
        """The test (3.10) of Nghia, Vo and Vu: the Hessian is positive definite on the effective subspace."""
        program, iterate = self.program, self.iterate
        if not program.convex or (self.degenerate and not all(face.flats is None for face in self.effective)):
            return None
        if not program.smooth.quadratic and _is_flattening(iterate):
            return None
        if not program.coupled:
            return ReducedSystem(iterate.point.hessian, self.effective[-1]).is_definite()
        is_stored = all(term.explicit and term.penalty.has_stored_face for term in program.terms)
        if not is_stored or self.dim * program.size > _LARGEST_BASIS:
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
        has_positive_diagonal = bool((matrix.diagonal() > _DIAGONAL_ROUNDING * size).all())
        return has_positive_diagonal and factors.exceeds(matrix, _LEAST_EIGENVALUE)


def _is_flattening(iterate: Iterate) -> bool:
    """Whether some curvature is so near zero that a tiny move multiplies it, as that of a fourth power is."""
    nearby = iterate.program.smooth.at(iterate.x * (1.0 + _TINY_MOVE))
    if not np.isfinite(nearby.value):
        return False
    return bool((nearby.hessian.diagonal > _FLATTENING_RATIO * iterate.point.hessian.diagonal).any())


def _is_diagonally_definite(iterate: Iterate) -> bool:
    diagonals = (term.diagonal() for term in iterate.point.hessian.terms if term.is_diagonal)
    return bool((sum(diagonals, np.zeros(len(iterate.x))) > 0).all())
