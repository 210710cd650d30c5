"""A model with its data."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape
from polynewton.canonical.description import Canonical
from polynewton.canonical.form import Form, canonicalize
from polynewton.errors import ConvergenceWarning, ModelError, ModelWarning, locate, suggest
from polynewton.language.data import Datum, admit
from polynewton.language.model import build_model, read_variables
from polynewton.language.syntax import normalise_name, parse
from polynewton.language.tree import Constant
from polynewton.methods import options, registry
from polynewton.methods.driver import Record, Run
from polynewton.methods.iterate import Iterate
from polynewton.result import CERTIFIED, Progress, Result

_ADVICE = {
    "optimal_inaccurate": "Try rescaling the data, another method from problem.canonical.methods, or a larger tol.",
    "user_limit": "Raise the limit, or call solve again to go on from this point.",
    "infeasible": "Check the bounds, or relax a constraint.",
    "unbounded": "Check the signs in the objective, or add a bound or a penalty.",
}


class Problem:
    """An optimisation model, parsed and checked, with its data.

    Parameters
    ----------
    model : str
        ``[minimize | maximize] expression [subject to constraint, ...]``.
    data : mapping, optional
        Data by name, for names that cannot be keywords.
    variables : mapping, optional
        The shape of each variable. Without it, the one name that has no value is the variable.
    **values
        Data by name: numbers, arrays, sparse matrices, linear operators, or your own functions. Nothing is ever
        changed. A large float64 matrix is not copied, so after changing one in place, pass it to `update`.

    Raises
    ------
    ModelError
        For any fault in the model or its data, or if no method fits it.

    Examples
    --------
    >>> import numpy as np, polynewton as pn
    >>> problem = pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(x)", A=np.eye(3), b=[3, 0.5, -2], lam=1)
    >>> problem.solve().x
    array([ 2.,  0., -1.])
    >>> problem.update(lam=2.5)
    >>> problem.solve().x
    array([0.5, 0. , 0. ])
    """

    def __init__(
        self,
        model: str,
        /,
        data: Mapping[str, Any] | None = None,
        *,
        variables: Mapping[str, Shape | int] | None = None,
        **values: Any,
    ) -> None:
        self._syntax = parse(model)
        self._declared = None if variables is None else read_variables(variables)
        self._last: tuple[Array, list[Array]] | None = None
        with self._located():
            self._data = self._admit(data, values, strict=False)
            self._form = self._build(self._data, self._declared)
        self._warn()

    @contextlib.contextmanager
    def _located(self) -> Iterator[None]:
        """Give errors the model's text, and keep NumPy quiet: overflow and NaN are checked where they matter."""
        try:
            with np.errstate(all="ignore"):
                yield
        except ModelError as error:
            locate(error, text=self._syntax.text)
            raise

    def _admit(self, data: Mapping[str, Any] | None, values: dict[str, Any], strict: bool) -> dict[str, Datum]:
        if data is not None and not isinstance(data, Mapping):
            raise ModelError("The argument data must be a mapping. For a datum called 'data', pass data={'data': ...}.")
        syntax, admitted, seen = self._syntax, {}, set()
        for key, value in (*(data or {}).items(), *values.items()):
            name = normalise_name(str(key))
            if name in seen:
                raise ModelError(f"'{name}' is given twice.")
            seen.add(name)
            if strict and name not in self._data:
                known = ", ".join(self._data) or "none"
                raise ModelError(
                    f"The model has no datum '{name}'.{suggest(name, list(self._data))} Its data: {known}."
                )
            if name not in syntax.names and name not in syntax.called:
                admitted[name] = Datum(Constant(np.zeros(1) if getattr(value, "shape", ()) else 0.0))  # Only for hints.
                continue
            try:
                admitted[name] = admit(name, value, as_labels=name in syntax.labels)
            except ModelError as error:
                locate(error, span=syntax.names.get(name))
                raise
        return admitted

    def _build(self, data: dict[str, Datum], variables: dict[str, Shape] | None) -> Form:
        return canonicalize(build_model(self._syntax, data, variables))

    def _warn(self) -> None:
        for message in self._form.warnings:
            warnings.warn(message, ModelWarning, stacklevel=3)

    @property
    def canonical(self) -> Canonical:
        """What was recognised, without solving."""
        return Canonical(self._form)

    def update(self, data: Mapping[str, Any] | None = None, /, **values: Any) -> None:
        """Replace some data. The text is not parsed again, but every rule is checked against the new values.

        The next solve starts from the last solution if the variables keep their shapes. After an error the
        problem is as it was.
        """
        with self._located():
            changes = self._admit(data, values, strict=True)
            merged, variables = {**self._data, **changes}, self._form.model.variables
            resized = any(_shape(new) != _shape(self._data[name]) for name, new in changes.items())
            self._form = self._build(merged, self._declared if resized else variables)
        self._data = merged
        if self._form.model.variables != variables:
            self._last = None
        self._warn()

    def solve(
        self,
        method: str = "auto",
        *,
        tol: float = 1e-8,
        x0: Any = None,
        warm_start: bool = True,
        max_iter: int | None = None,
        time_limit: float | None = None,
        verbose: bool = False,
        callback: Callable[[Progress], Any] | None = None,
        **method_options: Any,
    ) -> Result:
        """Solve the model.

        Parameters
        ----------
        method : str
            One of ``problem.canonical.methods``.
        tol : float
            The relative KKT residual at which a point is certified.
        x0 : array or mapping, optional
            A starting point, or one for some variables by name.
        warm_start : bool
            Whether to start from the last solution when there is no ``x0``.
        max_iter, time_limit : optional
            Limits on the iterations and the seconds. At a limit the best point so far is returned.
        verbose : bool
            Whether to show progress.
        callback : callable, optional
            Called after each iteration with an object that has ``x``, ``iteration``, ``value``, ``residual`` and
            ``time``, and gives variables by name. Returning True stops the solve.
        **method_options
            The options of the method; see docs/methods.md.

        Warns
        -----
        ConvergenceWarning
            If the status is neither ``"optimal"`` nor ``"stationary"``.
        """
        started, form = time.perf_counter(), self._form
        run = Run(
            form.program, registry.select(method, form.program, method_options), options.positive("tol", tol, 1.0)
        )
        run.options = method_options
        run.max_iter = None if max_iter is None else options.whole("max_iter", max_iter, 0)
        run.time_limit = (
            None if time_limit in (None, math.inf) else time_limit and options.positive("time_limit", time_limit)
        )
        if callback is not None and not callable(callback):
            raise ModelError(f"callback must be a function, not {callback!r}.")
        with self._located(), _observer(form, method, verbose, callback) as run.observe:
            start = self._start(x0, warm_start)
            try:
                best = run.solve(*start)
            finally:
                if run.best is not None and np.isfinite(run.best.x.sum()):
                    self._last = (run.best.x, run.best.duals)
            result = _result(form, run, best, started)
        if verbose:
            print(result)
        if result.status not in CERTIFIED:
            if result.status != "user_limit":
                self._last = None
            advice = "" if ". " in run.reason else f" {_ADVICE[result.status]}"
            message = f"The status is '{result.status}' (residual {result.residual:.1e}): {run.reason}.{advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return result

    def _start(self, x0: Any, warm_start: bool) -> tuple[Array, list[Array] | None]:
        form, size = self._form, self._form.model.size
        last = self._last if warm_start else None
        if x0 is not None or last is None:
            default = np.zeros(size) if last is None else last[0][:size]
            return form.extend(default if x0 is None else form.pack(x0, "x0", default)), None
        fits = [len(y) for y in last[1]] == [term.penalty.size for term in form.program.coupled]
        return last[0] if len(last[0]) == form.program.size else form.extend(last[0][:size]), last[1] if fits else None

    def __repr__(self) -> str:
        return f"Problem({self._syntax.text.strip()[:500]!r}, variables={self._form.model.variables})"

    def _repr_latex_(self) -> str:
        return f"$${self.canonical.latex()}$$"


