"""The cones that stand alone as constraints. Each has a row of its arguments' entries, and so has its dual."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from polynewton.cones.nonsymmetric import EXPONENTIAL
from polynewton.errors import ModelError
from polynewton.language import algebra
from polynewton.language.atoms.table import atom, axis_of, constant
from polynewton.language.conic_nodes import InPowerCones, InSecondOrderCones, InTripleCones
from polynewton.language.data import Datum
from polynewton.language.syntax import CONES, Node, Syntax
from polynewton.language.tree import Expr, is_affine
from polynewton.penalties.user import Penalty
from polynewton.smooth.user import Smooth

_SUM_TOLERANCE = 1e-6
"""As in CVXPY, the exponents of a cone may miss a sum of one by this much."""


def _rows(name: str, blocks: list[Expr], count: int, is_single: bool) -> Expr:
    """The blocks side by side, each with a row for each cone. A single cone is a vector."""
    if not all(map(is_affine, blocks)):
        raise ModelError(f"The arguments of {name} must be affine.")
    starts = np.cumsum([0] + [block.size for block in blocks])
    index = np.hstack([start + algebra.positions((count, block.size // count)) for start, block in zip(starts, blocks)])
    return algebra.gather(algebra.concatenate(blocks), index[0] if is_single else index)


def _triples(name: str, parts: list[Expr]) -> Expr:
    shape = algebra.common_shape(parts)
    blocks = [algebra.broadcast(part, shape) for part in parts]
    return _rows(name, blocks, blocks[0].size, not shape)


def _by_cone(name: str, vectors: Expr, bounds: Expr, axis: Any) -> Expr:
    """The vectors that lie along an axis, as rows."""
    rows = algebra.transpose(vectors) if vectors.shape and axis_of(axis, vectors) == 0 else vectors
    count = rows.shape[0] if len(rows.shape) == 2 else 1
    if bounds.size != count:
        raise ModelError(f"{name} has {count} vectors along this axis, but {bounds.size} entries to go with them.")
    return rows


@atom("ExpCone")
def exponential_cone(x: Expr, y: Expr, z: Expr) -> Expr:
    return InTripleCones(np.array([EXPONENTIAL], float), _triples("ExpCone", [x, y, z]))


@atom("PowCone3D")
def power_cone(x: Expr, y: Expr, z: Expr, alpha: Any) -> Expr:
    triples, exponents = _triples("PowCone3D", [x, y, z]), constant(alpha, "The exponent alpha of PowCone3D").ravel()
    if len(exponents) not in (1, triples.size // 3):
        raise ModelError(f"PowCone3D has {triples.size // 3} cones, but {len(exponents)} exponents.")
    if not 0 < exponents.min() <= exponents.max() < 1:
        raise ModelError("The exponent alpha of PowCone3D must lie strictly between 0 and 1.")
    return InTripleCones(exponents, triples)


@atom("PowConeND", unpaired=("z",))
def general_power_cone(W: Expr, z: Expr, alpha: Expr, axis: Any = 0) -> Expr:
    if alpha.shape != W.shape:
        raise ModelError(f"The exponents alpha of PowConeND must have the shape {W.shape}, not {alpha.shape}.")
    exponents = np.atleast_2d(constant(_by_cone("PowConeND", alpha, z, axis), "The exponents alpha of PowConeND"))
    sums = exponents.sum(axis=1, keepdims=True)
    if exponents.min() <= 0 or np.abs(sums - 1.0).max() > _SUM_TOLERANCE:
        raise ModelError("The exponents alpha of PowConeND must be positive, and add up to 1 in each cone.")
    rows = _rows("PowConeND", [_by_cone("PowConeND", W, z, axis), z], z.size, len(W.shape) < 2)
    return InPowerCones(exponents / sums, rows)


@atom("SOC", unpaired=("t",))
def second_order_cone(t: Expr, X: Expr, axis: Any = 0) -> Expr:
    return InSecondOrderCones(np.zeros(0), _rows("SOC", [t, _by_cone("SOC", X, t, axis)], t.size, len(X.shape) < 2))


def check_placement(syntax: Syntax, data: Mapping[str, Datum]) -> None:
    """Refuse a cone that is used as a number, and a user's function of a cone's name that is used as a constraint."""
    if syntax.called.isdisjoint(CONES):
        return
    functions = {name for name, datum in data.items() if isinstance(datum.value, Smooth | Penalty)}
    seen: set[Node] = set()
    waiting = [(syntax.objective, False)]
    waiting += [(side, not constraint.value) for constraint in syntax.constraints for side in constraint.children]
    while waiting:
        node, is_alone = waiting.pop()
        if node.kind == "call" and is_alone != (node.value in CONES and node.value not in functions):
            cause = "is your own function, so it needs a comparison" if is_alone else "is a constraint by itself"
            raise ModelError(f"{node.value}(...) {cause}.", node.span)
        waiting += [(child, False) for child in node.children if child not in seen]
        seen.update(node.children)
