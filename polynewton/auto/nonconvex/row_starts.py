"""Guesses at which rows of the nonconvex coupled terms are zero, from convex relaxations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polynewton.arrays import Array, largest
from polynewton.auto.nonconvex.majorants import Majorants, Solution
from polynewton.program.iterate import Iterate

_SHARES = (0.1, 0.01, 0.0)
"""The weights of the first l1 norms, as shares of the one that makes every row zero."""
_SMALL = 200
"""With more variables than this and than data, the solution without a penalty is costly and tells nothing."""
_REWEIGHTINGS = 4
"""Reweighting settles the support in about this many rounds."""
_SMOOTHING = 0.3
"""A zero is weighted as if it were this share of the mean nonzero, so that it can come back."""
_MOST_TRIMMINGS, _PRICE_GROWTH = 12, 3.0
"""The price of the rows beyond a limit grows by this factor. After so many rounds, no price will make them zero."""


def relaxed_starts(models: Majorants, start: Iterate, pinned: Solution | None) -> Iterator[Solution]:
    """Solutions of reweighted l1 models, from sparse to dense. ``pinned`` is the one with all rows zero, if any."""
    units = _units(models, start)
    plain = None if pinned else models.minimise(np.zeros(len(units)), start)
    if pinned:  # ``full`` is about the l1 weight that makes every row zero.
        full = largest(pinned.duals / units)
    elif plain:
        full = plain.iterate.certificate.scale / (units @ np.abs(plain.rows) or 1.0)
    elif models.verdict and models.verdict.status == "infeasible":
        return
    else:
        full = 1.0
    full = full or 1.0
    program = models.program
    is_underdetermined = program.size > max(_SMALL, sum(term.loss.size for term in program.smooth.terms))
    skips_unpenalised = is_underdetermined and (pinned or plain)
    for share in _SHARES[:-1] if skips_unpenalised else _SHARES:
        found = plain if plain and not share else models.minimise(share * full * units, start)
        if found:
            start = found.iterate
            yield _reweighted(models, found, units, max(share, _SHARES[-2]) * full)


def _units(models: Majorants, start: Iterate) -> Array:
    """The weights under which an l1 norm of variables does not depend on their units."""
    is_entry, units = models.variable >= 0, np.ones(len(models.variable))
    roots = np.sqrt(np.abs(start.point.hessian.diagonal))[models.variable[is_entry]] / np.abs(models.gain[is_entry])
    if is_entry.any() and roots.min() > 0 and np.isfinite(roots.sum()):
        units[is_entry] = roots / roots.mean()
    return units


def _reweighted(models: Majorants, current: Solution, units: Array, price: float) -> Solution:
    """Penalties are replaced by their secants, and the rows beyond a limit get a rising price.

    See Candes, Wakin and Boyd, "Enhancing sparsity by reweighted l1 minimization", and Gotoh, Takeda and Tono,
    "DC formulations and algorithms for sparse optimization problems".
    """
    every, is_limited = np.arange(len(units)), np.isfinite(models.spare_nonzeros(current.rows))
    for rounds in range(_MOST_TRIMMINGS):
        sizes = np.abs(current.rows)
        if not sizes.any() or (current.is_feasible and (rounds >= _REWEIGHTINGS or is_limited.all())):
            break
        scaled = units * sizes
        smoothed = sizes + _SMOOTHING / (1 + rounds) * scaled[scaled > 0].mean() / units
        is_beyond = is_limited & np.isinf(models.weights(scaled))
        weights = np.where(is_beyond, price * units, models.values(every, smoothed) / smoothed)
        if (found := models.minimise(weights, current.iterate)) is None:
            break
        is_settled = np.array_equal(found.rows == 0, sizes == 0)
        current, price = found, _PRICE_GROWTH * price
        if is_settled and current.is_feasible:
            break
    return current
