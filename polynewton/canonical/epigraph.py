"""Constraints, and the auxiliary variables that stand for nested nonsmooth atoms."""

from __future__ import annotations

import copy

import numpy as np

from polynewton.arrays import Values, everywhere, spread, uniform
from polynewton.canonical import conic_atoms, power_norms, spectral_epigraphs
from polynewton.canonical.pieces import DualTarget, LimitPiece, PenaltyPiece, Pieces
from polynewton.errors import ModelError, Span
from polynewton.language import algebra, functions, tree
from polynewton.language.conic_nodes import Membership, OnRuns
from polynewton.language.curvature import known_cause
from polynewton.language.floors import Floors
from polynewton.language.nonlinear import unscale
from polynewton.language.spectral import MatrixFraction, Spectral
from polynewton.language.tree import Affine, Constant, Expr, is_affine, walk
from polynewton.operators import Select
from polynewton.operators.structured import Totals
from polynewton.penalties.budget import Budget
from polynewton.penalties.cones import Ball, Cones
from polynewton.penalties.separable import box
from polynewton.penalties.sorted_sum import sums_of_largest
from polynewton.smooth.kernels import Square

_MOST_ROWS = 2_000_000
"""A nested sorted sum that needs more rows than this would exhaust the memory of a solve."""


def why_not_convex(expression: Expr) -> ModelError:
    """The error for an expression that should be convex, at its innermost part that breaks the rules."""
    culprit = next((n for n in reversed(list(walk(expression))) if not (n.convex or n.concave) and n.span), expression)
    return ModelError(
        known_cause(expression)
        or "This is not convex by the rules of disciplined convex programming, and no method fits it here. Inside a "
        "constraint or together with a nonsmooth atom, a convex function may only be applied to an affine expression, "
        "or to a convex one if it increases, and may only have a nonnegative weight.",
        culprit.span,
    )


