"""Pictures of solves, paths and solutions. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from polynewton import frames, options
from polynewton.arrays import Array, Shape
from polynewton.errors import ModelError
from polynewton.extras import needs
from polynewton.result import Result
from polynewton.tuning.criteria import Criteria
from polynewton.tuning.path import Path
from polynewton.tuning.validation import CrossValidation

with needs("plot"):
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes

__all__ = ["convergence", "path", "solution", "validation"]

_FLOOR = 1e-16
"""Smaller residuals are drawn at this height, since a logarithmic axis has no zero."""
_MOST_MARKS = 300
"""With more entries the marks are smaller, and with more knots these get none."""
_MOST_LABELS = 10
"""This many entries of a path get a colour and a name."""
_MOST_TICKS, _SPARSE_TICKS, _SLANT = 25, 7, 40
"""With more labels than the first number, an axis shows the second number of them. The third is their angle."""
_MOST_ROW_COST, _WIDEST_STENCIL = 50, 4
"""A row marks a knot only if it costs at most this much, and its entries are at most this far apart."""

_TYPED: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
"""The lines whose labels a user chose, with those labels. A later plot on the same axes draws them as typed too."""


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(figsize=(7, 4), layout="constrained")[1] if ax is None else ax


def _name_line(line: Any, label: object) -> None:
    _TYPED[line] = str(label)
    line.set_label(str(label))


def _legend(ax: Axes, **options: Any) -> None:
    """Matplotlib's own would drop a label that starts with an underscore, and read dollar signs as mathematics."""
    listed = ax.get_legend_handles_labels()[0]
    handles: list[Any] = [line for line in ax.lines if line in _TYPED or line in listed]
    handles += [handle for handle in listed if handle not in handles]
    legend = ax.legend(handles, ["-" if handle in _TYPED else handle.get_label() for handle in handles], **options)
    for handle, text in zip(handles, legend.get_texts()):
        if handle in _TYPED:
            text.set(text=_TYPED[handle], parse_math=False, usetex=False)


