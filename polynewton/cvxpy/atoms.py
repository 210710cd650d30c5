"""The table of CVXPY's atoms: how each is written in the model language, and where it is defined.

To support another atom, give the name of its class a rule in `RULES`, and a domain in `DOMAINS` if it has one. A rule
gets the translation and the atom's vertex, and returns a node of the vertex's shape or raises `Unsupported`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polynewton.arrays import TINY
from polynewton.cvxpy import conic
from polynewton.cvxpy.errors import Unsupported
from polynewton.cvxpy.graph import Vertex
from polynewton.cvxpy.graph_writer import BROADCASTS, GraphWriter, runs_of
from polynewton.cvxpy.spectral import SPECTRAL_RULES
from polynewton.language.syntax import Node

Rule = Callable[[GraphWriter, Vertex], Node]

_LEAST_DENOMINATOR = 1e-12
"""At the apex of its cone ``quad_over_lin`` is rounding over rounding. With this denominator it is about zero."""


def _same(model: GraphWriter, vertex: Vertex) -> Node:
    return model.node(vertex.arguments[0])


def _elementwise(name: str) -> Rule:
    return lambda model, vertex: model.call(name, *model.operands(vertex.arguments, vertex.shape))


def _magnitude(model: GraphWriter, argument: Vertex) -> Node:
    """The argument of an even function. Under the DCP rules a convex one is nonnegative and a concave one nonpositive.

    CVXPY may know that from an attribute, which is a constraint here, so the sign is written down.
    """
    if not argument.varies or argument.expression.is_affine():
        return model.node(argument)
    return model.call("pos" if argument.expression.is_convex() else "neg", model.node(argument))


def _reduction(name: str, even: bool = False, option: str | None = None) -> Rule:
    """Without an axis CVXPY's classes work on all the entries; its induced norms are built from those with one."""

    def rule(model: GraphWriter, vertex: Vertex) -> Node:
        atom, argument = vertex.expression, vertex.arguments[0]
        node = _magnitude(model, argument) if even else model.node(argument)
        options = [] if option is None else [model.number(getattr(atom, option))]
        options += [model.node(other) for other in vertex.arguments[1:2] if other.varies]
        axis = getattr(atom, "axis", None)
        axes = range(argument.ndim) if axis is None else np.atleast_1d(axis)
        if not len(axes) and argument.ndim:
            raise Unsupported("an empty tuple of axes")
        if len(axes) < argument.ndim and argument.ndim > 2:
            rows = model.take(node, runs_of(argument.shape, axis))
            return model.reshape(model.call(name, rows, *options, axis=1), vertex.shape)
        if len(axes) < argument.ndim:
            return model.call(name, node, *options, axis=axes[0], keepdims=atom.keepdims)
        node = model.call(name, model.flat(argument, node) if name == "norm" else node, *options)
        return model.reshape(node, vertex.shape) if vertex.shape else node

    return rule


def _pnorm(model: GraphWriter, vertex: Vertex) -> Node:
    if vertex.expression.p < 1:
        return _reduction("pnorm", option="p")(model, vertex)
    return _reduction("norm", even=True, option="p")(model, vertex)


def _confines_base(power: Any) -> bool:
    """Whether CVXPY confines the base of a power to be nonnegative."""
    exponent = float(power.p.value)
    if exponent <= 1:
        return exponent not in (0, 1)
    # As second-order cones, only the powers 2, 4, 8, ... take a negative base. As a power cone, every even one does.
    is_even = exponent % 2 == 0 if type(power).__name__ == "Power" else np.log2(exponent) % 1 == 0
    # Only an affine base is confined: CVXPY puts a variable above a convex one, and confines that.
    return not is_even and power.args[0].is_affine()


