"""The exact solution of total variation denoising on a graph, by flows within its plateaus.

The effective subspace is spanned by the plateaus, the components of the edges whose dual is inside its interval.
The Newton step on it sets each plateau to its mean. Its duals are a flow within the plateau, and where no such
flow exists, the minimum cut says how the plateau splits. See Chambolle and Darbon, "On total variation
minimization and surface evolution using parametric maximum flows".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.compiling import compiled
from polynewton.operators.structured import Differences
from polynewton.penalties.sorted_sum import tie
from polynewton.runtime import checkpoint

_WORK_PER_CALL = 20_000_000
"""The kernel returns after this many operations, so that the time limit can be checked."""
_MOST_CALLS = 10_000
"""A guard against rounding that would join and split the same plateaus for ever."""
_SATURATED = 1e-10
"""A starting dual within this share of its interval from an end is put on that end."""
_MEDIAN_SAMPLE = 1000
"""The median of about this many entries is central enough."""
_MASS_ROUNDING = 1e-15
"""A surplus or deficit below this share of the masses is rounding."""
_NEGLIGIBLE_LOAD, _USEFUL_LOAD = 0.01, 0.5
"""Shares of that tolerance. Small loads are moved, lest they add up, but only larger ones earn another pass."""
_LEVEL_ROUNDING = 1e-14
"""Neighbouring levels this close, relative to the largest, agree in exact arithmetic."""


@dataclass(frozen=True)
class GraphDenoising:
    """``sum(weights * (x - data)**2) / 2`` plus, for each edge, ``max(down*d, up*d)`` of ``d = x[head] - x[tail]``."""

    weights: Array
    data: Array
    differences: Differences
    down: Array
    up: Array


def solve_plateaus(graph: GraphDenoising, duals: Array) -> Array:
    """The exact solution. The duals are corrected in place."""
    heads, tails, size = graph.differences.heads.index, graph.differences.tails.index, len(graph.data)
    ends = np.concatenate([heads, tails])
    arcs = np.argsort(ends, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=size))])
    margin = _SATURATED * (graph.up - graph.down)
    duals[:] = np.where(duals <= graph.down + margin, graph.down, np.where(duals >= graph.up - margin, graph.up, duals))
    # An arc is one direction of an edge, and its twin is the other. Its capacity is how much more it can carry.
    edge, forward = arcs % len(heads), arcs < len(heads)
    place = np.empty(len(arcs), np.intp)
    place[arcs] = np.arange(len(arcs))
    targets, twins = np.concatenate([tails, heads])[arcs], np.roll(place, len(heads))[arcs]
    links = np.column_stack([targets, twins]).astype(np.int32, order="C")
    capacity = np.concatenate([graph.up - duals, duals - graph.down])[arcs]
    joined = ((duals > graph.down) & (duals < graph.up))[edge]
    centre = float(np.median(graph.data[:: 1 + size // _MEDIAN_SAMPLE]))  # A large common level would cost digits.
    mass = graph.weights * (graph.data - centre) - graph.differences.adjoint(duals)
    x, pending, work = np.zeros(size), np.ones(size, bool), np.zeros((3, size), np.int32)
    tolerance = _MASS_ROUNDING * (largest(mass) + min(largest(graph.up - graph.down), largest(mass) * size))
    flow = np.zeros(len(arcs))
    for _ in range(_MOST_CALLS):
        checkpoint()
        _level(starts, links, capacity, flow, joined, graph.weights, mass, x, pending, work, tolerance)
        if pending.any():
            continue
        # Join the plateaus between which an edge with capacity runs downhill, and level them again.
        closed = np.flatnonzero(~joined)
        drop = x[links[links[closed, 1], 0]] - x[links[closed, 0]]
        downhill = closed[(drop > 0) & (capacity[closed] > 0)]
        if not len(downhill):
            break
        joined[downhill] = joined[links[downhill, 1]] = pending[links[downhill, 0]] = True
    duals[edge[forward]] += flow[forward] - flow[links[forward, 1]]
    at_top, at_bottom = np.split(capacity[place] == 0, 2)
    duals[at_top], duals[at_bottom] = graph.up[at_top], graph.down[at_bottom]
    jumps, radius = np.abs(graph.differences.apply(x)), _LEVEL_ROUNDING * largest(x)
    if ((jumps > 0) & (jumps <= radius)).any():
        x = tie(x, radius)
    return x + centre


@compiled
def _level(
    starts: Array,
    links: Array,
    capacity: Array,
    flow: Array,
    joined: Array,
    weights: Array,
    mass: Array,
    x: Array,
    pending: Array,
    work: Array,
    tolerance: float,
) -> None:
    """Level each pending plateau, or split it at a minimum cut. Some may be left pending for another call."""
    members, queue, depth = work[0], work[1], work[2]
    effort = 0
    for seed in range(len(x)):
        while pending[seed]:
            if effort > _WORK_PER_CALL:
                return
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
                        if joined[arc] and depth[j] == 0 and capacity[links[arc, 1] if side > 0 else arc] > 0:
                            queue[reached], depth[j] = j, depth[i] + 1
                            reached += 1
                for a in range(reached - 1, -1, -1):
                    i = queue[a]
                    load = side * (mass[i] - level * weights[i])
                    for arc in range(starts[i], starts[i + 1]):
                        if load <= _NEGLIGIBLE_LOAD * tolerance:
                            break
                        j, used = links[arc, 0], arc if side > 0 else links[arc, 1]
                        if joined[arc] and 0 < depth[j] < depth[i] and capacity[used] > 0:
                            amount = min(load, capacity[used])
                            capacity[used] -= amount
                            capacity[links[used, 1]] += amount
                            flow[used] += amount
                            mass[i], mass[j], load = mass[i] - side * amount, mass[j] + side * amount, load - amount
                            moved = moved or amount > _USEFUL_LOAD * tolerance or capacity[used] == 0
                effort += count
            for a in range(count):
                i = members[a]
                x[i], pending[i] = level, 0 < reached < count
                for arc in range(starts[i], starts[i + 1]):
                    if joined[arc] and (depth[i] == 0) != (depth[links[arc, 0]] == 0):
                        joined[arc] = False
