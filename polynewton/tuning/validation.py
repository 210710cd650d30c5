"""K-fold cross-validation of a weight."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polynewton import options
from polynewton.arrays import Array
from polynewton.errors import ModelError, Span
from polynewton.extras import needs
from polynewton.instance import Instance, located
from polynewton.language.data import Datum
from polynewton.language.labels import Labels, Rigour, read_labels
from polynewton.language.model import build_model
from polynewton.language.syntax import Syntax, parse
from polynewton.language.tree import Constant
from polynewton.operators import Select
from polynewton.progress import shown
from polynewton.result import Result, Summary
from polynewton.solving import Settings
from polynewton.tuning.path import Grid, Path, failures, follow
from polynewton.tuning.terms import reweighted, summands

_CLEAR_CHANGE = 1e-4
"""A relative change of a term that is this large keeps enough digits to tell how the term grows."""
_PROBED_ROWS = 1000
"""That growth is measured on at most this many rows."""


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Summary):
    """The held-out losses along a path, from `Problem.cross_validate`.

    Attributes
    ----------
    values : ndarray
        The weights.
    losses : ndarray
        The held-out loss of a sample, with one row for each fold and one column for each weight.
    mean, standard_error : ndarray
        The mean over the folds, and its standard error.
    best : float
        The weight with the least mean.
    one_standard_error : float
        The weight of the simplest model whose mean is within one standard error of the least.
    path : Path
        The solutions on all the data.
    result : Result
        The solution on all the data at ``best``.
    """

    values: Array
    losses: Array
    mean: Array
    standard_error: Array
    best: float
    one_standard_error: float
    path: Path
    result: Result

    def _rows(self) -> list[tuple[str, str]]:
        name, at = self.path.name, int(np.argmin(self.mean))
        return [
            ("folds", f"{len(self.losses)}, with {len(self.values)} values of {name}"),
            ("best", f"{name} = {self.best:.6g}, held-out loss {self.mean[at]:.6g} +- {self.standard_error[at]:.2g}"),
            ("simplest", f"{name} = {self.one_standard_error:.6g}, within one standard error"),
        ]


@dataclass(frozen=True, eq=False)
class Folds:
    samples: list[str]
    count: int
    """The number of samples."""
    splits: list[tuple[Array, Array]] = field(default_factory=list)

    @classmethod
    def choose(cls, instance: Instance, samples: str | Iterable[str], folds: Any, seed: int | None) -> Folds:
        if not isinstance(samples, Iterable) or not (names := [samples] if isinstance(samples, str) else list(samples)):
            raise ModelError('samples must name the data that has one row a sample, as in ["A", "b"].')
        shapes = {name: datum.shape for name, datum in map(instance.find, names)}
        if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
            listed = ", ".join(f"'{name}' is {shape}" for name, shape in shapes.items())
            raise ModelError(f"The samples must be arrays with equally many rows, but {listed}.")
        count = next(iter(shapes.values()))[0]
        labelled = [axes[0] for name in shapes if (axes := instance.data[name].labels) and axes[0]]
        for labels in labelled[1:]:
            labelled[0].check(labels, Rigour.REORDERED)
        if isinstance(folds, Iterable):
            return cls(list(shapes), count, _read_splits(folds, count, labelled))
        return cls(list(shapes), count, _even_splits(folds, count, seed))

    def data(self, instance: Instance, rows: Array) -> dict[str, Datum]:
        """The instance's data with these rows of the samples."""
        return instance.data | {name: _take(instance.data[name], rows) for name in self.samples}


def _even_splits(folds: Any, count: int, seed: int | None) -> list[tuple[Array, Array]]:
    if options.whole("folds", folds, 2) > count:
        raise ModelError(f"There are {folds} folds, but only {count} samples.")
    every = np.arange(count)
    order = every if seed is None else np.random.default_rng(options.whole("seed", seed, 0)).permutation(count)
    return [(np.setdiff1d(every, held), np.sort(held)) for held in np.array_split(order, int(folds))]


def _read_splits(folds: Iterable[Any], count: int, labelled: list[Labels]) -> list[tuple[Array, Array]]:
    every = np.arange(count)

    def rows_of(given: Any) -> Array:
        index, axes = np.asarray(given), read_labels("folds", given)
        if index.dtype == bool and labelled and axes and axes[0]:
            labelled[0].check(axes[0], Rigour.NAMED)
        return every[index[:, 0] if index.shape[1:] == (1,) else index]

    try:
        splits = [(rows_of(training), rows_of(held)) for training, held in folds]
    except ModelError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise ModelError(f"folds must be a number, or pairs of training and held-out rows: {error}.") from None
    if len(splits) < 2 or any(rows.ndim != 1 or not len(rows) for split in splits for rows in split):
        raise ModelError("folds needs at least two pairs, each with some training rows and some held-out rows.")
    return splits


def _take(datum: Datum, rows: Array) -> Datum:
    whole = datum.value
    part = Constant(Select(rows, whole.shape[0]).after(whole.value) if whole.lazy else whole.value[rows])
    part.boolean = whole.boolean
    return Datum(part, datum.infinity)


