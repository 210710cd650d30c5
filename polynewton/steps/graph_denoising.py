"""Denoising with total variation on a graph: chain splitting on grids, then the exact solution from `plateaus`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import Array, collapse, is_constant, largest, uniform
from polynewton.operators.structured import Differences
from polynewton.penalties.chain import solve_chain
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import checkpoint
from polynewton.steps.momentum import nesterov_weight
from polynewton.steps.plateaus import GraphDenoising, solve_plateaus

_SWEEPS = 20
"""The sweeps only give the exact method a good start, and gain little after this many."""
_SWEEPS_PER_ITERATE = 10
"""Recovering the duals costs about a sweep, so it is done seldom."""


def as_graph(program: Program) -> GraphDenoising | None:
    """The program as graph denoising, if it is. A uniform separable penalty may be applied afterwards."""
    penalty = program.penalty
    if len(program.coupled) != 1 or not program.smooth.quadratic:
        return None
    term = program.coupled[0]
    edges, slopes = term.operator, term.penalty.homogeneous_slopes()
    if not isinstance(edges, Differences) or slopes is None or not is_constant(term.offset, 0.0):
        return None
    if not (is_constant(edges.heads.scale, 1.0) and is_constant(edges.tails.scale, 1.0)):
        return None
    origin = program.smooth.at(np.zeros(program.size))
    if not all(part.is_diagonal for part in origin.hessian.terms):
        return None
    weights = origin.hessian.diagonal
    applies_afterwards = penalty.is_zero or (penalty.is_uniform and uniform(collapse(weights)))
    if not applies_afterwards or not (weights > 0).all():
        return None
    return GraphDenoising(weights, -origin.gradient / weights, edges, *slopes)


def denoise(start: Iterate, graph: GraphDenoising) -> Iterator[Iterate]:
    program, duals = start.program, np.clip(start.duals[0], graph.down, graph.up)

    def iterate(x: Array, duals: Array, **flags: bool | float) -> Iterate:
        x = program.penalty.prox(x, 1.0 / graph.weights)
        return Iterate(program, program.smooth.at(x), [duals.copy()], **flags)  # type: ignore[arg-type]

    rough_solutions = _split_into_chains(graph, duals)
    for x, duals, change in rough_solutions:
        yield iterate(x, duals, provisional_error=change)
    x = solve_plateaus(graph, duals)  # It starts from the latest duals, and corrects them in place.
    yield iterate(x, duals, has_exact_face=True)


class _Chains:
    """The edges of one stride, which form chains."""

    def __init__(self, graph: GraphDenoising, stride: int, weight: float) -> None:
        heads, tails = graph.differences.heads.index, graph.differences.tails.index
        size = len(graph.data)
        self.edges = np.flatnonzero(np.abs(heads - tails) == stride)
        self.order = np.argsort(np.arange(size) % stride, kind="stable")
        self.position = np.empty(size, np.intp)
        self.position[self.order] = np.arange(size)
        self.link = self.position[np.minimum(heads, tails)[self.edges]]
        self.gain = np.sign(heads - tails)[self.edges] * weight
        ends = graph.down[self.edges] / self.gain, graph.up[self.edges] / self.gain
        self.down, self.up = (np.bincount(self.link, pick(*ends), size - 1) for pick in (np.minimum, np.maximum))

    def prox(self, v: Array) -> Array:
        return solve_chain(v[self.order], self.down, self.up)[self.position]

    def duals(self, removed: Array) -> Array:
        """The duals of the edges, given what the prox removed."""
        return -np.cumsum(removed[self.order])[self.link] * self.gain


def _split_into_chains(graph: GraphDenoising, duals: Array) -> Iterator[tuple[Array, Array, float]]:
    """Exact prox steps along rows and columns in turn, with momentum. Nothing, unless the graph is a grid.

    See Chambolle and Pock, "A remark on accelerated block coordinate descent for computing the proximity
    operators of a sum of convex functions".
    """
    spans, weight = np.abs(graph.differences.heads.index - graph.differences.tails.index), collapse(graph.weights)
    strides = np.flatnonzero(np.bincount(spans))
    if len(strides) != 2 or not uniform(weight):
        return
    rows, columns = (_Chains(graph, stride, weight) for stride in strides.tolist())
    removed = previous = graph.differences.adjoint(duals * (spans == strides[1])) / weight
    for sweep in range(_SWEEPS):
        checkpoint()
        first = graph.data - removed - nesterov_weight(sweep) * (removed - previous)
        first -= rows.prox(first)
        x = columns.prox(graph.data - first)
        removed, previous = graph.data - first - x, removed
        if (sweep + 1) % _SWEEPS_PER_ITERATE == 0:
            duals = np.empty(len(spans))
            duals[rows.edges], duals[columns.edges] = rows.duals(first), columns.duals(removed)
            yield x, np.clip(duals, graph.down, graph.up), largest(removed - previous) / (largest(removed) or 1.0)
