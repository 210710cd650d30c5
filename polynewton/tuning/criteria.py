"""AIC and BIC for a squared loss.

The degrees of freedom are the divergence of the fitted values, as in Tibshirani and Taylor, "Degrees of freedom in
lasso problems". On the solution's subspace that is ``trace(G (G + M)^+)``, where ``G`` is the Hessian of the loss and
``M`` that of all other terms. Without ``M`` it is the rank of ``G``.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from polynewton import options
from polynewton.arrays import Array, Matrix, collapse, is_constant, spread
from polynewton.canonical.collect import collect
from polynewton.canonical.pieces import LossPiece
from polynewton.errors import ModelError, Span
from polynewton.instance import Instance
from polynewton.operators import Select, widen
from polynewton.operators.matrices import dense
from polynewton.operators.stored import wrap
from polynewton.program.local import Local
from polynewton.result import CERTIFIED, Result, Summary
from polynewton.systems.factors import unit_scale
from polynewton.systems.hessian import WeightedGram
from polynewton.tuning.terms import summands

_LARGEST = 8000
"""The dense eigenvalue problem of a larger subspace takes minutes at each point of a path."""
_MOST_FREEDOM = 0.5
"""A fit that uses more than this share of the samples' degrees of freedom underestimates the noise."""
_RANK_TOLERANCE = 1e-14
"""An eigenvalue below this share of the largest, times the dimension, is rounding."""


@dataclass(frozen=True, eq=False, repr=False)
class Criteria(Summary):
    """Information criteria along a path, from `Path.criteria`. They are NaN at points that are not certified.

    Attributes
    ----------
    name : str
        The weight's name.
    values : ndarray
        Its values.
    degrees_of_freedom, aic, bic : ndarray
        With ``n`` samples, both criteria are ``n*log(2*pi*variance) + RSS/variance`` plus a price for each degree of
        freedom: 2 for AIC, and ``log(n)`` for BIC.
    variance : float
        The variance of the noise, given or estimated.
    best_aic, best_bic : float
        The weights at which the criteria are least.

    Examples
    --------
    >>> import polynewton as pn
    >>> problem = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[9.0, -7.0, 0.3, -0.2], lam=1)
    >>> criteria = problem.path("lam", [8.0, 0.5, 0.1]).criteria(variance=1.0)
    >>> criteria.degrees_of_freedom, criteria.best_bic
    (array([1., 2., 4.]), 0.5)
    """

    name: str
    values: Array
    degrees_of_freedom: Array
    aic: Array
    bic: Array
    variance: float
    best_aic: float
    best_bic: float

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("variance", f"{self.variance:.6g}")]
        for title, at in (("AIC", np.nanargmin(self.aic)), ("BIC", np.nanargmin(self.bic))):
            freedom = f"{self.degrees_of_freedom[at]:.4g} degrees of freedom"
            rows.append((title, f"least at {self.name} = {self.values[at]:.6g}, with {freedom}"))
        return rows


def criteria(name: str, values: Array, results: list[Result], response: str | None, variance: float | None) -> Criteria:
    if not any(result.status in CERTIFIED for result in results):
        raise ModelError("No point of the path is certified.")
    counts, squares, freedom = np.array([_measure(result, response) for result in results]).T
    count = np.nanmax(counts)
    noise = _estimate_variance(count, squares, freedom) if variance is None else options.positive("variance", variance)
    deviance = count * np.log(2 * np.pi * noise) + squares / noise
    aic, bic = deviance + 2 * freedom, deviance + np.log(count) * freedom
    best = float(values[np.nanargmin(aic)]), float(values[np.nanargmin(bic)])
    return Criteria(name, values, freedom, aic, bic, noise, *best)


def _estimate_variance(count: float, squares: Array, freedom: Array) -> float:
    usable = np.flatnonzero((freedom <= _MOST_FREEDOM * count) & (squares > 0))
    if not len(usable):
        raise ModelError("Every fit on the path is too close to estimate the noise from. Pass its variance.")
    closest = usable[np.argmin(squares[usable])]
    return float(squares[closest] / (count - freedom[closest]))


