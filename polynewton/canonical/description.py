"""The canonical form as the user sees it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polynewton.arrays import Array, everywhere
from polynewton.canonical.form import Form
from polynewton.canonical.pieces import LimitPiece, LossPiece, PenaltyPiece, Piece
from polynewton.canonical.structure import note_on
from polynewton.canonical.subspace import Subspace
from polynewton.language.latex import latex
from polynewton.methods import auto, options, registry
from polynewton.methods.local import effective_face

_MOST_LINES = 30


@dataclass(frozen=True)
class Term:
    """One term of the canonical form.

    Attributes
    ----------
    source : str
        The text in the model that it comes from.
    atom : str
        The function that was recognised.
    operator : str
        The linear map that the function is applied to.
    rule : str
        What was done with it, and why.
    """

    source: str
    atom: str
    operator: str
    rule: str


class Methods(tuple[str, ...]):
    """The names of the methods that fit. ``auto`` is the route that the default takes, and ``reason`` says why."""

    auto: str
    reason: str

    def __str__(self) -> str:
        return f"{', '.join(self)}\nauto takes the route {self.auto}, because {self.reason}"


class Canonical:
    """What was recognised in a model: ``smooth + prox + coupled``. Print it for a summary.

    Attributes
    ----------
    smooth, prox, coupled : list of Term
        The differentiable terms, those that share an exact prox, and all others.
    convex : bool
        Whether the model is shown to be convex.
    polyhedral : bool
        Whether all the nonsmooth terms are.
    methods : tuple of str
        The methods that fit. Its attributes ``auto`` and ``reason`` give the default's route and why.

    Examples
    --------
    >>> import polynewton as pn
    >>> canonical = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[3.0, 0.5]).canonical
    >>> canonical.prox[0].source
    'norm1(x)'
    >>> canonical.prox_map([3.0, 0.5], 1.0)
    array([2., 0.])
    >>> canonical.effective_subspace([1.0, 0.5]).dim
    1
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        self.convex, self.polyhedral = form.program.convex, form.program.polyhedral

    def _terms(self, pieces: list[Any], notes: bool = False) -> list[Term]:
        return list(dict.fromkeys(self._term(piece, notes) for piece in pieces))

    def _term(self, piece: Piece, notes: bool) -> Term:
        if isinstance(piece, LossPiece):
            atom, operator = piece.loss.describe(), piece.operator
        elif isinstance(piece, PenaltyPiece):
            atom, operator = piece.penalty.describe(), piece.argument.operator
        else:
            assert isinstance(piece, LimitPiece)
            kind = "equality" if everywhere(piece.lower == piece.upper) else "inequality"
            atom, operator = f"{'smooth convex' if piece.curve else 'linear'} {kind}", piece.core
        note = note_on(operator) if notes else ""
        described = operator.describe() + f", {note}" * bool(note)
        return Term(self._form.model.source(piece.span), atom, described, piece.rule)

    @cached_property
    def smooth(self) -> list[Term]:
        return self._terms(self._form.smooth)

    @cached_property
    def prox(self) -> list[Term]:
        return [_renamed(term) for term in self._terms(self._form.prox)]

    @cached_property
    def coupled(self) -> list[Term]:
        return self._terms(self._form.coupled, notes=True)

    @cached_property
    def methods(self) -> Methods:
        methods, route = Methods(registry.fitting(self._form.program)), auto.choose(self._form.program)
        methods.auto, methods.reason = route.name, route.reason
        return methods

    def prox_map(self, v: Any, step: float = 1.0) -> Any:
        """The prox of ``step`` times the sum of the `prox` terms, at ``v``.

        ``v`` is shaped like the variable, or is a mapping by variable or all the variables in one flat array.
        The result has the same form.
        """
        form = self._form
        with np.errstate(all="ignore"):
            x = form.program.penalty.prox(self._read(v, "v"), options.positive("step", step))
        return form.unpack(x) if hasattr(v, "keys") else (x[: form.model.size] + 0.0).reshape(np.shape(v))

    def effective_subspace(self, z: Any) -> Subspace:
        """The effective subspace of the sum of the `prox` terms, for a subgradient ``z`` in the form of ``v`` above."""
        with np.errstate(all="ignore"):
            return Subspace(effective_face(self._form.program.penalty, self._read(z, "z")), self._form.model.size)

    def _read(self, value: Any, name: str) -> Array:
        x = self._form.pack(value, name)
        return np.pad(x, (0, self._form.program.size - len(x)))

    def latex(self) -> str:
        """The model as LaTeX mathematics, without delimiters."""
        return latex(self._form.model.syntax)

    def __repr__(self) -> str:
        form = self._form
        variables = ", ".join(f"{name} of shape {shape}" for name, shape in list(form.model.variables.items())[:10])
        kind = "Convex model" if self.convex else "Model not shown convex,"
        lines = [f"{kind} in {variables}" + "; its nonsmooth terms are polyhedral" * self.polyhedral]
        if extra := form.program.size - form.model.size:
            lines.append(f"Nested atoms add {extra} auxiliary variables.")
        joint = f" (together: {form.program.penalty.describe()})" if len(self.prox) > 1 else ""
        for title, terms in (("smooth", self.smooth), ("prox" + joint, self.prox), ("coupled", self.coupled)):
            lines.append(f"{title}:" + " none" * (not terms))
            for term in terms[:_MOST_LINES]:
                source = term.source if len(term.source) <= 100 else term.source[:97] + "..."
                lines += [f"  {source}", f"    {term.atom} of {term.operator}", f"    rule: {term.rule}"]
            lines += [f"  and {len(terms) - _MOST_LINES} more"] * (len(terms) > _MOST_LINES)
        return "\n".join([*lines, f"methods: {self.methods}"])


def _renamed(term: Term) -> Term:
    """A term that turned out to be total variation is called so."""
    return Term(term.source, "total variation", term.operator, term.rule) if "so total variation" in term.rule else term
