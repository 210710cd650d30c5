"""Solutions with their labels: as pandas objects, and as text. The labels of an axis are an index, an array or None."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polynewton.arrays import Array, Shape
from polynewton.extras import needs

_MOST_SHOWN = 8
"""A summary names this many entries."""


def _pandas() -> Any:
    with needs("pandas"):
        import pandas
    return pandas


def _indexes(shape: Shape, labels: Sequence[Any]) -> list[Any]:
    """Copies, so that renaming an axis of the answer leaves the user's data alone."""
    pd = _pandas()
    indexes = [pd.RangeIndex(length) if own is None else own for length, own in zip(shape, labels)]
    return [own.copy() if isinstance(own, pd.Index) else pd.Index(list(own)) for own in indexes]


def labelled(value: Array, name: str, labels: Sequence[Any]) -> Any:
    pd, indexes = _pandas(), _indexes(value.shape, labels)
    if value.ndim == 2:
        return pd.DataFrame(value, *indexes, copy=True)
    return pd.Series(value.ravel(), indexes[0] if indexes else [name], name=name, copy=True)


def along_path(rows: Array, name: str, labels: Sequence[Any], datum: str, values: Array) -> Any:
    pd, indexes = _pandas(), _indexes(rows.shape[1:], labels)
    if len(indexes) == 2:
        columns = pd.MultiIndex.from_product([own.to_flat_index() for own in indexes])
    else:
        columns = indexes[0] if indexes else [name]
    return pd.DataFrame(rows.reshape(len(rows), -1), pd.Index(values, name=datum, copy=True), columns, copy=True)


def has_names(labels: Any) -> bool:
    """Whether the labels say more than the positions do."""
    return labels is not None and not (labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels))))


def texts(labels: Any) -> list[str]:
    """pandas writes dates without a time of day where none has one."""
    return list(labels.astype(str)) if labels.dtype.kind == "M" else [str(label) for label in labels]


def entry_names(shape: Shape, labels: Sequence[Any], entries: Array | None = None) -> list[str] | None:
    """The names of all entries, or of some by their flat positions; None if no axis has names."""
    if not any(map(has_names, labels)):
        return None
    places = np.unravel_index(np.arange(np.prod(shape)) if entries is None else entries, shape)
    by_axis = [texts(own if axis is None else axis[own]) for own, axis in zip(places, labels)]
    return ["/".join(parts) for parts in zip(*by_axis)]


def _listed(items: list[str], count: int) -> str:
    return ", ".join(items + [f"and {count - len(items)} more"] * (count > len(items)))


def largest_entries(value: Array, labels: Sequence[Any]) -> str:
    """The largest nonzero entries by name, or nothing if they have none."""
    flat, count = value.ravel(), int(np.count_nonzero(value))
    if not count or not any(map(has_names, labels)):
        return ""
    entries = np.argsort(-np.abs(flat), kind="stable")[: min(count, _MOST_SHOWN)]
    names = entry_names(value.shape, labels, entries) or []
    return _listed([f"{name} {flat[entry]:.4g}" for name, entry in zip(names, entries)], count)


def order_of_entry(rows: Array, labels: Sequence[Any]) -> str:
    """The entries of a path by name, in the order in which they leave zero, or nothing if they have no names."""
    is_used = rows.reshape(len(rows), -1) != 0
    used = np.flatnonzero(is_used.any(axis=0))
    entries = used[np.argsort(is_used.argmax(axis=0)[used], kind="stable")][:_MOST_SHOWN]
    names = entry_names(rows.shape[1:], labels, entries)
    return f"nonzero first: {_listed(names, len(used))}" if names else ""
