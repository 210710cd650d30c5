"""Recognises a norm of differences on a grid from a few products, however the operator is written or stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polynewton.arrays import Array, collapse, everywhere, largest, normals, uniform
from polynewton.operators import Operator
from polynewton.program.program import Coupled
from polynewton.steps.primal_dual.kernels import packed

_MOST_PLANES = 24
"""Enough for a dozen channels of an image. More kinds of edge than this make a graph, not a grid."""
_LEAST_FILL = 0.3
"""A vectorised pass over planes that are emptier than this is no faster than sparse products."""
_AGREEMENT = 1e-12
"""The differences must reproduce the operator's product with a random vector this closely."""


@dataclass(frozen=True, eq=False)
class GridDifferences:
    """Rows arranged in planes. Entry ``i`` of a plane is ``gain * (x[i + head] - x[i + tail])``."""

    offsets: Array
    """The tail and the head of each plane."""
    gain: float
    present: Array
    """For each plane and entry, 1 if some row is there."""
    radii: Array
    """The weights of the norms: one row for groups, which reach across the planes, or else a row for each plane."""
    is_grouped: bool
    places: Array
    """Where each row lies in the flattened planes."""
    signs: Array
    """For each row, -1 if it runs against its plane, and 0 if it is empty."""

    @property
    def reach(self) -> int:
        """The longest distance between the ends of an edge."""
        return int(np.diff(self.offsets).max())

    def to_rows(self, planes: Array) -> Array:
        rows = planes.ravel()[self.places]
        rows *= self.signs
        return rows

    def to_planes(self, rows: Array) -> Array:
        planes = np.zeros(self.present.shape)
        if rows.any():
            filled = self.signs != 0
            planes.ravel()[self.places[filled]] = (rows * self.signs)[filled]
        return planes


def as_grid(term: Coupled) -> GridDifferences | None:
    """The term as planes, if it is an l1 or a group norm of differences that have only a few strides."""
    groups = term.penalty.norm_groups()
    slopes = None if groups else term.penalty.homogeneous_slopes()
    is_norm = groups is not None or (slopes is not None and everywhere(slopes[0] == -slopes[1]))
    if not is_norm or not everywhere(term.offset == 0) or not (edges := _edges(term.operator)):
        return None
    tails, strides, signs, gain = edges
    filled = slice(None) if signs.all() else signs != 0
    tails, strides = tails[filled], strides[filled]
    anchors = tails
    if groups:
        labels, corners = groups[0][filled], np.full(len(groups[1]), term.operator.shape[1], tails.dtype)
        np.minimum.at(corners, labels, tails)
        anchors = corners[labels]
    if not (found := _planes(tails - anchors, strides)):
        return None
    planes, offsets = found
    length = int(anchors.max()) + 1
    if len(tails) < _LEAST_FILL * len(offsets) * length:
        return None
    places = np.zeros(len(signs), np.min_scalar_type(-len(offsets) * length))
    places[filled] = planes.astype(places.dtype) * length + anchors
    present = np.zeros((len(offsets), length), np.uint8)
    present.ravel()[places[filled]] = 1
    if np.count_nonzero(present) < len(tails):  # Two rows are the same edge.
        return None
    if groups:
        used = corners < term.operator.shape[1]
        if np.count_nonzero(present.any(axis=0)) < np.count_nonzero(used):  # Two groups start at the same entry.
            return None
        radii = _radii(groups[1][used], corners[used], (1, length))
    else:
        assert slopes is not None
        radii = _radii(slopes[1][filled], places[filled], present.shape)
    return GridDifferences(offsets, gain, present, radii, groups is not None, places, signs)


def _radii(weights: Array, places: Array, shape: tuple[int, ...]) -> Array:
    if uniform(weight := collapse(weights)):
        return np.tile(packed(weight), (shape[0], 1))
    radii = np.zeros(shape)
    radii.ravel()[places] = weights
    return radii


def _planes(starts: Array, strides: Array) -> tuple[Array, Array] | None:
    """A plane for each distinct pair of a start and a stride: each row's plane, and the planes' two ends."""
    planes, waiting = np.zeros(len(starts), np.int8), np.ones(len(starts), bool)
    offsets: list[tuple[int, int]] = []
    while waiting[row := waiting.argmax()]:
        if len(offsets) == _MOST_PLANES:
            return None
        alike = (starts == starts[row]) & (strides == strides[row])
        planes[alike] = len(offsets)
        waiting ^= alike
        offsets.append((starts[row], starts[row] + strides[row]))
    return planes, np.array(offsets, np.intp)


def _edges(operator: Operator) -> tuple[Array, Array, Array, float] | None:
    """The lower end, the length and the direction of each row's edge, and the size that all entries share.

    A row ``x[h] - x[t]`` gives ``h - t`` on the ramp ``x[i] = i``, and ``(h - t) * (h + t)`` on its square.
    """
    height, size = operator.shape
    index = np.min_scalar_type(-4 * size)
    spans = operator.apply(np.arange(size, dtype=float))
    row = operator.adjoint(np.eye(1, height, int(np.abs(spans).argmax()))[0])
    entries = row[row != 0]
    if len(entries) != 2 or entries.sum() != 0 or not largest(spans) < size * abs(entries[0]):
        return None
    gain = float(abs(entries[0]))
    spans = np.rint(spans / gain).astype(index)
    sums = operator.apply(np.arange(size, dtype=float) ** 2) / gain
    sums /= np.where(spans == 0, 1, spans)
    if not (sums.min() >= 0 and sums.max() < 2 * size):
        return None
    signs, strides = np.sign(spans).astype(np.int8), np.abs(spans)
    tails = (np.rint(sums, out=sums).astype(index) - strides) // 2
    del row, spans, sums
    if not signs.any() or tails.min() < 0 or (tails + strides).max() >= size:
        return None
    probe = normals(size)
    mismatch = probe[tails + strides]
    mismatch -= probe[tails]
    mismatch *= signs
    mismatch *= gain
    mismatch -= operator.apply(probe)
    return (tails, strides, signs, gain) if largest(mismatch) <= _AGREEMENT * gain else None
