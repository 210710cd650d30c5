"""Programs whose answer is one prox: denoising along a chain, isotonic regression, projections."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from polynewton.program.iterate import Iterate
from polynewton.program.minorant import prox_curvature

_LONG = 1000
"""On shorter vectors the general route, which also snaps what rounding leaves, costs no more."""


def applies(start: Iterate) -> bool:
    return start.program.size >= _LONG and start.program.remembered(prox_curvature) is not None


def apply_prox(start: Iterate, tol: float) -> Generator[Iterate, None, str]:
    program, curvature = start.program, start.program.remembered(prox_curvature)
    assert curvature is not None
    origin = program.smooth.at(np.zeros(program.size)) if start.x.any() else start.point
    x = program.penalty.prox(origin.gradient / -curvature, 1.0 / curvature)
    yield Iterate(program, program.smooth.at(x), has_exact_face=True)
    return "rounding left its result short of the tolerance"
