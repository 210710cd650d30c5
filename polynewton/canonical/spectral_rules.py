"""The rule that gives a spectral term the prox of its matrix, and the way back from its multipliers."""

from __future__ import annotations

import numpy as np

from polynewton.arrays import everywhere, is_constant
from polynewton.canonical.assembly import TAKEN, Assembly
from polynewton.canonical.duals import Source
from polynewton.canonical.pieces import PenaltyPiece
from polynewton.canonical.spectral_epigraphs import mirror
from polynewton.canonical.structure import selected
from polynewton.penalties.spectral.eigen import NegativeLogDet, SymmetricMatrices
from polynewton.penalties.spectral.singular import SpectralBall


def low_rank_terms(state: Assembly) -> None:
    """A spectral term with kinks goes before bounds and l1 terms, since only its own prox makes the rank exact."""
    _absorb(state, [piece for piece in state.penalties if not isinstance(piece.penalty, NegativeLogDet)])


def spectral_terms(state: Assembly) -> None:
    """A log-determinant has no kink, and gets its matrix only if no other term wants it."""
    _absorb(state, state.penalties)


def _absorb(state: Assembly, pieces: list[PenaltyPiece]) -> None:
    for piece in pieces:
        if not piece.penalty.spectral or not (select := selected(piece)):
            continue
        if not (everywhere(select.scale == 1) and is_constant(piece.argument.offset, 0.0)):
            piece.obstacle = "the matrix is shifted or scaled, and undoing that would blur its rank"
        elif not (state.is_free(select.index) and state.separable(select.index).is_zero):
            piece.obstacle = TAKEN
        else:
            claim_multipliers(state, state.add_block(select.index, piece.penalty), piece)
            state.absorb(piece, "spectral: decompose the matrix, and map its spectrum")


def claim_multipliers(state: Assembly, source: Source, piece: PenaltyPiece) -> None:
    """Of a cone's multiplier the user gets the symmetric part, since the rest belongs to the symmetry."""
    penalty, target = piece.penalty, piece.target
    if target is None:
        return
    if isinstance(penalty, SymmetricMatrices):
        for rows in (np.arange(penalty.size), mirror(penalty.order)):
            state.recovery.claim(source, rows, target.times(0.5))
    elif isinstance(penalty, SpectralBall):
        if source[0] == "coupled":
            source, target = ("price", source[1]), target.times(1.0 / penalty.radius)
        state.recovery.claim(source, np.zeros(1, np.intp), target)
