"""Faces that are simple only in turned coordinates, as those of functions of a matrix's spectrum are."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import Array, Matrix, Values, collapse, spread
from polynewton.errors import ModelError
from polynewton.operators import Operator
from polynewton.operators.matrices import selection
from polynewton.operators.stored import wrap
from polynewton.runtime import cached_property
from polynewton.systems import face as faces
from polynewton.systems.face import Face, FaceRows

LARGEST_STORED_FRAME = 2600
"""A frame is dense, so solvers form its entries only up to this size, that of a matrix of order 50."""
_MOST_ENTRIES = 1e8
"""A basis with more entries is not formed even on request."""

Frames = tuple[tuple[Array, Operator], ...]
"""Disjoint sets of entries, each with the orthogonal map from its turned coordinates to those entries."""


@dataclass(frozen=True)
class TurnedFace(Face):
    """A face whose members are turned coordinates: its basis is the frames times that of a plain `Face`.

    Steps and scales must be constant on each frame, as `Proximable.pool` makes them.
    """

    frames: Frames = ()

    @cached_property
    def _plain(self) -> Face:
        return Face(*(getattr(self, field.name) for field in fields(Face)))

    @property
    def _is_stored(self) -> bool:
        return all(len(index) <= LARGEST_STORED_FRAME for index, _ in self.frames)

    @property
    def selects_entries(self) -> bool:
        return False

    def mean(self, values: Values) -> Values:
        """A frame mixes its entries, so each gets the least of their values, which keeps a lower bound true."""
        values = spread(values, self.size).copy()
        for index, _ in self.frames:
            values[index] = values[index].min()
        return super().mean(collapse(values))

    def expand(self, u: Array) -> Array:
        x = super().expand(u)
        for index, frame in self.frames:
            x[index] = frame.apply(x[index])
        return x

    def reduce(self, x: Array) -> Array:
        x = x.copy()
        for index, frame in self.frames:
            x[index] = frame.adjoint(x[index])
        return super().reduce(x)

    def _turned(self, columns: Matrix) -> Matrix:
        """The frames times a sparse matrix."""
        columns, is_plain, parts = sp.csr_array(columns), np.ones(self.size), []
        for index, frame in self.frames:
            own, is_plain[index] = columns[index].tocsc(), 0.0
            used = np.flatnonzero(np.diff(own.indptr))
            if len(used) * len(index) > _MOST_ENTRIES:
                raise ModelError(
                    f"This needs a dense basis for a matrix of {len(index):,} entries, which is too large."
                )
            if len(used):
                turned = sp.csr_array(frame.apply(own[:, used].toarray()))
                parts.append(selection(index, self.size).T @ turned @ selection(used, columns.shape[1]))
        return sp.csr_array(sum(parts, sp.diags_array(is_plain) @ columns))

    @cached_property
    def matrix(self) -> Matrix:
        return self._turned(self._plain.matrix)

    def restrict(self, operator: Operator) -> Operator:
        if not (self._is_stored and operator.explicit and self.width):
            return operator.after(_Basis(self))
        if self.size <= LARGEST_STORED_FRAME:
            return wrap(operator.apply(self.matrix.toarray()))
        return wrap(operator.times(self.matrix))

    def without(self, fixed: Array) -> Face:
        return turned(self._plain.without(fixed), self.frames)

    def rows(self) -> FaceRows:
        rows = self._plain.rows()
        return replace(rows, matrix=sp.csr_array(self._turned(rows.matrix.T).T))


class _Basis(Operator):
    explicit = False

    def __init__(self, face: Face) -> None:
        self.face, self.shape = face, (face.size, face.width)

    def describe(self) -> str:
        return "basis of a face"

    def apply(self, x: Array) -> Array:
        return self.face.expand(x) if x.ndim == 1 else np.column_stack([self.face.expand(own) for own in x.T])

    def adjoint(self, y: Array) -> Array:
        return self.face.reduce(y) if y.ndim == 1 else np.column_stack([self.face.reduce(own) for own in y.T])


def turned(face: Face, frames: Frames) -> Face:
    """The face with its members read as turned coordinates."""
    return TurnedFace(**{field.name: getattr(face, field.name) for field in fields(Face)}, frames=frames)


def join(size: int, parts: list[tuple[Array, Face]]) -> Face:
    """The face of a vector whose blocks have the given faces, plain or turned."""
    own = [(index, face) for index, face in parts if isinstance(face, TurnedFace)]
    frames = tuple((index[entries], frame) for index, face in own for entries, frame in face.frames)
    plain = faces.join(size, parts)
    return turned(plain, frames) if frames else plain
