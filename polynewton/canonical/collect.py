"""Takes a model apart into losses, penalties and limits."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, Values, collapse, everywhere, inner, is_constant, spread, uniform
from polynewton.canonical import batching, spectral_epigraphs
from polynewton.canonical.composition import composed_loss
from polynewton.canonical.conic_atoms import keep_domains
from polynewton.canonical.constraints import add_constraints
from polynewton.canonical.designs import recognise_design
from polynewton.canonical.epigraph import Epigraphs, why_not_convex
from polynewton.canonical.idle_domains import keep_idle_domains
from polynewton.canonical.pieces import KNOWN_LOSS, LossPiece, PenaltyPiece, Pieces
from polynewton.canonical.ratios import add_ratio, smoothed_quotient
from polynewton.errors import ModelError, Span, locate
from polynewton.language import algebra, functions, tree
from polynewton.language.checks import is_finite, overflow_error
from polynewton.language.curvature import sign_cause
from polynewton.language.model import Model
from polynewton.language.spectral import MatrixFraction, Spectral
from polynewton.language.tree import Affine, Expr
from polynewton.operators import Operator, Product, Select, identity
from polynewton.operators.structured import Totals
from polynewton.penalties.base import Proximable
from polynewton.penalties.groups import GroupNorm
from polynewton.penalties.separable import Kink, Separable
from polynewton.penalties.sorted_sum import SortedNorm, SortedSum
from polynewton.penalties.sparsity import Sparsity
from polynewton.penalties.user import UserPenalty
from polynewton.smooth import kernels, powers
from polynewton.smooth.losses import Elementwise, Linear, Loss, QuadraticForm
from polynewton.smooth.softmax import RowLogSumExp


@dataclass(slots=True)
class _Term:
    """``weights @ node``, for a node that is not linear in its children."""

    node: Expr
    weights: Values
    span: Span | None

    def form(self) -> Hashable:
        return batching.form_of(self.node), everywhere(self.weights >= 0), everywhere(self.weights <= 0)


def collect(model: Model) -> Pieces:
    collector = _Collector(model)
    add_constraints(model, collector.epigraphs)
    for constraint in model.constraints:
        collector.epigraphs.span = constraint.span
        for comparison in constraint.comparisons:
            if comparison.difference.children:
                keep_idle_domains(collector.epigraphs, comparison.difference)
    sense = -1.0 if model.syntax.maximize else 1.0
    if not add_ratio(collector.epigraphs, algebra.scale(model.objective, sense), model.syntax.objective.span):
        collector.add(model.objective, sense, model.syntax.objective.span)
    collector.place_linear_terms()
    for piece in collector.pieces.losses:
        recognise_design(piece)
    return collector.pieces


class _Collector:
    def __init__(self, model: Model) -> None:
        self.model, self.pieces = model, Pieces(model.size)
        self.epigraphs = Epigraphs(self.pieces, model.floors)
        self.linear: list[tuple[Span | None, Operator, Array]] = []

    def add(self, node: Expr, weights: Values, span: Span | None) -> None:
        """Add ``weights @ node`` to the objective."""
        for batch in batching.batches(self._expand(node, weights, span), _Term.form):
            node, weights, span = batch[0].node, batch[0].weights, batch[0].span
            if len(batch) > 1:
                node = batching.join([term.node for term in batch])
                weights = batching.joined_values((term.weights, term.node.size) for term in batch)
                self.pieces.repeats[span] = len(batch) - 1
            self.epigraphs.span = span
            if isinstance(node, tree.Mapped | tree.Scaled):
                self.add(node, weights, span)
            else:
                if not (isinstance(node, functions.Apply) and isinstance(node.child, Affine)):
                    keep_idle_domains(self.epigraphs, node, weights)
                if not node.smooth and everywhere(weights == 0):
                    keep_domains(self.epigraphs, node)
                (self._add_smooth if node.smooth else self._add_nonsmooth)(node, weights, span)

    def _expand(self, node: Expr, weights: Values, span: Span | None) -> list[_Term]:
        """Push the weights through linear operations. Affine parts are added, and the rest is returned."""
        if not is_finite(weights):
            raise locate(overflow_error(), span=span)
        if isinstance(node, tree.Total):
            self._add_constant(weights, node.offset, node.size)
            spans = [child.span or (child.child.span if child.children else None) for child in node.children]
            return [
                term
                for child, own in zip(node.children, spans)
                for term in self._expand(child, weights, (own or span) if node.size == 1 else span)
            ]
        if isinstance(node, tree.Scaled):
            return self._expand(node.child, weights * node.factor, span)
        if isinstance(node, tree.Mapped):
            if not (isinstance(node.operator, Totals) and uniform(weights)):
                weights = collapse(node.operator.adjoint(spread(weights, node.size)))
            return self._expand(node.child, weights, span)
        if isinstance(node, Affine):
            self._add_constant(weights, node.offset, node.size)
            self.linear.append((span, node.core, spread(weights * node.scale, node.size)))
        elif isinstance(node, tree.Constant):
            self._add_constant(weights, node.entries(node.shape), node.size)
        else:
            return [_Term(node, weights, span)]
        return []

    def _add_constant(self, weights: Values, offset: Values, size: int) -> None:
        if not is_constant(offset, 0.0):
            self.pieces.constant += inner(weights, spread(offset, size))

    def _add_smooth(self, node: Expr, weights: Values, span: Span | None) -> None:
        loss: Loss
        if isinstance(node, functions.Apply) and isinstance(node.child, Affine):
            loss, operator = self._elementwise(node.kernel, node.child, weights, span), node.child.core
            rule = KNOWN_LOSS
        elif is_constant(weights, 0.0):
            return
        elif isinstance(node, functions.QuadForm) and isinstance(node.child, Affine):
            loss = QuadraticForm(node.matrix, float(np.sum(weights)), node.child.offset, _is_convex(node, weights))
            operator, rule = node.child.operator, KNOWN_LOSS
        elif isinstance(node, functions.Likelihood) and isinstance(node.child, Affine):
            loss = node.loss.placed(float(np.sum(weights)), node.child.offset)
            operator, rule = node.child.operator, KNOWN_LOSS
        elif _is_convex(node, weights) and self.epigraphs.needs_variables(node):
            self.add(self.epigraphs.smooth(node), weights, span)
            return
        else:
            self.epigraphs.note_domains(node)
            loss, operator, rule = composed_loss(node, weights, _is_convex(node, weights), self.pieces.width)
        self.pieces.losses.append(LossPiece(span, loss, operator, rule=rule))

    def _elementwise(self, kernel: kernels.Kernel, argument: Affine, weights: Values, span: Span | None) -> Loss:
        scale, offset = argument.scale, argument.offset
        if isinstance(kernel, kernels.Logistic | kernels.Exp | powers.PositivePower):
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
        convex = everywhere(weights * kernel.convexity >= 0) if kernel.convexity else is_constant(weights, 0.0)
        return Elementwise(argument.size, kernel, weights, scale, offset, convex=convex)

    def _keep_idle_rows_above(self, argument: Affine, rows: Array, floor: float) -> None:
        idle = algebra.as_affine(algebra.gather(argument, rows), self.pieces.width)
        if argument.core.explicit or not self.model.floors.nonnegative:
            self.epigraphs.keep_above(idle, floor)
        else:  # An imaging operator keeps nonnegative images nonnegative. The certificate checks that it does.
            self.pieces.assumed.append((idle, floor))

    def _warn_of_zero_labels(self, argument: Affine, span: Span | None) -> None:
        labels = argument.scale
        masks_variable = isinstance(argument.core, Select) and isinstance(argument.core.where, slice)
        if not uniform(labels) and not masks_variable and not labels.all():
            if len(np.unique(labels)) == 2:
                self.pieces.warnings.append(
                    f"In '{self.model.source(span)}', the {np.sum(labels == 0)} rows with label 0 have no effect. "
                    "This loss needs the labels -1 and 1; convert 0 and 1 with 2*y - 1."
                )

    def _add_nonsmooth(self, node: Expr, weights: Values, span: Span | None) -> None:
        if isinstance(node, Spectral) and everywhere(weights >= 0):
            spectral_epigraphs.add_penalty(self.epigraphs, node, float(np.sum(weights)))
            return
        if everywhere(weights == 0):
            return
        if quotient := smoothed_quotient(node):
            self.add(quotient, weights, span)
            return
        if isinstance(node, Spectral | MatrixFraction) and not everywhere(weights >= 0):
            rule = "A convex spectral atom can only be minimised, and a concave one such as log_det only maximised."
            raise ModelError(f"This is not convex, and no method fits it. {rule}", span)
        is_penalty = isinstance(
            node, functions.Hinge | functions.Norms | functions.Sorted | functions.Sparsifier | functions.External
        )
        if (is_penalty or isinstance(node, functions.PowerNorms)) and not everywhere(weights >= 0):
            raise ModelError(cause, span) if (cause := sign_cause(node)) else self._negative_weight(weights, span)
        opaque = isinstance(node, functions.Sparsifier | functions.External)
        if not (isinstance(node.child, Affine) if opaque else _is_convex(node, weights)):
            raise locate(why_not_convex(node), span=span)
        if not is_penalty or (isinstance(node, functions.Sorted) and node.size > 1):
            self.add(self.epigraphs.smooth(node), weights, span)
            return
        argument = self.epigraphs.bound(node.child)
        if isinstance(node, functions.Hinge) and node.left == 0:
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
        if not self.linear:
            return
        hosts = {
            piece.operator: piece.loss
            for piece in self.pieces.losses
            if isinstance(piece.loss, Elementwise | RowLogSumExp)
        }
        coefficients, spans = np.zeros(self.pieces.width), []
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
        case functions.Hinge():
            return Separable(size, (Kink(node.left * weights, node.right * weights),))
        case functions.Norms():
            return GroupNorm(node.totals.spreading.index, spread(weights, node.size))
        case functions.Sorted():
            return (SortedNorm if node.absolute else SortedSum)(weights * node.weights, node.name)
        case functions.Sparsifier():
            return Sparsity(node.profile, weights, Separable(size))
    assert isinstance(node, functions.External)
    return UserPenalty(node.function, node.child.shape, float(np.sum(weights)))