class Epigraphs:
    """Turns convex expressions into linear rows, cones and smooth convex constraints."""

    def __init__(self, pieces: Pieces, floors: Floors) -> None:
        self.pieces, self.floors = pieces, floors
        self.span: Span | None = None
        self._replacements: dict[Expr, Expr] = {}

    def variable(self, shape: tuple[int, ...], value: Expr | None) -> Affine:
        start = self.pieces.width
        self.pieces.width += tree.check_size(shape)
        place = slice(start, self.pieces.width)
        if value is not None:
            self.pieces.auxiliaries.append((place, value))
        return Affine(shape, Select(place, self.pieces.width))

    def bound(self, expression: Expr) -> Affine:
        """An affine expression that lies above a convex one, or below a concave one, and can touch it."""
        lowered = self.smooth(expression)
        if is_affine(lowered):
            return algebra.as_affine(lowered, self.pieces.width)
        bound = self.variable(expression.shape, expression)
        for sign, holds in ((1.0, expression.convex), (-1.0, expression.concave)):
            if holds:
                self.constrain(algebra.scale(algebra.subtract(lowered, bound), sign), None)
        return bound

    def smooth(self, node: Expr) -> Expr:
        """The expression with each nonsmooth atom replaced by a variable above it."""
        if not self.needs_variables(node):
            return node
        if node not in self._replacements:
            self._replacements[node] = self._replace(node)
        return self._replacements[node]

    def needs_variables(self, node: Expr) -> bool:
        return not node.smooth or (node.height > 2 and any(map(self._hides_domain, walk(node))))

    def _hides_domain(self, node: Expr) -> bool:
        """Whether the node needs a concave argument to be above a floor, and it is not so at zero.

        With a variable for that argument the domain is linear, and a start inside it can be found.
        """
        if isinstance(node, functions.RelativeEntropy):
            floor = 0.0
        else:
            floor = node.kernel.floor if isinstance(node, functions.Apply) and node.kernel.steep else -np.inf
        if floor == -np.inf or not (node.convex or node.concave):
            return False
        argument = node.children[-1]
        if is_affine(argument) or not (argument.concave and argument.smooth):
            return False
        return not everywhere(argument.evaluate(np.zeros(self.pieces.width)) > floor)

    def _replace(self, node: Expr) -> Expr:
        if isinstance(node, Spectral | MatrixFraction):
            return spectral_epigraphs.lowered(self, node)
        if isinstance(node, functions.PowerNorms):
            return power_norms.lowered(self, node)
        if isinstance(node, OnRuns):
            return conic_atoms.lowered(self, node)
        if isinstance(node, functions.Sorted) and not _is_maximum(node):
            return self._sum_of_largest(node)
        if isinstance(node, functions.Hinge | functions.Norms | functions.Sorted):
            bound = self.variable(node.shape, node)
            self._below(node, bound, None)
            return bound
        children = [self.smooth(child) for child in node.children]
        match node:
            case tree.Total():
                return algebra.add([*children, _constant(node.offset, node)])
            case tree.Scaled():
                return algebra.scale(children[0], node.factor)
            case tree.Mapped():
                return algebra.mapped(children[0], node.operator, node.shape, node.sign)
        clone = copy.copy(node)
        clone.children, clone.smooth = tuple(children), True
        if self._hides_domain(clone):
            clone.children = (*children[:-1], self.bound(children[-1]))
        return clone

    def _sum_of_largest(self, node: functions.Sorted) -> Expr:
        """The sum of the k largest entries is the least ``k*level + sum(pos(entry - level))``, for fractional k too."""
        weights, count = node.weights, node.size
        entries: Expr = self.bound(functions.Hinge(-1.0, 1.0, node.child) if node.absolute else node.child)
        entries = algebra.gather(entries, algebra.positions((count, len(weights))))
        counts, factors = sums_of_largest(weights)
        if len(counts) * entries.size > _MOST_ROWS:
            raise ModelError(f"Nested like this, the sorted sum needs more than {_MOST_ROWS:,} rows.", node.span)
        terms = [algebra.scale(algebra.total(entries, 1), weights[-1])]
        for k, factor in zip(counts.tolist(), factors.tolist()):
            level = self.variable((count, 1), None)
            above = algebra.total(self.smooth(functions.Hinge(0.0, 1.0, algebra.subtract(entries, level))), 1)
            largest = algebra.add([algebra.scale(algebra.total(level, 1), k), above])
            terms.append(algebra.scale(largest, factor))
        return algebra.gather(algebra.add(terms), algebra.positions(node.shape))

    def _below(self, node: Expr, bound: Expr, target: DualTarget | None) -> None:
        """Add ``node <= bound`` for a hinge, a maximum or norms, and an affine bound."""
        if isinstance(node, functions.Norms):
            self.norms_below(node, bound, target)
            return
        if isinstance(node, functions.Hinge):
            slopes, entries = [node.left, node.right], node.child
        else:
            assert isinstance(node, functions.Sorted)
            top, owner = node.weights[0], np.repeat(np.arange(node.size), len(node.weights))
            slopes, entries = [-top, top] if node.absolute else [top], node.child
            bound, target = algebra.gather(bound, owner.reshape(entries.shape)), target and target.rows(owner)
        for slope in slopes:
            if slope == 0:
                self.constrain(algebra.scale(bound, -1.0), target)
            elif entries.convex if slope > 0 else entries.concave:
                self.constrain(algebra.subtract(algebra.scale(entries, slope), bound), target)

    def norms_below(self, node: functions.Norms, bound: Expr, target: DualTarget | None) -> None:
        entries = self.bound(node.child)
        if isinstance(bound, Constant) and node.size == 1:
            radius = bound.entries(())
            if 0 < radius < np.inf:
                self.pieces.penalties.append(PenaltyPiece(self.span, Ball(entries.size, radius), entries, target))
                return
            if radius == 0:
                self.limit(entries, None, equality=True)
                return
        heads = algebra.as_affine(bound, self.pieces.width)
        finite = spread(heads.offset, heads.size) < np.inf
        if finite.any():
            labels, groups = node.totals.spreading.index, np.flatnonzero(finite)
            members = np.flatnonzero(finite[labels])
            cones = Cones(np.searchsorted(groups, labels[members]), len(groups))
            argument = self.bound(
                algebra.concatenate([algebra.gather(heads, groups), algebra.gather(entries, members)])
            )
            self.pieces.penalties.append(
                PenaltyPiece(self.span, cones, argument, target and target.rows(groups).times(-1.0))
            )

    def constrain(self, difference: Expr, target: DualTarget | None) -> None:
        """Add ``difference <= 0`` for a convex expression."""
        if isinstance(difference, Membership):
            conic_atoms.add_membership(self, difference, target)
            return
        terms, rest = split_affine(difference)
        if len(terms) == 1 and self._constrain_directly(terms[0], rest, target):
            return
        terms, rest = split_affine(self.smooth(difference))
        linear = algebra.as_affine(rest, self.pieces.width)
        if not terms:
            self.limit(linear, target)
            return
        curve = algebra.add(terms)
        self.note_domains(curve)
        self._add(LimitPiece(self.span, linear.operator, -np.inf, -linear.offset, target, curve))

    def _constrain_directly(self, term: Expr, rest: Expr, target: DualTarget | None) -> bool:
        """Handle one atom below an affine bound without an auxiliary variable, if it is a known case."""
        factor, node = unscale(term)
        if not everywhere(factor > 0):
            return False
        bound, target = algebra.scale(rest, -1.0 / factor), target and target.times(1.0 / factor)
        if isinstance(node, functions.Hinge | functions.Norms) or (
            isinstance(node, functions.Sorted) and _is_maximum(node)
        ):
            self._below(node, bound, target)
            return True
        if spectral_epigraphs.constrain_directly(self, node, bound, target):
            return True
        if isinstance(node, functions.PowerNorms):
            return power_norms.constrain_smoothly(self, node, bound, target)
        summed = isinstance(node, tree.Mapped) and isinstance(node.operator, Totals) and node.size == 1
        if not (summed and isinstance(bound, Constant) and node.child.children and is_affine(node.child.child)):
            return False
        inner, limit = node.child, bound.entries(())
        argument = self.bound(inner.child)
        is_square = isinstance(inner, functions.Apply) and isinstance(inner.kernel, Square)
        if is_square and 0 <= limit < np.inf:
            radius, totals = np.sqrt(limit), Totals(argument.size)
            self.norms_below(
                functions.Norms((), totals, argument), Constant(radius), target and target.times(0.5 / (radius or 1))
            )
        elif isinstance(inner, functions.Hinge) and inner.left < 0 < inner.right and 0 < limit < np.inf:
            budget = Budget(box(argument.size), inner.left, inner.right, limit)
            self.pieces.penalties.append(PenaltyPiece(self.span, budget, argument, target))
        else:
            return False
        return True

    def limit(self, difference: Affine, target: DualTarget | None, equality: bool = False) -> None:
        """Add ``difference <= 0`` or ``== 0``."""
        self._add(limit_of(self.span, difference, target, equality))

    def _add(self, piece: LimitPiece) -> None:
        if piece.target is None and piece.core.shape[1] > self.floors.size:
            piece.origin = "ties an auxiliary variable to a nested atom"
        self.pieces.limits.append(piece)

    def note_domains(self, expression: Expr) -> None:
        """Record what the arguments in a smooth expression must stay above."""
        for node in walk(expression):
            if isinstance(node, functions.RelativeEntropy):
                self.pieces.domains += [(child, 0.0) for child in node.children if isinstance(child, Affine)]
            elif isinstance(node, functions.Apply) and node.kernel.floor > -np.inf:
                if not node.kernel.steep:
                    self.keep_above(node.child, node.kernel.floor)
                elif isinstance(node.child, Affine):
                    self.pieces.domains.append((node.child, node.kernel.floor))

    def keep_above(self, argument: Expr, floor: float) -> None:
        """Add the constraint that a domain implies, unless the user's bounds already do."""
        if not self.floors.keep_above(argument, floor):
            count = len(self.pieces.limits)
            self.constrain(algebra.subtract(Constant(floor), argument), None)
            for piece in self.pieces.limits[count:]:
                piece.origin = "the domain of the atom"


