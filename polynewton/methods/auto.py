"""The default method: picks a route from the structure of the model, and falls back if it stalls."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polynewton.arrays import largest
from polynewton.methods import interior_point
from polynewton.methods.coupled.graph_denoising import as_graph
from polynewton.methods.coupled.route import solve_coupled
from polynewton.methods.iterate import Iterate, Method, Run
from polynewton.methods.nonconvex import route as nonconvex_route
from polynewton.methods.program import Program
from polynewton.methods.prox.working_set import working_set
from polynewton.runtime import Breakdown


@dataclass(frozen=True)
class Route:
    name: str
    reason: str
    run: Run


def choose(program: Program) -> Route:
    if as_graph(program):
        reason = "it denoises on a graph: a grid is split into chains, and flows within the plateaus finish exactly"
        return Route("graph_denoising", reason, solve_coupled)
    if program.coupled:
        if obstacle := interior_point.obstacle(program):
            return Route(
                "ssnal", f"there are coupled terms, and interior_point does not fit: {obstacle}", solve_coupled
            )
        reason = "there are coupled terms: an interior point phase finds their subspace, and Newton steps finish on it"
        return Route("interior_point", reason, solve_coupled)
    if program.convex:
        reason = "the prox is exact: first-order steps on a working set while they are cheap, then Newton steps"
        return Route("working_set", reason, _convex_prox)
    return Route(*nonconvex_route.choose(program))


def _convex_prox(start: Iterate, tol: float) -> Iterator[Iterate]:
    reach, least, stalls = 0.0, np.array([np.inf, np.inf]), 0
    with contextlib.suppress(Breakdown):
        for iterate in itertools.islice(working_set(start, tol), 1000):
            yield iterate
            reach = reach or largest(iterate.x)
            if iterate.estimate is None:
                levels = np.array([iterate.certificate.residual, iterate.certificate.scale])
                stalls, least = (0, np.minimum(least, levels)) if (levels < 0.5 * least).any() else (stalls + 1, least)
            if stalls > 40 or largest(iterate.x) > 1e15 * reach:  # Stuck, or running away along a ray.
                break
    if interior_point.obstacle(start.program) is None:
        yield from interior_point.interior_point(start, tol)


def auto(start: Iterate, tol: float) -> Iterator[Iterate]:
    return choose(start.program).run(start, tol)


METHODS = [Method("auto", auto, lambda program: None, 100_000)]
