"""Products and powers of expressions. Spellings of a known function become that function."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from polynewton import operators
from polynewton.arrays import Array, Values, everywhere, is_constant, take
from polynewton.errors import ModelError
from polynewton.language import algebra, products
from polynewton.language.functions import Apply, EntryProduct, Hinge, Norms, QuadForm, Sparsifier
from polynewton.language.tree import Affine, Constant, Expr, Mapped, Scaled, Total
from polynewton.operators import matrices
from polynewton.operators.structured import Totals
from polynewton.penalties.sparsity import Root
from polynewton.smooth import kernels, powers
from polynewton.smooth.kernels import Kernel

_MAX_EXPONENT = 1000
_MOST_FACTORED = 2000
"""The largest order of a quadratic form that is decomposed, as a dense matrix, to write it as a sum of squares."""
_QUOTIENT_ROUNDING = 1e-15
"""The relative error of a quotient and a product."""


def inside(expression: Expr, kernel: Kernel) -> Expr | None:
    """The argument, if the expression applies this kernel."""
    return expression.child if isinstance(expression, Apply) and expression.kernel == kernel else None


def unscale(expression: Expr) -> tuple[Values, Expr]:
    return (expression.factor, expression.child) if isinstance(expression, Scaled) else (1.0, expression)


def reciprocal_of(expression: Expr) -> Expr | None:
    """``e``, if the expression is ``1/e``."""
    return inside(expression, powers.SteepPower(-1.0)) or inside(expression, powers.IntegerPower(-1.0))


def one_plus(expression: Expr) -> Expr | None:
    """``e``, if the expression is ``1 + e``."""
    single = isinstance(expression, Total) and len(expression.children) == 1 and is_constant(expression.offset, 1.0)
    return expression.child if single else None


def relation(left: Expr, right: Expr) -> tuple[Values, Values] | None:
    """``c`` and ``d``, if two affine expressions are plainly related by ``left == c * right + d``."""
    if not (isinstance(left, Affine) and isinstance(right, Affine) and left.core is right.core):
        return None
    factor = np.where((left.scale == 0) & (right.scale == 0), 0.0, np.divide(left.scale, right.scale))[()]
    if not everywhere(np.isfinite(factor)):
        return None
    related = everywhere(np.isclose(left.offset, factor * right.offset, _QUOTIENT_ROUNDING, 0.0))
    return factor, 0.0 if related else left.offset - factor * right.offset


def _times_logarithm(factor: Expr, other: Expr) -> Expr | None:
    """The product as an entropy, if ``other`` is an affine function of the logarithm of a multiple of ``factor``."""
    if factor.shape != other.shape:
        return None
    if isinstance(other, Scaled | Total) and len(other.children) == 1:
        if (rest := _times_logarithm(factor, other.child)) is None:
            return None
        if isinstance(other, Scaled):
            return algebra.scale(rest, other.factor)
        return algebra.add([rest, algebra.scale(factor, other.offset)])
    if (argument := inside(other, kernels.Log())) is None:
        return None
    related = (1.0, 0.0) if argument is factor else relation(factor, argument)
    if related is None or not is_constant(related[1], 0.0):
        return None
    return algebra.scale(Apply(kernels.Entropy(), argument), -related[0])


def multiply(left: Expr, right: Expr) -> Expr:
    if isinstance(left, Constant):
        return products.times_constant(right, left)
    if isinstance(right, Constant):
        return products.times_constant(left, right)
    shape = algebra.common_shape([left, right])
    if left is right:
        return power(left, 2.0)
    for first, second in ((left, right), (right, left)):
        if entropy := _times_logarithm(first, second):
            return entropy
    left, right = algebra.broadcast(left, shape), algebra.broadcast(right, shape)
    for first, second in ((left, right), (right, left)):
        if (related := relation(first, second)) is not None:
            square = algebra.scale(power(second, 2.0), related[0])
            return square if is_constant(related[1], 0.0) else algebra.add([square, algebra.scale(second, related[1])])
    return EntryProduct(left, right)


def matrix_product(left: Expr, right: Expr) -> Expr:
    if isinstance(left, Constant) or isinstance(right, Constant):
        return products.matrix_product(left, right)
    shape = products.product_shape(left.shape, right.shape)
    if left.size == right.size == right.shape[0]:
        if shape:
            left, right = algebra.flatten(left), algebra.flatten(right)
        return algebra.broadcast(algebra.total(multiply(left, right)), shape)
    inner = right.shape[0]
    triple = (left.size // inner, right.size // inner, inner)
    algebra.check_size(triple)
    rows = np.broadcast_to(algebra.positions((triple[0], 1, inner)), triple).reshape(-1, inner)
    columns = np.broadcast_to(algebra.positions((inner, triple[1])).T, triple).reshape(-1, inner)
    terms = EntryProduct(algebra.gather(left, rows), algebra.gather(right, columns))
    return algebra.mapped(terms, algebra.totals(rows.shape, 1)[0], shape)


def power(base: Expr, exponent: float, positive: bool = False) -> Expr:
    """``base**exponent``. With ``positive`` the base of an odd or negative power is confined to be nonnegative."""
    if exponent == 1:
        return base
    if exponent == 0:
        return Constant(np.ones(base.shape))
    if abs(exponent) > _MAX_EXPONENT:
        raise ModelError(f"The exponent {exponent:g} is too large; the limit is {_MAX_EXPONENT}.")
    if isinstance(base, Constant) and sp.issparse(base.value) and exponent > 0:
        return Constant(base.value.power(exponent))
    factor, inner = unscale(base)
    keeps_form = everywhere(factor >= 0) or exponent % 2 == 0
    if isinstance(inner, Hinge | Norms) and inner is not base and keeps_form and exponent > 0:
        return algebra.scale(power(inner, exponent), factor**exponent)
    if isinstance(base, Hinge) and (known := _power_of_hinge(base, exponent)):
        return known
    if isinstance(base, Norms) and exponent >= 2:
        return power(algebra.mapped(power(base.child, 2.0), base.totals, base.shape), exponent / 2)
    if exponent == 0.5 and (root := _root_of_squares(base)):
        return root
    if exponent < 0 and isinstance(argument := inside(base, kernels.Exp()), Affine):
        return Apply(kernels.Exp(), algebra.scale(argument, exponent))
    if exponent == -1 and (rest := one_plus(base)) and (argument := inside(rest, kernels.Exp())):
        return Apply(kernels.Sigmoid(), algebra.scale(argument, -1.0))
    return Apply(_power_kernel(exponent, positive, base), base)


def roots_of_form(form: QuadForm) -> Expr | None:
    """A vector whose sum of squares is the form, if that is positive semidefinite and cheap to factor."""
    if not (form.nonnegative and isinstance(form.child, Affine) and form.child.size <= _MOST_FACTORED):
        return None
    matrix = matrices.dense(form.matrix.matrix())
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    root = np.sqrt(values[kept, None]) * vectors[:, kept].T * units
    return products.matrix_product(Constant(root), algebra.flatten(form.child))


def _squares(node: Expr, owner: Array, weights: Values, constant: Array) -> list[tuple[Array, Expr]] | None:
    """If ``weights * node`` is a nonnegative sum of squares: their roots, with the entry that each belongs to.

    Constant terms are added to their owners' entries of ``constant``.
    """
    if (argument := inside(node, kernels.Square())) is not None:
        return [(owner, algebra.scale(argument, np.sqrt(weights)))]
    if isinstance(node, QuadForm) and (roots := roots_of_form(node)):
        return [(owner.repeat(roots.size), algebra.scale(roots, math.sqrt(np.max(weights))))]
    if isinstance(node, Scaled) and everywhere(node.factor >= 0):
        return _squares(node.child, owner, weights * node.factor, constant)
    if isinstance(node, Scaled) and isinstance(form := node.child, QuadForm) and form.nonpositive:
        negated = QuadForm(operators.scaled(form.matrix, -1.0), 1, form.child)
        return _squares(negated, owner, -weights * node.factor, constant)
    if isinstance(node, Mapped) and isinstance(node.operator, Totals):
        labels = node.operator.spreading.index
        return _squares(node.child, owner[labels], take(weights, labels), constant)
    if not isinstance(node, Total) or not everywhere(node.offset >= 0):
        return None
    np.add.at(constant, owner, weights * node.offset)
    parts = [_squares(child, owner, weights, constant) for child in node.children]
    return [square for part in parts for square in part or ()] if all(parts) else None


def _root_of_squares(base: Expr) -> Expr | None:
    """The root of a sum of squares is a norm. With a positive constant under it, it is smooth and still convex."""
    constant = np.zeros(base.size)
    squares = _squares(base, np.arange(base.size), 1.0, constant)
    if squares is None:
        return None
    if constant.all():
        root = Apply(powers.SteepPower(0.5), base)
        root.convex = base.convex
        return root
    if constant.any():
        squares.append((np.arange(base.size), Constant(np.sqrt(constant))))
    owners = np.concatenate([owner for owner, _ in squares])
    entries = squares[0][1] if len(squares) == 1 else algebra.concatenate([root for _, root in squares])
    if entries.shape == base.shape:
        return hinge(-1.0, 1.0, entries)
    return Norms(base.shape, Totals(len(owners), owners, base.size), entries)


def _power_kernel(exponent: float, confined: bool, base: Expr) -> Kernel:
    if exponent == 2:
        return kernels.Square()
    if exponent > 0 and exponent % 2 == 0:
        return powers.AbsolutePower(exponent)
    if exponent % 1 == 0 and not (confined or base.nonnegative):
        return powers.IntegerPower(exponent)
    if exponent > 1 and (base.nonnegative or base.concave):
        return powers.PositivePower(exponent, restricted=not base.nonnegative)
    return powers.SteepPower(exponent)


def _power_of_hinge(hinge: Hinge, exponent: float) -> Expr | None:
    if hinge.left == -hinge.right:
        if exponent > 1:
            return Apply(kernels.Square() if exponent == 2 else powers.AbsolutePower(exponent), hinge.child)
        return Sparsifier(Root(exponent), hinge.child) if exponent > 0 else None
    if exponent > 1:
        return Apply(powers.PositivePower(exponent), algebra.scale(hinge.child, hinge.left + hinge.right))
    return None


def magnitude_of(expression: Expr) -> Expr | None:
    """``e``, if the expression is ``abs(e)`` or a nonnegative multiple that can move inside it."""
    factor, inner = unscale(expression)
    if isinstance(inner, Hinge) and inner.left == -inner.right and everywhere(factor >= 0):
        return algebra.scale(inner.child, factor)
    return None


def hinge(left: float, right: float, argument: Expr) -> Expr:
    if not isinstance(argument, Constant) and (argument.nonnegative or argument.nonpositive):
        return algebra.scale(argument, right if argument.nonnegative else left)
    return Hinge(left, right, argument)
