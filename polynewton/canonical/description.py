"""The canonical form as the user sees it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polynewton import options
from polynewton.arrays import Array, everywhere
from polynewton.auto.reasons import REASONS
from polynewton.auto.table import first_stage
from polynewton.canonical.form import Form
from polynewton.canonical.pieces import LimitPiece, LossPiece, PenaltyPiece, Piece
from polynewton.canonical.structure import edges_of, note_on
from polynewton.canonical.subspace import Subspace
from polynewton.driver import registry
from polynewton.errors import ModelError
from polynewton.language.latex import latex
from polynewton.methods.coupled_prox.penalty import CoupledPenalty
from polynewton.methods.coupled_prox.solver import Prox
from polynewton.methods.coupled_prox.subspace import coupled_effective_face
from polynewton.operators import Operator
from polynewton.operators.stored import as_select
from polynewton.penalties.cones import Cones
from polynewton.penalties.nonsymmetric_cones import NonsymmetricCones
from polynewton.penalties.separable import Separable
from polynewton.presolve.pipeline import presolve
from polynewton.program.local import effective_face
from polynewton.runtime import Breakdown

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


@dataclass(frozen=True)
class ReductionRecord:
    """One change that presolve makes before the default method solves the model.

    Attributes
    ----------
    name : str
        The kind, such as ``"fixed variables"``.
    sentence : str
        What was done.
    """

    name: str
    sentence: str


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

    def _terms(self, pieces: Sequence[Piece], coupled: bool = False) -> list[Term]:
        return list(dict.fromkeys(self._term(piece, coupled) for piece in pieces))

    def _term(self, piece: Piece, coupled: bool) -> Term:
        atom, operator = _recognised(piece)
        source = self._form.model.source(piece.span)
        if repeats := self._form.repeats.get(piece.span):
            source += f" (and {repeats} more of its kind)"
        note = note_on(operator) if coupled else ""
        rule = _why_coupled(piece, operator) if coupled else piece.rule
        rule = f"{piece.origin}; {rule}" if piece.origin else rule
        return Term(source, atom, operator.describe() + f", {note}" * bool(note), rule)

    @cached_property
    def smooth(self) -> list[Term]:
        return self._terms(self._form.smooth)

    @cached_property
    def prox(self) -> list[Term]:
        return self._terms(self._form.prox)

    @cached_property
    def coupled(self) -> list[Term]:
        return self._terms(self._form.coupled, coupled=True)

    @cached_property
    def methods(self) -> Methods:
        with np.errstate(all="ignore"):
            methods, route = Methods(registry.fitting(self._form.program)), first_stage(self._form.program)
        methods.auto, methods.reason = route.name, REASONS[route.name]
        return methods

    @cached_property
    def reductions(self) -> list[ReductionRecord]:
        """What presolve does to the model, in order."""
        presolved = presolve(self._form.program)
        return [ReductionRecord(step.name, step.sentence) for step in presolved.steps] if presolved else []

    def prox_map(self, v: Any, step: float = 1.0, *, coupled: bool | None = None) -> Any:
        """The prox of ``step`` times a sum of nonsmooth terms, at ``v``.

        Parameters
        ----------
        v : array or mapping
            Shaped like the variable, or a mapping by variable, or all the variables in one flat array.
        step : float
            A positive number.
        coupled : bool, optional
            True takes the `prox` and the `coupled` terms together, and False the `prox` terms alone. The default is
            the `prox` terms, or the `coupled` terms if there are no others. Nested atoms that add auxiliary variables
            allow only the `prox` terms.

        Returns
        -------
        ndarray or dict
            In the form of ``v``.

        Examples
        --------
        >>> import polynewton as pn
        >>> canonical = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[3.0, 0.5]).canonical
        >>> canonical.prox_map([3.0, 0.5], step=2.0)
        array([1., 0.])
        >>> canonical = pn.Problem("sum_squares(x) + norm1(x) + norm1(D@x)", D=[[1.0, 2.0]]).canonical
        >>> canonical.prox_map([4.0, 9.0]), canonical.prox_map([4.0, 9.0], coupled=True)
        (array([3., 8.]), array([2., 6.]))
        """
        form = self._form
        with np.errstate(all="ignore"), _explaining_breakdown():
            penalty = self._whole_penalty() if self._takes_coupled(coupled) else form.program.penalty
            x = penalty.prox(self._read(v, "v"), options.positive("step", step))
        if isinstance(v, Mapping):
            return form.unpack(x)
        x = x[: form.model.size] + 0.0
        return x.reshape(np.shape(v)) if np.size(v) == len(x) else x

    def effective_subspace(self, z: Any, *, coupled: bool | None = None) -> Subspace:
        """The effective subspace of a sum of nonsmooth terms, for a subgradient.

        Parameters
        ----------
        z : array or mapping
            The subgradient, in any form that `prox_map` takes.
        coupled : bool, optional
            Which terms are meant, as for `prox_map`.

        Returns
        -------
        Subspace
            It has ``dim`` and ``basis``.

        Examples
        --------
        >>> import polynewton as pn
        >>> canonical = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[3.0, 0.5]).canonical
        >>> canonical.effective_subspace([1.0, 0.5]).dim
        1
        """
        form, subgradient = self._form, self._read(z, "z")
        with np.errstate(all="ignore"), _explaining_breakdown():
            if not self._takes_coupled(coupled):
                return Subspace(effective_face(form.program.penalty, subgradient), form.model.size)
            return Subspace(coupled_effective_face(self._whole_penalty(), subgradient), form.model.size)

    def _takes_coupled(self, coupled: bool | None) -> bool:
        program = self._form.program
        has_auxiliaries = program.size > self._form.model.size
        if coupled is None:
            return bool(program.coupled) and not (self._form.prox or has_auxiliaries or program.has_nonconvex_coupling)
        if not isinstance(coupled, bool | np.bool_):
            raise ModelError(f"coupled must be True, False or None, not {coupled!r}.")
        if coupled and has_auxiliaries:
            raise ModelError("Nested atoms add auxiliary variables to this model, so coupled=True does not apply.")
        if coupled and program.has_nonconvex_coupling:
            raise ModelError("A nonconvex term has no exact prox in this model, so coupled=True does not apply.")
        return bool(coupled and program.coupled)

    def _whole_penalty(self) -> CoupledPenalty:
        program = self._form.program
        return CoupledPenalty(program, Prox(np.zeros(program.size), program.zero_duals()))

    def _read(self, value: Any, name: str) -> Array:
        x = self._form.pack(value, name)
        return np.pad(x, (0, self._form.program.size - len(x)))

    def latex(self) -> str:
        """The model as LaTeX mathematics.

        Returns
        -------
        str
            Without delimiters.

        Examples
        --------
        >>> import polynewton as pn
        >>> canonical = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[3.0, 0.5]).canonical
        >>> "$" in canonical.latex()
        False
        """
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
                lines += [f"  {source}", f"    is:   {term.atom}; operator: {term.operator}"]
                lines.append(f"    {'why: ' if title == 'coupled' else 'rule:'} {term.rule}")
            lines += [f"  and {len(terms) - _MOST_LINES} more"] * (len(terms) > _MOST_LINES)
        if self.reductions:
            lines += ["presolve:", *(f"  {record.name}: {record.sentence}" for record in self.reductions)]
        return "\n".join([*lines, f"methods: {self.methods}"])


@contextmanager
def _explaining_breakdown() -> Iterator[None]:
    try:
        yield
    except Breakdown as cause:
        raise ModelError(f"The nonsmooth terms have no prox here: {cause}") from None


def _recognised(piece: Piece) -> tuple[str, Operator]:
    """The name of the piece's function, and the operator that it is applied to."""
    if isinstance(piece, LossPiece):
        return piece.loss.describe(), piece.operator
    if isinstance(piece, PenaltyPiece):
        return piece.name or piece.penalty.describe(), piece.argument.operator
    assert isinstance(piece, LimitPiece)
    kind = "equality" if everywhere(piece.lower == piece.upper) else "inequality"
    return f"{'smooth convex' if piece.curve else 'linear'} {kind}", piece.core


def _why_coupled(piece: Piece, operator: Operator) -> str:
    if piece.obstacle:
        return piece.obstacle
    if isinstance(piece, LimitPiece) and piece.curve:
        return "a smooth nonlinear constraint has no direct projection"
    if isinstance(piece, PenaltyPiece) and isinstance(piece.penalty, Cones):
        return "a norm that is nested, or bounded by an expression or beside other norms, is kept as a cone"
    if isinstance(piece, PenaltyPiece) and isinstance(piece.penalty, NonsymmetricCones):
        return "exponential and power cones are kept as cones"
    if not operator.explicit:
        return "the operator is matrix-free, so no structure can be read from it"
    if (select := as_select(operator)) is None:
        plain = not isinstance(piece, PenaltyPiece) or isinstance(piece.penalty, Separable)
        if plain and edges_of(operator):
            return "the differences are shifted, and only differences about zero have an exact prox"
        return "the operator mixes entries, so there is no exact prox or projection"
    if everywhere(select.scale != 0):
        return "some entries are read more than once, as in groups that overlap"
    return "some rows are constants that do not depend on the variables"
