"""The rules for constraints with a direct projection: boxes, balls, and one linear constraint within a box."""

from __future__ import annotations

from collections import Counter

import numpy as np

from polynewton.arrays import Array, collapse, everywhere, is_constant, spread, uniform
from polynewton.canonical.assembly import TAKEN, Assembly, tighten, tightest
from polynewton.canonical.batching import MANY
from polynewton.canonical.pieces import LimitPiece, LossPiece
from polynewton.canonical.structure import centre_of, is_whole_chain, selected
from polynewton.operators import Select
from polynewton.operators.flattening import flattened
from polynewton.operators.stored import as_select
from polynewton.penalties.blocks import Centred
from polynewton.penalties.budget import Budget
from polynewton.penalties.cones import Ball
from polynewton.smooth.kernels import Entropy
from polynewton.smooth.losses import Elementwise

_NO_INTERIOR = "within the bounds, this constraint has no interior"


def bounds(state: Assembly) -> None:
    """Limits on single entries form a box, unless they contradict each other."""
    # A long signal's order has no bounds, and is spared their arrays.
    if all(is_whole_chain(piece.core, state.size) for piece in state.limits):
        return
    accepted: list[tuple[LimitPiece, Array]] = []
    lower, upper = tightest(state.size, [])
    for piece in state.limits:
        select = None if piece.curve or is_whole_chain(piece.core, state.size) else as_select(flattened(piece.core))
        if select is None or not everywhere(select.scale != 0):
            continue
        if not state.is_free(select.index):
            piece.obstacle = TAKEN
            continue
        own = (piece.divided(select.scale), select.index)
        low, high = lower.copy(), upper.copy()
        tighten(low, high, *own)
        if (low <= high).all():
            lower, upper = low, high
            accepted.append(own)
            state.absorb(piece, "bounds on single entries: clip")
        else:
            piece.obstacle = "these bounds contradict others"
    if accepted:
        state.lower, state.upper = collapse(lower), collapse(upper)
        state.recovery.share(("bounds", 0), accepted, lower, upper)


def balls(state: Assembly) -> None:
    """A Euclidean ball, or a weighted l1 ball within a box."""
    for piece in state.penalties:
        if not isinstance(piece.penalty, Ball | Budget) or not (select := selected(piece)):
            continue
        base, centre, sizes = state.separable(select.index), centre_of(piece), collapse(np.abs(select.scale))
        centred, target, round_ball = is_constant(centre, 0.0), piece.target, isinstance(piece.penalty, Ball)
        if base.kinks or not state.is_free(select.index) or (base.constrained and (round_ball or not centred)):
            piece.obstacle = TAKEN
            continue
        if not everywhere(sizes > 0) or (round_ball and not uniform(sizes)):
            piece.obstacle = "with these weights on its entries, the set has no direct projection"
            continue
        penalty: Ball | Budget
        if isinstance(piece.penalty, Ball):
            penalty, target = Ball(base.size, piece.penalty.radius / sizes), target and target.times(1.0 / sizes)
        elif not (penalty := Budget(base, -sizes, sizes, piece.penalty.limit)).has_interior():
            piece.obstacle = _NO_INTERIOR
            continue
        source = state.add_block(select.index, penalty if centred else Centred(penalty, spread(centre, base.size)))
        state.recovery.claim(source, np.zeros(1, np.intp), target)
        state.absorb(piece, f"projection onto the {penalty.describe()}")


def _is_entropy_of_entries(piece: LossPiece) -> bool:
    loss = piece.loss
    return isinstance(piece.operator, Select) and isinstance(loss, Elementwise) and isinstance(loss.kernel, Entropy)


def budgets(state: Assembly) -> None:
    """One linear constraint within a box: the simplex, a half-space or a hyperplane."""
    cores = Counter(piece.core for piece in state.limits)
    for piece in state.limits if len(state.limits) <= MANY else ():
        if piece.curve or piece.core.shape[0] > 1:
            continue
        lower, upper = collapse(piece.lower), collapse(piece.upper)
        sign, limit = (1.0, upper) if upper < np.inf else (-1.0, -lower)
        row = sign * piece.core.adjoint(np.ones(1))
        index = np.flatnonzero(row)
        if not len(index) or limit == np.inf:
            continue
        if cores[piece.core] > 1:
            piece.obstacle = "the same sum has another bound, and the two are kept together"
        elif any(_is_entropy_of_entries(loss) for loss in state.losses):
            piece.obstacle = "an entropy's entries can be too small for a projection to resolve"
        elif not state.is_free(index) or (base := state.separable(index)).kinks:
            piece.obstacle = TAKEN
        elif not (budget := Budget(base, row[index], row[index], limit, exact=lower == upper)).has_interior():
            piece.obstacle = _NO_INTERIOR
        else:
            target = piece.target and piece.target.times(sign)
            state.recovery.claim(state.add_block(index, budget), np.zeros(1, np.intp), target)
            state.absorb(piece, f"projection onto the {budget.describe()}")
