"""Solutions along a grid of weights."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polynewton import frames, options
from polynewton.arrays import Array
from polynewton.errors import ConvergenceWarning, ModelError
from polynewton.instance import Instance, located
from polynewton.language.data import admit
from polynewton.language.tree import Constant
from polynewton.progress import shown
from polynewton.result import CERTIFIED, Result, Summary, Variables
from polynewton.solving import Settings, Solver, complaint
from polynewton.tuning.criteria import Criteria, criteria
from polynewton.tuning.threshold import find_threshold, strength_sense

_LONGEST_PREDICTION = 2.0
"""A step along a path that is more than this multiple of the one before starts from the last solution as it is."""


@dataclass(frozen=True, eq=False, repr=False)
class Path(Variables, Summary):
    """The solutions for many values of one datum, from `Problem.path`.

    ``path.x`` has one row for each value, and so has ``path["w"]`` for any of several variables.

    Attributes
    ----------
    name : str
        The datum.
    values : ndarray
    results : list of Result
        One for each value, each with its own status and certificate.
    """

    name: str
    values: Array
    results: list[Result]

    def __len__(self) -> int:
        return len(self.results)

    def to_pandas(self, variable: str | None = None) -> Any:
        """The solutions, labelled as by `Result.to_pandas`.

        Parameters
        ----------
        variable : str, optional
            It is needed if there are several.

        Returns
        -------
        DataFrame
            One row for each value, and one column for each entry. The columns of a matrix have two levels.

        Examples
        --------
        >>> import pandas as pd, polynewton as pn
        >>> problem = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=pd.Series({"u": 3, "v": 1}), lam=1)
        >>> problem.path("lam", [2, 0.5]).to_pandas()
               u    v
        lam
        2.0  1.0  0.0
        0.5  2.5  0.5
        """
        name = self._name(variable)
        labels = self.results[0]._instance.form.model.labels[name]
        return frames.along_path(self[name], name, labels, self.name, self.values)

    def criteria(self, response: str | None = None, *, variance: float | None = None) -> Criteria:
        """Akaike's and the Bayesian information criterion along the path of a model with a squared loss.

        Parameters
        ----------
        response : str, optional
            The datum that is fitted. It is needed only if several squared terms hold data.
        variance : float, optional
            The variance of the noise. By default it is estimated from the closest fit on the path that leaves at
            least half of the degrees of freedom to the residuals.

        Returns
        -------
        Criteria
            Both criteria at each weight, and the weights at which they are least.

        Examples
        --------
        >>> import polynewton as pn
        >>> problem = pn.Problem("0.5*sum_squares(x - b) + lam*norm1(x)", b=[9, 4, 0.3, -0.1], lam=1)
        >>> problem.path("lam", [5, 1, 0.2]).criteria(variance=1).degrees_of_freedom
        array([1., 2., 3.])
        """
        with located(self.results[0]._instance.syntax):
            return criteria(self.name, self.values, self.results, response, variance)

    def _rows(self) -> list[tuple[str, str]]:
        certified = sum(result.status in CERTIFIED for result in self.results)
        return [
            (self.name, f"{len(self)} values from {self.values[0]:.6g} to {self.values[-1]:.6g}"),
            ("certified", f"{certified} of {len(self)}"),
            ("time", f"{sum(result.time for result in self.results):.3g} s"),
            *(
                (name, order)
                for name, labels in list(self.results[0]._instance.form.model.labels.items())[:10]
                if (order := frames.order_of_entry(self[name], labels))
            ),
        ]


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    values: Array
    start: tuple[Array, list[Array]] | None = None
    """The solution at the first value, if it is known."""

    @classmethod
    def choose(cls, instance: Instance, name: str, values: Any, count: int, ratio: float) -> Grid:
        """The user's values, or a geometric grid from the weight at which the penalty vanishes."""
        name, datum = instance.find(name)
        if datum.shape:
            raise ModelError(
                f"A path needs a single number, but '{name}' has the shape {datum.shape}. "
                "Multiply it by a scalar weight, and follow that.",
                instance.syntax.names[name],
            )
        count, ratio = options.whole("count", count), options.positive("ratio", ratio, 1.0)
        if values is None:
            threshold = find_threshold(instance, name)
            return cls(name, threshold.weight * np.geomspace(1.0, ratio**threshold.sense, count), threshold.solution)
        given = admit("values", values)
        is_vector = isinstance(given.value, Constant) and given.value.shape[:1] == (given.value.size,)
        if given.infinity or not is_vector:
            raise ModelError("values must be a sequence of finite numbers.")
        return cls(name, given.value.array.ravel())

    def strengths(self, instance: Instance) -> Array:
        """Numbers that rise as the values make the model simpler."""
        return self.values * strength_sense(instance, self.name)


def follow(instance: Instance, grid: Grid, settings: Settings, progress: bool | None) -> Path:
    results: list[Result] = []
    solver, later = Solver(grid.start), replace(settings, x0=None)
    for value in shown(grid.values.tolist(), len(grid.values), grid.name, progress):
        if len(results) > 1 and (guess := _predicted(grid.values, results)) is not None:
            solver.last = guess, []
        results.append(solver.solve(instance.at(grid.name, value), settings))
        settings = later
    stacked = {name: np.array([result._variables[name] for result in results]) for name in instance.variables}
    return Path(stacked, grid.name, grid.values, results)


def _predicted(values: Array, results: list[Result]) -> Array | None:
    """The next solution, on the line through the last two. Zeros stay zero, and no entry changes its sign.

    With a quadratic loss and a polyhedral penalty the path is piecewise linear, so that is exact between its knots.
    """
    program, (older, old, new) = results[-1]._instance.form.program, values[len(results) - 2 : len(results) + 1]
    if program.coupled or not program.penalty.entrywise or any(own.status != "optimal" for own in results[-2:]):
        return None
    before, last = (own._solution[0] for own in results[-2:])
    if older == old or len(before) != len(last):
        return None
    if not 0 < (ratio := (new - old) / (old - older)) <= _LONGEST_PREDICTION:
        return None
    guess = last + ratio * (last - before)
    return np.where(guess * last > 0, guess, 0.0)


def failures(path: Path) -> list[str]:
    """What went wrong at each point that is not certified."""
    failed = [(value, result) for value, result in zip(path.values, path.results) if result.status not in CERTIFIED]
    return [f"{path.name} = {value:.6g}. {complaint(result)}" for value, result in failed]


def warn_of_failures(path: Path, others: Sequence[str] = ()) -> None:
    if found := [*failures(path), *others]:
        message = f"No certificate was reached at {len(found)} of the points, first at {found[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