def _power(model: GraphWriter, vertex: Vertex) -> Node:
    base, exponent = vertex.arguments[0], float(vertex.expression.p.value)
    if not base.varies:
        is_parameter = bool(vertex.expression.p.parameters())
        order = model.node(vertex.arguments[1]) if is_parameter else model.number(exponent)
        return model.call("power", model.node(base), order)
    if exponent % 2 == 0 and exponent > 0 and _confines_base(vertex.expression):
        model.imply(model.node(base), ">=", model.number(0))  # The language confines the other bases itself.
    return model.call("power", _magnitude(model, base) if exponent > 1 else model.node(base), model.number(exponent))


def _huber(model: GraphWriter, vertex: Vertex) -> Node:
    threshold = model.node(model.graph[vertex.expression.M])
    return model.call("huber", _magnitude(model, vertex.arguments[0]), threshold)


def _quad_over_lin(model: GraphWriter, vertex: Vertex) -> Node:
    top, bottom = vertex.arguments
    denominator = model.reshape(model.node(bottom), ()) if bottom.shape else model.node(bottom)
    if not bottom.varies:
        model.denominators.append((vertex, bottom))
        squares = _reduction("sum_squares", even=True)(model, vertex)
        return squares if denominator is model.number(1) else model.binary(squares, "/", denominator)
    if not top.size:
        zero = model.call("quad_over_lin", model.number(0), denominator)
        return model.take(model.reshape(zero, (1,)), np.zeros(vertex.shape))
    return _reduction("quad_over_lin", even=True)(model, vertex)


def _quad_form(model: GraphWriter, vertex: Vertex) -> Node:
    vector, matrix = vertex.arguments
    form = model.call("quad_form", model.flat(vector, _magnitude(model, vector)), model.node(matrix))
    return model.reshape(form, vertex.shape) if vertex.shape else form


def _multiply(model: GraphWriter, vertex: Vertex) -> Node:
    left, right = model.operands(vertex.arguments, vertex.shape)
    if vertex.ndim == 2:  # The language's '*' refuses a vector beside a matrix.
        return model.call("multiply", left, right)
    return model.binary(left, "*", right)


def _divide(model: GraphWriter, vertex: Vertex) -> Node:
    top, bottom = model.operands(vertex.arguments, vertex.shape)
    return model.binary(top, "/", bottom)


def _matrix_product(model: GraphWriter, vertex: Vertex) -> Node:
    left, right = vertex.arguments
    if not (left.ndim and right.ndim):
        return _multiply(model, vertex)
    if max(left.ndim, right.ndim) > 2:
        return _stacked_product(model, vertex)
    product = model.binary(model.node(left), "@", model.node(right))
    return product if vertex.shape == left.shape[:-1] + right.shape[1:] else model.reshape(product, vertex.shape)


def _stacked_product(model: GraphWriter, vertex: Vertex) -> Node:
    """``numpy.matmul`` of stacks of matrices: each entry is the inner product of a row and a column."""
    left, right = (np.arange(factor.size).reshape(factor.shape) for factor in vertex.arguments)
    rows = np.atleast_2d(left)[..., :, None, :]
    columns = np.atleast_2d(right if right.ndim == 1 else right.swapaxes(-1, -2))[..., None, :, :]
    positions = (own.reshape(vertex.size, -1) for own in np.broadcast_arrays(rows, columns))
    factors = (model.take(model.flat(factor), own) for factor, own in zip(vertex.arguments, positions))
    return model.reshape(model.call("sum", model.call("multiply", *factors), axis=1), vertex.shape)


def _transpose(model: GraphWriter, vertex: Vertex) -> Node:
    is_plain = vertex.expression.axes is None and vertex.ndim <= 2
    return model.transpose(_same(model, vertex)) if is_plain else _rearrangement(model, vertex)


def _rearrangement(model: GraphWriter, vertex: Vertex) -> Node:
    """CVXPY itself moves the entries' numbers, so its order and its indexing are followed exactly.

    The numbers start at one, so a zero marks an entry that the atom fills with zero.
    """
    numbered, start = [], 1
    for argument in vertex.arguments:
        numbered.append(np.arange(start, start + argument.size).reshape(argument.shape))
        start += argument.size
    numbers = vertex.compute(numbered)
    parts = [model.flat(argument) for argument in vertex.arguments if argument.size]
    if numbers.all():
        numbers = numbers - 1
    else:
        parts.insert(0, model.number(0))
    return model.take(parts[0] if len(parts) == 1 else model.call("hstack", *parts), numbers)


