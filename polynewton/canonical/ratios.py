"""An objective that is a ratio with convex level sets, such as a concave return over a convex risk."""

from __future__ import annotations

from polynewton.arrays import collapse, everywhere, spread
from polynewton.canonical.epigraph import Epigraphs, split_affine
from polynewton.canonical.pieces import LossPiece
from polynewton.errors import Span
from polynewton.language import algebra
from polynewton.language.functions import EntryProduct, Norms
from polynewton.language.nonlinear import power, reciprocal_of, unscale
from polynewton.language.tree import Constant, Expr
from polynewton.smooth.ratio import Ratio


def add_ratio(epigraphs: Epigraphs, objective: Expr, span: Span) -> bool:
    """Add an objective to be minimised if it is such a ratio, apart from a constant, and say whether it is.

    A smooth ratio needs no help. Any other becomes the quotient of a bound on each of its two parts.
    """
    if objective.smooth or objective.convex:
        return False
    terms, rest = split_affine(objective)
    if len(terms) > 1 or not isinstance(rest, Constant) or (parts := _quotient(terms[0])) is None:
        return False
    numerator, denominator = parts
    sign = int(denominator.concave) - int(denominator.convex)
    has_wrong_sign = (sign < 0 and numerator.nonnegative) or (sign > 0 and numerator.nonpositive)
    if not (numerator.convex and (denominator.convex or denominator.concave)) or has_wrong_sign:
        return False
    epigraphs.span, pieces = span, epigraphs.pieces
    above, below = epigraphs.bound(numerator), epigraphs.bound(denominator)
    if not (denominator.convex and denominator.nonnegative):
        epigraphs.keep_above(below, 0.0)
    both = algebra.as_affine(algebra.concatenate([above, below]), pieces.width)
    loss = Ratio(spread(both.offset, 2), sign)
    pieces.losses.append(LossPiece(epigraphs.span, loss, both.operator, rule="the ratio of a bound on each part"))
    pieces.domains.append((below, 0.0))
    pieces.constant += float(rest.entries(()))
    return True


def smoothed_quotient(node: Expr) -> Expr | None:
    """A smooth term over a Euclidean norm, as a smooth term. At the norm's kink it is not finite anyway."""
    if (parts := _quotient(node)) is None:
        return None
    numerator, (factor, norm) = parts[0], unscale(parts[1])
    if not (numerator.smooth and isinstance(norm, Norms) and norm.child.smooth and everywhere(factor > 0)):
        return None
    squares = algebra.mapped(power(norm.child, 2.0), norm.totals, norm.shape)
    return algebra.scale(EntryProduct(numerator, power(squares, -0.5)), 1.0 / factor)


def _quotient(term: Expr) -> tuple[Expr, Expr] | None:
    factor, product = unscale(term)
    if isinstance(product, EntryProduct):
        for numerator, other in (product.children, product.children[::-1]):
            own, inverse = unscale(other)
            if (denominator := reciprocal_of(inverse)) is not None:
                return algebra.scale(numerator, collapse(factor * own)), denominator
    return None