def _expect(value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise ModelError(f"This plot needs a {wanted}, not a {type(value).__name__}.")


def _weight_axis(ax: Axes, name: str, values: Array) -> None:
    ax.set(xlabel=name, xscale="log" if values.min() > 0 else "linear")


def _pick(result: Result, variable: str | None) -> str:
    """The variable's name; by default that of the largest."""
    shapes = result._instance.variables
    if variable is not None and variable not in shapes:
        raise ModelError(f"There is no variable {variable!r}. The variables: {', '.join(shapes)}.")
    return variable or max(shapes, key=lambda name: math.prod(shapes[name]))


def _labels_of(result: Result, name: str) -> tuple[Any, ...]:
    return result._instance.form.model.labels[name]


def _name_ticks(axis: Any, labels: Any, rotation: float = 0.0) -> None:
    """Name the positions along an axis: all of a few, or some of many."""
    if not frames.has_names(labels):
        return
    count = len(labels)
    places = np.arange(count) if count <= _MOST_TICKS else np.linspace(0, count - 1, _SPARSE_TICKS).round().astype(int)
    slant = {"rotation": rotation, "ha": "right", "rotation_mode": "anchor"} if rotation else {}
    axis.set_ticks(places, frames.texts(labels[places]), parse_math=False, **slant)
    axis.set_label_text(getattr(labels, "name", None) or "", parse_math=False)


def convergence(
    results: Result | Iterable[Result] | Mapping[str, Result], *, against: str = "iteration", ax: Axes | None = None
) -> Axes:
    """The residual of one or several solves, ``against`` ``"iteration"`` or ``"time"``.

    Parameters
    ----------
    results : Result, or an iterable or a mapping of them
        Curves are named by their methods, or by the keys of a mapping.
    against : str
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import polynewton as pn, polynewton.plot
    >>> problem = pn.Problem("sum(logistic(x - b)) + norm1(x)/4", b=[1.0, -2.0])
    >>> ax = pn.plot.convergence([problem.solve(method, warm_start=False) for method in ("fista", "newton_fista")])
    """
    options.one_of("against", against, ("iteration", "time"))
    given = results.values() if isinstance(results, Mapping) else results
    runs = list(given) if isinstance(given, Iterable) else [given]
    for run in runs:
        _expect(run, Result)
    ax = _axes(ax)
    for label, run in zip(results if isinstance(results, Mapping) else [run.method for run in runs], runs):
        places = [getattr(record, against) for record in run.history]
        residuals = np.maximum([record.residual for record in run.history], _FLOOR)
        (line,) = ax.semilogy(places, residuals, marker="o", markersize=4, markevery=1 if len(places) < 40 else [-1])
        _name_line(line, label)
    ax.set(xlabel="seconds" if against == "time" else "iteration", ylabel="relative KKT residual")
    if against == "iteration":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    _legend(ax)
    return ax


def path(
    path: Path, variable: str | None = None, *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Each entry of a variable against the weight.

    Parameters
    ----------
    path : Path
    variable : str, optional
        By default the largest.
    labels : sequence of str, optional
        A name for each entry; by default those of the data. The legend shows the ten that grow largest.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import polynewton as pn, polynewton.plot
    >>> ax = pn.plot.path(pn.Problem("sum_squares(x - b) + lam*norm1(x)", b=[3, -1], lam=1).path("lam", count=9))
    """
    _expect(path, Path)
    name, order = _pick(path.results[0], variable), np.argsort(path.values)
    entries = path[name].reshape(len(path), -1)[order]
    if labels is None:
        labels = frames.entry_names(path[name].shape[1:], _labels_of(path.results[0], name))
    if labels is not None and len(labels) != entries.shape[1]:
        raise ModelError(f"There are {len(labels)} labels for {entries.shape[1]} entries.")
    sizes, ax = np.abs(entries).max(axis=0), _axes(ax)
    ax.axhline(0.0, color="0.6", linewidth=0.8)
    moving = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    for entry in moving[:_MOST_LABELS]:
        (line,) = ax.plot(path.values[order], entries[:, entry])
        if labels is not None:
            _name_line(line, list(labels)[entry])
    if len(rest := moving[_MOST_LABELS:]):
        ax.plot(path.values[order], entries[:, rest], color="0.7", linewidth=0.6, zorder=1)
    _weight_axis(ax, path.name, path.values)
    ax.set_ylabel(f"entries of {name}")
    if labels is not None and len(moving):
        _legend(ax, loc="center left", bbox_to_anchor=(1.0, 0.5), frameon=False)
    return ax


def validation(outcome: CrossValidation | Criteria, *, ax: Axes | None = None) -> Axes:
    """The held-out loss with its standard error, or AIC and BIC, against the weight, with the chosen weights marked.

    Parameters
    ----------
    outcome : CrossValidation or Criteria
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import polynewton as pn, polynewton.plot
    >>> problem = pn.Problem("sum_squares(x - b) + lam*norm1(x)", b=[9, -4, 0.3, 0.1], lam=1)
    >>> ax = pn.plot.validation(problem.path("lam", count=9).criteria(variance=1))
    """
    _expect(outcome, CrossValidation, Criteria)
    ax, order = _axes(ax), np.argsort(outcome.values)
    values = outcome.values[order]
    if isinstance(outcome, Criteria):
        ax.plot(values, outcome.aic[order], color="C0", label="AIC")
        ax.plot(values, outcome.bic[order], color="C1", label="BIC")
        name, title = outcome.name, "criterion"
        marks = {"least AIC": outcome.best_aic, "least BIC": outcome.best_bic}
    else:
        mean, error = outcome.mean[order], outcome.standard_error[order]
        ax.plot(values, mean, color="C0", label="mean over the folds")
        ax.fill_between(values, mean - error, mean + error, color="C0", alpha=0.2, linewidth=0, label="standard error")
        name, title = outcome.path.name, "held-out loss"
        marks = {"best": outcome.best, "one standard error": outcome.one_standard_error}
    for (label, weight), color, style in zip(marks.items(), ("C0", "C1"), ("--", ":")):
        ax.axvline(weight, color=color, linestyle=style, label=f"{label}: {weight:.3g}")
    _weight_axis(ax, name, values)
    ax.set_ylabel(title)
    _legend(ax)
    return ax


def solution(
    result: Result, variable: str | None = None, *, data: Any = None, shape: Shape | None = None, ax: Axes | None = None
) -> Axes:
    """A variable with its structure: entries held at a kink or a bound, ties, and the knots of a piecewise signal.

    Parameters
    ----------
    result : Result
    variable : str, optional
        By default the largest.
    data : array, optional
        Values to draw behind a vector, such as the noisy signal.
    shape : tuple, optional
        Draws a vector as an image of this shape. A matrix is always an image, with its zeros blank.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import polynewton as pn, polynewton.plot
    >>> b = [0.1, -0.1, 0.0, 2.1, 1.9]
    >>> ax = pn.plot.solution(pn.Problem("sum_squares(x - b) + tv(x)", b=b).solve(), data=b)
    """
    _expect(result, Result)
    name = _pick(result, variable)
    value, labels = result[name], _labels_of(result, name)
    if shape is not None and math.prod(shape) != value.size:
        raise ModelError(f"'{name}' has {value.size} entries, which do not fill the shape {shape}.")
    image, ax = value.reshape(shape or value.shape), _axes(ax)
    if image.ndim == 2 and min(image.shape) > 1:
        _draw_image(ax, image)
        if image.shape == value.shape:
            _name_ticks(ax.yaxis, labels[0])
            _name_ticks(ax.xaxis, labels[1], _SLANT)
    else:
        if data is not None:
            ax.plot(np.ravel(data), ".", color="0.75", markersize=3, label="data")
        _draw_vector(ax, result, name)
        ax.set(xlabel="entry", ylabel=name)
        if max(value.shape, default=0) == value.size:
            _name_ticks(ax.xaxis, labels[value.shape.index(value.size)], _SLANT)
        _legend(ax)
    ax.set_title(f"{name}: {result.status}, on a subspace of dimension {result.subspace.dim}")
    return ax


def _draw_image(ax: Axes, image: Array) -> None:
    size = np.abs(image).max()
    colours = {"cmap": "coolwarm", "vmin": -size, "vmax": size} if image.min() < 0 < image.max() else {}
    aspect: Any = "equal" if max(image.shape) <= 2 * min(image.shape) else "auto"
    drawn = ax.imshow(np.ma.masked_equal(image, 0.0), interpolation="nearest", aspect=aspect, **colours)
    ax.figure.colorbar(drawn, ax=ax)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True))


def _draw_vector(ax: Axes, result: Result, name: str) -> None:
    form, face, x = result._instance.form, result._local.faces[-1], result[name].ravel()
    where = form.unpack(np.arange(form.model.size))[name].ravel().astype(int)
    sizes = np.zeros(face.size, int)
    sizes[face.members] = face.counts[face.labels]
    sizes, knots = sizes[where], _knots(result, where)
    is_signal = len(knots) > 0 or np.count_nonzero((np.diff(x) == 0) & (sizes[1:] > 1)) > len(x) / 4
    few = len(x) <= _MOST_MARKS
    if is_signal:
        _name_line(ax.plot(x, color="C0", drawstyle="default" if len(knots) else "steps-mid")[0], name)
        if 0 < len(knots) <= _MOST_MARKS:
            ax.plot(knots, np.interp(knots, np.arange(len(x)), x), "o", color="C3", markersize=5, label="knots")
    else:
        ax.vlines(np.flatnonzero(x), 0.0, x[x != 0], color="0.7", linewidth=0.8)
    kinds = {"held": (sizes == 0, "0.3")}
    if not is_signal:
        kinds |= {"free": (sizes == 1, "C0"), "tied": (sizes > 1, "C1")}
    for label, (chosen, color) in kinds.items():
        if chosen.any():
            size = (2 if label == "held" else 4) + few
            ax.plot(
                np.flatnonzero(chosen), x[chosen], "o", color=color, markersize=size, label=f"{label} ({chosen.sum()})"
            )


def _knots(result: Result, where: Array) -> Array:
    """The places of the free rows of coupled penalties on neighbouring entries, as in trend filtering."""
    local, found = result._local, [np.zeros(0)]
    for term, face in zip(local.program.coupled, local.faces):
        if term.penalty.constrained or not term.explicit or term.operator.cost > _MOST_ROW_COST * term.penalty.size:
            continue
        rows = term.operator.sparse()[face.members].sorted_indices()
        filled = np.flatnonzero(np.diff(rows.indptr) > 1)
        first, last = rows.indices[rows.indptr[filled]], rows.indices[rows.indptr[filled + 1] - 1]
        neighbours = (last - first <= _WIDEST_STENCIL) & (first >= where[0]) & (last <= where[-1])
        found.append((first + last)[neighbours] / 2 - where[0])
    return np.concatenate(found)
