"""Hessians of losses of ``A @ X``: one Gram matrix of ``A`` serves all the columns of ``X``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Values, is_constant, length, spread
from polynewton.operators import Operator
from polynewton.operators.columnwise import Columnwise
from polynewton.operators.matrices import dense
from polynewton.operators.softmax import SoftmaxCurvature
from polynewton.runtime import checkpoint
from polynewton.systems import factors
from polynewton.systems.face import Face
from polynewton.systems.hessian import Hessian, WeightedGram
from polynewton.systems.krylov import LOW_RANK_SHARE, Action

_MOST_FEATURES = 4000
"""The Gram matrix of so many takes 128 MB."""
_DENSE_SPEEDUP = 2
"""A product with the Gram matrix replaces two with the design."""
_PRECONDITIONER_PRODUCTS = 40
"""A preconditioner may take as many multiplications as this many products, since it runs at a higher pace."""
_LEAST_PIVOT = 1e-10
"""A preconditioner need not resolve directions with less curvature than this share of the diagonal."""
_MOST_NOISE = 0.5
"""A larger share of a right-hand side is no rounding error."""
_EVEN_SHIFT = 1.0
"""A feature's shifts may be replaced by their mean if they differ by at most this multiple of the least."""
_FLAT_COUPLING = 1e-8
"""A combination of columns with a smaller share of the curvature is one that the loss does not see."""


@dataclass(frozen=True)
class SharedGram(WeightedGram):
    """A term whose rows have the same weights in every column, with the design's Gram matrix for those."""

    outer: Columnwise
    gram: Array

    @property
    def cost(self) -> float:
        return float(self.gram.size * self.outer.count)

    def apply(self, v: Array) -> Array:
        return self.outer.pack(self.gram @ self.outer.unpack(v), v.shape[1:])

    def diagonal(self) -> Array:
        return self.outer.pack(np.repeat(self.gram.diagonal(), self.outer.count))

    def on(self, face: Face) -> WeightedGram:
        if face.cluster is not None or not is_constant(face.sign, 1.0):
            return super().on(face)
        outer, kept = self.outer.narrowed(face.members)
        return SharedGram(outer, self.core, self.gram if kept is None else self.gram[np.ix_(kept, kept)])


def product_term(hessian: Hessian) -> tuple[WeightedGram, Columnwise] | None:
    """The one term that is not diagonal, with its operator, if that is a product ``A @ X``."""
    full = [term for term in hessian.terms if not term.is_diagonal]
    return (full[0], full[0].outer) if len(full) == 1 and isinstance(full[0].outer, Columnwise) else None


def with_shared_gram(hessian: Hessian) -> Hessian:
    """The Hessian with its product term as a `SharedGram`, if it is one and products gain by it."""
    if (found := product_term(hessian)) is None:
        return hessian
    term, outer = found
    design, features = outer.design, outer.design.shape[1]
    if isinstance(term, SharedGram) or isinstance(term.core, Operator) or not design.has_gram:
        return hessian
    if features > _MOST_FEATURES or features**2 > _DENSE_SPEEDUP * design.cost:
        return hessian
    if (weights := outer.shared_weights(term.core)) is None:
        return hessian
    shared = SharedGram(outer, term.core, dense(design.gram(weights)))
    return Hessian(hessian.size, [shared if own is term else own for own in hessian.terms])


def preconditioner(hessian: Hessian, shift: Values) -> Action | None:
    """An approximate inverse of ``hessian + diag(shift)``, from the nearest Kronecker product to its product term.

    It is exact for a `SharedGram`. A design with too many columns gives only its diagonal. None if there is no such
    term, or nothing better than the diagonal of the whole.
    """
    if (found := product_term(hessian)) is None or (kronecker := _kronecker_factors(*found)) is None:
        return None
    outer, (weights, coupling) = found[1], kronecker
    shift = spread(shift, hessian.size) + hessian.diagonal_part()
    if (outer.slots < 0).any() or (shift < 0).any():
        return None
    gram = _affordable_gram(*found, weights)
    squares = outer.design.column_squares(weights) if gram is None else gram.diagonal()
    table = outer.unpack(shift)
    is_even = np.ptp(table, axis=1) <= _EVEN_SHIFT * table.min(axis=1) + _LEAST_PIVOT * squares
    if table.size == hessian.size and is_even.all():
        squares = LOW_RANK_SHARE * squares if hessian.has_few_rows else squares
        return _kronecker_inverse(outer, squares if gram is None else gram, coupling, table.mean(axis=1))
    return None if gram is None else _block_inverse(outer, gram, coupling.diagonal(), shift)


