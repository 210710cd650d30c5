"""Takes a model apart into losses, penalties and limits."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import Array, Values, collapse, everywhere, inner, is_constant, spread, take, uniform
from polynewton.canonical.chain_rule import TreeCurve, walk
from polynewton.canonical.epigraph import Epigraphs, why_not_convex
from polynewton.canonical.pieces import LossPiece, PenaltyPiece, Pieces, whole_route
from polynewton.errors import ModelError, Span, locate
from polynewton.language import algebra, tree
from polynewton.language.model import Model
from polynewton.language.tree import Affine, Expr
from polynewton.linear.operators import Operator, Product, Select, identity
from polynewton.linear.structured import Totals
from polynewton.penalties.base import Proximable
from polynewton.penalties.groups import GroupNorm
from polynewton.penalties.separable import Kink, Separable
from polynewton.penalties.sorted_sum import SortedNorm, SortedSum
from polynewton.penalties.sparsity import Sparsity
from polynewton.penalties.user import UserPenalty
from polynewton.smooth import kernels
from polynewton.smooth.curves import WeightedCurve
from polynewton.smooth.losses import Elementwise, Linear, Loss, QuadraticForm
from polynewton.smooth.symbolic import Composition, Formula

_MOST_SYMBOLIC_NODES = 40
_NAMES = {tree.LogSumExp: "log_sum_exp", tree.RelativeEntropy: "relative entropy"}


def collect(model: Model) -> Pieces:
    collector = _Collector(model)
    for number, constraint in enumerate(model.constraints):
        collector.epigraphs.span = constraint.span
        for comparison in constraint.comparisons:
            difference, route = (
                comparison.difference,
                whole_route(number, comparison.difference.size, comparison.sign),
            )
            if comparison.equality:
                collector.epigraphs.limit(algebra.as_affine(difference, model.size), route, equality=True)
            elif difference.convex:
                collector.epigraphs.constrain(difference, route)
            else:
                raise locate(why_not_convex(difference), span=constraint.span)
    collector.add(model.objective, -1.0 if model.syntax.maximize else 1.0, model.syntax.objective.span)
    collector.place_linear_terms()
    return collector.pieces


class _Collector:
    def __init__(self, model: Model) -> None:
        self.model, self.pieces = model, Pieces(model.size)
        self.epigraphs = Epigraphs(self.pieces, model.lower)
        self.linear: list[tuple[Span | None, Operator, Array]] = []

    def add(self, node: Expr, weights: Values, span: Span | None) -> None:
        """Add ``weights @ node`` to the objective."""
        if isinstance(node, tree.Total):
            self._add_constant(weights, node.offset, node.size)
            for term in node.children:
                own = term.span or (term.child.span if term.children else None)
                self.add(term, weights, (own or span) if node.size == 1 else span)
        elif isinstance(node, tree.Scaled):
            self.add(node.child, weights * node.factor, span)
        elif isinstance(node, tree.Mapped):
            passes = isinstance(node.operator, Totals) and uniform(weights)
            self.add(
                node.child, weights if passes else collapse(node.operator.adjoint(spread(weights, node.size))), span
            )
        elif isinstance(node, Affine):
            self._add_constant(weights, node.offset, node.size)
            self.linear.append((span, node.core, spread(weights * node.scale, node.size)))
        elif isinstance(node, tree.Constant):
            self._add_constant(weights, node.entries(node.shape), node.size)
        else:
            self.epigraphs.span = span
            (self._add_smooth if node.smooth else self._add_nonsmooth)(node, weights, span)

    def _add_constant(self, weights: Values, offset: Values, size: int) -> None:
        if not is_constant(offset, 0.0):
            self.pieces.constant += inner(weights, spread(offset, size))

    def _add_smooth(self, node: Expr, weights: Values, span: Span | None) -> None:
        convex = _is_convex(node, weights)
        loss: Loss
        if isinstance(node, tree.Apply) and isinstance(node.child, Affine):
            loss, operator = self._elementwise(node.kernel, node.child, weights, span), node.child.core
            rule = "known loss"
        elif is_constant(weights, 0.0):
            return
        elif isinstance(node, tree.QuadForm) and isinstance(node.child, Affine):
            loss = QuadraticForm(node.matrix, float(np.sum(weights)), node.child.offset, convex)
            operator, rule = node.child.operator, "known loss"
        else:
            self.epigraphs.note_domains(node)
            loss, operator, rule = self._composition(node, weights, convex)
        self.pieces.losses.append(LossPiece(span, loss, operator, rule=rule))

    def _composition(self, node: Expr, weights: Values, convex: bool) -> tuple[Loss, Operator, str]:
        nodes = list(walk(node))
        cores = {part.core for part in nodes if isinstance(part, Affine)}
        pointwise = all(
            isinstance(part, Affine | tree.Apply | tree.Product | tree.Total | tree.Scaled) for part in nodes
        )
        if pointwise and len(cores) == 1 and len(nodes) <= _MOST_SYMBOLIC_NODES:
            parameters: list[Values] = []
            leaf = next(part for part in nodes if isinstance(part, Affine))
            shared = all(part is leaf for part in nodes if isinstance(part, Affine))
            kernel = Composition(_formula(node, parameters, shared), parameters, int(node.convex) - int(node.concave))
            scale, offset = (leaf.scale, leaf.offset) if shared else (1.0, 0.0)
            return (
                Elementwise(node.size, kernel, weights, scale, offset, convex=convex),
                leaf.core,
                "differentiated by SymPy",
            )
        name = (
            type(node.function).__name__ if isinstance(node, tree.External) else _NAMES.get(type(node), "composition")
        )
        width = self.pieces.width
        return WeightedCurve(TreeCurve(node, width), weights, convex, name), identity(width), "chain rule"

    def _elementwise(self, kernel: kernels.Kernel, argument: Affine, weights: Values, span: Span | None) -> Loss:
        scale, offset = argument.scale, argument.offset
        if isinstance(kernel, kernels.Logistic | kernels.Exp | kernels.PositivePower):
            self._warn_of_zero_labels(argument, span)
        if not kernel.steep and kernel.floor > -np.inf:
            self.epigraphs.keep_above(argument, kernel.floor)
        if not isinstance(kernel, kernels.Square) and not everywhere(weights != 0):
            # Rows without weight get a harmless argument. As in CVXPY, the closure of their domain still holds.
            idle = spread(weights, argument.size) == 0
            scale, offset = np.where(idle, 0.0, scale), np.where(idle, 1.0, offset)
            if kernel.steep and kernel.floor > -np.inf:
                self._keep_idle_rows_above(argument, np.flatnonzero(idle), kernel.floor)
        if kernel.steep and kernel.floor > -np.inf:
            self.pieces.domains.append((Affine(argument.shape, argument.core, scale, offset), kernel.floor))
        convex = everywhere(weights * kernel.bend >= 0) if kernel.bend else is_constant(weights, 0.0)
        return Elementwise(argument.size, kernel, weights, scale, offset, convex=convex)

    def _keep_idle_rows_above(self, argument: Affine, rows: Array, floor: float) -> None:
        lower = self.model.lower
        if argument.core.explicit or lower is None or lower.min() < 0:
            self.epigraphs.keep_above(algebra.gather(argument, rows), floor)
        else:  # An imaging operator keeps nonnegative images nonnegative. The certificate checks that it does.
            self.pieces.assumed.append((algebra.gather(argument, rows), floor))  # type: ignore[arg-type]

    def _warn_of_zero_labels(self, argument: Affine, span: Span | None) -> None:
        labels = argument.scale
        if not uniform(labels) and not isinstance(argument.core, Select) and not labels.all():
            if len(np.unique(labels)) == 2:
                self.pieces.warnings.append(
                    f"In '{self.model.source(span)}', the {np.sum(labels == 0)} rows with label 0 have no effect. "
                    "This loss needs the labels -1 and 1; convert 0 and 1 with 2*y - 1."
                )

    def _add_nonsmooth(self, node: Expr, weights: Values, span: Span | None) -> None:
        if everywhere(weights == 0):
            return
        is_penalty = isinstance(node, tree.Hinge | tree.Norms | tree.Sorted | tree.Sparsifier | tree.External)
        if is_penalty and not everywhere(weights >= 0):
            raise self._negative_weight(weights, span)
        opaque = isinstance(node, tree.Sparsifier | tree.External)
        if not (isinstance(node.child, Affine) if opaque else _is_convex(node, weights)):
            raise locate(why_not_convex(node), span=span)
        if not is_penalty or (isinstance(node, tree.Sorted) and node.size > 1):
            self.add(self.epigraphs.smooth(node), weights, span)
            return
        argument = self.epigraphs.bound(node.child)
        if isinstance(node, tree.Hinge) and node.left == 0:
            self._warn_of_zero_labels(argument, span)
        self.pieces.penalties.append(PenaltyPiece(span, _penalty(node, weights), argument))

    def _negative_weight(self, weights: Values, span: Span | None) -> ModelError:
        place = "" if uniform(weights) else f" at position {int(np.argmin(weights))}"
        if self.model.syntax.maximize:
            cause = f"This maximises a convex nonsmooth atom{place}. Under 'maximize' it must be subtracted"
        else:
            cause = f"This nonsmooth atom has a negative weight ({np.min(weights):g}{place}). It must be nonnegative"
        return ModelError(f"{cause}, or the model is not convex and no method fits it.", span)

    def place_linear_terms(self) -> None:
        """A linear term of a loss's own argument becomes part of that loss; the others are added up."""
        hosts = {piece.operator: piece.loss for piece in self.pieces.losses if isinstance(piece.loss, Elementwise)}
        coefficients, spans = np.zeros(self.pieces.width if self.linear else 0), []
        for span, core, weights in self.linear:
            while core not in hosts and isinstance(core, Product):
                weights, core = core.left.adjoint(weights), core.right
            if core in hosts and not isinstance(core, Select):
                hosts[core].tilt = hosts[core].tilt + weights
            else:
                coefficients[: core.shape[1]] += core.adjoint(weights)
                spans.append(span)
        if coefficients.any():
            span = spans[0] if len(set(spans)) == 1 else None
            self.pieces.losses.append(
                LossPiece(span, Linear(coefficients), identity(len(coefficients)), rule="linear term")
            )


