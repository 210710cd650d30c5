"""The reduced Newton system ``(Z'HZ + W + shift) u = r``, which every method shares."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix, Values, collapse, everywhere, is_constant, length, spread, uniform
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.matrices import dense, diagonal_matrix, is_dense, scale_rows
from polynewton.operators.stored import Dense
from polynewton.runtime import Breakdown, cached_property
from polynewton.systems import factors
from polynewton.systems.chooser import LARGEST_DENSE, choose_sparse, dense_cost
from polynewton.systems.columnwise import preconditioner, product_term, with_shared_gram, without_unseen_noise
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian
from polynewton.systems.krylov import LOW_RANK_SHARE, Action, conjugate_gradients, refine

_ALWAYS_DENSE = 400
"""Up to this order a dense factor costs less than the calls of a few iterations."""
_ALWAYS_DENSE_PRODUCT = 150
"""The same for a matrix variable, whose products are faster and have a good preconditioner."""
_LARGEST_PROBED = 2000
"""The widest matrix-free Hessian that is made dense, by one product a column."""
_LEAST_PIVOT = 1e-13
"""A smaller pivot of a matrix with a unit diagonal is rounding, and is lifted by a shift."""
_ROUNDING = 1e-14
"""Over the smallest pivot, about the relative error of a Cholesky solve. Also the least singular value that counts."""
_SOUND_PIVOT = 1e-9
"""Below this pivot the Gram matrix has lost over half its digits, and a careful solve goes back to its square root."""
_DEFINITE = 1e-12
"""The least eigenvalue, or singular value of the square root, of a scaled matrix that counts as definite."""
_MOST_SVD_WORK = 2e9
_FIRST_ITERATIONS = 80
"""The conjugate gradient steps that are tried before a costly factorisation is weighed."""
_MOST_ITERATIONS, _MOST_REFINEMENTS = 5000, 4
_CALL = 1e5
"""The overhead of one iteration's calls, in multiplications."""
_PRODUCT_PACE, _GRAM_SHARE = 10.0, 0.03
"""A factorisation runs at this multiple of a product's pace. A column of a Gram matrix costs that share of one."""
_FEW_ROWS, _NARROWEST_WOODBURY = 0.6, 60
"""The Woodbury form pays if there are fewer rows than this share of the columns, and more columns than the second."""
_WOODBURY_SHIFT = 1e-10
"""Stands in for a diagonal that the Woodbury form needs and the matrix lacks. Refinement removes it."""
_SPARSE_SHARE, _MOST_SPARSE_PRODUCTS = 0.1, 1e8
"""A Gram matrix counts as sparse if forming it takes fewer products than this share of its entries, and that cap."""


