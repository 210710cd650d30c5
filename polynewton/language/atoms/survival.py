"""Losses for censored survival times."""

from __future__ import annotations

from typing import Any

import numpy as np

from polynewton.arrays import Array
from polynewton.errors import ModelError
from polynewton.language import algebra
from polynewton.language.atoms.table import atom, constant
from polynewton.language.functions import Likelihood
from polynewton.language.tree import Expr
from polynewton.smooth.cox import Cox
from polynewton.smooth.risk_sets import RiskSets


@atom("cox")
def cox(eta: Expr, time: Any, event: Any, ties: Any = "breslow") -> Expr:
    if not (isinstance(ties, str) and ties.lower() in ("breslow", "efron")):
        raise ModelError('ties of cox must be "breslow" or "efron".')
    if eta.size not in (1, *eta.shape):
        raise ModelError(f"The first argument of cox must be a vector, but it has the shape {eta.shape}.")
    times, events = _per_sample(time, "time", eta.size), _per_sample(event, "event", eta.size)
    if len(others := np.flatnonzero((events != 0) & (events != 1))):
        raise ModelError(
            f"event of cox must be 1 for an event and 0 for a censored time, but the entry {others[0]} is "
            f"{events[others[0]]:g}."
        )
    if not events.any():
        return algebra.scale(algebra.total(eta), 0.0)
    return Likelihood(Cox(RiskSets(times, events, ties.lower() == "efron")), eta)


def _per_sample(value: Any, name: str, count: int) -> Array:
    array = constant(value, f"{name} of cox")
    if array.size != count or count not in (1, *array.shape):
        raise ModelError(f"{name} of cox needs one entry for each of the {count} samples, not the shape {array.shape}.")
    return array.ravel()