def _is_convex(node: Expr, weights: Values) -> bool:
    return (node.convex and everywhere(weights >= 0)) or (node.concave and everywhere(weights <= 0))


def _penalty(node: Expr, weights: Values) -> Proximable:
    size = node.child.size
    match node:
        case tree.Hinge():
            return Separable(size, (Kink(node.left * weights, node.right * weights),))
        case tree.Norms():
            return GroupNorm(node.totals.spreading.index, spread(weights, node.size))
        case tree.Sorted():
            return (SortedNorm if node.absolute else SortedSum)(weights * node.weights, node.name)
        case tree.Sparsifier():
            return Sparsity(node.profile, weights, Separable(size))
    assert isinstance(node, tree.External)
    return UserPenalty(node.function, node.child.shape, float(take(weights, 0)))  # type: ignore[arg-type]


def _formula(node: Expr, parameters: list[Values], shared: bool) -> Formula:
    """The node as a formula in its one affine leaf if that is shared, else in the leaves' common core."""

    def datum(values: Values) -> Formula:
        parameters.append(values)
        return ("data", len(parameters) - 1)

    operands = [_formula(child, parameters, shared) for child in node.children]
    match node:
        case Affine():
            return ("u",) if shared else ("+", ("*", datum(node.scale), ("u",)), datum(node.offset))
        case tree.Total():
            return ("+", *operands, datum(node.offset))
        case tree.Scaled():
            return ("*", datum(node.factor), *operands)
        case tree.Apply():
            return (node.kernel, *operands)
    return ("*", *operands)
