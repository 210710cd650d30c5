"""The canonical form after an update that only moves the constant sides of linear constraints.

A new initial state, demand or capacity leaves every operator and every loss as it was. If the prox part is separable
and no rule was hindered, these constants went only into the box and the coupled limits, so only those are made anew.
"""

from __future__ import annotations

import copy
from dataclasses import replace

from polynewton.arrays import everywhere
from polynewton.canonical.assembly import Assembly
from polynewton.canonical.coupling import as_term, couple
from polynewton.canonical.difference_rules import bounds_signs
from polynewton.canonical.duals import DualRecovery
from polynewton.canonical.epigraph import limit_of
from polynewton.canonical.form import Form
from polynewton.canonical.pieces import LimitPiece, PenaltyPiece, Piece
from polynewton.canonical.set_rules import bounds
from polynewton.language.model import Constraint, Model
from polynewton.language.tree import Affine
from polynewton.operators import Operator, Product, Select, Sum
from polynewton.penalties.separable import Separable


def with_moved_bounds(form: Form, model: Model) -> Form | None:
    """The form of the new model, if only constant sides of linear constraints have moved, or else None."""
    old = form.model
    if model.objective is not old.objective or old.floors.is_relied_on:
        return None
    if not (isinstance(form.program.penalty, Separable) and form.program.convex):
        return None
    if any(piece.obstacle for piece in form.coupled):  # With other bounds, the rule may be able to take the piece.
        return None
    moved: dict[Piece, LimitPiece] = {}
    for before, after in zip(old.constraints, model.constraints):
        if before is not after:
            if not (pieces := _moved_limits(form, before, after)):
                return None
            moved |= pieces
    prox, coupled = ([moved.get(piece, piece) for piece in pieces] for pieces in (form.prox, form.coupled))
    new = replace(form, model=model)
    boxed = new if prox == form.prox else _with_box(new, prox)
    return boxed if boxed is None or coupled == form.coupled else _with_rows(boxed, coupled)


def _moved_limits(form: Form, before: Constraint, after: Constraint) -> dict[Piece, LimitPiece]:
    """The new piece for each old one of a constraint. Empty unless each comparison is one limit on the same rows."""
    moved: dict[Piece, LimitPiece] = {}
    for old, new in zip(before.comparisons, after.comparisons):
        earlier, difference = old.difference, new.difference
        found = [own for own in (*form.prox, *form.coupled) if isinstance(own, LimitPiece) and own.source is old]
        if not (
            found and before.shape == after.shape and isinstance(earlier, Affine) and isinstance(difference, Affine)
        ):
            return {}
        if not (_is_same(earlier.core, difference.core) and everywhere(earlier.scale == difference.scale)):
            return {}
        piece, limit = found[0], limit_of(None, difference, None, new.equality)
        if piece in form.coupled and bounds_signs(limit):  # Such rows may be an order along a chain, with a prox.
            return {}
        moved[piece] = replace(piece, lower=limit.lower, upper=limit.upper, source=new)
    return moved


def _is_same(first: Operator, second: Operator) -> bool:
    """Whether two operators were put together from the same parts in the same way."""
    if first is second or type(first) is not type(second) or first.shape != second.shape:
        return first is second
    if isinstance(first, Select) and isinstance(second, Select):
        return everywhere(first.index == second.index) and everywhere(first.scale == second.scale)
    if isinstance(first, Product) and isinstance(second, Product):
        return _is_same(first.left, second.left) and _is_same(first.right, second.right)
    if isinstance(first, Sum) and isinstance(second, Sum):
        return len(first.terms) == len(second.terms) and all(map(_is_same, first.terms, second.terms))
    return False


def _with_box(form: Form, prox: list[Piece]) -> Form | None:
    # The rule writes on the pieces, which the old form still has.
    program, limits = form.program, [copy.copy(piece) for piece in prox if isinstance(piece, LimitPiece)]
    state = Assembly(program.size, [], [], limits, DualRecovery(form.recovery.shapes))
    bounds(state)
    if len(state.prox) < len(limits):
        return None
    assert isinstance(program.penalty, Separable)
    penalty = replace(program.penalty, lower=state.lower, upper=state.upper)
    claims = state.recovery.claims + [claim for claim in form.recovery.claims if claim.source[0] != "bounds"]
    recovery = DualRecovery(form.recovery.shapes, [(slice(None), penalty)], claims)
    # The program has a part for each penalty and limit of the prox, in their order.
    merged = [(new, old) for new, old in zip(prox, form.prox) if isinstance(new, PenaltyPiece | LimitPiece)]
    parts = [part if new is old else as_term(new, program.size) for (new, old), part in zip(merged, program.parts)]
    return replace(form, program=replace(program, penalty=penalty, parts=parts), prox=prox, recovery=recovery)


def _with_rows(form: Form, coupled: list[Piece]) -> Form | None:
    penalties = [piece for piece in coupled if isinstance(piece, PenaltyPiece)]
    limits = [piece for piece in coupled if isinstance(piece, LimitPiece)]
    recovery = replace(form.recovery, claims=[claim for claim in form.recovery.claims if claim.source[0] == "bounds"])
    state = Assembly(form.program.size, [], penalties, limits, recovery)
    couple(state)
    if len(state.terms) != len(form.program.coupled):  # A bound has become infinite, or is so no longer.
        return None
    return replace(form, program=replace(form.program, coupled=state.terms), coupled=coupled, recovery=recovery)
