"""What a solve returns."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polynewton import frames
from polynewton.arrays import Array
from polynewton.canonical.subspace import Subspace
from polynewton.driver.journal import Record, StageRecord
from polynewton.errors import ModelError
from polynewton.instance import Instance, located
from polynewton.language.syntax import normalise_name
from polynewton.program.iterate import Iterate
from polynewton.program.local import Local
from polynewton.runtime import cached_property
from polynewton.sensitivity.derivatives import Sensitivity

CERTIFIED = ("optimal", "stationary")


class Summary:
    """Prints as a few named rows, and shows in a notebook as a table."""

    def _rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(f"{name:<12} {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        cells = (f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in self._rows())
        return f"<table>{''.join(cells)}</table>"


@dataclass(frozen=True, eq=False, repr=False)
class Variables:
    """Gives the variables' values as ``x`` and by name."""

    _variables: dict[str, Array]

    @property
    def x(self) -> Array:
        """The value of the only variable."""
        return self._variables[self._name(None)]

    def __getitem__(self, name: str) -> Array:
        return self._variables[self._name(str(name))]

    def _name(self, given: str | None) -> str:
        """The normal spelling of a variable's name. None stands for the only variable."""
        names = ", ".join(self._variables)
        if given is None and len(self._variables) > 1:
            raise SeveralVariables(f"The model has several variables. Ask for one by name: {names}.")
        name = next(iter(self._variables)) if given is None else normalise_name(str(given))
        if name not in self._variables:
            raise KeyError(f"There is no variable {given!r}. The variables: {names}.")
        return name


class SeveralVariables(ModelError, AttributeError):
    """``x`` was asked for where it is ambiguous."""


@dataclass(frozen=True, eq=False, repr=False)
class Progress(Variables):
    """What a callback receives after each iteration: ``x``, the variables by name, and the fields below."""

    iteration: int
    value: float
    residual: float
    time: float


