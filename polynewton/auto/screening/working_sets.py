"""The rows and columns that a restriction keeps, chosen by their slacks. They only grow, so the rounds end."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from polynewton.arrays import TINY, Array, Matrix, largest, spread
from polynewton.auto.screening.overlap import overlapping_term, share_gradient
from polynewton.auto.screening.restriction import Restriction
from polynewton.operators.submatrix import submatrix
from polynewton.program.iterate import Iterate, Verdict
from polynewton.program.pairing import violation
from polynewton.program.program import Program
from polynewton.steps import graph_projection

_ROUNDING = 1e-13
"""A slack that is negative by less than this share of the largest number of its kind is zero."""
_LEAST_ENTRANTS = 50
"""A round has a fixed cost that hides that of this many more rows or columns."""
_NEAR_MISSES = 2
"""For each violator, this many of the next in line come too, since the solution is about to move."""
_MOST_MARGIN = 10
"""A first set gets as many near misses as it has members, but at most this multiple of the size of a basis."""
_PER_ROW = 5
"""Each sparse constraint gets this many of its own columns, however unlikely they look beside those of others."""
_FEASIBLE = 1e-7
"""An elastic constraint that is violated by a larger share of its terms has given way."""


class Margins:
    """For each row and column at a point, how far it is from mattering. Minus infinity marks those that do."""

    def __init__(self, iterate: Iterate) -> None:
        program, x = iterate.program, iterate.x
        z = -sum((t.operator.adjoint(y) for t, y in zip(program.coupled, iterate.duals)), iterate.point.gradient)
        self.overlapping = number = overlapping_term(program)
        if number is None:
            self.columns = program.penalty.dual_slack(x, z)
        else:
            iterate, z = share_gradient(iterate, number, z)
            self.columns = _slack_in_groups(iterate, number, z)
        self.iterate, arguments = iterate, [term.argument(x) for term in program.coupled]
        self.rows = [t.penalty.primal_slack(u, y) for t, u, y in zip(program.coupled, arguments, iterate.duals)]
        self.sizes = [*(largest(u) + TINY for u in arguments), largest(z) + largest(iterate.point.gradient) + TINY]

    @property
    def all(self) -> list[Array]:
        """Those of each coupled term's rows, and last of the columns."""
        return [*self.rows, self.columns]


def _slack_in_groups(iterate: Iterate, number: int, z: Array) -> Array:
    """Minus what is left of the gradient in a zero's groups, if there is any; else how full their balls are."""
    program, term = iterate.program, iterate.program.coupled[number]
    select, remainder = term.operator, np.abs(program.penalty.subgradient_residual(iterate.x, z))
    every = np.arange(program.size)
    covers = select.adjoint_magnitude(np.ones(term.penalty.size), every)
    in_groups = select.adjoint_magnitude(spread(term.penalty.pool(select.magnitude(remainder)), select.shape[0]), every)
    slack = -np.where(remainder > 0, in_groups / np.maximum(covers, TINY), 0.0)
    is_zero = term.penalty.pool(np.abs(term.argument(iterate.x))) == 0
    is_held = (iterate.x == 0) & (select.adjoint_magnitude(1.0 * is_zero, every) > 0)
    return np.where(is_held, np.where(slack < -_ROUNDING * largest(z), slack, np.inf), -np.inf)


class WorkingSets:
    """A mask for each coupled term's rows, and last one for the columns."""

    def __init__(self, margins: Margins, screens_rows: bool) -> None:
        self.program: Program = margins.iterate.program
        self.masks = [slack == -np.inf for slack in margins.all]
        if not screens_rows:
            self.masks[:-1] = [np.ones(len(mask), bool) for mask in self.masks[:-1]]
        *rows, columns = (int(mask.sum()) for mask in self.masks)
        if margins.overlapping is not None:
            rows[margins.overlapping] = 0
        basis = max(min(sum(rows), columns), _LEAST_ENTRANTS)
        for mask, slack in zip(self.masks, margins.all):
            _admit(mask, slack, int(np.clip(mask.sum(), basis, _MOST_MARGIN * basis)))
        self.masks[-1][0] |= not self.masks[-1].any()  # A program needs a variable.
        self.is_elastic = (
            not self.masks[-1].all() and margins.overlapping is None and graph_projection.fits(margins.iterate)
        )
        if self.is_elastic:
            for term, mask in zip(self.program.coupled, self.masks):
                if term.penalty.constrained and term.operator.cost < mask.size * self.program.size / 2:
                    _cover(submatrix(term.operator, np.flatnonzero(mask)), self.masks[-1], margins.columns)

    def violation(self, margins: Margins) -> float:
        """The worst relative violation outside the sets; zero if there is none beyond rounding."""
        worst = max(-slack[~mask].min(initial=0.0) / size for mask, slack, size in self._with(margins))
        if self.is_elastic:
            missed = max(violation(t, margins.iterate.x) for t in self.program.coupled)
            worst = max(worst, missed if missed > _FEASIBLE else 0.0)
        return min(worst, 1.0) if worst > _ROUNDING else 0.0

    def admit_violators(self, margins: Margins) -> None:
        """Each set at most doubles."""
        for mask, slack, size in self._with(margins):
            if count := int(np.count_nonzero(slack[~mask] < -_ROUNDING * size)):
                _admit(mask, slack, min((1 + _NEAR_MISSES) * count, int(mask.sum())) + _LEAST_ENTRANTS)

    def double(self, margins: Margins) -> None:
        for mask, slack in zip(self.masks, margins.all):
            _admit(mask, slack, int(mask.sum()) + _LEAST_ENTRANTS)

    def inherits(self, verdict: Verdict | None) -> bool:
        """Whether the whole program must lack a solution too: it has more rows only, or more columns only."""
        *rows, columns = (bool(mask.all()) for mask in self.masks)
        return verdict is not None and (columns if verdict.status == "infeasible" else all(rows))

    def _with(self, margins: Margins) -> Iterator[tuple[Array, Array, float]]:
        return zip(self.masks, margins.all, margins.sizes)

    def restriction(self, margins: Margins) -> Restriction:
        *rows, columns = self.masks
        at = margins.iterate
        if (number := margins.overlapping) is not None:  # Its other rows are zero, and so add nothing to their groups.
            rows[number] = self.program.coupled[number].operator.magnitude(1.0 * columns) > 0
        return Restriction(at, rows, columns, is_elastic=self.is_elastic)


def _admit(mask: Array, slack: Array, count: int) -> None:
    """Add the ``count`` least slacks outside the mask to it, and a few that tie with the last, as a group's do."""
    outside = np.flatnonzero(~mask & (slack < np.inf))
    if len(outside) > count:
        last = np.partition(slack[outside], count - 1)[count - 1]
        outside = np.append(outside[slack[outside] < last], outside[slack[outside] == last][:count])
    mask[outside] = True


def _cover(rows: Matrix, mask: Array, slack: Array) -> None:
    """Add each row's columns of least slack to the mask."""
    rows = sp.csr_array(rows)
    counts = np.diff(rows.indptr)
    starts, counts, slacks = rows.indptr[:-1][counts > 0], counts[counts > 0], slack[rows.indices]
    for _ in range(_PER_ROW if len(starts) else 0):
        is_least = (slacks == np.repeat(np.minimum.reduceat(slacks, starts), counts)) & (slacks < np.inf)
        mask[rows.indices[is_least]], slacks[is_least] = True, np.inf
