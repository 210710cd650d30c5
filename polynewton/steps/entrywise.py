"""What the methods read, entry by entry, from penalties that act on each entry alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polynewton.arrays import Array, Values, collapse
from polynewton.penalties.base import Proximable
from polynewton.penalties.blocks import Blocks
from polynewton.penalties.separable import Kink, Separable
from polynewton.penalties.sparsity import Sparsity


def parts_of(penalty: Proximable) -> list[tuple[Array, Any]]:
    return penalty.parts if isinstance(penalty, Blocks) else [(np.arange(penalty.size), penalty)]


def is_entrywise(penalty: Proximable) -> bool:
    return all(isinstance(part, Separable | Sparsity) for _, part in parts_of(penalty))


def gather(penalty: Proximable, read: Callable[[Array, Any], Values]) -> Array:
    """One vector from what is read of each part, given its index."""
    result = np.empty(penalty.size)
    for index, part in parts_of(penalty):
        result[index] = read(index, part)
    return result


def entry_values(penalty: Proximable, x: Array) -> Array:
    """The value of each entry, for a penalty that `is_entrywise`."""
    return gather(penalty, lambda index, part: part.values(x[index]))


def centres(penalty: Proximable) -> Array:
    """Where each entry of a nonconvex part counts as zero; NaN for the other entries."""
    return gather(penalty, lambda _, part: part.centre if isinstance(part, Sparsity) else np.nan)


def kink_offsets(penalty: Proximable, x: Array) -> Array:
    """Each entry minus the nearest place where its slope jumps; infinity if it has none."""

    def read(index: Array, part: Proximable) -> Array:
        own, offset = x[index], np.full(len(index), np.inf)
        if isinstance(part, Sparsity) and part.profile.name != "l0":
            return own - part.centre
        if not isinstance(part, Separable):
            return offset
        for kink in part.kinks:
            nearer = (np.abs(own - kink.at) < np.abs(offset)) & (kink.left < kink.right)
            offset = np.where(nearer, own - kink.at, offset)
        return offset

    return gather(penalty, read)


def bounds(penalty: Proximable) -> tuple[Array, Array]:
    """The lower and upper bounds, for a penalty that `is_entrywise`."""

    def box(part: Proximable) -> Any:
        return part.base if isinstance(part, Sparsity) else part

    return gather(penalty, lambda _, part: box(part).lower), gather(penalty, lambda _, part: box(part).upper)


def entry_gradients(penalty: Proximable, curvature: Array) -> Array:
    """`Sparsity.entry_force` for the entries of nonconvex parts; zero for the others."""
    return gather(
        penalty, lambda index, part: part.entry_gradient(curvature[index]) if isinstance(part, Sparsity) else 0
    )


def l1_relaxation(penalty: Proximable, weights: Array) -> Proximable:
    """The penalty with a weighted l1 norm in place of each nonconvex part."""
    parts = [(i, part.relaxed(weights[i]) if isinstance(part, Sparsity) else part) for i, part in parts_of(penalty)]
    joined = Blocks(penalty.size, parts)
    if not is_entrywise(joined) or any(len(part.kinks) > 1 for _, part in parts):
        return joined

    def kink(name: str) -> Array:
        return gather(joined, lambda _, part: getattr(part.kinks[0], name) if part.kinks else 0.0)

    # As one separable penalty, it lets the convex solver use coordinate descent.
    lower, upper = bounds(joined)
    ridge = gather(joined, lambda _, part: part.ridge)
    kinks = (Kink(kink("left"), kink("right"), collapse(kink("at"))),)
    return Separable(penalty.size, kinks, collapse(lower), collapse(upper), collapse(ridge))