class ReducedSystem:
    """The Newton system on a face.

    It is solved by dense Cholesky, its Woodbury form, a banded or sparse factorisation, or conjugate
    gradients, whichever the sizes favour. A singular or indefinite matrix is regularised. The factors are
    kept, so further right-hand sides are cheap.
    """

    def __init__(self, hessian: Hessian, face: Face, shift: Values = 0.0) -> None:
        self.hessian = with_shared_gram(hessian.on(face))
        self.face = face
        self.shift = shift
        self._inverse: Action | None = None
        self._latest: tuple[Array | None, float, Array] = (None, 0.0, np.zeros(0))
        """The latest right-hand side and tolerance with their solution, from which a careful solve goes on."""

    def apply(self, u: Array) -> Array:
        u = self.face.project(u)
        return self.face.project(self.hessian.apply(u) + self.face.apply_curvature(u) + self.shift * u)

    @cached_property
    def diagonal(self) -> Array:
        return self.hessian.diagonal + self.face.curvature + self.shift

    @property
    def _fits_dense(self) -> bool:
        return self.face.width <= (LARGEST_DENSE if self.hessian.explicit else _LARGEST_PROBED)

    def solve(self, rhs: Array, tolerance: float = 1e-12) -> Array:
        """The solution, to a relative residual of about ``tolerance``."""
        solution = self._solve(self.face.project(rhs), tolerance)
        self._latest = (rhs, tolerance, solution)
        return solution

    def _solve(self, rhs: Array, tolerance: float) -> Array:
        if not rhs.any():
            return rhs
        if self._inverse is None:
            self._inverse = self._cheap_factor()
        if self._inverse is None:
            solution, converged = self._iterate(rhs, tolerance, _FIRST_ITERATIONS)
            if converged:
                return solution
            cost, factor = self._costly_factor()
            limit = int(min(cost / (self.hessian.cost + _CALL), 10 * self.face.width, _MOST_ITERATIONS))
            if limit > 2 * _FIRST_ITERATIONS or factor is None:
                rest = rhs - self.apply(solution)
                correction, converged = self._iterate(rest, tolerance * length(rhs) / (length(rest) + TINY), limit)
                solution = solution + correction
            if not converged and factor is not None:
                with contextlib.suppress(Breakdown):  # An indefinite matrix keeps the iterative solution.
                    self._inverse = factor()
        if self._inverse is None:
            return solution
        if isinstance(self._inverse, factors.Cholesky) and self._inverse.smallest_pivot > _ROUNDING / tolerance:
            return self.face.project(self._inverse(rhs))
        return self.face.project(refine(self.apply, self._inverse, rhs, tolerance, _MOST_REFINEMENTS)[0])

    @property
    def is_soundly_factored(self) -> bool:
        """Whether the solves so far have used a Cholesky factor that kept over half its digits."""
        return isinstance(self._inverse, factors.Cholesky) and self._inverse.smallest_pivot > _SOUND_PIVOT

    def solve_carefully(self, rhs: Array, tolerance: float = 1e-12) -> Array:
        """As `solve`, but by a singular value decomposition where the Gram matrix loses too many digits."""
        latest_rhs, latest_tolerance, solution = self._latest
        if latest_rhs is not rhs or latest_tolerance != tolerance:
            solution = self.solve(rhs, tolerance)
        spectrum = None if self.is_soundly_factored or not rhs.any() else self._spectrum()
        if spectrum is None:
            return solution
        values, vectors, scale = spectrum
        keep = values > _ROUNDING * np.sqrt(len(scale)) * values[0]
        return scale * (vectors[keep].T @ (vectors[keep] @ (scale * rhs) / values[keep] ** 2))

    def is_definite(self) -> bool | None:
        """Whether the matrix is positive definite beyond rounding; None if it is too large to tell."""
        if self.face.dim == 0:
            return True
        if (spectrum := self._spectrum()) is not None:
            values = spectrum[0]
            return len(values) == self.face.width and bool(values[-1] > _DEFINITE * values[0])
        if self._fits_dense:
            return factors.exceeds(self._dense(), _DEFINITE)
        if self.hessian.explicit and self.face.normals is None:
            return factors.exceeds(self._assembled(), _DEFINITE)
        return None

    def _spectrum(self) -> tuple[Array, Array, Array] | None:
        """Singular values, right singular vectors and column scale of a square root of the matrix."""
        terms, face = self.hessian.terms, self.face
        height = sum(term.outer.shape[0] for term in terms) + face.width
        plain = face.flats is None and face.normals is None and everywhere(face.curvature >= 0)
        if (
            not (plain and all(t.factored and t.outer.explicit for t in terms))
            or height * face.width**2 > _MOST_SVD_WORK
        ):
            return None
        rows = [dense(scale_rows(term.outer.matrix(), np.sqrt(term.core))) for term in terms]
        root = np.vstack([*rows, np.diag(np.sqrt(spread(face.curvature + self.shift, face.width)))])
        scale = factors.unit_scale(np.einsum("ij,ij->j", root, root))
        if not np.isfinite(scale.sum() + root.sum()):
            return None
        _, values, vectors = np.linalg.svd(np.linalg.qr(root * scale, mode="r"))
        return (values, vectors, scale) if values[0] > 0 else None

    @cached_property
    def _precondition(self) -> Action:
        if structured := preconditioner(self.hessian, self.face.curvature + self.shift):
            return structured
        diagonal = self.diagonal
        if self.hessian.has_few_rows and all(
            term.outer.stored_sparse or term.is_diagonal for term in self.hessian.terms
        ):
            diagonal = diagonal - (1 - LOW_RANK_SHARE) * (self.hessian.diagonal - self.hessian.diagonal_part())
        weights = factors.unit_scale(diagonal) ** 2
        return lambda residual: weights * residual

    def _iterate(self, rhs: Array, tolerance: float, limit: int) -> tuple[Array, bool]:
        rhs = without_unseen_noise(self.hessian, self.face.curvature + self.shift, rhs)
        result = conjugate_gradients(
            self.apply, rhs, tolerance * length(rhs), limit, lambda r: self.face.project(self._precondition(r))
        )
        if result.negative_curvature is not None and result.iterations == 0:
            return result.negative_curvature, False
        return result.solution, result.negative_curvature is None and result.iterations < limit

    def _cheap_factor(self) -> Action | None:
        """The factorisation, if it beats iterating from the start."""
        terms, width = self.hessian.terms, self.face.width
        if not self.hessian.explicit or (width > _ALWAYS_DENSE_PRODUCT and product_term(self.hessian)):
            return None
        full = [term for term in terms if not term.is_diagonal]
        height = sum(term.outer.shape[0] for term in full)
        few_rows = not full or (height < _FEW_ROWS * width and width > _NARROWEST_WOODBURY and height <= LARGEST_DENSE)
        all_dense = all(term.outer.stored_dense or isinstance(term.core, Dense) for term in full)
        if few_rows and (all_dense or height <= _ALWAYS_DENSE) and (woodbury := self._woodbury()):
            return woodbury
        remote = any(not term.outer.explicit for term in full)
        if width <= _ALWAYS_DENSE or (full and (all_dense or remote) and width <= LARGEST_DENSE):
            return factors.cholesky(self._dense(), _LEAST_PIVOT)
        return None

    def _costly_factor(self) -> tuple[float, Callable[[], Action | None] | None]:
        """The cost of the best factorisation, in multiplications at the pace of a product, and how to make it."""
        width = self.face.width
        cost = dense_cost(width) / _PRODUCT_PACE + width * self.hessian.cost * (
            _GRAM_SHARE if self.hessian.explicit else 1.0
        )
        choice = (cost, lambda: factors.cholesky(self._dense(), _LEAST_PIVOT)) if self._fits_dense else (np.inf, None)
        if self.hessian.explicit and self.face.normals is None and self._gram_is_sparse():
            matrix = self._assembled()
            floor = _LEAST_PIVOT * factors.unit_scale(matrix.diagonal()) ** -2  # For columns that nothing touches.
            sparse_cost, factorise = choose_sparse(matrix + diagonal_matrix(floor))
            if sparse_cost / _PRODUCT_PACE < choice[0]:
                return sparse_cost / _PRODUCT_PACE, factorise
        return choice

    def _gram_is_sparse(self) -> bool:
        limit = min(_SPARSE_SHARE * self.face.width**2, _MOST_SPARSE_PRODUCTS)
        for term in self.hessian.terms:
            factor = term.outer.design if isinstance(term.outer, Columnwise) else term.outer
            if not factor.explicit or factor.stored_dense or isinstance(term.core, Dense):
                return False
            copies = term.outer.shape[0] / max(factor.shape[0], 1)
            if copies * np.square(np.diff(factor.sparse().indptr), dtype=float).sum() > limit:
                return False
        return True

    def _assembled(self) -> Matrix:
        face = self.face
        matrix = self.hessian.matrix + diagonal_matrix(spread(face.curvature + self.shift, face.width))
        if face.flats is not None:
            matrix = matrix - scale_rows(face.flats, face.curvature) @ face.flats.T
        return matrix

    def _dense(self) -> Array:
        face = self.face
        if self.hessian.explicit:
            matrix = np.array(dense(self.hessian.matrix))
        else:
            units = (np.eye(1, face.width, column)[0] for column in range(face.width))
            matrix = np.array([self.hessian.apply(unit) for unit in units])
        matrix.flat[:: face.width + 1] += face.curvature + self.shift
        if face.flats is not None:
            flats = face.flats.toarray()
            matrix -= scale_rows(flats, face.curvature) @ flats.T
        if face.normals is not None:
            normals = face.normals.toarray()
            level = np.abs(matrix.diagonal()).mean() or 1.0
            matrix = face.project(face.project(matrix).T) + level * normals @ normals.T
        return matrix

    def _woodbury(self) -> Action | None:
        face, terms = self.face, self.hessian.terms
        if not all(term.factored and term.outer.explicit for term in terms) or not everywhere(face.curvature >= 0):
            return None
        shift = collapse(sum((term.diagonal() for term in terms if term.is_diagonal), self.shift))
        grouped = face.flats is not None or face.normals is not None
        if grouped and not (uniform(shift) or np.array_equal(shift, self.shift)):
            return None
        if not everywhere(shift > 0):
            floor = _WOODBURY_SHIFT * factors.unit_scale(self.diagonal) ** -2
            shift = shift + (floor.max() if grouped else floor)
        rows = [scale_rows(t.outer.matrix(), np.sqrt(t.core)) for t in terms if not t.is_diagonal]
        if not rows:
            return lambda rhs: face.resolve(rhs, shift)
        if grouped or all(map(is_dense, rows)):
            root = dense(rows[0]) if len(rows) == 1 else np.vstack([dense(row) for row in rows])
            resolved = face.resolve(root.T, shift)
        else:
            root = sp.vstack([sp.csr_array(row) for row in rows], format="csr")
            resolved = scale_rows(root.T, 1.0 / (face.curvature + shift))
        capacitance = dense(root @ resolved)
        capacitance.flat[:: len(capacitance) + 1] += 1.0
        inverse = factors.cholesky(capacitance)
        return lambda rhs: face.resolve(rhs, shift) - resolved @ inverse(resolved.T @ rhs)


def newton_direction(hessian: Hessian, face: Face, rhs: Array, shift: Values = 0.0, tolerance: float = 1e-12) -> Array:
    """``Z u``, where ``u`` solves the reduced system for ``Z' rhs``. The shift has one entry a coordinate."""
    if face.width == 0:
        return np.zeros(face.size)
    reduced_shift = 0.0 if is_constant(shift, 0.0) else face.mean(shift)
    return face.expand(ReducedSystem(hessian, face, reduced_shift).solve(face.reduce(rhs), tolerance))