def without_unseen_noise(hessian: Hessian, shift: Values, rhs: Array) -> Array:
    """A right-hand side without its rounding errors along the null space of a multinomial loss.

    That loss does not see a number added to all the classes of a feature, such as the intercept. Conjugate
    gradients would diverge once the residual is down to those errors.
    """
    if (found := product_term(hessian)) is None or not isinstance(found[0].core, SoftmaxCurvature):
        return rhs
    outer, shift = found[1], shift + hessian.diagonal_part()
    is_free = outer.unpack(1.0 * (shift <= _LEAST_PIVOT * hessian.diagonal)).all(axis=1)
    unseen = outer.pack(np.repeat(is_free * outer.unpack(rhs).mean(axis=1), outer.count))
    return rhs - unseen if length(unseen) <= _MOST_NOISE * length(rhs) else rhs


def _kronecker_factors(term: WeightedGram, outer: Columnwise) -> tuple[Values, Array] | None:
    """Weights of the rows, and a matrix that couples the columns, whose Kronecker product is near the term's core."""
    if isinstance(term.core, SoftmaxCurvature):
        return term.core.mean_block()
    if not term.factored:
        return None
    if (shared := outer.shared_weights(term.core)) is not None:
        return shared, np.eye(outer.count)
    table = term.core.reshape(-1, outer.count)
    return table.sum(axis=1), np.diag(table.sum(axis=0) / (table.sum() or 1.0))


def _affordable_gram(term: WeightedGram, outer: Columnwise, weights: Values) -> Array | None:
    if isinstance(term, SharedGram):
        return term.gram
    design, features = outer.design, outer.design.shape[1]
    too_costly = design.explicit and features**3 > _PRECONDITIONER_PRODUCTS * term.cost
    return None if too_costly or features > _MOST_FEATURES or not design.has_gram else dense(design.gram(weights))


def _kronecker_inverse(outer: Columnwise, gram: Array, coupling: Array, shift: Array) -> Action:
    """All is diagonal in the coupling's eigenvectors and the generalised ones of the shift and the Gram matrix.

    The Gram matrix may be given as its diagonal.
    """
    strengths, mixtures = np.linalg.eigh(coupling)
    mean = strengths.mean() if strengths.mean() > 0 else 1.0
    strengths = np.where(strengths > _FLAT_COUPLING * mean, strengths / mean, 1.0)
    if gram.ndim == 1:
        scale = factors.unit_scale(np.outer(mean * gram, strengths) + shift[:, None]) ** 2
        return lambda residual: outer.pack((scale * (outer.unpack(residual) @ mixtures)) @ mixtures.T)
    factor = factors.cholesky(mean * gram + np.diag(shift), _LEAST_PIVOT)
    whitening = np.linalg.inv(factor.lower) * factor.scale
    curvature: Values = 1.0
    if np.ptp(strengths) > _FLAT_COUPLING:
        shift_shares, rotation = np.linalg.eigh((whitening * shift) @ whitening.T)
        shift_shares, whitening = np.clip(shift_shares, 0.0, 1.0)[:, None], rotation.T @ whitening
        curvature = shift_shares + (1.0 - shift_shares) * strengths

    def inverse(residual: Array) -> Array:
        coordinates = whitening @ outer.unpack(residual) @ mixtures
        return outer.pack(whitening.T @ (coordinates / curvature) @ mixtures.T)

    return inverse


def _block_inverse(outer: Columnwise, gram: Array, strengths: Array, shift: Array) -> Action:
    """One Cholesky factor for each column. Neighbours with equal blocks share it."""
    blocks: list[tuple[Array, Action]] = []
    previous: tuple[Values, ...] = ()
    for strength, (entries, features) in zip(strengths, outer.by_column):
        if len(entries):
            checkpoint()
            key = strength, features, shift[entries]
            if not (previous and all(map(np.array_equal, key, previous))):
                block = strength * gram.take(features, 0).take(features, 1) + np.diag(shift[entries])
                factor, previous = factors.cholesky(block, _LEAST_PIVOT), key
            blocks.append((entries, factor))

    def inverse(residual: Array) -> Array:
        result = np.empty_like(residual)
        for entries, solve in blocks:
            result[entries] = solve(residual[entries])
        return result

    return inverse
