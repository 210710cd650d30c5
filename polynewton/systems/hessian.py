"""The Hessian of a sum of losses, kept in factored form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix, Values, add_up, by_row, everywhere, length, signs
from polynewton.operators import Operator, Select, is_identity
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.matrices import add_matrices, is_dense
from polynewton.operators.softmax import SoftmaxCurvature
from polynewton.operators.stored import Dense, Sparse, wrap
from polynewton.runtime import cached_property
from polynewton.systems.face import Face

_LEAST_GROWTH = 1e-4
"""The power iteration ends when its estimate grows by less than this share."""


@dataclass(frozen=True)
class WeightedGram:
    """``outer.T @ core @ outer``, where the core is a diagonal or a symmetric operator."""

    outer: Operator
    core: Values

    @property
    def factored(self) -> bool:
        """Whether the core is a nonnegative diagonal, so that the term is a Gram matrix of weighted rows."""
        return not isinstance(self.core, Operator) and everywhere(self.core >= 0)

    @property
    def is_diagonal(self) -> bool:
        return isinstance(self.outer, Select) and not isinstance(self.core, Operator)

    @property
    def cost(self) -> float:
        return 2 * self.outer.cost + (self.core.cost if isinstance(self.core, Operator) else 0)

    def apply(self, v: Array) -> Array:
        u = self.outer.apply(v)
        return self.outer.adjoint(self.core.apply(u) if isinstance(self.core, Operator) else by_row(self.core, u) * u)

    def diagonal(self) -> Array:
        core = self.core
        if isinstance(core, Dense | Sparse):
            core = core.array.diagonal()
        elif isinstance(core, SoftmaxCurvature):
            core = core.diagonal
        elif isinstance(core, Operator):
            core = np.sqrt(core.column_squares())
        return self.outer.column_squares(core)

    def matrix(self) -> Matrix:
        if not isinstance(self.core, Operator):
            return self.outer.gram(self.core)
        if is_identity(self.outer):
            return self.core.matrix()
        if isinstance(self.core, SoftmaxCurvature) and isinstance(self.outer, Columnwise):
            return self.core.between(self.outer)
        outer = self.outer.matrix()
        return outer.T @ self.core.times(outer)

    def on(self, face: Face) -> WeightedGram:
        if is_identity(self.outer) and isinstance(self.core, Dense | Sparse):
            array, members = self.core.array, face.members
            block = array.take(members, 0).take(members, 1) if is_dense(array) else array[members][:, members]
            return WeightedGram(Select(slice(0, face.width), face.width), wrap(face.merge(face.merge(block).T)))
        return WeightedGram(face.restrict(self.outer), self.core)


@dataclass(frozen=True)
class Hessian:
    size: int
    terms: list[WeightedGram]

    @classmethod
    def of(cls, matrix: Matrix | Operator) -> Hessian:
        size = matrix.shape[0]
        core = matrix if isinstance(matrix, Operator) else wrap(matrix)
        hessian = cls(size, [WeightedGram(Select(slice(0, size), size), core)])
        if isinstance(core, Dense):  # Fill the caches, which the frozen class shields from assignment.
            vars(hessian).update(matrix=core.array, diagonal=core.array.diagonal())
        return hessian

    @property
    def explicit(self) -> bool:
        """Whether `matrix` is affordable."""
        cores = (term.core for term in self.terms if isinstance(term.core, Operator))
        return all(term.outer.has_gram for term in self.terms) and all(core.explicit for core in cores)

    @property
    def cost(self) -> float:
        """About how many multiplications one product takes."""
        return sum(term.cost for term in self.terms)

    def apply(self, v: Array) -> Array:
        products = [term.apply(v) for term in self.terms]
        return add_up(products) if products else np.zeros_like(v)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal; an estimate where the operators are matrix-free or products."""
        return sum((term.diagonal() for term in self.terms), np.zeros(self.size))

    def diagonal_part(self) -> Array:
        """The sum of the terms that are diagonal."""
        return sum((term.diagonal() for term in self.terms if term.is_diagonal), np.zeros(self.size))

    @property
    def has_few_rows(self) -> bool:
        """Whether the other terms have fewer rows than columns, so that many directions see only the diagonal ones."""
        return sum(term.outer.shape[0] for term in self.terms if not term.is_diagonal) < self.size

    @cached_property
    def matrix(self) -> Matrix:
        if not self.terms:
            return sp.csr_array((self.size, self.size))
        return add_matrices([term.matrix() for term in self.terms])

    def on(self, face: Face) -> Hessian:
        """``Z.T @ H @ Z``."""
        return Hessian(face.width, [term.on(face) for term in self.terms])

    def plus(self, terms: list[WeightedGram]) -> Hessian:
        return Hessian(self.size, self.terms + terms) if terms else self

    def shifted(self, shift: Values) -> Hessian:
        """``H + diag(shift)``."""
        return self.plus([WeightedGram(Select(slice(0, self.size), self.size), shift)])

    def clipped(self) -> Hessian:
        """The Hessian without the negative entries of its diagonal cores."""
        clip = [
            t if isinstance(t.core, Operator) else WeightedGram(t.outer, np.maximum(t.core, 0.0)) for t in self.terms
        ]
        return Hessian(self.size, clip)

    def norm(self, scale: Values = 1.0, iterations: int = 30) -> float:
        """The largest absolute eigenvalue of ``diag(scale) H diag(scale)``, from below, by power iteration."""
        vector, estimate = signs(self.size) + 0.5, 0.0
        for _ in range(iterations):
            vector = scale * self.apply(scale * vector / max(length(vector), TINY))
            estimate, previous = length(vector), estimate
            if estimate <= previous * (1 + _LEAST_GROWTH):
                break
        return estimate