def _measure(result: Result, response: str | None) -> tuple[float, float, float]:
    """The number of samples, the residual sum of squares with weights of mean one, and the degrees of freedom."""
    if result.status not in CERTIFIED:
        return np.nan, np.nan, np.nan
    piece, x = _squared_loss(result._instance, response), result._solution[0]
    loss, operator = piece.loss.as_elementwise(), widen(piece.operator, len(x))
    assert loss is not None
    u = operator.apply(x)
    gains = spread(loss.weights * loss.scale**2, loss.size)
    count = float(np.count_nonzero(gains))
    squared_residuals = (gains != 0) * loss.argument(u) ** 2
    squares = spread(loss.weights, loss.size) @ squared_residuals * count / gains.sum()
    return count, squares, _degrees_of_freedom(result._local, WeightedGram(operator, collapse(2 * gains)))


def _squared_loss(instance: Instance, response: str | None) -> LossPiece:
    pieces = [p for p in collect(instance.form.model).losses if p.loss.as_elementwise() and p.loss.quadratic]
    if response is None:
        pieces = [piece for piece in pieces if (loss := piece.loss.as_elementwise()) and np.any(loss.offset)]
    else:
        name = instance.find(response)[0]
        spans = [term.span for term in summands(instance.syntax, instance.variables) if name in term.names]
        whole = instance.syntax.objective.span
        pieces = [piece for piece in pieces if any(_overlap(piece.span or whole, span) for span in spans)]
    if not pieces:
        raise ModelError("AIC and BIC need a squared loss, such as sum_squares(A@x - b). Use cross_validate instead.")
    if len(pieces) > 1:
        raise ModelError('Several squared terms hold data. Name the response of one, as in criteria("b").')
    return pieces[0]


def _overlap(first: Span, second: Span) -> bool:
    return second[0] < first[1] and first[0] < second[1]


def _degrees_of_freedom(local: Local, fit: WeightedGram) -> float:
    local = copy.copy(local)
    local.effective = local.faces  # At a knot of the path, an entry that is about to join does not count.
    program, iterate = local.program, local.iterate
    terms = program.lagrangian_hessian(iterate.point.hessian, iterate.x, iterate.certificate.duals).terms
    flat = len(terms) == 1 and all(not np.any(face.curvature) for face in local.faces)
    sees_all = isinstance(fit.outer, Select) and bool((fit.diagonal() > 0).all())
    if local.dim == 0 or (flat and sees_all):
        return float(local.dim)
    if not program.coupled and all(term.is_diagonal for term in terms) and _is_separable(local):
        face = local.faces[-1]
        of_loss, whole = (diagonal[face.members] for diagonal in (fit.diagonal(), iterate.point.hessian.diagonal))
        return float(np.sum(of_loss / (whole + face.curvature), where=of_loss != 0))
    if local.dim > _LARGEST:
        raise ModelError(f"The subspace has {local.dim:,} dimensions; degrees of freedom need at most {_LARGEST:,}.")
    basis = local.basis()
    of_loss = _reduced(fit, basis)
    whole = of_loss if flat else sum((_reduced(term, basis) for term in terms), _curvature(local, basis))
    scale = unit_scale(np.abs(whole.diagonal()))
    sizes, vectors = np.linalg.eigh(whole * scale * scale[:, None])
    kept = np.abs(sizes) > _RANK_TOLERANCE * len(sizes) * np.abs(sizes).max()
    vectors = scale[:, None] * vectors[:, kept]
    return float(kept.sum() if flat else ((of_loss @ vectors) * vectors).sum(axis=0) @ (1.0 / sizes[kept]))


def _is_separable(local: Local) -> bool:
    face = local.faces[-1]
    return face.cluster is None and face.flats is None and face.normals is None


def _reduced(term: WeightedGram, basis: Matrix) -> Array:
    return dense(WeightedGram(term.outer.after(wrap(basis)), term.core).matrix())


def _curvature(local: Local, basis: Matrix) -> Array:
    """The curvature of all the nonsmooth terms on the subspace."""
    total = np.zeros((basis.shape[1], basis.shape[1]))
    for term, face in zip(local.program.terms, local.faces):
        if not is_constant(face.curvature, 0.0):
            moved = face.matrix.T @ term.jacobian(local.iterate.x).apply(dense(basis))
            total += moved.T @ face.apply_curvature(moved)
    return total
