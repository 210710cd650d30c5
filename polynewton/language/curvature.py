"""The cause, in the user's terms, where an expression lacks the curvature that its place needs."""

from __future__ import annotations

from polynewton.language.definiteness import describe_defect
from polynewton.language.functions import Hinge, QuadForm, Sorted
from polynewton.language.tree import Expr, walk


def known_cause(expression: Expr) -> str | None:
    """Why the expression is neither convex nor concave, if there is more to say than that it breaks the rules."""
    for node in reversed(list(walk(expression))):
        if node.convex or node.concave:
            continue
        if isinstance(node, QuadForm) and not (node.nonnegative or node.nonpositive):
            if node.matrix.explicit:
                return describe_defect(node.matrix.matrix())
            return (
                "This is not convex as far as can be shown, because its matrix is matrix-free. If that is positive "
                "semidefinite, write quad_form(x, P, assume_PSD=True)."
            )
        if isinstance(node, Hinge | Sorted) and node.is_minimum:
            return (
                "This is not convex, nor concave: it is a minimum of expressions that are not all concave, and no "
                "method fits it. For a penalty that levels off, as minimum(abs(x), c) does, use mcp or scad."
            )
    return None


def sign_cause(node: Expr) -> str | None:
    """Why a nonsmooth node has a negative weight, if the user wrote none."""
    if not (isinstance(node, Hinge | Sorted) and node.is_minimum):
        return None
    return known_cause(node) or (
        "A minimum is concave, so it can be maximised or subtracted. As it stands the model is not convex, and no "
        "method fits it."
    )