def limit_of(span: Span | None, difference: Affine, target: DualTarget | None, equality: bool) -> LimitPiece:
    """``difference <= 0`` or ``== 0``, as bounds on its core."""
    core, scale, bound = difference.core, difference.scale, difference.root
    if not everywhere(scale != 0):
        core, scale, bound = difference.operator, 1.0, -difference.offset + 0.0
    lower, upper = (_where(equality | (scale < 0), bound, -np.inf), _where(equality | (scale > 0), bound, np.inf))
    return LimitPiece(span, core, lower, upper, target and target.times(1.0 / scale))


def _where(condition: Values, value: Values, otherwise: float) -> Values:
    return (value if condition else otherwise) if uniform(condition) else np.where(condition, value, otherwise)


def _is_maximum(node: functions.Sorted) -> bool:
    return bool(node.weights[0] > 0 and not node.weights[1:].any())


def _constant(values: Values, like: Expr) -> Constant:
    return Constant(spread(values, like.size).reshape(like.shape))


def split_affine(expression: Expr) -> tuple[list[Expr], Expr]:
    """The terms that are not affine, and the sum of the rest."""
    if is_affine(expression):
        return [], expression
    if isinstance(expression, tree.Scaled) and isinstance(expression.child, tree.Total):
        terms, rest = split_affine(expression.child)
        return [algebra.scale(term, expression.factor) for term in terms], algebra.scale(rest, expression.factor)
    if not isinstance(expression, tree.Total):
        return [expression], _constant(0.0, expression)
    parts = [split_affine(term) for term in expression.children]
    rest = algebra.add([_constant(expression.offset, expression), *(rest for _, rest in parts)])
    return [term for terms, _ in parts for term in terms], rest