def _shape(datum: Datum) -> Any:
    return getattr(datum.value, "shape", None) if not isinstance(datum.value, list) else id(datum)


@contextlib.contextmanager
def _observer(form: Form, method: str, verbose: bool, callback: Callable[[Progress], Any] | None) -> Iterator[Any]:
    """The function that the driver reports each iteration to, if anyone is listening."""
    if not verbose and callback is None:
        yield None
        return
    from tqdm import tqdm

    def observe(iterate: Iterate, record: Record) -> bool:
        value = form.value(iterate.x, record.value)
        if bar is not None:
            bar.set_postfix_str(f"value {value:.10g}, residual {record.residual:.1e}", refresh=False)
            bar.update()
        progress = Progress(form.unpack(iterate.x), record.iteration, value, record.residual, record.time)
        answer = callback and callback(progress)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    with tqdm(desc=method, unit=" iterations") if verbose else contextlib.nullcontext() as bar:
        yield observe


def _result(form: Form, run: Run, best: Iterate, started: float) -> Result:
    certificate, sign = best.certificate, -1.0 if form.model.syntax.maximize else 1.0
    objective = {"infeasible": np.inf, "unbounded": -np.inf}.get(run.status, best.objective)
    return Result(
        form.unpack(best.x),
        run.status,
        form.value(best.x, objective),
        certificate.residual,
        certificate.gap if np.isfinite(objective) and certificate.infeasibility <= run.tol else None,
        form.ledger.duals(form.program, best.x, certificate),
        run.method.name,
        len(run.history),
        time.perf_counter() - started,
        run.history if sign > 0 else [replace(record, value=-record.value) for record in run.history],
        _form=form,
        _solution=(best.x, certificate.duals),
    )
