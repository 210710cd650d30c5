"""A model with its data."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from polynewton.arrays import Shape
from polynewton.canonical.description import Canonical
from polynewton.errors import ConvergenceWarning, ModelWarning
from polynewton.instance import Instance, admit_all, located
from polynewton.language.model import read_variables
from polynewton.language.syntax import Syntax, parse
from polynewton.result import CERTIFIED, Progress, Result
from polynewton.solving import Settings, Solver, complaint
from polynewton.tuning.path import Grid, Path, follow, warn_of_failures
from polynewton.tuning.validation import CrossValidation, Folds, cross_validate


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
        syntax, declared = parse(model), None if variables is None else read_variables(variables)
        with located(syntax):
            self._instance = Instance.build(syntax, declared, admit_all(syntax, data, values))
        self._solver = Solver()
        self._warn()

    @classmethod
    def _from_syntax(cls, syntax: Syntax, variables: dict[str, Shape], data: Mapping[str, Any]) -> Problem:
        """The problem for a syntax tree that a program built."""
        problem = object.__new__(cls)
        with located(syntax):
            problem._instance = Instance.build(syntax, variables, admit_all(syntax, data, {}))
        problem._solver = Solver()
        problem._warn()
        return problem

    def _warn(self) -> None:
        for message in self._instance.form.warnings:
            warnings.warn(message, ModelWarning, stacklevel=3)

    @property
    def canonical(self) -> Canonical:
        """What was recognised, without solving."""
        return Canonical(self._instance.form)

    def update(self, data: Mapping[str, Any] | None = None, /, **values: Any) -> None:
        """Replace some data. The text is not parsed again, but every rule is checked against the new values.

        The next solve starts from the last solution if the variables keep their shapes. After an error the
        problem is as it was.

        Parameters
        ----------
        data : mapping, optional
            New data by name, for names that cannot be keywords.
        **values
            New data by name.
        """
        old = self._instance
        with located(old.syntax):
            self._instance = old.changed(admit_all(old.syntax, data, values))
        if self._instance.variables != old.variables:
            self._solver = Solver()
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
        polish: bool = True,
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
        polish : bool
            With False the method runs alone: no shared Newton steps polish its point, or rescue it.
        verbose : bool
            Whether to show progress, and print the result with its stages.
        callback : callable, optional
            Called after each iteration with an object that has ``x``, ``iteration``, ``value``, ``residual`` and
            ``time``, and gives variables by name. Returning True stops the solve.
        **method_options
            The options of the method; see docs/options.md.

        Returns
        -------
        Result
            The best point found, with its status and certificate.

        Warns
        -----
        ConvergenceWarning
            If the status is neither ``"optimal"`` nor ``"stationary"``.
        """
        settings = Settings(
            method, tol, x0, warm_start, max_iter, time_limit, verbose, callback, method_options, polish
        )
        result = self._solver.solve(self._instance, settings)
        if result.status not in CERTIFIED:
            warnings.warn(complaint(result), ConvergenceWarning, stacklevel=2)
        return result

    def path(
        self,
        name: str,
        values: Any = None,
        *,
        count: int = 100,
        ratio: float = 1e-3,
        progress: bool | None = None,
        **solve_options: Any,
    ) -> Path:
        """Solve for many values of one scalar datum, each from the solution before. The problem stays as it is.

        Parameters
        ----------
        name : str
            The datum, usually a penalty's weight.
        values : sequence of float, optional
            The values, in the order to solve them. By default they start at the weight at which the penalty
            vanishes, and fall geometrically.
        count, ratio : optional
            The number of default values, and the last over the first.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after two seconds.
        **solve_options
            As for `solve`. The limits apply to each point, and ``x0`` to the first.

        Returns
        -------
        Path
            The solutions, with one `Result` for each value.

        Raises
        ------
        ModelError
            If there are no ``values`` and the penalty never vanishes, as with a ridge.

        Examples
        --------
        >>> import polynewton as pn
        >>> path = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[4, 1], lam=1).path("lam", count=2, ratio=0.5)
        >>> path.values.round(6), path.x.round(6)
        (array([4., 2.]), array([[0., 0.],
               [2., 0.]]))
        """
        with located(self._instance.syntax):
            grid = Grid.choose(self._instance, name, values, count, ratio)
            path = follow(self._instance, grid, Settings.of(solve_options), progress)
        warn_of_failures(path)
        return path

    def cross_validate(
        self,
        name: str,
        samples: str | Iterable[str],
        values: Any = None,
        *,
        folds: Any = 5,
        seed: int | None = 0,
        score: str | None = None,
        jobs: int | None = None,
        count: int = 100,
        ratio: float = 1e-3,
        progress: bool | None = None,
        **solve_options: Any,
    ) -> CrossValidation:
        """Choose a weight by K-fold cross-validation. The problem stays as it is.

        The loss is the terms of the objective that use the ``samples``. On a fold it is scaled to its size on all
        the data, so a weight means the same everywhere, whether the loss is a sum or a mean.

        Parameters
        ----------
        name, values, count, ratio, progress, **solve_options
            As for `path`.
        samples : sequence of str
            The names of the data that have one row a sample.
        folds : int, or iterable of pairs
            The number of folds, or the training and held-out rows of each.
        seed : int or None
            Seeds the shuffle of the rows. With None each fold is a run of consecutive rows.
        score : str, optional
            An expression to minimise on the held-out rows in place of the loss, such as ``"mean(abs(A@x - b))"``.
        jobs : int, optional
            How many folds joblib solves at once; -1 means one a core.

        Returns
        -------
        CrossValidation
            The held-out losses, the chosen weights, and the solutions on all the data.

        Examples
        --------
        >>> import numpy as np, polynewton as pn
        >>> rng = np.random.default_rng(0)
        >>> A = rng.standard_normal((60, 8))
        >>> b = 3 * A[:, 0] + rng.standard_normal(60)
        >>> problem = pn.Problem("0.5*sum_squares(A@x - b) + lam*norm1(x)", A=A, b=b, lam=1)
        >>> validation = problem.cross_validate("lam", ["A", "b"], count=20)
        >>> validation.best <= validation.one_standard_error
        True
        """
        instance, settings = self._instance, Settings.of(solve_options)
        with located(instance.syntax):
            split = Folds.choose(instance, samples, folds, seed)
            grid = Grid.choose(instance, name, values, count, ratio)
            validation, failures = cross_validate(instance, grid, split, settings, score, jobs, progress)
        warn_of_failures(validation.path, failures)
        return validation

    def __copy__(self) -> Problem:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _solver=Solver(self._solver.last))
        return twin

    def __repr__(self) -> str:
        return f"Problem({self._instance.syntax.text.strip()[:500]!r}, variables={self._instance.variables})"

    def _repr_latex_(self) -> str:
        return f"$${self.canonical.latex()}$$"