@dataclass(frozen=True, eq=False)
class _Loss:
    """The terms that use the samples. Each grows as a power of their number: 1 for a sum, 0 for a mean."""

    instance: Instance
    folds: Folds
    name: str
    powers: dict[Span, float] = field(default_factory=dict)

    @classmethod
    def measure(cls, instance: Instance, folds: Folds, path: Path) -> _Loss:
        """Find each power by giving the term every row twice."""
        terms = [term for term in summands(instance.syntax, instance.variables) if term.names & set(folds.samples)]
        plain = [term for term in terms if path.name not in term.names | term.factors]
        terms = plain if any(term.names & set(instance.variables) for term in plain) else terms
        if not terms:
            raise ModelError(f"No term of the objective uses {', '.join(folds.samples)}, so there is no loss.")
        loss, rows = cls(instance, folds, path.name), folds.splits[0][0][:_PROBED_ROWS]
        points = _points(path)[:: max(len(path) // 4, 1)]
        for term in terms:
            once, twice = (loss._values({term.span: 1.0}, own, points) for own in (rows, np.tile(rows, 2)))
            # Changes between points come first: they leave out what the data add alone, as risk sets do to cox.
            changes = np.where(np.abs(once - once[0]) > _CLEAR_CHANGE * np.abs(once), once - once[0], np.nan)
            powers = np.log2(np.append((twice - twice[0]) / changes, twice / once))
            telling = np.flatnonzero(np.isfinite(powers))
            loss.powers[term.span] = round(float(powers[telling[0]]), 6) if len(telling) else 1.0
        return loss

    def _scales(self, rows: Array) -> dict[Span, float]:
        return {span: (self.folds.count / len(rows)) ** power for span, power in self.powers.items()}

    def training(self, rows: Array) -> Instance:
        """The model on some rows, with the loss as heavy as on all of them."""
        instance = self.instance
        syntax = reweighted(instance.syntax, instance.variables, self._scales(rows), 1.0)
        return Instance.build(syntax, instance.variables, self.folds.data(instance, rows))

    def held_out(self, rows: Array, points: list[Array]) -> Array:
        values = self._values(self._scales(rows), rows, points) / self.folds.count ** max(self.powers.values())
        return -values if self.instance.syntax.maximize else values

    def _values(self, weights: dict[Span, float], rows: Array, points: list[Array]) -> Array:
        syntax = reweighted(self.instance.syntax, self.instance.variables, weights, 0.0)
        return self.evaluate(replace(syntax, constraints=()), rows, points)

    def evaluate(self, syntax: Syntax, rows: Array, points: list[Array]) -> Array:
        """An expression on some rows, with the weight at one so that it is the same along the path."""
        data, variables = self.folds.data(self.instance, rows), self.instance.variables
        syntax = replace(syntax, names=dict.fromkeys(variables, (0, 0)) | syntax.names)
        try:
            with located(syntax):
                objective = build_model(syntax, data | {self.name: Datum(Constant(1.0))}, variables).objective
        except ModelError as error:
            mend = "samples must name all data with one row a sample, and no variable may have such rows."
            error.args = (f"On a fold: {error.args[0]} Note that {mend}",)
            raise
        return np.array([objective.evaluate(x)[0] for x in points])


def _points(path: Path) -> list[Array]:
    return [result._solution[0][: result._instance.form.model.size] for result in path.results]


def _fold(loss: _Loss, split: int, grid: Grid, settings: Settings, score: Syntax | None) -> tuple[Array, list[str]]:
    training, held = loss.folds.splits[split]
    with located(loss.instance.syntax):
        path = follow(loss.training(training), replace(grid, start=None), settings, False)
        losses = loss.held_out(held, _points(path)) if score is None else loss.evaluate(score, held, _points(path))
    return np.where(np.isnan(losses), np.inf, losses), [f"fold {split + 1}, {text}" for text in failures(path)]


def _each_fold(tasks: list[tuple[Any, ...]], jobs: int | None) -> Iterable[tuple[Array, list[str]]]:
    # Importing joblib sets an environment variable. Unless the user has imported it, no backend of theirs is active.
    if jobs == 1 or (jobs is None and sys.modules.get("joblib") is None):
        return (_fold(*task) for task in tasks)
    with needs("parallel"):
        import joblib
    return joblib.Parallel(jobs, return_as="generator")(joblib.delayed(_fold)(*task) for task in tasks)


def cross_validate(
    instance: Instance,
    grid: Grid,
    folds: Folds,
    settings: Settings,
    score: str | None,
    jobs: int | None,
    progress: bool | None,
) -> tuple[CrossValidation, list[str]]:
    """The outcome, and what went wrong on the folds."""
    if jobs is not None and (not isinstance(jobs, numbers.Integral) or jobs == 0):
        raise ModelError(f"jobs must be a whole number other than zero, not {jobs!r}.")
    scoring = None if score is None else parse(score)
    if scoring is not None and (scoring.constraints or scoring.maximize):
        raise ModelError("score must be a plain expression, which is minimised.")
    path = follow(instance, grid, settings, progress)
    loss = _Loss.measure(instance, folds, path)
    tasks = [(loss, split, grid, settings, scoring) for split in range(len(folds.splits))]
    outcomes = list(shown(_each_fold(tasks, jobs), len(tasks), "folds", progress))
    losses = np.array([row for row, _ in outcomes])
    mean, error = losses.mean(axis=0), losses.std(axis=0, ddof=1) / math.sqrt(len(losses))
    best = int(np.argmin(mean))
    if not np.isfinite(mean[best]):
        raise ModelError("The held-out loss is infinite at every weight. Pass another expression as score.")
    simplest = np.argmax(np.where(mean <= mean[best] + error[best], grid.strengths(instance), -np.inf))
    chosen = float(grid.values[best]), float(grid.values[simplest])
    validation = CrossValidation(grid.values, losses, mean, error, *chosen, path, path.results[best])
    return validation, [text for _, texts in outcomes for text in texts]
