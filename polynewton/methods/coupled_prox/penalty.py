"""A program's penalty and coupled terms, as one penalty."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from polynewton.arrays import TINY, Array, Matrix, Values, largest, spread
from polynewton.methods.coupled_prox.null_basis import NullBases
from polynewton.methods.coupled_prox.preimage import preimage
from polynewton.methods.coupled_prox.solver import Prox, ProxSolver
from polynewton.operators.stored import wrap
from polynewton.penalties.base import Proximable, quotient_step
from polynewton.program.equilibration import Equilibration
from polynewton.program.pairing import violation
from polynewton.program.program import Coupled, Program
from polynewton.runtime import cached_property
from polynewton.systems.face import Face, join

_REMEMBERED = 32
"""A method reports a prox point before it has taken this many further proxes."""
_ON_KINK = 1e-11
"""An argument this close to a kink, relative to the size of its terms, is on it but for rounding."""
_FEASIBLE = 1e-13
"""A point may violate a constraint by rounding only, since its value does not count the violation."""
_PROJECTION_SHARE = 1e-6
"""A prox with this share of the usual step is a projection, for all that a method can tell."""
_MOST_PROBED_ENTRIES = 4e6
"""A matrix-free operator with no more entries is stored: its columns take fewer products than a few proxes would."""


def can_be_stored(term: Coupled) -> bool:
    return term.operator.shape[0] * term.operator.shape[1] <= _MOST_PROBED_ENTRIES


def _stored(term: Coupled) -> Coupled:
    if term.operator.explicit or not can_be_stored(term):
        return term
    return replace(term, operator=wrap(term.operator.matrix()))


class CoupledPenalty(Proximable):
    """The sum of the convex nonsmooth terms of a program. It remembers its recent proxes, so it serves one solve."""

    liftable = False
    opaque = True  # Its `subgradient_residual` is a difference quotient of the prox.
    has_costly_prox = True

    def __init__(self, program: Program, start: Prox) -> None:
        program = replace(program, coupled=[_stored(term) for term in program.coupled])
        self.program, self.size, self.polyhedral = program, program.size, program.polyhedral
        self.constrained = any(term.penalty.constrained for term in program.terms)
        self._solver = ProxSolver(program, start)
        self._recent = deque([start], _REMEMBERED)
        self._step: Values = 1.0
        self._last_key: bytes | None = None
        self._bases = NullBases()

    def describe(self) -> str:
        return " + ".join(term.penalty.describe() for term in self.program.terms if not term.penalty.is_zero)

    def value(self, x: Array) -> float:
        return self.program.nonsmooth_value(x)

    def pool(self, metric: Array) -> Values:
        return self.program.penalty.pool(metric)

    def typical_step(self, x: Array) -> Values:
        units = Equilibration(self.program, x)
        return units.primal_scale / units.dual_scale * self.pool(units.scale**2)

    def prox(self, v: Array, step: Values) -> Array:
        if not np.isfinite(np.sum(v / step)):
            return np.full(self.size, np.nan)
        self._step = step
        self._recent.append(self._solver.solve(v, step))
        return self._recent[-1].x

    def duals(self, x: Array) -> list[Array]:
        """The coupled terms' duals at a recent prox point; for any other point, those of the last one."""
        return next((prox for prox in reversed(self._recent) if prox.x is x), self._recent[-1]).duals

    def subgradient_residual(self, x: Array, z: Array) -> Array:
        step = quotient_step(x, z)
        return (self._prober.solve(x + step * z, step).x - x) / step

    def project(self, x: Array) -> Array:
        x = self.program.penalty.project(x)
        is_feasible = all(violation(term, x) <= _FEASIBLE for term in self.program.coupled if term.penalty.constrained)
        if is_feasible or not np.isfinite(x.sum()):
            return x
        return self._projector.solve(x, _PROJECTION_SHARE * self._step).x

    @cached_property
    def _prober(self) -> ProxSolver:
        """Proxes with other steps have other faces, so they get solvers of their own and spoil no warm start."""
        return ProxSolver(self.program, self._recent[-1])

    @cached_property
    def _projector(self) -> ProxSolver:
        program = self.program
        constraints = replace(program, coupled=[term for term in program.coupled if term.penalty.constrained])
        return ProxSolver(constraints, Prox(self._recent[-1].x, constraints.zero_duals()))

    def face(self, x: Array, z: Array) -> Face:
        return self.face_for(x, z, self.duals(x))

    def outline(self, x: Array, z: Array) -> Face:
        """The terms' own faces, side by side."""
        faces = self._own_faces(x, z, self.duals(x), effective=False)
        ends = np.cumsum([face.size for face in faces])
        return join(int(ends[-1]), [(np.arange(end - face.size, end), face) for end, face in zip(ends, faces)])

    def face_for(self, x: Array, z: Array, duals: list[Array], effective: bool = False) -> Face:
        """The preimage of the terms' faces, or of their effective subspaces, for these duals."""
        program, faces = self.program, self._own_faces(x, z, duals, effective)
        key = _key(faces) if self.polyhedral else None
        if key is None or key != self._last_key:
            jacobians = [
                term.jacobian(x).matrix() if kept is None else kept for term, kept in zip(program.terms, self._matrices)
            ]
            curves = [part for term, y in zip(program.coupled, duals) for part in term.curvature(x, y)]
            self._last_face, self._last_key = preimage(self.size, faces, jacobians, curves, self._bases), key
        return self._last_face

    @cached_property
    def _matrices(self) -> list[Matrix | None]:
        return [None if term.curve else term.operator.matrix() for term in self.program.terms]

    def _own_faces(self, x: Array, z: Array, duals: list[Array], effective: bool) -> list[Face]:
        """The face of each term in its own argument, the penalty's last."""
        program, faces = self.program, []
        for term, y in zip(program.coupled, duals):
            z = z - term.jacobian(x).adjoint(y)
        scale = spread(np.sqrt(self._step), self.size)
        arguments = [_onto_kinks(term, x, y, largest(x / scale) * scale) for term, y in zip(program.coupled, duals)]
        for term, u, y in zip(program.terms, [*arguments, x], [*duals, z]):
            faces.append(term.penalty.effective_face(u, y) if effective else term.penalty.face(u, y))
        return faces


def _onto_kinks(term: Coupled, x: Array, dual: Array, sizes: Array) -> Array:
    """The term's argument, without the rounding errors that stand in the place of its zeros and ties."""
    u, penalty = term.argument(x), term.penalty
    radius = _ON_KINK * (term.jacobian(x).magnitude(sizes) + np.abs(u))
    step = penalty.pool(radius + TINY) / (largest(dual) or 1.0)
    return penalty.snap(penalty.prox(u + step * dual, step), radius)


def _key(faces: list[Face]) -> bytes:
    """Equal for equal polyhedral faces."""
    parts = [part for f in faces for part in (f.members, f.labels, f.sign, f.dim)]
    normals = [face.normals.toarray() for face in faces if face.normals is not None]
    return b"|".join(np.asarray(part).tobytes() for part in (*parts, *normals))
