"""Derivatives of any smooth tree, as lazy operators."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton import operators
from polynewton.arrays import Array, returned, spread
from polynewton.canonical.conic_tree import TreeBounds, is_quadratic
from polynewton.language import functions, tree
from polynewton.language.tree import Expr, walk
from polynewton.operators import Operator, scaled, widen
from polynewton.operators.stored import Dense
from polynewton.operators.structured import Symmetric
from polynewton.smooth.conic import AffineRows, ConicBuilder
from polynewton.smooth.curves import Curve
from polynewton.smooth.losses import GradientPart
from polynewton.smooth.user import hidden_gradient_sizes
from polynewton.systems.hessian import WeightedGram


class TreeCurve(Curve):
    """A smooth expression as a curve. It keeps the values at the last point, which its derivatives share."""

    def __init__(self, root: Expr, width: int) -> None:
        self.root, self.width, self.size = root, width, root.size
        cores = dict.fromkeys(node.core for node in walk(root) if isinstance(node, tree.Affine))
        self.inputs = [widen(core, width) for core in cores]
        self.is_quadratic = is_quadratic(root)
        self._last: _Pass | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_last": None}

    def _at(self, x: Array) -> _Pass:
        last = self._last
        if last is None or last.x is not x:
            last = self._last = _Pass(x, self.width)
        return last

    def value(self, x: Array) -> Array:
        return self._at(x).value(self.root)

    def jacobian(self, x: Array) -> Operator:
        return self._at(x).jacobian(self.root)

    def gradient_parts(self, x: Array, weights: Array) -> list[GradientPart]:
        visits = self._at(x).descend(self.root, weights, np.zeros(self.size), with_cancelled=True)
        return [
            GradientPart(widen(node.core, self.width), node.scale * cotangent, np.abs(node.scale) * cancelled)
            for node, cotangent, cancelled in visits
            if isinstance(node, tree.Affine)
        ]

    def hessian(self, x: Array, weights: Array) -> list[WeightedGram]:
        state = self._at(x)
        visits = state.descend(self.root, weights, np.zeros(self.size), with_cancelled=False)
        return [term for node, cotangent, _ in visits for term in state.curvature(node, cotangent)]

    def conic_bound(self, builder: ConicBuilder, x: AffineRows, side: int) -> AffineRows:
        return TreeBounds(builder, x).bound(self.root, side)


class _Pass:
    """The values and first derivatives of the nodes at one point."""

    def __init__(self, x: Array, width: int) -> None:
        self.x, self.width = x, width
        self._values: dict[Expr, Array] = {}
        self._partials: dict[Expr, list[Operator]] = {}

    def value(self, node: Expr) -> Array:
        if node not in self._values:
            self._values[node] = node.combine(self.x, [self.value(child) for child in node.children])
        return self._values[node]

    def partials(self, node: Expr) -> list[Operator]:
        """The derivative of the node in each of its children."""
        if node not in self._partials:
            self._partials[node] = self._differentiate(node, [self.value(child) for child in node.children])
        return self._partials[node]

    def _differentiate(self, node: Expr, inputs: list[Array]) -> list[Operator]:
        match node:
            case tree.Mapped():
                return [node.operator]
            case functions.LogSumExp():
                return [node.totals.after(operators.diagonal(self._shares(node), node.child.size))]
            case functions.QuadForm():
                return [Dense(2.0 * node.matrix.apply(inputs[0])[None])]
            case functions.Likelihood():
                return [Dense(node.loss.gradient_parts(inputs[0])[0].slope[None])]
            case functions.External():
                gradient = node.function.gradient(node.shaped(inputs[0]))
                return [Dense(returned(node.function, "gradient", gradient, node.child.size)[None])]
            case tree.Scaled():
                slopes = [node.factor]
            case functions.Apply():
                slopes = [node.kernel.slope(inputs[0])]
            case functions.EntryProduct():
                slopes = inputs[::-1]
            case functions.RelativeEntropy():
                slopes = [1.0 + np.log(inputs[0] / inputs[1]), -inputs[0] / inputs[1]]
            case _:
                slopes = [1.0] * len(inputs)
        return [operators.diagonal(slope, node.size) for slope in slopes]

    def _shares(self, node: functions.LogSumExp) -> Array:
        return np.exp(self.value(node.child) - node.totals.adjoint(self.value(node)))

    def jacobian(self, node: Expr) -> Operator:
        if isinstance(node, tree.Affine):
            return widen(node.operator, self.width)
        if isinstance(node, tree.Constant):
            return operators.Select(np.zeros(node.size, np.intp), self.width, 0.0)
        return operators.add([p.after(self.jacobian(child)) for p, child in zip(self.partials(node), node.children)])

    def descend(
        self, node: Expr, cotangent: Array, cancelled: Array, with_cancelled: bool
    ) -> Iterator[tuple[Expr, Array, Array]]:
        """Reverse-mode differentiation: each node with its cotangent, and the size of what cancelled in that."""
        yield node, cotangent, cancelled
        for partial, child in zip(self.partials(node), node.children):
            below = np.zeros(child.size)
            if cancelled.any():
                below = partial.adjoint_magnitude(cancelled, np.arange(child.size))
            if with_cancelled and isinstance(node, functions.External):
                hidden = hidden_gradient_sizes(node.function, node.shaped(self.value(node.child)))
                below = below + abs(cotangent[0]) * hidden
            yield from self.descend(child, partial.adjoint(cotangent), below, with_cancelled)

    def _user_hessian(self, node: functions.External, weight: float) -> Operator:
        u = self.value(node.child)

        def product(v: Array) -> Array:
            result = node.function.hessian_product(node.shaped(u), node.shaped(v))
            return weight * returned(node.function, "hessian_product", result, len(u))

        return Symmetric(product, len(u))

    def curvature(self, node: Expr, cotangent: Array) -> list[WeightedGram]:
        """The node's own share of the Hessian."""
        if isinstance(node, tree.Total | tree.Scaled | tree.Mapped) or not node.children:
            return []
        inputs = [self.value(child) for child in node.children]
        first, *others = (self.jacobian(child) for child in node.children)
        match node:
            case functions.Apply():
                return [WeightedGram(first, cotangent * spread(node.kernel.curvature(inputs[0]), node.size))]
            case functions.EntryProduct():  # By polarisation, ab = ((a + b)**2 - (a - b)**2) / 4.
                return [
                    WeightedGram(operators.add([first, scaled(others[0], s)]), 0.5 * s * cotangent) for s in (1.0, -1.0)
                ]
            case functions.RelativeEntropy():
                combined = operators.add([first, scaled(others[0], -inputs[0] / inputs[1])])
                return [WeightedGram(combined, cotangent / inputs[0])]
            case functions.LogSumExp():
                mean = node.totals.spreading.after(self.partials(node)[0].after(first))
                centred = operators.add([first, scaled(mean, -1.0)])
                return [WeightedGram(centred, node.totals.adjoint(cotangent) * self._shares(node))]
            case functions.Likelihood():
                parts = node.loss.hessian(inputs[0])
                return [WeightedGram(part.outer.after(first), cotangent[0] * part.core) for part in parts]
            case functions.QuadForm():
                return [WeightedGram(first, scaled(node.matrix, 2.0 * cotangent[0]))]
        assert isinstance(node, functions.External)
        return [WeightedGram(first, self._user_hessian(node, cotangent[0]))]