def _trace(model: GraphWriter, vertex: Vertex) -> Node:
    (matrix,) = vertex.arguments
    if matrix.ndim > 2:
        diagonals = np.arange(matrix.size).reshape(matrix.shape).diagonal(axis1=-2, axis2=-1).reshape(vertex.size, -1)
        return model.reshape(model.call("sum", model.take(model.flat(matrix), diagonals), axis=1), vertex.shape)
    return model.call("sum", model.take(model.flat(matrix), np.arange(0, matrix.size, matrix.shape[0] + 1)))


def _kron(model: GraphWriter, vertex: Vertex) -> Node:
    left, right = (np.arange(factor.size).reshape(factor.shape) for factor in vertex.arguments)
    positions = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    first, second = (model.take(model.flat(factor), own) for factor, own in zip(vertex.arguments, positions))
    return model.binary(first, "*", second)


def _convolution(model: GraphWriter, vertex: Vertex) -> Node:
    return model.reshape(model.call("convolve", *map(model.flat, vertex.arguments)), vertex.shape)


_ELEMENTWISE = "exp log log1p logistic entr kl_div rel_entr maximum minimum"
_MOVING = "index special_index reshape Hstack Vstack Concatenate upper_tri diag_mat diag_vec"

RULES: dict[str, Rule] = {
    **{name: _elementwise(name) for name in _ELEMENTWISE.split()},
    **dict.fromkeys(_MOVING.split(), _rearrangement),
    **dict.fromkeys(BROADCASTS, lambda model, vertex: model.broadcast(vertex.arguments[0], vertex.shape)),
    **dict.fromkeys(("conv", "convolve"), _convolution),
    **dict.fromkeys(("Wrap", "real", "conj"), _same),
    **{name: _reduction(name.lower()) for name in ("Sum", "max", "min", "log_sum_exp")},
    **{name: _reduction(name, even=True) for name in ("norm1", "norm_inf")},
    **SPECTRAL_RULES,
    "AddExpression": lambda model, vertex: model.add(*model.operands(vertex.arguments, vertex.shape)),
    "NegExpression": lambda model, vertex: model.negate(_same(model, vertex)),
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matrix_product,
    "transpose": _transpose,
    "Trace": _trace,
    "kron": _kron,
    **{name: conic.running(name) for name in ("cumsum", "cummax")},
    "GeoMean": conic.geo_mean,
    "xexp": lambda model, vertex: model.call("xexp", _magnitude(model, vertex.arguments[0])),
    "abs": lambda model, vertex: model.call("abs", _magnitude(model, vertex.arguments[0])),
    "huber": _huber,
    "dotsort": lambda model, vertex: model.call("dotsort", *map(model.node, vertex.arguments)),
    "sum_largest": _reduction("sum_largest", option="k"),
    "Pnorm": _pnorm,
    "Power": _power,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
}

DOMAINS: dict[str, Callable[[Any], dict[int, Any]]] = {
    **dict.fromkeys(("log", "entr", "xexp"), lambda atom: {0: 0.0}),
    **dict.fromkeys(("kl_div", "rel_entr"), lambda atom: {0: 0.0, 1: TINY}),
    "GeoMean": conic.geo_mean_domain,
    "Pnorm": lambda atom: {0: 0.0} if atom.p < 1 else {},
    "log1p": lambda atom: {0: -1.0},
    "Power": lambda atom: {0: 0.0} if _confines_base(atom) or atom.p.value % 1 else {},
    "quad_over_lin": lambda atom: {} if atom.args[1].is_constant() else {1: _LEAST_DENOMINATOR},
}
"""For an atom that is not defined everywhere: the least value of each confined argument, by its position."""
