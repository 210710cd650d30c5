"""CVXPY's means, running maxima, and exponential and power cones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.cones.nonsymmetric import EXPONENTIAL
from polynewton.cvxpy.graph import Vertex
from polynewton.cvxpy.graph_writer import GraphWriter, runs_of
from polynewton.language.conic_nodes import InPowerCones, InTripleCones
from polynewton.language.syntax import Node
from polynewton.language.tree import Constant


def _mean_weights(atom: Any) -> Array:
    """The weight of each entry of a run, after CVXPY has rounded them to fractions."""
    weights = np.zeros(len(atom._keep))
    weights[atom._keep] = np.array(atom.w, float)
    return weights


def geo_mean(model: GraphWriter, vertex: Vertex) -> Node:
    (argument,), atom = vertex.arguments, vertex.expression
    rows = model.take(model.flat(argument), runs_of(argument.shape, atom.axis))
    return model.reshape(model.call("geo_mean", rows, model.datum(_mean_weights(atom)), axis=1), vertex.shape)


def geo_mean_domain(atom: Any) -> dict[int, Any]:
    """Entries without weight are free, and so is one that has all the weight."""
    shape, has_weight = atom.args[0].shape, _mean_weights(atom) > 0
    floors = np.full(shape, -np.inf)
    if has_weight.sum() > 1:
        floors.flat[runs_of(shape, atom.axis)[:, has_weight]] = 0.0
    return {0: floors}


def running(name: str) -> Callable[[GraphWriter, Vertex], Node]:
    """The rule for an atom that accumulates along an axis."""

    def rule(model: GraphWriter, vertex: Vertex) -> Node:
        (argument,), axis = vertex.arguments, vertex.expression.axis
        if axis is None or not argument.ndim:
            return model.reshape(model.call(name, model.flat(argument)), vertex.shape)
        if argument.ndim <= 2:
            return model.call(name, model.node(argument), axis=axis)
        runs = runs_of(argument.shape, axis)
        rows = model.call(name, model.take(model.flat(argument), runs), axis=1)
        return model.take(model.reshape(rows, (vertex.size,)), np.argsort(runs.ravel()))

    return rule


class TripleCones:
    """``ExpCone`` and ``PowCone3D``. The exponents of the latter are a fourth argument."""

    def write(self, model: GraphWriter, constraint: Any, arguments: list[Vertex]) -> Callable[[list[Array]], Array]:
        is_power = len(arguments) == 4
        position = model.require_cone("PowCone3D" if is_power else "ExpCone", *map(model.flat, arguments))
        by_columns = runs_of(arguments[0].shape, None)[0]
        return lambda duals: duals[position][by_columns].T if is_power else duals[position][by_columns]

    def violation(self, constraint: Any, values: list[Array]) -> Array:
        triples = np.column_stack([value.ravel() for value in values[:3]])
        exponents = np.ravel(values[3] if len(values) == 4 else EXPONENTIAL).astype(float)
        return InTripleCones(exponents, Constant(triples)).violations(triples)


class PowerCones:
    """``PowConeND``, whose exponents are a third argument."""

    def write(self, model: GraphWriter, constraint: Any, arguments: list[Vertex]) -> Callable[[list[Array]], Array]:
        position = model.require_cone("PowConeND", *map(model.node, arguments), axis=constraint.axis)
        return lambda duals: np.atleast_2d(duals[position]).T

    def violation(self, constraint: Any, values: list[Array]) -> Array:
        entries, exponents = (value.ravel()[runs_of(value.shape or (1,), constraint.axis)] for value in values[::2])
        rows = np.column_stack([entries, values[1].ravel()])
        return InPowerCones(exponents, Constant(rows)).violations(rows)
