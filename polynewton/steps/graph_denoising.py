"""Denoising with total variation on a graph: chain splitting on grids, then an exact finish on the plateaus.

The effective subspace is spanned by the plateaus, the components of the edges whose dual is inside its interval.
The Newton step on it sets each plateau to its mean. Its duals are a flow within the plateau, and where no such
flow exists, the minimum cut says how the plateau splits. See Chambolle and Darbon, "On total variation
minimization and surface evolution using parametric maximum flows".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, collapse, is_constant, largest, spread, uniform
from polynewton.compiling import compiled
from polynewton.operators.structured import Differences
from polynewton.penalties.chain import solve_chain
from polynewton.penalties.separable import Separable
from polynewton.penalties.sorted_sum import tie
from polynewton.program.iterate import Iterate
from polynewton.program.program import Program
from polynewton.runtime import checkpoint

_SWEEPS = 20
_WORK_PER_CALL = 20_000_000


@dataclass(frozen=True)
class Graph:
    """``sum(weights * (x - data)**2) / 2`` plus, for each edge, ``max(down*d, up*d)`` of ``d = x[head] - x[tail]``."""

    weights: Array
    data: Array
    differences: Differences
    down: Array
    up: Array


def as_graph(program: Program) -> Graph | None:
    """The program as graph denoising, if it is. A uniform separable penalty may be applied afterwards."""
    penalty = program.penalty
    if len(program.coupled) != 1 or not program.smooth.quadratic or not isinstance(penalty, Separable):
        return None
    term = program.coupled[0]
    edges, own = term.operator, term.penalty
    if not (isinstance(edges, Differences) and isinstance(own, Separable) and is_constant(term.offset, 0.0)):
        return None
    plain = is_constant(edges.heads.scale, 1.0) and is_constant(edges.tails.scale, 1.0)
    if not (plain and len(own.kinks) == 1 and own.is_homogeneous and not own.constrained):
        return None
    origin = program.smooth.at(np.zeros(program.size))
    if (
        not all(part.is_diagonal for part in origin.hessian.terms)
        or not ((weights := origin.hessian.diagonal) > 0).all()
    ):
        return None
    if not penalty.is_zero and not (penalty.is_uniform and uniform(collapse(weights))):
        return None
    down, up = spread(own.kinks[0].left, own.size), spread(own.kinks[0].right, own.size)
    return Graph(weights, -origin.gradient / weights, edges, down, up)


def denoise(start: Iterate, graph: Graph) -> Iterator[Iterate]:
    program, duals = start.program, np.clip(start.duals[0], graph.down, graph.up)

    def iterate(x: Array, **flags: bool | float) -> Iterate:
        x = program.penalty.prox(x, 1.0 / graph.weights)
        return Iterate(program, program.smooth.at(x), [duals.copy()], **flags)  # type: ignore[arg-type]

    for x, duals, change in _split_into_chains(graph, duals):  # noqa: B007, B020
        yield iterate(x, estimate=change)
    yield iterate(_settle_plateaus(graph, duals), polished=True)


class _Direction:
    """The edges of one stride, which form chains."""

    def __init__(self, graph: Graph, stride: int, weight: float) -> None:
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


def _split_into_chains(graph: Graph, duals: Array) -> Iterator[tuple[Array, Array, float]]:
    """Exact prox steps along rows and columns in turn, with momentum. Nothing, unless the graph is a grid.

    See Chambolle and Pock, "A remark on accelerated block coordinate descent for computing the proximity
    operators of a sum of convex functions".
    """
    spans, weight = np.abs(graph.differences.heads.index - graph.differences.tails.index), collapse(graph.weights)
    strides = np.flatnonzero(np.bincount(spans))
    if len(strides) != 2 or not uniform(weight):
        return
    rows, columns = (_Direction(graph, stride, weight) for stride in strides.tolist())
    removed = previous = graph.differences.adjoint(duals * (spans == strides[1])) / weight
    for sweep in range(_SWEEPS):
        checkpoint()
        first = graph.data - removed - sweep / (sweep + 3.0) * (removed - previous)
        first -= rows.prox(first)
        x = columns.prox(graph.data - first)
        removed, previous = graph.data - first - x, removed
        if sweep % 10 == 9:
            duals = np.empty(len(spans))
            duals[rows.edges], duals[columns.edges] = rows.duals(first), columns.duals(removed)
            yield x, np.clip(duals, graph.down, graph.up), largest(removed - previous) / (largest(removed) or 1.0)


def _settle_plateaus(graph: Graph, duals: Array) -> Array:
    """The exact solution. The duals are corrected in place."""
    heads, tails, size = graph.differences.heads.index, graph.differences.tails.index, len(graph.data)
    ends = np.concatenate([heads, tails])
    arcs = np.argsort(ends, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=size))])
    margin = 1e-10 * (graph.up - graph.down)
    duals[:] = np.where(duals <= graph.down + margin, graph.down, np.where(duals >= graph.up - margin, graph.up, duals))
    # An arc is one direction of an edge. Its room is how much more it can carry; its twin runs the other way.
    edge, forward = arcs % len(heads), arcs < len(heads)
    place = np.empty(len(arcs), np.intp)
    place[arcs] = np.arange(len(arcs))
    links = np.array([np.concatenate([tails, heads])[arcs], np.roll(place, len(heads))[arcs]]).T.astype(
        np.int32, order="C"
    )
    room = np.concatenate([graph.up - duals, duals - graph.down])[arcs]
    joined = ((duals > graph.down) & (duals < graph.up))[edge]
    centre = float(np.median(graph.data[:: 1 + size // 1000]))  # A large common level would cost digits.
    mass = graph.weights * (graph.data - centre) - graph.differences.adjoint(duals)
    x, pending, work = np.zeros(size), np.ones(size, bool), np.zeros((3, size), np.int32)
    tolerance = 1e-15 * (largest(mass) + min(largest(graph.up - graph.down), largest(mass) * size))
    flow = np.zeros(len(arcs))
    for _ in range(10_000):
        checkpoint()
        if not _level(starts, links, room, flow, joined, graph.weights, mass, x, pending, work, tolerance):
            continue
        # Join the plateaus between which an edge with room runs downhill, and level them again.
        closed = np.flatnonzero(~joined)
        drop = x[links[links[closed, 1], 0]] - x[links[closed, 0]]
        downhill = closed[(drop > 0) & (room[closed] > 0)]
        if not len(downhill):
            break
        joined[downhill] = joined[links[downhill, 1]] = pending[links[downhill, 0]] = True
    duals[edge[forward]] += flow[forward] - flow[links[forward, 1]]
    duals[room[place[: len(heads)]] == 0] = graph.up[room[place[: len(heads)]] == 0]
    duals[room[place[len(heads) :]] == 0] = graph.down[room[place[len(heads) :]] == 0]
    jumps, radius = np.abs(graph.differences.apply(x)), 1e-14 * largest(x)
    if ((jumps > 0) & (jumps <= radius)).any():  # Plateaus whose levels agree in exact arithmetic.
        x = tie(x, radius)
    return x + centre


@compiled
def _level(
    starts: Array,
    links: Array,
    room: Array,
    flow: Array,
    joined: Array,
    weights: Array,
    mass: Array,
    x: Array,
    pending: Array,
    work: Array,
    tolerance: float,
) -> bool:
    """Level each pending plateau, or split it at a minimum cut. False if it returns early, to be called again."""
    members, queue, depth = work[0], work[1], work[2]
    effort = 0
    for seed in range(len(x)):
        while pending[seed]:
            if effort > _WORK_PER_CALL:
                return False
            members[0], depth[seed], count, front, total, weight = seed, -1, 1, 0, 0.0, 0.0
            while front < count:
                i = members[front]
                front += 1
                total, weight = total + mass[i], weight + weights[i]
                for arc in range(starts[i], starts[i + 1]):
                    if joined[arc] and depth[links[arc, 0]] >= 0:
                        members[count], depth[links[arc, 0]] = links[arc, 0], -1
                        count += 1
            level, total = total / weight, 0.0
            for a in range(count):  # A second pass removes the rounding of the first.
                total += mass[members[a]] - level * weights[members[a]]
            level += total / weight
            # Surplus moves towards the nearest deficit, then deficit towards the nearest surplus, until neither can.
            moved, reached, side = True, 0, -1.0
            while moved:
                reached, front, moved, side = 0, 0, False, -side
                for a in range(count):
                    i = members[a]
                    depth[i] = 0
                    if side * (level * weights[i] - mass[i]) > tolerance:
                        queue[reached], depth[i] = i, 1
                        reached += 1
                while front < reached:
                    i = queue[front]
                    front += 1
                    for arc in range(starts[i], starts[i + 1]):
                        j = links[arc, 0]
                        if joined[arc] and depth[j] == 0 and room[links[arc, 1] if side > 0 else arc] > 0:
                            queue[reached], depth[j] = j, depth[i] + 1
                            reached += 1
                for a in range(reached - 1, -1, -1):
                    i = queue[a]
                    load = side * (mass[i] - level * weights[i])
                    for arc in range(starts[i], starts[i + 1]):
                        if load <= 0.01 * tolerance:
                            break
                        j, used = links[arc, 0], arc if side > 0 else links[arc, 1]
                        if joined[arc] and 0 < depth[j] < depth[i] and room[used] > 0:
                            amount = min(load, room[used])
                            room[used] -= amount
                            room[links[used, 1]] += amount
                            flow[used] += amount
                            mass[i], mass[j], load = mass[i] - side * amount, mass[j] + side * amount, load - amount
                            moved = moved or amount > 0.5 * tolerance or room[used] == 0
                effort += count
            for a in range(count):
                i = members[a]
                x[i], pending[i] = level, 0 < reached < count
                for arc in range(starts[i], starts[i + 1]):
                    if joined[arc] and (depth[i] == 0) != (depth[links[arc, 0]] == 0):
                        joined[arc] = False
    return True
