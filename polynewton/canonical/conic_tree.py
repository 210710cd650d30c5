"""The conic form of a smooth tree that follows the rules of disciplined convex programming."""

from __future__ import annotations

from dataclasses import dataclass

from polynewton.arrays import everywhere
from polynewton.language import functions, nonlinear, tree
from polynewton.language.tree import Affine, Expr, is_affine
from polynewton.operators import scaled
from polynewton.operators.structured import Totals
from polynewton.smooth.conic import AffineRows, ConicBuilder, NoConicForm
from polynewton.smooth.kernels import Kernel, Square


class TreeBounds:
    """Affine rows that bound the nodes of a tree and can touch them, where the tree's variables are the rows ``u``."""

    def __init__(self, builder: ConicBuilder, u: AffineRows) -> None:
        self.builder, self.u = builder, u
        self._found: dict[tuple[Expr, int], AffineRows] = {}

    def leaf(self, node: Affine) -> AffineRows:
        own = self.u if len(self.u) == node.core.shape[1] else self.u[: node.core.shape[1]]
        return own.mapped(node.core) * node.scale + node.offset

    def bound(self, node: Expr, side: int) -> AffineRows:
        """Rows above the node if the side is 1, and below it if the side is -1."""
        if (node, side) not in self._found:
            self._found[node, side] = self._bound(node, side)
        return self._found[node, side]

    def _bound(self, node: Expr, side: int) -> AffineRows:
        match node:
            case Affine():
                return self.leaf(node)
            case tree.Constant():
                return AffineRows.constant(node.array.ravel(), node.size)
            case tree.Total():
                first, *others = (self.bound(child, side) for child in node.children)
                return sum(others, first + node.offset)
            case tree.Scaled():
                sign = 1 if everywhere(node.factor >= 0) else -1 if everywhere(node.factor <= 0) else 0
                return self.bound(node.child, side * sign) * node.factor
            case tree.Mapped():
                return self.bound(node.child, side * node.sign).mapped(node.operator)
            case functions.Apply() if side and node.kernel.convexity == side:
                argument = self.bound(node.child, side * _trend(node.kernel, node.child))
                return node.kernel.conic_bound(self.builder, argument)
            case functions.RelativeEntropy() if side > 0:
                left, right = node.children
                return self.builder.above_relative_entropy(self.bound(left, 0), self.bound(right, -1))
            case functions.LogSumExp() if side > 0:
                top = self.builder.variables(node.size)
                shares = self.builder.above_exp(self.bound(node.child, 1) - top[node.totals.spreading.index])
                self.builder.nonnegative(-shares.mapped(node.totals) + 1.0)
                return top
            case functions.QuadForm() if is_affine(node.child) and (node.convex if side > 0 else side and node.concave):
                form = node if side > 0 else functions.QuadForm(scaled(node.matrix, -1.0), 1, node.child)
                if form.matrix.explicit and (roots := nonlinear.roots_of_form(form)):
                    return self.builder.above_power(self.bound(roots, 0), 2.0).mapped(Totals(roots.size)) * side
        raise NoConicForm


def is_quadratic(node: Expr) -> bool:
    if isinstance(node, tree.Total | tree.Scaled | tree.Mapped):
        return all(map(is_quadratic, node.children))
    is_square = isinstance(node, functions.QuadForm) or nonlinear.inside(node, Square()) is not None
    return is_affine(node.child if is_square else node)


def _trend(kernel: Kernel, argument: Expr) -> int:
    """1 if the kernel rises over the values of its argument, -1 if it falls, and 0 if neither is known."""
    if kernel.trend or not kernel.even:
        return kernel.trend
    return 1 if argument.nonnegative else -1 if argument.nonpositive else 0


@dataclass(frozen=True, eq=False)
class PointwiseTree:
    """The conic form of an elementwise composition: a function of its one leaf, or else of the leaves' common core."""

    root: Expr
    is_of_leaf: bool

    def __call__(self, builder: ConicBuilder, u: AffineRows, side: int) -> AffineRows:
        return _PointwiseBounds(builder, u, self.is_of_leaf).bound(self.root, side)


class _PointwiseBounds(TreeBounds):
    def __init__(self, builder: ConicBuilder, u: AffineRows, is_of_leaf: bool) -> None:
        super().__init__(builder, u)
        self.is_of_leaf = is_of_leaf

    def leaf(self, node: Affine) -> AffineRows:
        return self.u if self.is_of_leaf else self.u * node.scale + node.offset