@dataclass(frozen=True, eq=False, repr=False)
class Result(Variables, Summary):
    """A solution with its certificate. ``result.x`` is the only variable, and ``result["w"]`` any of several.

    Attributes
    ----------
    status : str
        ``"optimal"``, ``"stationary"``, ``"optimal_inaccurate"``, ``"user_limit"``, ``"infeasible"`` or
        ``"unbounded"``. Only the first two are certified.
    value : float
        The objective. It is infinite if the model is infeasible or unbounded.
    residual : float
        The relative KKT residual.
    gap : float or None
        The duality gap, in the objective's units; None without a dual bound.
    duals : list of ndarray
        One array for each constraint, in order.
    method : str
        The method that was asked for.
    iterations : int
    time : float
        Seconds.
    history : list
        For each iteration a record of ``iteration``, ``value``, ``residual`` and ``time``.
    stages : list
        What ran, in order: records of ``name``, ``iterations``, ``time``, ``reason`` (why it ended) and
        ``inner_iterations``.
    exact : bool
        Whether the zeros, ties and active rows are exact. False where a duality gap alone certifies the point, and
        where nothing does.

    Examples
    --------
    >>> import polynewton as pn
    >>> result = pn.Problem("0.5*sum_squares(x - b) subject to x <= 1", b=[3.0, 0.5]).solve()
    >>> result.status, result.x, result.duals, result.subspace.dim
    ('optimal', array([1. , 0.5]), [array([2., 0.])], 1)
    """

    status: str
    value: float
    residual: float
    gap: float | None
    duals: list[Array]
    method: str
    iterations: int
    time: float
    history: list[Record]
    stages: list[StageRecord]
    exact: bool
    _instance: Instance = field(kw_only=True)
    _solution: tuple[Array, list[Array]] = field(kw_only=True)
    _reason: str = field(kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_local", "_sensitivity", "subspace")}

    def to_pandas(self, variable: str | None = None) -> Any:
        """The solution, labelled by the axes of the data that it was paired with.

        Parameters
        ----------
        variable : str, optional
            It is needed if there are several.

        Returns
        -------
        Series or DataFrame
            A Series for a vector or a number, and a DataFrame for a matrix. An axis that met no labels is numbered.

        Examples
        --------
        >>> import pandas as pd, polynewton as pn
        >>> b = pd.Series({"age": 3.0, "weight": 0.5})
        >>> pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=b).solve().to_pandas().to_dict()
        {'age': 2.0, 'weight': 0.0}
        """
        name = self._name(variable)
        return frames.labelled(self[name], name, self._instance.form.model.labels[name])

    @cached_property
    def _local(self) -> Local:
        program, (x, duals) = self._instance.form.program, self._solution
        with np.errstate(all="ignore"):
            return Local(Iterate(program, program.smooth.at(x), duals))

    @cached_property
    def subspace(self) -> Subspace:
        """The effective subspace at the solution, with ``dim`` and ``basis``.

        Returns
        -------
        Subspace
            The directions that keep the zeros, ties and active constraints.

        Examples
        --------
        >>> import polynewton as pn
        >>> result = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[3, 0.5, -2]).solve()
        >>> result.subspace.dim
        2
        """
        return Subspace(self._local, self._instance.form.model.size)

    @cached_property
    def tilt_stable(self) -> bool | None:
        """Whether the solution is unique and moves only a little when the objective is tilted.

        Returns
        -------
        bool or None
            None where the test does not apply: without a certified optimum, with nested nonsmooth atoms, at a
            degenerate point of a curved penalty, and on subspaces too large to factor.

        Examples
        --------
        >>> import polynewton as pn
        >>> result = pn.Problem("0.5*sum_squares(x - b) + norm1(x)", b=[3, 0.5, -2]).solve()
        >>> result.tilt_stable
        True
        """
        if self.status != "optimal" or self._instance.form.program.size > self._instance.form.model.size:
            return None
        with np.errstate(all="ignore"):
            return self._local.is_tilt_stable()

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        if self.status not in CERTIFIED:
            raise ModelError(f"Only a certified solution has derivatives, and the status is '{self.status}'.")
        return Sensitivity(self._instance, self._local)

    def sensitivity(self, name: str, direction: Any = None) -> Any:
        """The derivative of the solution with respect to a datum.

        Parameters
        ----------
        name : str
            A datum: a number or a dense array.
        direction : array, optional
            A change of the datum, to differentiate along.

        Returns
        -------
        ndarray, or dict of them if there are several variables
            Shaped like the variable. For an array without a ``direction`` it is the whole Jacobian, whose last
            axes are the datum's.

        Raises
        ------
        ModelError
            If the solution is not certified or not unique, or if it jumps when the datum changes.

        Warns
        -----
        ModelWarning
            At a kink, where the solution is not differentiable. The answer then keeps the present zeros and ties.

        Examples
        --------
        >>> import polynewton as pn
        >>> result = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[3, 0.5, -2], lam=1).solve()
        >>> result.sensitivity("lam").round(6)
        array([-1.,  0.,  1.])
        """
        with located(self._instance.syntax):
            changes = self._sensitivity.forward(name, direction)
        return changes if len(changes) > 1 else next(iter(changes.values()))

    def vjp(self, name: str, vector: Any) -> Array:
        """The gradient of ``sum(vector * x)`` with respect to a datum.

        Errors and warnings are those of `sensitivity`.

        Parameters
        ----------
        name : str
            A datum: a number or a dense array.
        vector : array or mapping
            Shaped like the variable, or a mapping by variable in which those left out count as zero.

        Returns
        -------
        ndarray
            Shaped like the datum.

        Examples
        --------
        >>> import polynewton as pn
        >>> result = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[3, 0.5, -2], lam=1).solve()
        >>> result.vjp("b", [1, 2, 3]).round(6)
        array([1., 0., 3.])
        """
        with located(self._instance.syntax):
            return self._sensitivity.backward(name, vector)

    def _rows(self) -> list[tuple[str, str]]:
        certificate = f"residual {self.residual:.1e}" + ("" if self.gap is None else f", duality gap {self.gap:.1e}")
        certificate += "; zeros and ties are not exact" * (self.status in CERTIFIED and not self.exact)
        rows = [("status", self.status), ("value", f"{self.value:.10g}"), ("certificate", certificate)]
        rows.append(
            ("method", f"{self.method}, {self.iterations} iteration{'s' * (self.iterations != 1)}, {self.time:.3g} s")
        )
        rows += [("stages" * (number == 0), str(stage)) for number, stage in enumerate(self.stages)]
        for name, value in list(self._variables.items())[:10]:
            rows.append(
                (name, f"shape {value.shape}, {np.count_nonzero(value)} nonzero" if value.ndim else f"{value:.10g}")
            )
            if largest := frames.largest_entries(value, self._instance.form.model.labels[name]):
                rows.append(("", largest))
        return rows
