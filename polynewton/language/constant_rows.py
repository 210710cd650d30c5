"""Rows of a constraint that hold no variable, and are met but for rounding, as in ``0.1 + 0.2 == 0.3``.

No point can make up for their error, so without this they would prove the model infeasible.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from polynewton.arrays import ROUNDING, Values, is_constant, spread
from polynewton.language import algebra
from polynewton.language.builder import Builder
from polynewton.language.syntax import Node
from polynewton.language.tree import Affine, Constant, Expr


def without_rounding(builder: Builder, sides: Sequence[Node], difference: Expr) -> Expr:
    """The difference of two sides of a constraint, with zero in such rows."""
    if not isinstance(difference, Affine | Constant):
        return difference
    terms = [term for side in sides for term in _terms(builder, side) if _has_offset(term)]
    if len(terms) < 2:
        return difference
    shape, offset = difference.shape, _offset(difference)
    sizes = sum(np.nan_to_num(np.abs(_offset(algebra.broadcast(term, shape))), posinf=0.0) for term in terms)
    is_rounding = spread((offset != 0) & (np.abs(offset) <= ROUNDING * sizes), difference.size) != 0
    if not is_rounding.any():
        return difference
    if isinstance(difference, Constant):
        return Constant(np.where(is_rounding, 0.0, offset).reshape(shape))
    if not (operator := difference.operator).explicit:
        return difference
    is_rounding &= operator.magnitude(np.ones(operator.shape[1])) == 0
    return Affine(shape, difference.core, difference.scale, np.where(is_rounding, 0.0, offset))


def _terms(builder: Builder, node: Node) -> Iterator[Expr]:
    """A side and, if it is a sum, the terms that may have cancelled in it or in the sums within it."""
    yield builder.expression(node)
    for child in node.children if node.kind == "sum" else ():
        yield from _terms(builder, child)


def _has_offset(term: Expr) -> bool:
    return not is_constant(_offset(term), 0.0)


def _offset(term: Expr) -> Values:
    return term.entries(term.shape) if isinstance(term, Constant) else getattr(term, "offset", 0.0)
